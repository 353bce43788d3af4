"""Sums of squared residuals q − f(φ): the fast paths of the forms."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.front import Front, Table
from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    any_of,
    broadcast,
    floor,
    look_up,
    look_up_pair,
    maximum,
    minimum,
    read,
    where,
    write,
)

_RUN, _STRETCH = 32, 256  # points that are tested against the band together, and over all times


class Residuals(NamedTuple):
    """With r = q − f(φ_k), k = 1…n: Σ_x w r² as `sums` (times, n), and the `largest` r² (n,).

    `sizes` (times,) has Σ_x w q².
    """

    sums: np.ndarray
    largest: np.ndarray
    sizes: np.ndarray


def truncation_misfits(
    q: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    front: Front,
    weights: np.ndarray | None = None,
) -> Residuals:
    """For `q` (times, points), `coefficients` (times, n) and `modes` (n, points), without NaN."""
    table = _for_lanes(front.table)
    out = Residuals(*[np.zeros((*n, WIDTH)) for n in (coefficients.shape, [len(modes)], [len(q)])])
    whole, a = q.shape[1] // _RUN * _RUN, np.ascontiguousarray(coefficients, float)
    parts = [q, modes, np.ones(q.shape[1]) if weights is None else np.asarray(weights, float)]
    _truncations(*map(np.ascontiguousarray, parts), a, table, out)
    if whole < q.shape[1]:  # filled up with the last point, at no weight
        columns = np.arange(whole, whole + _RUN)
        ends = [part.take(columns, -1, mode="clip") for part in parts]
        ends[-1] *= columns < q.shape[1]
        _truncations(*ends, a, table, out)
    return Residuals(out.sums.sum(-1), out.largest.max(-1), out.sizes.sum(-1))


def _for_lanes(table: Table) -> Table:
    """With a value beyond the last knot, and buckets as floats: none, if the knots are even."""
    support, values = table.support, np.append(table.values, table.values[-1])
    step = (support[-1] - support[0]) / (len(support) - 1)
    is_even = abs(support - support[0] - step * np.arange(len(support))).max() < 1e-12 * step
    bucket, density = (np.zeros(0), 1 / step) if is_even else (table.bucket, table.density)
    return Table(support, values, table.slopes, bucket.astype(float), density)


@helper
def _front_at(phi: Lanes, table: Table) -> Lanes:
    """With the table `_for_lanes`."""
    support, values, slopes, bucket, density = table
    first, last = support[0], support[len(support) - 1]
    if not len(bucket):
        u = (minimum(maximum(phi, first), last) - first) * density
        left, right = look_up_pair(values, 0, u)
        return left + (right - left) * (u - floor(u))
    place = minimum(maximum(phi, first), last)
    k = look_up(bucket, 0, (place - first) * density)
    start, stop = look_up_pair(support, 0, k)
    while any_of(place > stop):
        k += where(place > stop, 1.0, 0.0)
        start, stop = look_up_pair(support, 0, k)
    return look_up(values, 0, k) + look_up(slopes, 0, k) * (place - start)


@kernel()
def _truncations(
    q: np.ndarray,
    modes: np.ndarray,
    weights: np.ndarray,
    a: np.ndarray,
    table: Table,
    out: Residuals,
) -> None:
    first, last = table.support[0], table.support[-1]
    below, above = table.values[0], table.values[-1]
    (times, points), rank, (sums, largest, sizes) = q.shape, len(modes), out
    near = np.empty((_STRETCH, rank))  # the modes of a stretch, run by run; they stay in the cache
    for stretch in range(0, points // _RUN * _RUN, _STRETCH):
        length = min(_STRETCH, points // _RUN * _RUN - stretch)
        for k in range(rank):
            for p in range(0, length, WIDTH):
                place = p // _RUN * _RUN * rank + k * _RUN + p % _RUN
                write(near, place, read(modes, k * points + stretch + p))
        for t in range(times):
            for run in range(0, length, _RUN):
                # Most runs lie wholly on one side of the band, where f is a constant.
                at = stretch + run
                if_below = if_above = max_below = max_above = whole = broadcast(0.0)
                for p in range(0, _RUN, WIDTH):
                    data, w = read(q, t * points + at + p), read(weights, at + p)
                    under, over = (data - below) * (data - below), (data - above) * (data - above)
                    if_below, max_below = if_below + w * under, maximum(max_below, under)
                    if_above, max_above = if_above + w * over, maximum(max_above, over)
                    whole += w * data * data
                write(sizes, t * WIDTH, read(sizes, t * WIDTH) + whole)
                u0, u1, u2, u3 = broadcast(0.0), broadcast(0.0), broadcast(0.0), broadcast(0.0)
                for k in range(rank):
                    factor, row = a[uint64(t), uint64(k)], run * rank + k * _RUN
                    u0 += factor * read(near, row)
                    u1 += factor * read(near, row + WIDTH)
                    u2 += factor * read(near, row + 2 * WIDTH)
                    u3 += factor * read(near, row + 3 * WIDTH)
                    if not any_of(minimum(minimum(u0, u1), minimum(u2, u3)) < last):
                        found, top = if_above, max_above
                    elif not any_of(maximum(maximum(u0, u1), maximum(u2, u3)) > first):
                        found, top = if_below, max_below
                    else:
                        found, top, p = broadcast(0.0), broadcast(0.0), at
                        for level in (u0, u1, u2, u3):
                            gap = read(q, t * points + p) - _front_at(level, table)
                            found += read(weights, p) * (gap * gap)
                            top, p = maximum(top, gap * gap), p + WIDTH
                    place = (t * rank + k) * WIDTH
                    write(sums, place, read(sums, place) + found)
                    write(largest, k * WIDTH, maximum(read(largest, k * WIDTH), top))


def summed_squares(q: np.ndarray, fitted: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Σ_x w (q − fitted)², Σ_x w q², the range of `fitted` and the largest square: (5, times)."""
    out = np.zeros((5, len(q)))
    each = np.ones(q.shape[1]) if weights is None else np.ascontiguousarray(weights, float)
    _squares(np.ascontiguousarray(q), np.ascontiguousarray(fitted), each, out)
    return out


@kernel()
def _squares(q: np.ndarray, fitted: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(q)):
        residual, size, low, high, largest = 0.0, 0.0, 1e300, -1e300, 0.0
        for p in range(uint64(q.shape[1])):
            w, square = weights[p], (q[t, p] - fitted[t, p]) * (q[t, p] - fitted[t, p])
            residual, size = residual + w * square, size + w * q[t, p] * q[t, p]
            low, high = lesser(low, fitted[t, p]), greater(high, fitted[t, p])
            largest = greater(largest, square)
        out[0, t], out[1, t], out[2, t], out[3, t], out[4, t] = residual, size, low, high, largest


def damped_steps(normal: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Solve (H_t + `damping`) d_t = g_t for each snapshot, also where H_t is singular."""
    damped = normal + damping
    diagonal = np.einsum("tkk->tk", damped)
    diagonal += 1e-10 * diagonal + 1e-14 * diagonal.max() + 1e-300
    return np.linalg.solve(damped, gradient[..., None])[..., 0]
