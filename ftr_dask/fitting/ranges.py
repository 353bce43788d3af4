"""The offset about which a field has the lowest rank, and the limits that it keeps to."""

import numpy as np
from scipy.optimize import minimize_scalar

from ftr_dask.form.base import Limits

_TRIED = 41  # offsets, before the best is refined
_TIE = 1e-13  # of the squared norm, so that the mean wins where all offsets do equally well
# An end of the range is a limit if this share of the snapshots comes this near to it.
_OFTEN, _NEAR = 0.3, 0.01


def best_offset(q: np.ndarray, weights: np.ndarray, rank: int, farthest: float) -> float:
    """The c for which `rank` modes leave the least of q − c, whatever q's own offset is.

    `q` is (times, points). The search goes `farthest` times q's range to each side of its mean.
    """
    means = q @ weights / weights.sum()
    centre, span, root = means.mean(), np.ptp(q), np.sqrt(weights.sum())
    # q − c is the sum of two orthogonal parts, and only that of the spatial means depends on c.
    triangle = np.linalg.qr(((q - means[:, None]) * np.sqrt(weights)).T, mode="r")
    _, values, vectors = np.linalg.svd(np.asarray(triangle), full_matrices=False)
    leading = (vectors.T * values)[:, : 2 * rank + 8]

    def residual(angle: float) -> float:
        both = np.column_stack([leading, root * (means - centre - span * np.tan(angle))])
        squares = np.linalg.svd(both, compute_uv=False) ** 2
        return float(squares[rank:].sum() + _TIE * squares.sum())

    angles, step = np.linspace(-np.arctan(farthest), np.arctan(farthest), _TRIED, retstep=True)
    best = angles[1:-1][np.argmin([*map(residual, angles[1:-1])])]
    found = minimize_scalar(residual, bounds=(best - step, best + step), options={"xatol": 1e-10})
    return float(centre + span * np.tan(found.x))


def limits_of(q: np.ndarray, bounds: tuple[float, float]) -> Limits:
    """For a field within `bounds`, of which `q` (times, points) is a sample.

    An end of the range that the snapshots keep reaching is a limit. Beyond another end the field
    may go on, but it keeps its sign, and a fraction stays within ±1.
    """
    low, high = bounds

    def lower_limit(q: np.ndarray, low: float, high: float) -> float | None:
        if np.mean(q.min(1) <= low + _NEAR * (high - low)) >= _OFTEN:
            return low
        if low >= 0:
            return low / 2
        return -1.0 if max(-low, high) <= 1 else None

    upper = lower_limit(-q, -high, -low)
    return Limits(lower_limit(q, low, high), None if upper is None else -upper)
