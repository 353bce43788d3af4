"""The finest scale on which a model's field means something, and even samples of its grid.

On a grid far finer than the front, second differences mostly see the corners of f and the
roughness of the modes.
"""

import math
from dataclasses import replace

import numpy as np

from ftr_dask.form.base import Form
from ftr_dask.kernels.front import Front

SAMPLED_POINTS, _SAMPLED_TIMES = 2**12, 16  # enough to meet the front, and cheap on any grid
_ACROSS = 12  # steps over a front; differences of order 4 are then right to about 1e-3
# By dimension d, the root of x^(d+1) = x + 1, for an even Kronecker sequence (Roberts, 2018).
_GOLDEN = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.220744084605759}
_KNOTS = 4096  # of a smooth f, so that they lie closer than the points of any usual grid


def without_corners(form: Form) -> Form:
    """With a monotone cubic through the knots of each f."""
    return replace(form, **{name: _smoothed(front) for name, front in form.fronts.items()})


def _smoothed(front: Front) -> Front:
    from scipy.interpolate import PchipInterpolator  # slow to import

    if len(support := front.support) > _KNOTS / 2:
        return front
    knots = np.arange(len(support))
    places = np.linspace(0, knots[-1], _KNOTS // knots[-1] * knots[-1] + 1)
    finer = np.interp(places, knots, support)
    return Front(finer, PchipInterpolator(support, front.values)(finer))


def spread(shape: list[int], is_valid: np.ndarray, count: int) -> np.ndarray:
    """The flat indices of about `count` valid points, more evenly than at random."""
    if 2 * count > is_valid.sum():
        return np.flatnonzero(is_valid)
    steps = _GOLDEN[min(len(shape), 3)] ** -np.arange(1.0, len(shape) + 1)
    places = (0.5 + np.outer(np.arange(int(count / is_valid.mean())), steps)) % 1
    points = np.unique(np.ravel_multi_index(tuple((places * shape).astype(int).T), shape))
    return points[is_valid[points]]


def sampled_times(fitted: np.ndarray) -> np.ndarray:
    """Some of the `fitted` coefficients (times, n)."""
    return fitted[np.linspace(0, len(fitted) - 1, _SAMPLED_TIMES).astype(int)].astype(float)


def strides(form: Form, modes: np.ndarray, shape: list[int], fitted: np.ndarray) -> list[int]:
    """By axis, the cells in a step that resolves the steepest fitted front."""
    points, a = spread(shape, ~np.isnan(modes[0]), SAMPLED_POINTS), sampled_times(fitted)
    values, out = form.values(a, modes[:, points].astype(float)), []
    for axis, index in enumerate(np.unravel_index(points, shape)):
        beside = points - (index > 0) * math.prod(shape[axis + 1 :])
        jumps = np.nan_to_num(abs(form.values(a, modes[:, beside].astype(float)) - values))
        across = np.ptp(values) / jumps.max() if jumps.any() else 0
        out.append(max(int(min(across, shape[axis] / 4) / _ACROSS), 1))
    return out
