"""An estimator's cross-validated errors, and how its model is best interpolated in time."""

from typing import NamedTuple

import numpy as np

from ftr_dask.engine.reduction import combined
from ftr_dask.fitting.cross_validation.displacement import Displacement
from ftr_dask.fitting.cross_validation.scores import CrossValidation
from ftr_dask.fitting.estimators import Constant, Estimator, Pod
from ftr_dask.form.interpolation import Interpolation
from ftr_dask.scoring.score import Score
from ftr_dask.scoring.select import overall, select

# A fold's gaps are twice the model's, which harms a spline through values most. So that comes
# first, and distances, which are slow, come last. Each has its row among a fold's predictions.
_PREFERRED = {Interpolation.VALUES: 1, Interpolation.COEFFICIENTS: 0, Interpolation.DISTANCES: 2}
_KEYS = [f"cross_validated_{key}error" for key in ("", "pod_", "spline_")]
_LABEL = "Cross-validating"
_CLOSE_FIT = 0.3  # of the error through distances, below which the data's stand for the model's


class Estimate(NamedTuple):
    """Each variable's `fitted` and `held_out` error over all folds, with `interpolation`."""

    interpolation: Interpolation
    fitted: np.ndarray
    held_out: np.ndarray
    displacement: Displacement | None = None


def estimate(
    validation: CrossValidation, estimator: Estimator, rank: int, has_distances: bool = False
) -> Estimate:
    """It needs folds. With `has_distances`, the model may be interpolated through those."""
    is_linear = isinstance(estimator, Pod | Constant)
    folds = validation.pod(rank) if is_linear else validation.on_each_fold(_LABEL, rank, estimator)
    fitted = combined(fold.fitted for fold in folds).errors[0]
    errors = combined(fold.held_out for fold in folds).errors[0]
    if not validation.folds.in_time:
        return Estimate(Interpolation.COEFFICIENTS, fitted, errors[overall(errors).argmin()])
    if is_linear:
        return Estimate(Interpolation.COEFFICIENTS, fitted, errors[0])
    may_move = has_distances and overall(fitted) < _CLOSE_FIT * overall(errors[-1])
    candidates = list(_PREFERRED)[: 3 if may_move else 2]
    best = candidates[select([float(overall(errors[_PREFERRED[kind]])) for kind in candidates])]
    row, moved = _PREFERRED[best], combined(Displacement(*fold.displacements) for fold in folds)
    return Estimate(best, fitted, errors[row], moved.only(row) if moved.total.size else None)


def stated(validation: CrossValidation, found: Estimate | None, rank: int) -> list[dict]:
    """For each variable, the scores of docs/format.md: what was `found`, beside the baselines."""
    folds = validation.folds
    if found is None:
        return [not_cross_validated(folds.obstacle) for _ in validation.initial.bounds]
    pod, baseline = estimate(validation, Pod(), rank).held_out, validation.baseline()
    norms = combined(fold.test_norms for fold in validation.pod(rank))
    spline, noise = Score(np.array([baseline.spline, baseline.noise]), norms).errors.tolist()
    count = sum(len(fold.split.test) for fold in folds.folds)
    scores: list[dict] = [
        dict(zip(_KEYS, errors))
        | {"cross_validation": {"snapshots": count, "noise": own if folds.in_time else None}}
        for *errors, own in zip(found.held_out.tolist(), pod.tolist(), spline, noise)
    ]
    if moved := found.displacement and found.displacement.attrs():
        scores[0]["front_displacement"] = moved
    return scores


def not_cross_validated(obstacle: str | None) -> dict:
    return dict.fromkeys(_KEYS) | {"cross_validation": {"obstacle": obstacle}}
