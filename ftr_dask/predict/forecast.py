"""A family after its runs' last snapshots: its prediction there, carried on by the runs' law."""

from dataclasses import replace
from typing import Any

import numpy as np

from ftr_dask.field import clock
from ftr_dask.law.learning import HeldOut, Learner
from ftr_dask.law.rollouts import RolloutErrors
from ftr_dask.messages import InputError
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.forecast import HORIZONS, Backtest, backtest_attrs
from ftr_dask.model.forecast_rules import HOLDING
from ftr_dask.model.own_law import RULE, OwnLaw
from ftr_dask.predict.predictor import Predictor
from ftr_dask.scoring.score import Score
from ftr_dask.scoring.select import select
from ftr_dask.scoring.splitters import LastPart


def family_forecast(predictor: Predictor, parameters: Any, times: Any) -> Expansion:
    """See `Family.forecast`."""
    rom, last = predictor.rom, predictor.shared_times()[-1:]
    axis = FittedTimes.of(rom.coefficient_array, repeats=True)
    wanted, first = axis.parse(times), axis.parse(last).numbers
    if not (np.isfinite(wanted.numbers) & (wanted.numbers >= first - axis.slack)).all():
        raise InputError(
            f"A forecast is for times after {clock.text(last[0])}. For earlier ones, use predict."
        )
    start, own = predictor.prediction(parameters, last), OwnLaw.of(rom)
    if not own or not (splits := _ends_held_out(own.learner)):
        raise InputError(
            "This family has no law of motion to forecast by. That needs a front in three "
            "snapshots of a run, on a nearly flat domain. Forecast the model of one run instead."
        )
    choice, found = own.learner.choose(splits)
    test = _backtest(own, found, [attrs["expected_error"] for attrs in start.variable_attrs or []])
    method = RULE if select([1, test.ratio(RULE)]) else HOLDING
    attrs = backtest_attrs(method, test, wanted.numbers.max() - first[0] - axis.slack)
    attrs |= start.attrs or {}
    held = predictor.prediction(parameters, last.repeat(len(wanted.numbers)))
    rows = wanted.labelled(held.coefficients.values, rom.coefficient_array)
    if method == HOLDING:
        return replace(held, coefficients=rows, attrs=attrs, variable_attrs=None)
    values = {name: float(column[0]) for name, column in predictor.columns(parameters).items()}
    lead, both = start.lazy(rom, rom.lead_index), np.append(first, wanted.numbers)
    return Expansion(rows, forms=own.carried_on(choice, lead, both, values), attrs=attrs)


def _ends_held_out(learner: Learner) -> list[HeldOut]:
    """All runs lose their ends, as none has seen the times of a forecast. Some are tested."""
    train, ends = [], {}
    for whole in learner.stretches:
        (split,) = LastPart(HORIZONS[:1]).split(learner.training.runs[whole.run].ages)
        train.append(whole._replace(last=int(split.train[-1])))
        ends[whole.run] = whole._replace(first=int(split.train[-1]))
    tested = [split.test.run for split in learner.splits(learner.stretches)]
    return [*filter(learner.can_use, [HeldOut((*train,), ends[run]) for run in tested])]


def _backtest(own: OwnLaw, found: list[RolloutErrors], of_the_start: list[float]) -> Backtest:
    """That of the run which the law does worst on, with the start's own error on top."""
    worst = max(found, key=lambda errors: errors.relative(errors.squares)[0])
    errors = {RULE: worst.by_horizon, HOLDING: Score(worst.holding, worst.norms).errors}
    return Backtest(
        worst.horizons,
        {k: np.hypot(own.in_the_models_order(v), of_the_start) for k, v in errors.items()},
    )
