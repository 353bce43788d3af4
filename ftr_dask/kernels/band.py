"""Gauss–Newton for q ≈ f(Σ a_k(t) v_k(x)) on the *band*: the values that a change of φ can move.

This serves compression's search, and no decoder: tuning it changes no stored file's meaning.
q runs from 0 to 1, and lies point by point, as (points, times). φ is in half-widths of the front.
"""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.coding.front_table import REACH
from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64

_ABSENT = -4.0  # stands for a masked value
BINS = 4 * 66  # of squared residuals, four to an octave from 2⁻⁶⁴ on
_FLAT, _MISPLACED = 0.012, 0.04  # the least slope that counts; a residual that takes the secant
_MIN_SECANT = 0.1  # half-widths; keeps a short secant's slope finite


class Band(NamedTuple):
    """Point p has the samples from `starts[p]` up to `starts[p + 1]`.

    With the residual r, each has its part of the `hessian`, about f′², and of the `gradient`, f′·r.
    """

    starts: np.ndarray
    times: np.ndarray
    hessian: np.ndarray
    gradient: np.ndarray


class BinnedResiduals(NamedTuple):
    """The sum of `squares`, with their `counts` and `sums` by bin.

    Each entry of f's table has its `hits`, and the sum of their `residuals`.
    """

    squares: float
    counts: np.ndarray
    sums: np.ndarray
    hits: np.ndarray
    residuals: np.ndarray


def bin_edges() -> np.ndarray:
    """The least square in each bin."""
    k = np.arange(BINS)
    return 2.0 ** (k // 4 - 64) * (1 + k % 4 / 4)


def point_by_point(q: np.ndarray) -> np.ndarray:
    """Values (times, points) as the kernels take them."""
    out = np.empty(q.shape[::-1], np.float32)
    _transpose(np.ascontiguousarray(q), out)
    return out


@kernel(finite=False)
def _transpose(q: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(out), 32):
        for t in range(len(q)):
            for p in range(start, min(start + 32, len(out))):
                out[p, t] = q[t, p] if q[t, p] == q[t, p] else _ABSENT


def misfit(
    q: np.ndarray, v: np.ndarray, a: np.ndarray, f: np.ndarray, floor: float
) -> BinnedResiduals:
    """The residuals of the table `f`. Squares below `floor` are summed but not binned."""
    bins, table = np.zeros((BINS, 2)), np.zeros((len(f), 2))
    squares = _misfit(q, v, np.ascontiguousarray(a.T), f, max(floor, 2.0**-64), bins, table)
    return BinnedResiduals(squares, bins[:, 0], bins[:, 1], table[:, 0], table[:, 1])


@helper
def _places(v: np.ndarray, p: int, by_mode: np.ndarray, top: float, out: np.ndarray) -> None:
    """Where in f's table a point is at each time."""
    for t in range(uint64(len(out))):
        out[t] = 0.5 * top
    for k in range(uint64(len(by_mode))):
        factor = v[p, k] * top / (2 * REACH)
        for t in range(uint64(len(out))):
            out[t] += factor * by_mode[k, t]


@kernel()
def _misfit(
    q: np.ndarray,
    v: np.ndarray,
    by_mode: np.ndarray,
    f: np.ndarray,
    floor: float,
    bins: np.ndarray,
    table: np.ndarray,
) -> float:
    last, places, total = len(f) - 1, np.empty(q.shape[1]), 0.0
    below = above = below_sum = above_sum = 0.0
    for p in range(uint64(len(q))):
        _places(v, p, by_mode, last, places)
        for t in range(uint64(len(places))):
            u = places[t]
            if q[p, t] == _ABSENT:
                continue
            if u <= 0:
                r = q[p, t] - f[0]
                below, below_sum = below + 1, below_sum + r
            elif u >= last:
                r = q[p, t] - f[uint64(last)]
                above, above_sum = above + 1, above_sum + r
            else:
                k = uint64(np.int64(u))
                r = q[p, t] - f[k] - (f[k + uint64(1)] - f[k]) * (u - np.int64(u))
                table[k, 0] += 1
                table[k, 1] += r
            total += r * r
            if r * r > floor:
                at = min((np.float64(r * r).view(np.int64) >> 50) - 4 * (1023 - 64), BINS - 1)
                bins[uint64(at), 0] += 1
                bins[uint64(at), 1] += r * r
    table[0, 0], table[0, 1] = table[0, 0] + below, table[0, 1] + below_sum
    table[last, 0], table[last, 1] = above, above_sum
    return total


def linearise(q: np.ndarray, v: np.ndarray, a: np.ndarray, f: np.ndarray) -> tuple[Band, float]:
    """The band, and the sum of all squared residuals."""
    jump = f[-1] - f[0]
    share = np.maximum.accumulate((f - f[0]) / (jump or 1))
    # The secant aims at no value within 2% of a state, where f has no inverse to speak of.
    levels = ((np.linspace(0, 1, 256) - f[0]) / (jump or 1)).clip(0.02, 0.98)
    inverse = np.interp(levels, share, np.arange(len(f)))
    # There is room for every value; only the pages that are used become memory.
    kinds = (np.uint32, np.float32, np.float32)
    band = Band(np.zeros(len(q) + 1, np.uint64), *[np.empty(q.size, kind) for kind in kinds])
    squares = _linearise(q, v, np.ascontiguousarray(a.T), f, inverse, band)
    return Band(band.starts, *[part[: band.starts[-1]] for part in band[1:]]), squares


@kernel()
def _linearise(
    q: np.ndarray,
    v: np.ndarray,
    by_mode: np.ndarray,
    f: np.ndarray,
    inverse: np.ndarray,
    band: Band,
) -> float:
    starts, times, hessian, gradient = band
    last, places, total, count = len(f) - 1, np.empty(q.shape[1]), 0.0, uint64(0)
    first, final, density = f[0], f[last], last / (2 * REACH)
    low, high, jump = lesser(first, final), greater(first, final), abs(final - first)
    for p in range(uint64(len(q))):
        _places(v, p, by_mode, last, places)
        for t in range(uint64(len(places))):
            u, value, slope = places[t], q[p, t], 0.0
            if value == _ABSENT:
                continue
            if u <= 0 or u >= last:
                fitted = first if u <= 0 else final
            else:
                k = uint64(np.int64(u))
                rise = f[k + uint64(1)] - f[k]
                fitted, slope = f[k] + rise * (u - np.int64(u)), rise * density
            total += (value - fitted) ** 2
            reachable = abs(lesser(greater(value, low), high) - fitted)
            if reachable > _MISPLACED * jump:
                # Where f is flat its tangent sees no way to the data; the secant does.
                way = abs(inverse[uint64(np.int64(value * 255 + 0.5))] - u) / density
                slope = greater(slope, reachable / (way + _MIN_SECANT))
            elif abs(slope) <= _FLAT * jump:
                continue
            times[count], gradient[count] = t, slope * (value - fitted)
            # The second term stands for r·f″, without which large residuals overshoot.
            hessian[count] = slope * slope + abs(slope) * reachable
            count += uint64(1)
        starts[p + uint64(1)] = count
    return total


@kernel()
def gradients(band: Band, v: np.ndarray, a: np.ndarray, by_v: np.ndarray, by_a: np.ndarray) -> None:
    """Add Jᵀr to `by_v` and `by_a`."""
    starts, times, _, gradient = band
    for p in range(uint64(len(v))):
        for s in range(starts[p], starts[p + uint64(1)]):
            t, part = times[s], gradient[s]
            for k in range(uint64(v.shape[1])):
                by_v[p, k] += part * a[t, k]
                by_a[t, k] += part * v[p, k]


@kernel()
def normal_product(
    band: Band, v: np.ndarray, a: np.ndarray, dv: np.ndarray, da: np.ndarray, by_a: np.ndarray
) -> None:
    """JᵀJ(dv, da): its part for v replaces `dv`, and that for a is added to `by_a`."""
    starts, times, hessian, _ = band
    by_v = np.empty(v.shape[1])
    for p in range(uint64(len(v))):
        by_v[:] = 0
        for s in range(starts[p], starts[p + uint64(1)]):
            t, change = times[s], 0.0
            for k in range(uint64(v.shape[1])):
                change += a[t, k] * dv[p, k] + da[t, k] * v[p, k]
            change *= hessian[s]
            for k in range(uint64(v.shape[1])):
                by_v[k] += change * a[t, k]
                by_a[t, k] += change * v[p, k]
        for k in range(uint64(v.shape[1])):
            dv[p, k] = by_v[k]


@kernel()
def curvatures(
    band: Band,
    v: np.ndarray,
    outer_a: np.ndarray,
    knot_of: np.ndarray,
    at_knots: np.ndarray,
    at_times: np.ndarray,
) -> None:
    """Add the packed n × n blocks of JᵀJ, by each point's knot and by time."""
    starts, times, hessian, _ = band
    outer_v = np.empty(outer_a.shape[1])
    for p in range(uint64(len(v))):
        if starts[p] == starts[p + uint64(1)]:
            continue
        knot = uint64(knot_of[p])
        for i in range(v.shape[1]):
            for j in range(i + 1):
                outer_v[i * (i + 1) // 2 + j] = v[p, i] * v[p, j]
        for s in range(starts[p], starts[p + uint64(1)]):
            t, part = times[s], hessian[s]
            for m in range(uint64(len(outer_v))):
                at_knots[knot, m] += part * outer_a[t, m]
                at_times[t, m] += part * outer_v[m]


@kernel()
def factorise(blocks: np.ndarray) -> None:
    """Replace packed positive definite `blocks` by Cholesky factors, with inverted diagonals."""
    n = int(np.sqrt(2 * blocks.shape[1]))
    for b in range(uint64(len(blocks))):
        for i in range(n):
            row = uint64(i * (i + 1) // 2)
            for j in range(i + 1):
                other, total = uint64(j * (j + 1) // 2), blocks[b, row + uint64(j)]
                floor = 1e-12 * total + 1e-200
                for k in range(uint64(j)):
                    total -= blocks[b, row + k] * blocks[b, other + k]
                blocks[b, row + uint64(j)] = (
                    total * blocks[b, other + uint64(j)]
                    if j < i
                    else 1 / np.sqrt(greater(total, floor))
                )


@kernel()
def solve(factors: np.ndarray, x: np.ndarray) -> None:
    """Multiply each row of `x` by the inverse of its block."""
    n, one = uint64(x.shape[1]), uint64(1)
    for b in range(uint64(len(x))):
        row = uint64(0)
        for i in range(n):
            rest = x[b, i]
            for j in range(i):
                rest -= factors[b, row + j] * x[b, j]
            x[b, i] = rest * factors[b, row + i]
            row += i + one
        for back in range(n):
            i = n - one - back
            row -= i + one
            value = x[b, i] = x[b, i] * factors[b, row + i]
            for j in range(i):
                x[b, j] -= factors[b, row + j] * value
