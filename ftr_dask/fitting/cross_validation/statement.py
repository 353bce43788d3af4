"""The cross-validated errors that a model states, and the way in which it will interpolate."""

from dataclasses import dataclass

import numpy as np

from ftr_dask.engine.reduction import combined
from ftr_dask.fitting.cross_validation.displacement import Displacement
from ftr_dask.fitting.cross_validation.trials import Ending, Trials
from ftr_dask.form.between import Way

# A fold's gaps are twice the model's, which harms a spline through values most. So that is kept
# unless the coefficients do clearly better; and distances, which are slow, must be clearer still.
_BY_COEFFICIENTS, _BY_DISTANCES = 0.9, 0.8
_CLOSE_FIT = 0.3  # of the error through distances, below which the data's stand for the model's
_KEYS = [f"cross_validated_{key}error" for key in ("", "pod_", "spline_")]
_LABEL = "Cross-validating"


@dataclass(frozen=True)
class Statement:
    """The `way` between snapshots, and each variable's `attrs` and its folds' `fitted` error."""

    way: Way
    attrs: list[dict[str, object]]
    fitted: list[float]


def state(trials: Trials, recipe: object, rank: int, has_distances: bool) -> Statement:
    """For a model made by the `recipe`, or with none for POD, from all folds together."""
    design = trials.design
    if not design.folds:
        none = dict.fromkeys(_KEYS) | {"cross_validation": {"obstacle": design.obstacle}}
        return Statement(Way.COEFFICIENTS, [none for _ in trials.values], [np.nan])
    baselines = combined(trials.baselines(rank))
    way, ours, fitted = Way.COEFFICIENTS, _best(baselines.pod), baselines.pod_fitted
    moved = None
    if recipe is not None:
        endings = trials.endings(_LABEL, rank, recipe)
        squares = combined(endings)
        ours, fitted = _best(squares.coefficients), squares.fitted
        if design.in_time:
            share = baselines.left_out / (baselines.seen + 1e-300)
            way, ours = _safest(squares, share, has_distances)
            ways = combined(Displacement(*ending.displacements) for ending in endings)
            moved = ways.only([Way.COEFFICIENTS, Way.VALUES, Way.DISTANCES].index(way)).attrs()
    count, attrs = sum(len(fold.left_out) for fold in design.folds), []
    table = np.array([ours, _best(baselines.pod), baselines.spline, baselines.noise])
    for *errors, noise in np.sqrt(table / (baselines.left_out + 1e-300)).T.tolist():
        how = {"snapshots": count, "noise": noise if design.in_time else None}
        attrs.append(dict(zip(_KEYS, errors)) | {"cross_validation": how})
    attrs[0] |= {"front_displacement": moved} if moved else {}
    return Statement(way, attrs, np.sqrt(fitted / (baselines.seen + 1e-300)).tolist())


def _mean(squares: np.ndarray) -> np.ndarray:
    """The geometric mean of the variables' errors."""
    return np.exp(np.log(squares + 1e-300).mean(-1) / 2)


def _best(by_stencil: np.ndarray) -> np.ndarray:
    return by_stencil[_mean(by_stencil).argmin()]


def _safest(squares: Ending, share: np.ndarray, has_distances: bool) -> tuple[Way, np.ndarray]:
    """`share` scales the fitted squares to as many snapshots as were left out."""
    varying = squares.values > 0  # a constant has no error either way

    def ratio(first: np.ndarray, second: np.ndarray) -> float:
        return float(_mean(first[varying]) / _mean(second[varying])) if varying.any() else 1.0

    way, best = Way.VALUES, squares.values
    if ratio(squares.coefficients[0], best) < _BY_COEFFICIENTS:
        way, best = Way.COEFFICIENTS, squares.coefficients[0]
    is_close = ratio(share * squares.fitted, squares.distances) < _CLOSE_FIT
    if has_distances and is_close and ratio(squares.distances, best) < _BY_DISTANCES:
        way, best = Way.DISTANCES, squares.distances
    return way, best
