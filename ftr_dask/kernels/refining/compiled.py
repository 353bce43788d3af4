"""The functions of `plain`, compiled. Most values lie where f is flat, and add to no equation."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64
from ftr_dask.kernels.refining.plain import (
    FLAT,
    LEAST_WAY,
    MISPLACED,
    Equations,
    Factor,
    Shapes,
    Terms,
)


def point_equations(
    terms: Terms, shapes: Shapes, points: np.ndarray, phi: np.ndarray, a: Factor
) -> tuple[np.ndarray, Equations]:
    costs = np.empty((len(points), len(terms.u) + 1))
    out = Equations(np.zeros((len(points), a.outer.shape[1])), np.zeros((len(points), a.rank)))
    _by_point(terms, shapes, points, phi, a, _room(phi.shape[1]), costs, out)
    return costs, out


def snapshot_equations(
    terms: Terms, shapes: Shapes, strength: float, phi: np.ndarray, v: Factor, weights: np.ndarray
) -> tuple[np.ndarray, Equations]:
    sums = np.zeros((len(terms.u), shapes.values.shape[1] - 1, 5))
    curvature, load = np.empty((2, *phi.shape))
    _by_value(terms, shapes, strength, phi, weights, _room(phi.shape[1]), sums, curvature, load)
    return sums, Equations(curvature.T @ v.outer, load.T @ v.rows)


def solve(equations: Equations) -> np.ndarray:
    lower, x = (np.array(part.T, order="C") for part in equations)
    _cholesky_solve(lower, x)
    return np.ascontiguousarray(x.T)


class _Band(NamedTuple):
    """Of one point and variable: the `times` that add to the equations, and the rest by time."""

    times: np.ndarray
    places: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray


def _room(times: int) -> _Band:
    return _Band(np.empty(times, np.uint32), *np.empty((3, times)))


@helper
def _find_band(shapes: Shapes, variable: int, u: np.ndarray, phi: np.ndarray, band: _Band) -> int:
    """Set the places in f's table and the residuals at all times, and list the band's."""
    (f, origin, step, _, inverse), (times, places, residuals, slopes) = shapes, band
    last, density = f.shape[1] - 1, 1 / step
    low, high = f[variable, 0], f[variable, last]
    for t in range(uint64(len(phi))):  # apart from the look-ups, so that it vectorises
        places[t] = lesser(greater((phi[t] - origin) * density, 0.0), float(last))
        residuals[t] = u[t] - (low if places[t] <= 0 else high)
        slopes[t] = (places[t] > 0) & (places[t] < last) | (abs(residuals[t]) > MISPLACED)
    count = 0
    for t in range(uint64(len(phi))):
        times[uint64(count)] = t
        count += slopes[t] != 0
    for entry in range(uint64(count)):
        t, slope = times[entry], 0.0
        if 0 < places[t] < last:
            k = uint64(np.int64(places[t]))
            rise = f[variable, k + uint64(1)] - f[variable, k]
            residuals[t] = u[t] - f[variable, k] - rise * (places[t] - np.int64(places[t]))
            slope = rise * density
        if abs(residuals[t]) > MISPLACED and variable == 0:
            gap = abs(lesser(greater(u[t], low), high) - u[t] + residuals[t])
            way = abs(inverse[np.int64(u[t] * (len(inverse) - 1) + 0.5)] - phi[t]) + LEAST_WAY
            slope = gap / way if gap > MISPLACED and gap / way > abs(slope) else slope
        slopes[t] = slope if abs(slope) > FLAT or variable else 0.0
    return count


@helper
def _add_rows(
    out: np.ndarray, factors: np.ndarray, rows: np.ndarray, times: np.ndarray, count: int
) -> None:
    """Add the first `count` of the `times` of `factors` · `rows`; four at once, to store less."""
    for first in range(0, count - 3, 4):
        s, t, u, v = times[first], times[first + 1], times[first + 2], times[first + 3]
        a, b, c, d = factors[s], factors[t], factors[u], factors[v]
        for k in range(uint64(len(out))):
            out[k] += a * rows[s, k] + b * rows[t, k] + c * rows[u, k] + d * rows[v, k]
    for entry in range(count // 4 * 4, count):
        t = times[entry]
        a = factors[t]
        for k in range(uint64(len(out))):
            out[k] += a * rows[t, k]


@kernel()
def _by_point(
    terms: Terms,
    shapes: Shapes,
    points: np.ndarray,
    phi: np.ndarray,
    a: Factor,
    band: _Band,
    costs: np.ndarray,
    out: Equations,
) -> None:
    (u, target, trust), (normal, load), (times, _, residuals, slopes) = terms, out, band
    for row in range(uint64(len(points))):
        point, cost = uint64(points[row]), 0.0
        for t in range(uint64(len(times))):
            cost += trust[point, t] * (phi[row, t] - target[point, t]) ** 2
        costs[row, len(u)] = cost
        for variable in range(uint64(len(u))):
            count, cost = _find_band(shapes, variable, u[variable, point], phi[row], band), 0.0
            for t in range(uint64(len(times))):
                cost += residuals[t] * residuals[t]
            costs[row, variable] = cost
            steep = 0
            for entry in range(uint64(count)):  # the band's arrays now take the factors
                times[uint64(steep)] = t = times[entry]
                steep += slopes[t] != 0
                weighted = shapes.importance[variable] * slopes[t]
                residuals[t] = weighted * (residuals[t] + slopes[t] * phi[row, t])
                slopes[t] *= weighted
            _add_rows(normal[row], slopes, a.outer, times, steep)
            _add_rows(load[row], residuals, a.rows, times, steep)


@kernel()
def _by_value(
    terms: Terms,
    shapes: Shapes,
    strength: float,
    phi: np.ndarray,
    weights: np.ndarray,
    band: _Band,
    sums: np.ndarray,
    curvature: np.ndarray,
    load: np.ndarray,
) -> None:
    (u, target, trust), (times, places, residuals, slopes), last = terms, band, sums.shape[1]
    for point in range(uint64(len(phi))):
        w = weights[point]
        for t in range(uint64(len(times))):
            curvature[point, t] = w * strength * trust[point, t]
            load[point, t] = w * strength * trust[point, t] * target[point, t]
        for variable in range(uint64(len(u))):
            count = _find_band(shapes, variable, u[variable, point], phi[point], band)
            for entry in range(uint64(count)):
                t = times[entry]
                r, weighted = residuals[t], w * shapes.importance[variable] * slopes[t]
                curvature[point, t] += weighted * slopes[t]
                load[point, t] += weighted * (r + slopes[t] * phi[point, t])
                if 0 < places[t] < last:
                    k, s = uint64(np.int64(places[t])), places[t] - np.int64(places[t])
                    sums[variable, k, 0] += w
                    sums[variable, k, 1] += w * s
                    sums[variable, k, 2] += w * s * s
                    sums[variable, k, 3] += w * r
                    sums[variable, k, 4] += w * r * s
            below = above = below_sum = above_sum = 0.0
            for t in range(uint64(len(times))):
                is_below, is_above = 1.0 * (places[t] <= 0), 1.0 * (places[t] >= last)
                below, below_sum = below + is_below, below_sum + is_below * residuals[t]
                above, above_sum = above + is_above, above_sum + is_above * residuals[t]
            sums[variable, 0, 0] += w * below
            sums[variable, 0, 3] += w * below_sum
            for moment in range(5):
                sums[variable, last - 1, moment] += w * (above if moment < 3 else above_sum)


@kernel()
def _cholesky_solve(lower: np.ndarray, x: np.ndarray) -> None:
    """The points are the inner loop, which vectorises. The factor's diagonal is kept inverted."""
    rank, points = len(x), uint64(x.shape[1])
    total = np.empty(x.shape[1])
    for i in range(rank):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for p in range(points):
                total[p] = lower[row + j, p]
            for k in range(j):
                for p in range(points):
                    total[p] -= lower[row + k, p] * lower[other + k, p]
            if j < i:
                for p in range(points):
                    total[p] *= lower[other + j, p]
            else:
                for p in range(points):  # round-off may leave a pivot at or below zero
                    total[p] = 1 / np.sqrt(greater(total[p], 1e-14 * lower[row + j, p] + 1e-300))
            for p in range(points):
                lower[row + j, p] = total[p]
    for turn in range(2 * rank):  # forward with L, and then back with its transpose
        is_forward = turn < rank
        i = turn if is_forward else 2 * rank - 1 - turn
        for p in range(points):
            total[p] = x[i, p]
        for k in range(0 if is_forward else i + 1, i if is_forward else rank):
            entry = i * (i + 1) // 2 + k if is_forward else k * (k + 1) // 2 + i
            for p in range(points):
                total[p] -= lower[entry, p] * x[k, p]
        for p in range(points):
            x[i, p] = total[p] * lower[i * (i + 3) // 2, p]
