"""An estimator's cross-validated errors, and how its model is best interpolated in time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.reduction import combined
from ftr_dask.fitting.cross_validation.displacement import Displacement
from ftr_dask.fitting.cross_validation.scores import CrossValidation
from ftr_dask.fitting.estimators import Estimator, Pod, ShiftedPod
from ftr_dask.form.interpolation import Interpolation
from ftr_dask.scoring.score import Score
from ftr_dask.scoring.select import CLEAR_GAIN, overall, select

# A fold's gaps are twice the model's, which harms a spline through values most. So that comes
# first, and distances, which are slow, come last. Each has its row among a fold's predictions.
_PREFERRED = {Interpolation.VALUES: 1, Interpolation.COEFFICIENTS: 0, Interpolation.DISTANCES: 2}
_KEYS = [f"cross_validated_{key}error" for key in ("", "pod_", "spline_")]
_LABEL = "Cross-validating"
# In gaps half as wide, a level set's coefficients gain far more than a distance or a flow does.
_AGAINST_COEFFICIENTS = 0.5
_CLOSE_FIT = 0.3  # of the error through distances, below which the data's stand for the model's


class Estimate(NamedTuple):
    """Each variable's `fitted` and `held_out` error over all folds, with `interpolation`.

    To be better between the model's own snapshots, a distance or a flow must be below `to_beat`.
    """

    interpolation: Interpolation
    fitted: np.ndarray
    held_out: np.ndarray
    to_beat: np.ndarray


def estimate(
    validation: CrossValidation, estimator: Estimator, rank: int, has_distances: bool = False
) -> Estimate:
    """It needs folds. With `has_distances`, the model may be interpolated through those."""
    folds = validation.on_each_fold(_LABEL, rank, estimator)
    fitted = combined(fold.fitted for fold in folds).errors[0]
    errors = combined(fold.held_out for fold in folds).errors[0]
    if not validation.folds.in_time or isinstance(estimator, Pod | ShiftedPod):
        own = errors[0 if validation.folds.in_time else overall(errors).argmin()]
        return Estimate(Interpolation.COEFFICIENTS, fitted, own, CLEAR_GAIN * own)
    best = list(_PREFERRED)[select(overall(errors[[*_PREFERRED.values()][:2]]))]
    gain = _AGAINST_COEFFICIENTS if best is Interpolation.COEFFICIENTS else CLEAR_GAIN
    own, moved = errors[_PREFERRED[best]], errors[-1]
    may_move = has_distances and overall(fitted) < _CLOSE_FIT * overall(moved)
    if may_move and overall(moved) < gain * overall(own):
        return Estimate(Interpolation.DISTANCES, fitted, moved, CLEAR_GAIN * moved)
    return Estimate(best, fitted, own, gain * own)


def stated(
    validation: CrossValidation, estimator: Estimator, rank: int, interpolation: Interpolation
) -> list[dict]:
    """For each variable, the scores of docs/format.md, where no choice was scored."""
    if not validation.folds.independent:
        return [not_cross_validated(validation.folds.obstacle) for _ in validation.initial.bounds]
    ours = validation.on_each_fold(_LABEL, rank, estimator, independent=True)
    row = _PREFERRED[interpolation]
    errors = combined(fold.held_out for fold in ours).errors[0, row]
    scores = beside_baselines(validation, rank, errors)
    moved = combined(Displacement(*fold.displacements) for fold in ours)
    if moved.total.size and (attrs := moved.only(row).attrs()):
        scores[0]["front_displacement"] = attrs
    return scores


def beside_baselines(validation: CrossValidation, rank: int, errors: Iterable[float]) -> list[dict]:
    """The scores of each variable, whose `errors` on the independent folds these are."""
    pod = combined(f.held_out for f in validation.on_each_fold("", rank, Pod(), independent=True))
    baseline = validation.baseline()
    spline, noise = Score(np.array([baseline.spline, baseline.noise]), pod.norms).errors
    count = sum(len(fold.split.test) for fold in validation.folds.independent)
    figures = np.array([*zip(errors, pod.errors[0, 0], spline, noise)])
    return [cross_validated(errors, count, noise) for *errors, noise in figures.tolist()]


def cross_validated(errors: Sequence[float], snapshots: int, noise: float | None = None) -> dict:
    """The `errors` of a model, of POD and of a spline, at so many left-out `snapshots`."""
    return dict(zip(_KEYS, errors)) | {"cross_validation": {"snapshots": snapshots, "noise": noise}}


def not_cross_validated(obstacle: str | None) -> dict:
    return dict.fromkeys(_KEYS) | {"cross_validation": {"obstacle": obstacle}}
