"""A model after its last snapshot, by the rule that does best in backtests."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.engine.matrix import by_strips, map_reduce
from ftr_dask.engine.tasks import run
from ftr_dask.form.base import Form
from ftr_dask.law.learning import Choice, HeldOut
from ftr_dask.law.runs import Stretch
from ftr_dask.messages import InputError, warn
from ftr_dask.model.distance_view import DistanceView
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.forecast_rules import HOLDING, Rule, rules, rules_for_transport
from ftr_dask.model.interpolation import own_snapshots_moved
from ftr_dask.model.own_law import RULE, OwnLaw
from ftr_dask.rom.model import LevelSetKind, ReducedModel
from ftr_dask.rom.motion import Motion
from ftr_dask.scoring.score import Score, score
from ftr_dask.scoring.select import overall, select
from ftr_dask.scoring.splitters import LastPart, Split

HORIZONS = (0.25, 0.125)  # of the backtests, as shares of the fitted span
_MAX_TESTS = 8  # snapshots in a backtest; each costs a field for every rule
_GOOD_ENOUGH = 0.01  # of the error of holding; below it, a law has too little to gain


@dataclass(frozen=True)
class Backtest:
    """By rule, the relative `errors` (horizons, variables) at each of the `horizons`."""

    horizons: np.ndarray
    errors: dict[str, np.ndarray]

    def pooled(self, other: "Backtest") -> "Backtest":
        """The root mean square of both, for the rules that both have."""
        both = self.errors.keys() & other.errors.keys()
        errors = {rule: np.hypot(self.errors[rule], other.errors[rule]) / 2**0.5 for rule in both}
        return Backtest(self.horizons, self.errors | errors)

    def ratio(self, rule: str) -> float:
        """Against holding, in the mean over the variables."""
        if rule not in self.errors:
            return math.inf
        ours, theirs = (np.linalg.norm(self.errors[name], axis=0) for name in (rule, HOLDING))
        return float(overall(ours) / overall(theirs))


def forecast(rom: ReducedModel, times: Any) -> Expansion:
    """See `Model.forecast`."""
    if rom.is_pod:
        raise InputError("Only an FTR model can forecast. Make one with `fit`.")
    known = rom.coefficient_array
    axis = FittedTimes.of(known)
    wanted, at, history = axis.parse(times), axis.numbers, known.values[axis.order]
    if not (np.isfinite(wanted.numbers) & (wanted.numbers >= at[-1] - axis.slack)).all():
        raise InputError(
            f"A forecast is for times after the last snapshot, {axis.text(-1)}. For earlier ones, "
            "use reconstruct."
        )
    splits = LastPart(HORIZONS).split(at)
    tests, candidates = [_backtest(rom, axis, split) for split in splits], _rules(rom, at, history)
    clear = [rule for rule in candidates if all(select([1, t.ratio(rule.name)]) for t in tests)]
    rule = min(
        clear, key=lambda rule: math.prod(t.ratio(rule.name) for t in tests), default=candidates[0]
    )

    law, method = _by_its_law(rom, axis, splits, tests, rule.name), rule.name
    if law:
        tests[0].errors[RULE], method = law.errors, RULE

    # One backtest hangs on where in its cell the front happened to be when it set out.
    longest, ahead = tests[0], wanted.numbers.max() - at[-1]
    if len((first := splits[0]).train) > 3 and not law:
        longest = longest.pooled(_backtest(rom, axis, Split(first.train[:-1], first.test - 1)))
    attrs = backtest_attrs(method, longest, ahead - axis.slack)
    if law:
        last = Expansion(known[axis.order[-1:]]).lazy(rom, rom.lead_index)
        forms = law.own.carried_on(law.choice, last, np.append(at[-1], wanted.numbers), {})
        return Expansion(wanted.labelled(wanted.numbers[:, None], known), forms=forms, attrs=attrs)
    weights = rule.weights(wanted.numbers)
    if rom.has_transport:
        motions = _motions(rom, axis, rule, wanted.numbers)
        return Expansion(wanted.labelled(weights, known), forms=motions, attrs=attrs)
    if not rule.on_distances:
        return Expansion(wanted.labelled(weights @ history[rule.rows], known), attrs=attrs)
    view = DistanceView(rom, history[rule.rows])
    return Expansion(
        wanted.labelled(weights, known), view.distances, view.forms(np.array([-1])), attrs
    )


def backtest_attrs(method: str, test: Backtest, ahead: float) -> dict[str, Any]:
    """Those of a forecast that goes so far `ahead`, with its warnings."""
    if method == HOLDING:
        warn(
            "No rule did clearly better in the backtests than holding the last snapshot, so that "
            "is the forecast."
        )
    if ahead > test.horizons[-1]:
        warn(
            f"The forecast reaches {ahead:g} ahead, beyond the horizon of {test.horizons[-1]:g} "
            "that was tested."
        )
    return {
        "forecast_method": method,
        "forecast_horizon": float(max(ahead, 0)),
        "backtest_horizon": test.horizons.tolist(),
        "backtest_error": test.errors[method].max(1).tolist(),
        "backtest_holding_error": test.errors[HOLDING].max(1).tolist(),
    }


class _BetterLaw(NamedTuple):
    """Its `errors` are those of the longest backtest."""

    own: OwnLaw
    choice: Choice
    errors: np.ndarray


def _by_its_law(
    rom: ReducedModel, axis: FittedTimes, splits: list[Split], tests: list[Backtest], best: str
) -> _BetterLaw | None:
    """If that is clearly better than holding in each backtest, and than the `best` rule in all."""
    if math.prod(test.ratio(best) for test in tests) < _GOOD_ENOUGH ** len(tests):
        return None
    if not (own := OwnLaw.of(rom)):
        return None
    held_out = [
        HeldOut(
            (Stretch(0, 0, int(train[-1])),),
            Stretch(0, int(train[-1]), int(test[-1])),
            (*_tested(test).tolist(),),
        )
        for train, test in splits
    ]
    if not all(map(own.learner.can_use, held_out)):
        return None
    choice, found = own.learner.choose(held_out)
    with_the_law = []
    for test, errors, split in zip(tests, found, held_out):
        whole = _with_the_fitted(rom, axis, split.rows, own.in_the_models_order(errors.by_horizon))
        with_the_law.append(replace(test, errors=test.errors | {RULE: whole}))
    ours, theirs = (np.array([test.ratio(name) for test in with_the_law]) for name in (RULE, best))
    beats_holding = all(select([1, ratio]) for ratio in ours)
    is_clear = beats_holding and select(overall(np.array([theirs, ours])))
    return _BetterLaw(own, choice, with_the_law[0].errors[RULE]) if is_clear else None


def _tested(rows: np.ndarray) -> np.ndarray:
    return np.unique(np.linspace(rows[-1], rows[0], _MAX_TESTS).round().astype(int))


def _with_the_fitted(
    rom: ReducedModel, axis: FittedTimes, rows: Any, errors: np.ndarray
) -> np.ndarray:
    """A backtest's snapshots are the model's, so its own error comes on top."""
    fitted = np.transpose([v.squared_errors / v.squared_norms.clip(1e-300) for v in rom.variables])
    return np.sqrt(errors**2 + fitted[axis.order][[*rows]])


def _rules(rom: ReducedModel, times: np.ndarray, history: np.ndarray) -> list[Rule]:
    if rom.has_transport:
        return rules_for_transport(times)
    return rules(times, history, are_distances=rom.level_set is not LevelSetKind.REFINED)


def _backtest(rom: ReducedModel, axis: FittedTimes, split: Split) -> Backtest:
    """Forecast some of the model's own snapshots from those before."""
    at, history, last = axis.numbers, rom.coefficients[axis.order], split.train[-1]
    tested = _tested(split.test)
    candidates = _rules(rom, at[split.train], history[split.train])
    scores = _transported_scores if rom.has_transport else _pointwise_scores
    errors = _with_the_fitted(rom, axis, tested, scores(rom, axis, candidates, tested).errors)
    return Backtest(at[tested] - at[last], {r.name: e for r, e in zip(candidates, errors)})


def _motions(rom: ReducedModel, axis: FittedTimes, rule: Rule, times: np.ndarray) -> list[Motion]:
    a, known = rom.coefficients[axis.order[rule.rows]], axis.numbers[rule.rows]
    moments = rule.weights(times) @ known
    return [own_snapshots_moved(rom, form, a, known, moments) for form in rom.forms]


def _transported_scores(
    rom: ReducedModel, axis: FittedTimes, candidates: list[Rule], tested: np.ndarray
) -> Score:
    """With `squares` (rules, times, variables)."""
    times, weight_row = axis.numbers[tested], rom.modes.weight_row()
    truths = _motions(rom, axis, Rule("", tested, lambda _: np.eye(len(tested))), times)
    forecasts = [_motions(rom, axis, rule, times) for rule in candidates]
    references = [variable.reference for variable in rom.variables]

    def of_row(k: int) -> list[Score]:
        true = [motion.keyframes.read([k]) for motion in truths]
        points, row = np.flatnonzero(~np.isnan(true[0][0])), slice(k, k + 1)
        found = [[motion.only(row).snapshots(points) for motion in own] for own in forecasts]
        weights = weight_row.whole_rows([0])[0, points] if weight_row else None
        return [score([q[:, points] for q in true], found, references, weights)]

    return _by_time(run("Backtest", of_row, len(tested), local=rom.modes.is_private))


def _by_time(each: list[Score]) -> Score:
    return Score(np.stack([s.squares for s in each], 1), np.stack([s.norms for s in each]))


def _pointwise_scores(
    rom: ReducedModel, axis: FittedTimes, candidates: list[Rule], tested: np.ndarray
) -> Score:
    """With `squares` (rules, times, variables)."""
    at, history, last = axis.numbers, rom.coefficients[axis.order], candidates[0].rows[0]
    rows = np.unique([last, *[row for r in candidates if r.on_distances for row in r.rows]])
    view, rank = DistanceView(rom, history[rows]), history.shape[1]
    on_distances, forecasts = view.forms(np.array([-1])), []
    for rule in candidates:
        weights = rule.weights(at[tested])
        if rule.on_distances:
            a = np.zeros((len(tested), len(rows)))
            a[:, rows.searchsorted(rule.rows)] = weights
            forecasts.append(_ForecastEvaluator(a, on_distances, slice(rank, None)))
        else:
            forecasts.append(
                _ForecastEvaluator(weights @ history[rule.rows], rom.forms, slice(rank))
            )
    truth = _ForecastEvaluator(history[tested], rom.forms, slice(rank))
    work = partial(_scores, truth, forecasts, [v.reference for v in rom.variables])
    return map_reduce("Backtest", partial(by_strips, work), rom.modes, view.distances)


class _ForecastEvaluator(NamedTuple):
    """Each variable's form of the coefficients `a`, and of some `rows` of modes and distances."""

    a: np.ndarray
    forms: list[Form]
    rows: slice

    def fields(self, basis: np.ndarray) -> np.ndarray:
        """(times, variables, 1, points)."""
        return np.stack([form.values(self.a, basis[self.rows]) for form in self.forms], 1)[
            :, :, None
        ]


def _scores(
    truth: _ForecastEvaluator,
    forecasts: list[_ForecastEvaluator],
    references: list[float],
    weights: np.ndarray | None,
    *blocks: np.ndarray,
) -> Score:
    """With `squares` (forecasts, times, variables), for a block of the modes and the distances."""
    true, *found = (own.fields(np.concatenate(blocks)) for own in (truth, *forecasts))
    return _by_time([score(q, fields, references, weights) for q, *fields in zip(true, *found)])
