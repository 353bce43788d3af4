"""A model after its last snapshot, by the rule that does best in backtests."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.form.misfit import misfit, squared_norms
from ftr_dask.form.protocol import Form
from ftr_dask.messages import InputError, warn
from ftr_dask.model.distance_view import DistanceView
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.forecast_rules import HOLDING, Rule, rules
from ftr_dask.model.stored_domain import modes_of
from ftr_dask.store.model_store import Stored

_HORIZONS = (0.25, 0.125)  # of the backtests, as shares of the fitted span
_MOST_TESTS = 8  # snapshots in a backtest; each costs a field for every rule
_CLEAR_GAIN = 0.85  # of holding's error, which a rule must stay below in every backtest


@dataclass(frozen=True)
class _Backtest:
    """By rule, the relative `errors` (variables, horizons) at each of the `horizons`."""

    horizons: np.ndarray
    errors: dict[str, np.ndarray]

    def pooled(self, other: "_Backtest") -> "_Backtest":
        """The root mean square of both, for the rules that both have."""
        both = self.errors.keys() & other.errors.keys()
        errors = {rule: np.hypot(self.errors[rule], other.errors[rule]) / 2**0.5 for rule in both}
        return _Backtest(self.horizons, self.errors | errors)

    def ratio(self, rule: str) -> float:
        """Against holding, in the mean over the variables."""
        if rule not in self.errors:
            return math.inf
        ours, theirs = (
            np.linalg.norm(self.errors[name], axis=1) + 1e-15 for name in (rule, HOLDING)
        )
        return float(np.exp(np.log(ours / theirs).mean()))


def forecast(stored: Stored, times: Any) -> Expansion:
    """See `Model.forecast`."""
    if not stored.method.has_level_set or stored.is_family:
        raise InputError("Only the FTR model of one run can forecast. Make one with `fit`.")
    known = stored["coefficients"]
    axis = FittedTimes.of(known)
    wanted, at, history = axis.parse(times), axis.numbers, known.values[axis.order]
    if not (np.isfinite(wanted.numbers) & (wanted.numbers >= at[-1] - axis.slack)).all():
        raise InputError(
            f"A forecast is for times after the last snapshot, {axis.text(-1)}. For earlier ones, "
            "use reconstruct."
        )
    starts = np.searchsorted(at, at[-1] - np.ptp(at) * np.array(_HORIZONS) + axis.slack)
    starts = starts.clip(min(2, len(at) - 1), len(at) - 1)
    tests = [_backtest(stored, axis, start, len(at) - 1) for start in dict.fromkeys(starts)]
    candidates = _rules(stored, at, history)
    clear = [
        rule for rule in candidates if max(test.ratio(rule.name) for test in tests) < _CLEAR_GAIN
    ]
    rule = min(
        clear, key=lambda rule: math.prod(t.ratio(rule.name) for t in tests), default=candidates[0]
    )

    # One backtest hangs on where in its cell the front happened to be when it set out.
    longest, ahead = tests[0], wanted.numbers.max() - at[-1]
    if starts[0] > 3:
        longest = longest.pooled(_backtest(stored, axis, starts[0] - 1, len(at) - 2))
    if rule.name == HOLDING:
        warn(
            "No rule did clearly better in the backtests than holding the last snapshot, so that "
            "is the forecast."
        )
    if ahead > longest.horizons[-1] + axis.slack:
        warn(
            f"The forecast reaches {ahead:g} ahead, beyond the horizon of {longest.horizons[-1]:g} "
            "that was tested."
        )
    attrs = {
        "forecast_method": rule.name,
        "backtest_horizon": longest.horizons.tolist(),
        "backtest_error": longest.errors[rule.name].max(0).tolist(),
        "backtest_holding_error": longest.errors[HOLDING].max(0).tolist(),
    }
    stencil = rule.stencil(wanted.numbers)
    if not rule.on_distances:
        return Expansion(wanted.labelled(stencil @ history[rule.rows], known), attrs=attrs)
    view = DistanceView(stored, history[rule.rows])
    return Expansion(
        wanted.labelled(stencil, known), view.distances, view.forms(np.array([-1])), attrs
    )


def _rules(stored: Stored, times: np.ndarray, history: np.ndarray) -> list[Rule]:
    return rules(times, history, are_distances=stored.method.keeps_distances)


def _backtest(stored: Stored, axis: FittedTimes, start: int, last: int) -> _Backtest:
    """Forecast the model's snapshots from `start` to `last`, from those before."""
    at, history, views = axis.numbers, stored["coefficients"].values[axis.order], stored.each()
    tested = start + np.unique(np.linspace(last - start, 0, _MOST_TESTS).round().astype(int))
    candidates = _rules(stored, at[:start], history[:start])
    rows = np.unique(
        [start - 1, *[row for rule in candidates if rule.on_distances for row in rule.rows]]
    )
    view, rank = DistanceView(stored, history[rows]), history.shape[1]
    # Each rule's coefficients, of the modes followed by the distances.
    forecasts = np.zeros((len(candidates), len(tested), rank + len(rows)))
    for a, rule in zip(forecasts, candidates):
        if rule.on_distances:
            a[:, rank + rows.searchsorted(rule.rows)] = rule.stencil(at[tested])
        else:
            a[:, :rank] = rule.stencil(at[tested]) @ history[rule.rows]
    forms = [[v.form for v in views], view.forms(np.array([-1]))]
    references = [v.attrs.get("error_reference", 0.0) for v in views]
    by_rule = [forms[rule.on_distances] for rule in candidates]
    trial = _Trial(history[tested], forecasts, by_rule, references)
    basis, chunks = modes_of(stored), view.distances.chunks[1:]
    arrays = [view.distances, basis.modes.rechunk((-1, *chunks), method="tasks")]
    arrays += [] if basis.weights is None else [basis.weights.rechunk(chunks, method="tasks")[None]]
    size, *squares = run_on_chunks("Backtest", trial.squares, *arrays)
    # Those snapshots are the model's, so its own error comes on top.
    found = [v.diagnostics() for v in views]
    fitted = np.array(
        [(d["squares_ftr"] / d["squares_q"].clip(1e-300)).values[axis.order][tested] for d in found]
    )
    errors = {
        rule.name: np.sqrt(s / size.clip(1e-300) + fitted) for rule, s in zip(candidates, squares)
    }
    return _Backtest(at[tested] - at[start - 1], errors)


@dataclass(frozen=True)
class _Trial:
    """The `true` coefficients, and each rule's `forecasts` of them and `forms`, holding first."""

    true: np.ndarray
    forecasts: np.ndarray
    forms: list[list[Form]]
    references: list[float]

    def squares(
        self, index: int, distances: np.ndarray, modes: np.ndarray, *weights: np.ndarray
    ) -> np.ndarray:
        """(1 + rules, variables, times): the squares of the truth, then of each rule's error."""
        both = np.concatenate([modes, distances]).reshape(len(modes) + len(distances), -1)
        each = weights[0].ravel() if weights else np.ones(both.shape[1])
        total = np.zeros((1 + len(self.forecasts), len(self.forms[0]), len(self.true)))
        for strip in strips(both):
            unmasked = ~np.isnan(both[0, strip])
            part, counts = both[:, strip][:, unmasked], each[strip][unmasked]
            for variable, forms in enumerate(zip(*self.forms)):
                truth = forms[0].values(self.true, part[: len(modes)])
                found = [
                    misfit(truth, form.values(a, part), counts)
                    for a, form in zip(self.forecasts, forms)
                ]
                sizes = squared_norms(truth, self.references[variable], counts)
                total[:, variable] += [sizes, *[rule.squares[:, 0] for rule in found]]
        return total
