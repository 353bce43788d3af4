"""One sweep of the refinement over a slab: Gauss–Newton at each point, and sums for the rest.

Everything here is scaled: q runs from 0 to 1, and φ is counted in steps of f's evenly spaced
support, so that u = φ − origin is the place in the table of f.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.companions import (
    Companions,
    CompanionWork,
    companion_cost,
    companion_terms,
    load_point,
    tally_companions,
)
from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64, weight_at

_TILE = 16  # points whose time series are copied out of the slab together
_INVERSE = 256  # entries in the table of f⁻¹
_INSIDE = 2  # the mark of a sample within the band
_FAR = 3e-3  # above this share of the jump, a residual may be of a misplaced front


@dataclass(frozen=True)
class Shape:
    """f as `values` (M,) at the places ``origin + 0, 1, …``, and the front's `width` there."""

    values: np.ndarray
    origin: float
    width: float


@dataclass(frozen=True)
class SweepSums:
    """Sums over points, at their new values.

    They are the squared residual `cost`, each snapshot's `gradient` (times, n) and packed `normal`
    matrix, and the `hats` for `solve_hats`. Any companions have their own costs and hats.
    """

    cost: float
    gradient: np.ndarray
    normal: np.ndarray
    hats: np.ndarray
    companion_costs: np.ndarray
    companion_hats: np.ndarray


class _Profile(NamedTuple):
    """f and f⁻¹ as tables. Residuals above `far` take the secant; slopes below `flat` are none."""

    values: np.ndarray
    slopes: np.ndarray
    inverse: np.ndarray
    origin: float
    far: float
    flat: float


class _Basis(NamedTuple):
    """A, Aᵀ, the packed outer product of each row of A, and the weights of the pull."""

    a: np.ndarray
    by_mode: np.ndarray
    outer: np.ndarray
    pull: np.ndarray


class _Samples(NamedTuple):
    """A point's time series under two sets of values, the best so far and a trial: (2, times).

    `words` is `marks`, eight at a time.
    """

    places: np.ndarray
    residuals: np.ndarray
    marks: np.ndarray
    words: np.ndarray


class _Point(NamedTuple):
    """A point's data (times,), its `anchor` (n,), and its best values `v` (n,) so far."""

    series: np.ndarray
    anchor: np.ndarray
    v: np.ndarray


class _Best(NamedTuple):
    """The `side` of `_Samples` that holds a point's v, its cost, and that plus all else."""

    side: int
    cost: float
    objective: float


class _Totals(NamedTuple):
    gradient: np.ndarray
    normal: np.ndarray
    hats: np.ndarray


def sweep(
    q: np.ndarray,
    bounds: tuple[float, float],
    coefficients: np.ndarray,
    starts: np.ndarray,
    anchors: np.ndarray,
    shape: Shape,
    pull: float,
    weights: np.ndarray | None = None,
    companions: Companions | None = None,
) -> tuple[np.ndarray, SweepSums]:
    """Lower ‖q_x − f(A v_x)‖² + (`pull`/width²)·Σ_k ‖a_k‖² (v_xk − anchor_xk)² at each point x.

    Parameters
    ----------
    q : (times, points) array, without NaN and within `bounds`
    coefficients : A, (times, n)
    starts : (2, points, n) array; each point sets out from the better of its two
    anchors : (points, n) array
    weights : (points,) array; how much each point counts in the sums
    companions : further variables, whose residuals add to the cost

    Returns
    -------
    The new v (points, n), and the sums at them.
    """
    a = np.ascontiguousarray(coefficients)
    rows, columns = np.tril_indices(a.shape[1])
    outer = np.ascontiguousarray(a[:, rows] * a[:, columns])
    values = shape.values
    jump = values[-1] - values[0]
    share = np.maximum.accumulate((values - values[0]) / (jump or 1))
    levels = ((np.linspace(0, 1, _INVERSE) - values[0]) / (jump or 1)).clip(0.02, 0.98)
    inverse = np.interp(levels, share, np.arange(len(values)))
    slopes, far, flat = (
        np.append(np.diff(values), 0),
        _FAR * abs(jump),
        1e-3 / shape.width * abs(jump),
    )
    profile = _Profile(values, slopes, inverse, float(shape.origin), far, flat)
    pulls = (a**2).sum(0) * (pull * (jump / shape.width) ** 2 + 1e-18)
    out = np.empty(anchors.shape)
    sums = _Totals(np.zeros(a.shape), np.zeros(outer.shape), np.zeros((len(values) - 1, 5)))
    basis = _Basis(a, np.ascontiguousarray(a.T), outer, pulls)
    low, scale = float(bounds[0]), 1 / (bounds[1] - bounds[0])
    others = CompanionWork.of(companions) if companions else None
    cost = _sweep(q, low, scale, basis, starts, anchors, profile, weights, others, out, sums)
    further = (others.costs, others.hats) if others else (np.zeros(0), np.zeros(0))
    return out, SweepSums(cost, *sums, *further)


def unpack(packed: np.ndarray, rank: int) -> np.ndarray:
    """Symmetric matrices (…, n, n) from the rows of their lower triangles."""
    rows, columns = np.tril_indices(rank)
    full = np.empty((*packed.shape[:-1], rank, rank))
    full[..., rows, columns] = full[..., columns, rows] = packed
    return full


@helper
def _evaluate(
    v: np.ndarray,
    series: np.ndarray,
    by_mode: np.ndarray,
    profile: _Profile,
    samples: _Samples,
    side: int,
) -> float:
    """Fill one `side` of `samples` with the places u and the residuals, and return their cost.

    Most samples lie outside the band and fit well. The others get a mark, and the marks are also
    read eight at a time, as words, so that scalar loops can skip the rest.
    """
    values, slopes, origin, far = profile.values, profile.slopes, profile.origin, profile.far
    places, residuals, marks, words = samples
    times, top = uint64(len(series)), len(values) - 1.0
    for t in range(times):
        places[side, t] = v[0] * by_mode[0, t] - origin
    for k in range(uint64(1), uint64(len(v))):
        weight = v[k]
        for t in range(times):
            places[side, t] += weight * by_mode[k, t]
    cost, first, last = 0.0, values[0], values[len(values) - 1]
    for t in range(times):
        u = places[side, t]
        e, inside = series[t] - (first if u <= 0.0 else last), (u > 0.0) & (u < top)
        residuals[side, t], marks[side, t] = e, _INSIDE * inside + (abs(e) > far)
        cost += 0.0 if inside else e * e
    for word in range(uint64(words.shape[1])):
        if words[side, word]:
            for t in range(uint64(8) * word, uint64(8) * word + uint64(8)):
                if marks[side, t] >= _INSIDE:
                    u = places[side, t]
                    knot = uint64(np.int64(u))
                    e = series[t] - values[knot] - slopes[knot] * (u - np.int64(knot))
                    residuals[side, t] = e
                    cost += e * e
    return cost


@helper
def _keep_if_better(
    trial: np.ndarray,
    point: _Point,
    best: _Best,
    basis: _Basis,
    profile: _Profile,
    samples: _Samples,
    others: CompanionWork | None,
) -> _Best:
    """Evaluate `trial` on the free side of `samples`, and make it the point's v if it is better."""
    cost = _evaluate(trial, point.series, basis.by_mode, profile, samples, 1 - best.side)
    penalty = companion_cost(others, samples.places, 1 - best.side)
    for k in range(uint64(len(trial))):
        penalty += basis.pull[k] * (point.anchor[k] - trial[k]) * (point.anchor[k] - trial[k])
    if not cost + penalty < best.objective:
        return best
    for k in range(uint64(len(trial))):
        point.v[k] = trial[k]
    return _Best(1 - best.side, cost, cost + penalty)


@helper
def _add_samples(
    series: np.ndarray,
    samples: _Samples,
    side: int,
    basis: _Basis,
    profile: _Profile,
    others: CompanionWork | None,
    normal: np.ndarray,
    right: np.ndarray,
) -> bool:
    """Add a point's samples to its normal equations, and say whether any of them counts."""
    a, outer = basis.a, basis.outer
    values, slopes, inverse, _, far, flat = profile
    places, residuals, marks, words = samples
    counted = False
    rising = 1.0 if values[len(values) - 1] > values[0] else -1.0
    for word in range(uint64(words.shape[1])):
        if not words[side, word]:
            continue
        for t in range(uint64(8) * word, uint64(8) * word + uint64(8)):
            if not marks[side, t]:
                continue
            u, e = places[side, t], residuals[side, t]
            slope = rising * slopes[uint64(np.int64(u))] if marks[side, t] >= _INSIDE else 0.0
            if abs(e) > far:
                # Where f is flat its tangent sees no way to the data; the secant does.
                level = lesser(greater(series[t], 0.0), 1.0) * (_INVERSE - 1) + 0.5
                slope = greater(slope, abs(e) / (abs(inverse[uint64(np.int64(level))] - u) + 1.0))
            curvature, drive = companion_terms(others, side, t)
            curvature, drive = curvature + slope * slope, drive + rising * slope * e
            if curvature > flat * flat:
                for m in range(uint64(len(normal))):
                    normal[m] += curvature * outer[t, m]
                for k in range(uint64(len(right))):
                    right[k] += drive * a[t, k]
                counted = True
    return counted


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
    v: np.ndarray,
    samples: _Samples,
    side: int,
    profile: _Profile,
    weight: float,
    others: CompanionWork | None,
    outer: np.ndarray,
    sums: _Totals,
) -> None:
    """Add a point's samples to each snapshot's normal equations, and to those of f."""
    gradient, normal, hats = sums
    slopes, flat = profile.slopes, profile.flat
    places, residuals, marks, words = samples
    top, below, above, below_sum, above_sum = len(slopes) - 1.0, 0.0, 0.0, 0.0, 0.0
    for t in range(uint64(places.shape[1])):
        low, high = 1.0 * (places[side, t] <= 0.0), 1.0 * (places[side, t] >= top)
        below, below_sum = below + low, below_sum + low * residuals[side, t]
        above, above_sum = above + high, above_sum + high * residuals[side, t]
    hats[0, 0] += weight * below
    hats[0, 3] += weight * below_sum
    for column in range(5):
        hats[len(hats) - 1, column] += weight * (above if column < 3 else above_sum)
    if below + above == places.shape[1]:
        return
    at = uint64(0)
    for i in range(uint64(len(v))):
        for j in range(i + uint64(1)):
            outer[at + j] = v[i] * v[j]
        at += i + uint64(1)
    for word in range(uint64(words.shape[1])):
        if not words[side, word]:
            continue
        for t in range(uint64(8) * word, uint64(8) * word + uint64(8)):
            if marks[side, t] < _INSIDE:
                continue
            k, e = uint64(np.int64(places[side, t])), residuals[side, t]
            w, slope = places[side, t] - np.int64(k), slopes[k]
            hats[k, 0] += weight
            hats[k, 1] += weight * w
            hats[k, 2] += weight * w * w
            hats[k, 3] += weight * e
            hats[k, 4] += weight * e * w
            curvature, drive = companion_terms(others, side, t)
            curvature, drive = curvature + slope * slope, drive + slope * e
            if curvature > flat * flat:
                for m in range(uint64(len(outer))):
                    normal[t, m] += weight * curvature * outer[m]
                for m in range(uint64(len(v))):
                    gradient[t, m] += weight * drive * v[m]


@kernel()
def _sweep(
    q: np.ndarray,
    low: float,
    scale: float,
    basis: _Basis,
    starts: np.ndarray,
    anchors: np.ndarray,
    profile: _Profile,
    weights: np.ndarray | None,
    others: CompanionWork | None,
    out: np.ndarray,
    sums: _Totals,
) -> float:
    (times, points), rank = q.shape, out.shape[1]
    tile, words = np.empty((_TILE, times)), np.zeros((2, (times + 7) // 8), np.uint64)
    samples = _Samples(np.empty((2, times)), np.empty((2, times)), words.view(np.uint8), words)
    normal, step, trial = np.empty(basis.outer.shape[1]), np.empty(rank), np.empty(rank)
    total, pull = 0.0, basis.pull
    for p in range(points):
        if p % _TILE == 0:
            for t in range(times):
                for j in range(min(_TILE, points - p)):
                    tile[j, t] = (q[t, p + j] - low) * scale
        series, anchor, v = tile[p % _TILE], anchors[p], out[p]
        load_point(others, p)
        point, best = _Point(series, anchor, v), _Best(0, 0.0, 1e300)
        for choice in range(len(starts)):
            best = _keep_if_better(starts[choice, p], point, best, basis, profile, samples, others)
        for _ in range(2):
            for m in range(len(normal)):
                normal[m] = 0.0
            for k in range(rank):
                normal[k * (k + 3) // 2], step[k] = pull[k], pull[k] * (anchor[k] - v[k])
            if not _add_samples(series, samples, best.side, basis, profile, others, normal, step):
                break
            if _solve(normal, step) < 1e-4 * best.objective + 1e-24:
                break
            before, length = best.objective, 1.0
            for _ in range(4):
                for k in range(rank):
                    trial[k] = v[k] + length * step[k]
                best = _keep_if_better(trial, point, best, basis, profile, samples, others)
                if best.objective < before:
                    break
                length *= 0.3
            if best.objective > 0.9 * before:
                break
        weight = weight_at(weights, p)
        _tally(v, samples, best.side, profile, weight, others, normal, sums)
        tally_companions(others, samples.places, best.side, weight)
        total += weight * best.cost
    return total
