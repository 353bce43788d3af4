"""How well a family predicts: each run from the others, beside POD with the same treatment."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.fitting.lowrank.modes import Modes
from ftr_dask.fitting.measure import measure
from ftr_dask.fitting.pictures import Predicted, pictures
from ftr_dask.fitting.publish import Findings
from ftr_dask.fitting.truncate import Problem
from ftr_dask.fitting.validate import LeftOut, Refit, fit_without
from ftr_dask.form.misfit import misfit
from ftr_dask.form.one_front import front_of
from ftr_dask.messages import InputError
from ftr_dask.predict.design import Series
from ftr_dask.predict.schemes import (
    Run,
    Scheme,
    best_scheme,
    by_centrality,
    predicted,
    rows_covered,
    unit_places,
)
from ftr_dask.predict.stacking import Parameters

_SAMPLED_POINTS = 4096  # enough to rank the schemes, and few enough for the client
_MOST_REFITS = 6  # under `validate`, where each run that is left out costs a whole fit
_KEYS = ("error", "modes_share", "interpolation_share", "pod_error", "scheme_share")


class _Trial(NamedTuple):
    """A run that was left out: the figures `_KEYS` for each variable, and its prediction."""

    figures: np.ndarray
    predicted: Predicted


def measure_family(
    parameters: Parameters, model: Fitted, problem: Problem, refit: Refit
) -> list[Findings]:
    """The findings of any fit, with the family's scheme and its errors on runs left out."""
    snapshots, findings = problem.snapshots, measure(model, problem, refit)
    series, rows = Series.of(parameters, snapshots), np.arange(snapshots.q.height)
    runs = series.runs(rows, model.factors.coefficients)
    places = np.array([known.place for known in runs.values()])
    order, inside = by_centrality(places)
    central, count = order.tolist(), len(runs)

    strict, figures = (
        snapshots.settings.hold_out,
        np.full((count, len(findings), len(_KEYS)), np.nan),
    )
    gap = _field_gap(model)
    scheme = best_scheme(list(runs.values()), gap)
    trial = partial(_left_out, series, scheme, snapshots)
    shown = trial(central[0], model, gap, None)
    with progress.track(
        "Leaving runs out", min(count, _MOST_REFITS) if strict else count
    ) as advance:
        for k in central[:_MOST_REFITS] if strict else central:
            if strict:
                second, training = fit_without(problem, rows[series.run == k], model.rank, refit)
                figures[k] = trial(k, second, _field_gap(second), training.level_set).figures
            else:
                figures[k] = (shown if k == central[0] else trial(k, model, gap, None)).figures
            advance()

    family = {
        "parameters": parameters,
        "scheme": scheme,
        "progress": series.progress(rows),
        "modes_saw_the_run": not strict,
        "shown": central[0],
        "next": _next_values(parameters, places, np.where(inside, figures[:, :, 0].max(1), np.nan)),
    }
    drawn = pictures(model, snapshots, problem.level_set.phi, shown.predicted)
    return [
        replace(
            found,
            attrs=found.attrs | {"family": family, "left_out": _as_attrs(figures[:, k], inside)},
            diagnostics=_with_prediction(found.diagnostics, more.stills),
        )
        for k, (found, more) in enumerate(zip(findings, drawn))
    ]


def _left_out(
    series: Series,
    scheme: Scheme,
    snapshots: Snapshots,
    k: int,
    fitted: Fitted,
    gap: Callable,
    level_set: LevelSet | None,
) -> _Trial:
    """Predict run `k`. With a `level_set`, the model `fitted` has not seen it.

    The family's own `scheme` was chosen with this run, so it serves only for the last figure.
    """
    its_rows, seen = np.flatnonzero(series.run == k), np.flatnonzero(series.run != k)
    values = np.array([column[k] for column in series.parameters.values()])
    place, times = unit_places(series.parameters, values), series.times[its_rows]
    kept = slice(None) if level_set else seen
    rows = rows_covered(Run(place, times, times, times), list(series.runs(seen, seen).values()))
    if not len(rows):
        raise InputError(
            f"Run {k + 1} has no snapshot within the time that the others share. Leave it out."
        )

    def others_of(factors: Modes) -> list[Run]:
        return list(series.runs(seen, factors.coefficients[kept]).values())

    def prediction(others: list[Run], scheme: Scheme) -> np.ndarray:
        return predicted(others, scheme, place, times[rows])

    left_out, others = LeftOut(snapshots, fitted, its_rows[rows]), others_of(fitted.factors)
    chosen = best_scheme(others, gap)
    ours = prediction(others, chosen)
    errors = np.array(left_out.errors(ours))
    floors = np.array(
        left_out.errors(
            left_out.projected(level_set)
            if level_set
            else fitted.factors.coefficients[its_rows[rows]]
        )
    )
    theirs, vectors = [], []
    for variable, outcome in enumerate(fitted.outcomes):
        linear = outcome.pod.factors()
        linear_runs = others_of(linear)
        coefficients = prediction(linear_runs, best_scheme(linear_runs, _plain_gap))
        theirs.append(left_out.pod_error(variable, linear, coefficients))
        vectors.append(coefficients @ np.linalg.lstsq(linear.coefficients, outcome.pod.vectors)[0])
    by_scheme = errors if chosen == scheme else left_out.errors(prediction(others, scheme))
    rest, scheme_rest = np.sqrt((np.array([errors, by_scheme]) ** 2 - floors**2).clip(0))
    return _Trial(
        np.column_stack([errors, floors, rest, theirs, scheme_rest]),
        Predicted(its_rows[rows], ours, vectors),
    )


def _plain_gap(first: np.ndarray, second: np.ndarray) -> float:
    return float(((first - second) ** 2).sum())


def _field_gap(fitted: Fitted) -> Callable[[np.ndarray, np.ndarray], float]:
    """How far apart the fields of two sets of coefficients are, on a sample of the points."""
    factors = fitted.factors
    share = _SAMPLED_POINTS / factors.layout.edges[-1]
    sample = np.concatenate(run("", partial(_sample, factors, share), factors.layout.slabs), 1)
    weights, modes = sample[0], sample[1:]
    forms = [outcome.form for outcome in fitted.outcomes]
    fronts = zip(map(front_of, forms), fitted.outcomes)
    jumps = [np.ptp(front.values if front else outcome.range) for front, outcome in fronts]

    def gap(first: np.ndarray, second: np.ndarray) -> float:
        each = (
            misfit(form.values(first, modes), form.values(second, modes), weights) for form in forms
        )
        return sum(found.squares.sum() / (jump or 1) ** 2 for found, jump in zip(each, jumps))

    return gap


def _sample(factors: Modes, share: float, slab: int) -> list[np.ndarray]:
    """Some points' weights, followed by their modes."""
    modes, weights = factors.read(slab), factors.weights(slab)
    chosen = np.less(np.random.default_rng(slab).random(modes.shape[1]), share)
    return [
        np.vstack([np.ones(chosen.sum()) if weights is None else weights[chosen], modes[:, chosen]])
    ]


def _as_attrs(figures: np.ndarray, inside: np.ndarray) -> dict[str, Any]:
    """Each run's figures, and the typical ones: of those between the others, if any are."""
    measured = ~np.isnan(figures[:, 0])
    usual = measured & inside if (measured & inside).any() else measured
    each = {
        key: [None if np.isnan(v) else v for v in column]
        for key, column in zip(_KEYS, figures.T.tolist())
    }
    typical = dict(zip(_KEYS, np.sqrt((figures[usual] ** 2).mean(0))))
    return each | {
        "typical": typical,
        "inside": bool((measured & inside).any()),
        "extrapolated": ~inside,
    }


def _with_prediction(fitted: xr.Dataset, predicted: xr.Dataset) -> xr.Dataset:
    names = ("shown", "data", "ftr_error", "pod_error")
    return fitted.assign(
        {f"left_out_{name}": predicted[name].rename(snapshot="left_out") for name in names}
    )


def _next_values(
    parameters: Parameters, places: np.ndarray, errors: np.ndarray
) -> dict[str, float]:
    """Where in the sampled box a run would help most: far from all, and near large `errors`."""
    from scipy.spatial.distance import cdist
    from scipy.stats import qmc

    trials = qmc.Sobol(places.shape[1], scramble=False).random(1024) * np.ptp(places, axis=0)
    apart, known = cdist(trials, places), ~np.isnan(errors)
    score = apart.min(1)
    if known.any():
        nearness = 1 / (apart[:, known] ** 2 + 1e-12)
        score = score * np.sqrt(nearness @ (errors[known] + 1e-300) / nearness.sum(1))
    best = trials[score.argmax()]
    return {
        name: min(v) + share * (max(v) - min(v))
        for (name, v), share in zip(parameters.items(), best)
    }
