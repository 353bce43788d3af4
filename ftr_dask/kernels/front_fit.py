"""The least-squares front shape, from sums that blocks of the data contribute separately.

Samples (φ, q) are summed in bins that are narrow at the front and widen geometrically away from
it. Any subset of the bins' edges is a possible support, and its normal equations follow exactly
from the sums. So the band and the spacing are chosen afterwards, with no second pass.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from ftr_dask.kernels.curves import monotone
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.jit import kernel, uint64, weight_at

_BITS = 6  # 2**_BITS bins each time that 1 + |φ|/unit doubles
_OCTAVES = 24  # so the bins reach over 16 million cells
_SIDE = _OCTAVES << _BITS
_RUN = 256  # samples that are binned together, within the fastest cache
_STRIDES = (32, 16, 8, 4, 2, 1)  # bins between f's knots, from two knots an octave to one a bin


def _edges() -> np.ndarray:
    k = np.arange(_SIDE + 1)
    right = 2.0 ** (k >> _BITS) * (1 + (k % 2**_BITS) / 2**_BITS) - 1
    return np.concatenate([-right[:0:-1], right])


def bin_sums(
    phi: np.ndarray, q: np.ndarray, unit: float, centre: float, weights: np.ndarray | None = None
) -> np.ndarray:
    """Sum 1, s, s², r, rs and r² over each bin, leaving NaN out, each times its point's weight.

    Here s is the place of φ within its bin, from 0 to 1, and r = q − `centre`. `unit` is a length
    of φ that resolves the front. Returns an array (bins, 6).
    """
    sums = np.zeros((2 * _SIDE + 1, 6))  # the last row takes the NaN
    each = None if weights is None else np.broadcast_to(weights, q.shape).flatten()
    room = np.empty(_RUN, np.uint32), np.empty(_RUN), np.empty(_RUN)
    _accumulate(phi.ravel(), q.ravel(), 1 / unit, float(centre), each, room, sums.ravel())
    # The kernel counts outwards on both sides.
    n, s, ss, r, rs, rr = sums[_SIDE:-1][::-1].T
    return np.concatenate([np.stack([n, n - s, n - 2 * s + ss, r, r - rs, rr], 1), sums[:_SIDE]])


@kernel(finite=False)
def _accumulate(
    phi: np.ndarray,
    q: np.ndarray,
    density: float,
    centre: float,
    weights: np.ndarray | None,
    room: tuple,
    sums: np.ndarray,
) -> None:
    # A float's exponent and leading bits are the bin; its other bits are the place within.
    rest = 52 - _BITS
    bins, places, offsets = room
    for start in range(0, len(phi), _RUN):
        first, count = uint64(start), uint64(min(_RUN, len(phi) - start))
        for p in range(count):  # apart from the sums, so that it vectorises
            bits = np.float64(1.0 + abs(phi[first + p]) * density).view(np.int64) - (1023 << 52)
            bits = min(bits & (2**63 - 1), np.int64((_SIDE << rest) - 1))
            offsets[p] = q[first + p] - centre
            signed_bin = (bits >> rest) + _SIDE * (phi[first + p] < 0)
            bins[p] = signed_bin if offsets[p] == offsets[p] else 2 * _SIDE
            places[p] = (bits & (2**rest - 1)) * 2.0**-rest
        for turn in range(count):
            # Neighbours share a bin, and would each wait for the last one's sum.
            p = turn * uint64(37) % uint64(_RUN) if count == _RUN else turn
            s, r, at = places[p], offsets[p], uint64(bins[p]) * uint64(6)
            w = weight_at(weights, first + p)
            sums[at] += w
            sums[at + uint64(1)] += w * s
            sums[at + uint64(2)] += w * s * s
            sums[at + uint64(3)] += w * r
            sums[at + uint64(4)] += w * r * s
            sums[at + uint64(5)] += w * r * r


def fit_front(
    sums: np.ndarray,
    unit: float,
    centre: float,
    bounds: tuple[float, float],
    is_coarse: bool = False,
) -> Front:
    """The f within `bounds` that minimises Σ (q − f(φ))² over the samples in `bin_sums`.

    The spacing is the widest, and then the band the narrowest on each side, that costs under 1%
    of the residual. The residual is inflated for the number of unknowns, as in generalised
    cross-validation (Golub, Heath and Wahba, 1979), so that few samples give a coarse f. One
    that `is_coarse` has no more than eight knots in a `unit`, for use far from these samples.
    """
    edges = _edges()
    used = np.flatnonzero(sums[:, 0])
    limits = (bounds[0] - centre, bounds[1] - centre)
    samples, floor = sums[:, 0].sum(), 1e-14 * sums[:, 5].sum()

    def cost(knots: np.ndarray) -> float:
        residual = _solve(sums[used], used, edges, knots, limits)[1]
        return max(residual, floor) / max(1 - len(knots) / samples, 1e-3) ** 2

    supports = [
        np.arange(used[0] // s * s, used[-1] + s + 1, s)
        for s in _STRIDES[: 3 if is_coarse else None]
    ]
    costs = np.array([cost(knots) for knots in supports])
    knots = supports[np.argmax(costs <= 1.01 * costs.min())]
    for side in (1, -1):
        knots, allowed = knots[::side], 1.005 * cost(knots)
        enough, too_few = len(knots), 1
        while enough - too_few > 1:
            trial = (enough + too_few) // 2
            if cost(knots[:trial][::side]) <= allowed:
                enough = trial
            else:
                too_few = trial
        knots = knots[:enough][::side]
    values = _solve(sums[used], used, edges, knots, limits)[0]
    return Front(unit * edges[knots], (values + centre).clip(*bounds))


def residual_from_sums(sums: np.ndarray, unit: float, centre: float, front: Front) -> float | None:
    """Σ (q − f(φ))² over the samples in `bin_sums`, for an f from `fit_front`.

    It is a difference of large sums, and None where that would leave too few digits.
    """
    n, s, ss, r, rs, rr = sums.T
    values = np.interp(unit * _edges(), front.support, front.values) - centre
    start, rise = values[:-1], np.diff(values)
    total = rr - 2 * (start * r + rise * rs) + start**2 * n + 2 * start * rise * s + rise**2 * ss
    return float(total.sum()) if total.sum() > 1e-7 * rr.sum() else None


def _solve(
    sums: np.ndarray,
    bins: np.ndarray,
    edges: np.ndarray,
    knots: np.ndarray,
    limits: tuple[float, float],
) -> tuple[np.ndarray, float]:
    """The values at the edges `knots`, and the residual that they leave."""
    n, s, ss, r, rs, rr = sums.T
    owner = (np.searchsorted(knots, bins, "right") - 1).clip(0, len(knots) - 2)
    left, width = edges[knots[owner]], np.diff(edges[knots])[owner]
    # Within a bin, the weight of the interval's right knot is w = start + rise·s.
    start = ((edges[bins] - left) / width).clip(0, 1)
    rise = ((edges[bins + 1] - left) / width).clip(0, 1) - start
    w, ww = start * n + rise * s, start**2 * n + 2 * start * rise * s + rise**2 * ss
    moments = (n, w, ww, r, start * r + rise * rs)
    totals = np.stack([np.bincount(owner, m, len(knots) - 1) for m in moments], 1)
    values, gain = fit_piecewise_linear(totals, np.zeros(len(knots)), limits)
    return values, rr.sum() - gain


def fit_piecewise_linear(
    totals: np.ndarray, current: np.ndarray, limits: tuple[float, float], damping: float = 0.0
) -> tuple[np.ndarray, float]:
    """Least squares for a piecewise linear function, within `limits`.

    Parameters
    ----------
    totals : (M − 1, 5) array
        For each interval, the sums of 1, w, w², r and rw, where w is a sample's place in the
        interval and r its residual against the values `current` (M,).
    damping
        A weight, in samples, that holds each value to the current one.

    Returns
    -------
    The new values (M,), and by how much they lower the sum of squared residuals.
    """
    n, w, ww, r, rw = totals.T
    diagonal, coupling, right = _at_knots(n - 2 * w + ww, ww), w - ww, _at_knots(r - rw, rw)
    # A faint stiffness bridges the intervals that hold no sample.
    stiffness = 1e-4 + 10 * damping
    main = diagonal + 2 * stiffness + damping
    main[[0, -1]] -= stiffness
    side = coupling - stiffness
    step = solveh_banded(np.array([_at_knots(0 * side, side), main]), right)
    lower, upper = limits[0] - current, limits[1] - current
    if (step < lower).any() or (step > upper).any():
        step = step.clip(lower, upper)
        for parity in (0, 1) * 8:  # projected Gauss-Seidel, red and black in turn
            neighbours = _at_knots(side * step[1:], side * step[:-1])
            step[parity::2] = ((right - neighbours) / main).clip(lower, upper)[parity::2]
    gain = 2 * right @ step - diagonal @ step**2 - 2 * coupling @ (step[:-1] * step[1:])
    return current + step, float(gain)


def _at_knots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum of what each interval gives to its `left` knot and to its `right` one."""
    out = np.zeros(len(left) + 1)
    out[:-1] = left
    out[1:] += right
    return out


class Tanh(NamedTuple):
    """A step from the value `below` to that `above`, about the place `centre`."""

    centre: float
    half_width: float
    below: float
    above: float

    def values(self, places: np.ndarray) -> np.ndarray:
        """At `places` that are counted in half-widths from the centre."""
        return self.below + (self.above - self.below) * (1 + np.tanh(places)) / 2


def tanh_like(front: Front) -> Tanh:
    """The step with the place, width and jump of `front`."""
    support, ordered = front.support, monotone(front.values)
    share = (ordered - ordered[0]) / ((ordered[-1] - ordered[0]) or 1)
    # One half-width from its centre, a tanh has made 12% and 88% of its jump.
    low, centre, high = np.interp([0.12, 0.5, 0.88], share, support)
    half = (high - low) / 2 or (support[-1] - support[0]) / 12
    return Tanh(centre, half, ordered[0], ordered[-1])
