"""Sums of squared residuals q − f(φ): the fast paths of the forms."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.front import Front, Table
from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    any_of,
    floor,
    least,
    look_up,
    most,
    read,
    spread,
    where,
    write,
)

_RUN, _STRETCH = 32, 256  # points that are tested against the band together, and over all times


def truncation_misfits(
    q: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    front: Front,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Σ_x w_x (q − f(φ_k))² for each snapshot and each k = 1…n, as an array (times, n).

    `q` is (times, points), `coefficients` (times, n) and `modes` (n, points), without NaN.
    """
    table, out = _for_lanes(front.table), np.zeros((*coefficients.shape, WIDTH))
    whole, a = q.shape[1] // _RUN * _RUN, np.ascontiguousarray(coefficients, float)
    parts = [q, modes, np.ones(q.shape[1]) if weights is None else np.asarray(weights, float)]
    _truncations(*map(np.ascontiguousarray, parts), a, table, out)
    if whole < q.shape[1]:  # filled up with points of no weight
        ends = [np.zeros((*part.shape[:-1], _RUN), part.dtype) for part in parts]
        for end, part in zip(ends, parts):
            end[..., : q.shape[1] - whole] = part[..., whole:]
        _truncations(*ends, a, table, out)
    return out.sum(-1)


def _for_lanes(table: Table) -> Table:
    """With a slope beyond the last knot, and buckets as floats: none, if the knots are even."""
    support, slopes = table.support, np.append(table.slopes, 0)
    step = (support[-1] - support[0]) / (len(support) - 1)
    if abs(support - support[0] - step * np.arange(len(support))).max() < 1e-12 * step:
        return Table(support, table.values, slopes * step, np.zeros(0), 1 / step)
    return table._replace(bucket=table.bucket.astype(float), slopes=slopes)


@helper
def _squares_at(q: Lanes, weights: Lanes, phi: Lanes, table: Table) -> Lanes:
    """w (q − f(φ))², with the table `_for_lanes`."""
    support, values, slopes, bucket, density = table
    first, last = support[0], support[len(support) - 1]
    fitted = where(phi <= first, values[0], values[len(support) - 1])
    inside = (phi > first) & (phi < last)
    if not any_of(inside):
        return weights * (q - fitted) * (q - fitted)
    if not len(bucket):
        u = (least(most(phi, first), last) - first) * density
        fitted = look_up(values, 0, u) + look_up(slopes, 0, u) * (u - floor(u))
    else:
        place = where(inside, phi, first)
        k = look_up(bucket, 0, (place - first) * density)
        beyond = place > look_up(support, 1, k)
        while any_of(beyond):
            k += where(beyond, 1.0, 0.0)
            beyond = place > look_up(support, 1, k)
        rise = look_up(slopes, 0, k) * (place - look_up(support, 0, k))
        fitted = where(inside, look_up(values, 0, k) + rise, fitted)
    return weights * (q - fitted) * (q - fitted)


@kernel()
def _truncations(
    q: np.ndarray,
    modes: np.ndarray,
    weights: np.ndarray,
    a: np.ndarray,
    table: Table,
    out: np.ndarray,
) -> None:
    first, last = table.support[0], table.support[-1]
    below, above = table.values[0], table.values[-1]
    (times, points), rank = q.shape, len(modes)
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
                at, if_below, if_above = stretch + run, spread(0.0), spread(0.0)
                for p in range(0, _RUN, WIDTH):
                    data, w = read(q, t * points + at + p), read(weights, at + p)
                    if_below += w * (data - below) * (data - below)
                    if_above += w * (data - above) * (data - above)
                u0, u1, u2, u3 = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
                for k in range(rank):
                    factor, row = a[uint64(t), uint64(k)], run * rank + k * _RUN
                    u0 += factor * read(near, row)
                    u1 += factor * read(near, row + WIDTH)
                    u2 += factor * read(near, row + 2 * WIDTH)
                    u3 += factor * read(near, row + 3 * WIDTH)
                    if not any_of(least(least(u0, u1), least(u2, u3)) < last):
                        found = if_above
                    elif not any_of(most(most(u0, u1), most(u2, u3)) > first):
                        found = if_below
                    else:
                        found, p = spread(0.0), at
                        for level in (u0, u1, u2, u3):
                            data, w = read(q, t * points + p), read(weights, p)
                            found, p = found + _squares_at(data, w, level, table), p + WIDTH
                    write(out, (t * rank + k) * WIDTH, read(out, (t * rank + k) * WIDTH) + found)


class Residuals(NamedTuple):
    """(q − f(φ_n))²: each point's `sums` over time, and each snapshot's `largest`."""

    sums: np.ndarray
    largest: np.ndarray


def squared_residuals(
    q: np.ndarray, coefficients: np.ndarray, modes: np.ndarray, front: Front
) -> Residuals:
    """For the arrays of `truncation_misfits`."""
    whole, a = q.shape[1] // WIDTH * WIDTH, np.ascontiguousarray(coefficients, float)
    out = Residuals(np.zeros(q.shape[1]), np.zeros((len(q), WIDTH)))
    _residuals(*map(np.ascontiguousarray, (q, modes)), a, _for_lanes(front.table), out)
    rest = (q[:, whole:] - front(a @ modes[:, whole:])) ** 2
    out.sums[whole:] = rest.sum(0)
    return out._replace(largest=np.hstack([out.largest, rest]).max(1))


@kernel()
def _residuals(
    q: np.ndarray, modes: np.ndarray, a: np.ndarray, table: Table, out: Residuals
) -> None:
    (times, points), rank, (sums, largest) = q.shape, len(modes), out
    near = np.empty((_STRETCH, rank))
    for stretch in range(0, points // WIDTH * WIDTH, _STRETCH):
        length = min(_STRETCH, points // WIDTH * WIDTH - stretch)
        for k in range(rank):
            for p in range(0, length, WIDTH):
                write(near, p * rank + k * WIDTH, read(modes, k * points + stretch + p))
        for t in range(times):
            found = read(largest, t * WIDTH)
            for p in range(0, length, WIDTH):
                phi = spread(0.0)
                for k in range(rank):
                    phi += a[uint64(t), uint64(k)] * read(near, p * rank + k * WIDTH)
                data = read(q, t * points + stretch + p)
                squares = _squares_at(data, spread(1.0), phi, table)
                write(sums, stretch + p, read(sums, stretch + p) + squares)
                found = most(found, squares)
            write(largest, t * WIDTH, found)


def summed_squares(q: np.ndarray, fitted: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Σ_x w (q − fitted)², Σ_x w q², and the least and greatest of `fitted`, as (4, times)."""
    out = np.zeros((4, len(q)))
    each = np.ones(q.shape[1]) if weights is None else np.ascontiguousarray(weights, float)
    _squares(np.ascontiguousarray(q), np.ascontiguousarray(fitted), each, out)
    return out


@kernel()
def _squares(q: np.ndarray, fitted: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(q)):
        residual, size, low, high = 0.0, 0.0, 1e300, -1e300
        for p in range(uint64(q.shape[1])):
            w = weights[p]
            residual += w * (q[t, p] - fitted[t, p]) * (q[t, p] - fitted[t, p])
            size += w * q[t, p] * q[t, p]
            low, high = lesser(low, fitted[t, p]), greater(high, fitted[t, p])
        out[0, t], out[1, t], out[2, t], out[3, t] = residual, size, low, high


def damped_steps(normal: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Solve (H_t + `damping`) d_t = g_t for each snapshot, also where H_t is singular."""
    damped = normal + damping
    diagonal = np.einsum("tkk->tk", damped)
    diagonal += 1e-10 * diagonal + 1e-14 * diagonal.max() + 1e-300
    return np.linalg.solve(damped, gradient[..., None])[..., 0]
