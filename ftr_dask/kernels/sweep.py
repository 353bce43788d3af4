"""One sweep of the refinement over a slab: Gauss–Newton at each point, and sums for the rest.

Everything here is scaled: q runs from 0 to 1, and φ is counted in steps of f's evenly spaced
support, so that u = φ − origin is the place in the table of f.
"""

from dataclasses import dataclass

import numpy as np

from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64

_TILE = 16  # points whose time series are copied out of the slab together
_INVERSE = 256  # entries in the table of f⁻¹
_FAR = 3e-3  # above this share of the jump, a residual may be of a misplaced front


@dataclass(frozen=True)
class Shape:
    """f as `values` (M,) at the places ``origin + 0, 1, …``, and the front's `width` there."""

    values: np.ndarray
    origin: float
    width: float


def sweep(
    q: np.ndarray,
    bounds: tuple[float, float],
    coefficients: np.ndarray,
    starts: np.ndarray,
    anchors: np.ndarray,
    shape: Shape,
    pull: float,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Lower ‖q_x − f(A v_x)‖² + (`pull`/width²)·‖A (v_x − anchor_x)‖² at each point x.

    Parameters
    ----------
    q : (times, points) array, without NaN and within `bounds`
    coefficients : A, (times, n)
    starts : (2, points, n) array; each point sets out from the better of its two
    anchors : (points, n) array

    Returns
    -------
    The new v (points, n), and at them: the squared residual ``cost``; each snapshot's
    ``gradient`` (times, n) and packed ``normal`` matrix; and the ``hats`` for `solve_hats`.
    """
    a = np.ascontiguousarray(coefficients)
    rows, columns = np.tril_indices(a.shape[1])
    outer = np.ascontiguousarray(a[:, rows] * a[:, columns])
    values = shape.values
    jump = values[-1] - values[0]
    share = np.maximum.accumulate((values - values[0]) / (jump or 1))
    levels = ((np.linspace(0, 1, _INVERSE) - values[0]) / (jump or 1)).clip(0.02, 0.98)
    inverse = np.interp(levels, share, np.arange(len(values)))
    table = (values, np.append(np.diff(values), 0), inverse, float(shape.origin))
    limits = (1e-3 / shape.width * abs(jump), _FAR * abs(jump))
    metric = outer.sum(0) * (pull * (jump / shape.width) ** 2 + 1e-18)
    out = np.empty(anchors.shape)
    sums = (np.zeros(a.shape), np.zeros(outer.shape), np.zeros((len(values) - 1, 5)))
    basis = (a, np.ascontiguousarray(a.T), outer, metric)
    scaling = (float(bounds[0]), 1 / (bounds[1] - bounds[0]))
    cost = _sweep(q, scaling, basis, starts, anchors, table, limits, out, sums)
    return out, {"cost": cost, "gradient": sums[0], "normal": sums[1], "hats": sums[2]}


def unpack(packed: np.ndarray, rank: int) -> np.ndarray:
    """Symmetric matrices (…, n, n) from the rows of their lower triangles."""
    rows, columns = np.tril_indices(rank)
    full = np.empty((*packed.shape[:-1], rank, rank))
    full[..., rows, columns] = full[..., columns, rows] = packed
    return full


@helper
def _evaluate(
    v: np.ndarray, series: np.ndarray, by_mode: np.ndarray, table: tuple, state: np.ndarray
) -> float:
    """Put the places u in ``state[0]`` and the residuals in ``state[1]``; return their cost."""
    values, slopes, _, origin = table
    times, top = uint64(len(series)), len(values) - 1.0
    for t in range(times):
        state[0, t] = -origin
    for k in range(uint64(len(v))):
        weight = v[k]
        for t in range(times):
            state[0, t] += weight * by_mode[k, t]
    cost = 0.0
    for t in range(times):
        place = lesser(greater(state[0, t], 0.0), top)
        k = uint64(np.int64(place))
        state[1, t] = series[t] - values[k] - slopes[k] * (place - np.int64(k))
        cost += state[1, t] * state[1, t]
    return cost


@helper
def _penalty(v: np.ndarray, anchor: np.ndarray, metric: np.ndarray, force: np.ndarray) -> float:
    """dᵀSd for d = anchor − v and the packed matrix S, with Sd left in `force`."""
    at = uint64(0)
    for i in range(uint64(len(v))):
        d = anchor[i] - v[i]
        total = metric[at + i] * d
        for j in range(i):
            total += metric[at + j] * (anchor[j] - v[j])
            force[j] += metric[at + j] * d
        force[i] = total
        at += i + uint64(1)
    total = 0.0
    for i in range(uint64(len(v))):
        total += force[i] * (anchor[i] - v[i])
    return total


@helper
def _add_samples(
    series: np.ndarray,
    state: np.ndarray,
    basis: tuple,
    table: tuple,
    limits: tuple,
    normal: np.ndarray,
    right: np.ndarray,
) -> None:
    """Add a point's samples to its normal equations."""
    a, _, outer, _ = basis
    values, slopes, inverse, _ = table
    flat, far = limits
    top = len(values) - 1.0
    rising = 1.0 if values[len(values) - 1] > values[0] else -1.0
    for t in range(uint64(len(series))):
        u, e = state[0, t], state[1, t]
        slope = rising * slopes[uint64(np.int64(u))] if 0.0 < u < top else 0.0
        if abs(e) > far:
            # Where f is flat its tangent sees no way to the data; the secant does.
            level = lesser(greater(series[t], 0.0), 1.0) * (_INVERSE - 1) + 0.5
            slope = greater(slope, abs(e) / (abs(inverse[uint64(np.int64(level))] - u) + 1.0))
        if abs(slope) > flat:
            for m in range(uint64(len(normal))):
                normal[m] += slope * slope * outer[t, m]
            for k in range(uint64(len(right))):
                right[k] += rising * slope * e * a[t, k]


@helper
def _solve(packed: np.ndarray, x: np.ndarray) -> float:
    """Overwrite b in `x` with H⁻¹b by Cholesky, and return bᵀH⁻¹b."""
    n, one = uint64(len(x)), uint64(1)
    row, gain = uint64(0), 0.0
    for i in range(n):
        other = uint64(0)
        pivot, rest = packed[row + i], x[i]
        floor = 1e-13 * pivot
        for j in range(i):
            total = packed[row + j]
            for k in range(j):
                total -= packed[row + k] * packed[other + k]
            total *= packed[other + j]
            packed[row + j] = total
            pivot -= total * total
            rest -= total * x[j]
            other += j + one
        packed[row + i] = 1.0 / np.sqrt(greater(pivot, floor + 1e-200))  # kept inverted
        x[i] = rest * packed[row + i]
        gain += x[i] * x[i]
        row += i + one
    for back in range(n):
        i = n - one - back
        row -= i + one
        x[i] *= packed[row + i]
        for j in range(i):
            x[j] -= packed[row + j] * x[i]
    return gain


@helper
def _tally(
    v: np.ndarray, state: np.ndarray, table: tuple, flat: float, outer: np.ndarray, sums: tuple
) -> None:
    """Add a point's samples to each snapshot's normal equations, and to those of f."""
    gradient, normal, hats = sums
    slopes = table[1]
    top, at = len(slopes) - 1.0, uint64(0)
    for i in range(uint64(len(v))):
        for j in range(i + uint64(1)):
            outer[at + j] = v[i] * v[j]
        at += i + uint64(1)
    below = above = below_sum = above_sum = 0.0
    for t in range(uint64(state.shape[1])):
        u, e = state[0, t], state[1, t]
        if u <= 0.0:
            below, below_sum = below + 1.0, below_sum + e
        elif u >= top:
            above, above_sum = above + 1.0, above_sum + e
        else:
            k = uint64(np.int64(u))
            w, slope = u - np.int64(k), slopes[k]
            hats[k, 0] += 1.0
            hats[k, 1] += w
            hats[k, 2] += w * w
            hats[k, 3] += e
            hats[k, 4] += e * w
            if abs(slope) > flat:
                for m in range(uint64(len(outer))):
                    normal[t, m] += slope * slope * outer[m]
                for m in range(uint64(len(v))):
                    gradient[t, m] += slope * e * v[m]
    hats[0, 0] += below
    hats[0, 3] += below_sum
    for column in range(5):
        hats[len(hats) - 1, column] += above if column < 3 else above_sum


@kernel()
def _sweep(
    q: np.ndarray,
    scaling: tuple,
    basis: tuple,
    starts: np.ndarray,
    anchors: np.ndarray,
    table: tuple,
    limits: tuple,
    out: np.ndarray,
    sums: tuple,
) -> float:
    (times, points), rank = q.shape, out.shape[1]
    by_mode, metric = basis[1], basis[3]
    tile, states = np.empty((_TILE, times)), np.empty((2, 2, times))
    normal, step, trial = np.empty(len(metric)), np.empty(rank), np.empty(rank)
    force, total = np.empty(rank), 0.0
    for p in range(points):
        if p % _TILE == 0:
            for t in range(times):
                for j in range(min(_TILE, points - p)):
                    tile[j, t] = (q[t, p + j] - scaling[0]) * scaling[1]
        series, v, anchor = tile[p % _TILE], out[p], anchors[p]
        now, cost, objective = 0, 0.0, 1e300
        for choice in range(len(starts)):
            start = starts[choice, p]
            misfit = _evaluate(start, series, by_mode, table, states[1 - now])
            value = misfit + _penalty(start, anchor, metric, force)
            if value < objective:
                now, cost, objective = 1 - now, misfit, value
                for k in range(rank):
                    v[k] = start[k]
        for _ in range(2):
            for m in range(len(metric)):
                normal[m] = metric[m]
            _penalty(v, anchor, metric, step)
            _add_samples(series, states[now], basis, table, limits, normal, step)
            if _solve(normal, step) < 1e-4 * objective + 1e-24:
                break
            before, length = objective, 1.0
            for _ in range(4):
                for k in range(rank):
                    trial[k] = v[k] + length * step[k]
                misfit = _evaluate(trial, series, by_mode, table, states[1 - now])
                value = misfit + _penalty(trial, anchor, metric, force)
                if value < objective:
                    now, cost, objective = 1 - now, misfit, value
                    for k in range(rank):
                        v[k] = trial[k]
                    break
                length *= 0.3
            if objective > 0.9 * before:
                break
        _tally(v, states[now], table, limits[0], normal, sums)
        total += cost
    return total
