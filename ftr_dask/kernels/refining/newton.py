"""Gauss–Newton on the values v of eight points, each on its own."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    any_of,
    least,
    look_up,
    most,
    read,
    root,
    size,
    spread,
    where,
    write,
)
from ftr_dask.kernels.refining.samples import Basis, Profile, Samples, cost, place, residual

_TRIES, _SHORTER = 4, 0.3  # of a step that does not lower the cost


class Search(NamedTuple):
    """Arrays (n, 8): the best values `v` so far, their `anchor`, a `trial`, and the `step` to it.

    `normal` is packed. It is summed from the `times` that count, by their `curvature` and `drive`.
    """

    v: np.ndarray
    anchor: np.ndarray
    trial: np.ndarray
    step: np.ndarray
    normal: np.ndarray
    curvature: np.ndarray
    drive: np.ndarray
    times: np.ndarray

    @classmethod
    def empty(cls, basis: Basis) -> "Search":
        (times, rank), packed = basis.a.shape, basis.outer.shape[1]
        heights = (rank, rank, rank, rank, packed, times, times)
        return cls._make([*[np.zeros((n, WIDTH)) for n in heights], np.zeros(times, np.int64)])


@helper
def keep_if_better(
    best: Lanes, search: Search, samples: Samples, basis: Basis, profile: Profile
) -> Lanes:
    """Make the trial a point's v where its objective is below `best`, and give the lesser."""
    v, anchor, trial, pull = search.v, search.anchor, search.trial, basis.pull
    found = cost(trial, samples, basis, profile)
    for k in range(len(v)):
        away = read(anchor, k * WIDTH) - read(trial, k * WIDTH)
        found += pull[uint64(k)] * away * away
    for k in range(len(v)):
        write(v, k * WIDTH, where(found < best, read(trial, k * WIDTH), read(v, k * WIDTH)))
    return least(found, best)


@helper
def improve(
    best: Lanes,
    steps: int,
    enough: float,
    search: Search,
    samples: Samples,
    basis: Basis,
    profile: Profile,
) -> Lanes:
    """Take up to `steps` steps, and give the new `best`.

    A point stops when one gains little, or its cost is `enough`.
    """
    progress = 0.98 if enough > 0 else 0.9
    v, trial, step, going = search.v, search.trial, search.step, spread(1.0)
    for _ in range(steps):
        count, going = _linearise(going, search, samples, basis, profile)
        if not any_of(going > 0.0):
            break
        _assemble(count, search, basis)
        length = where(_solve(search.normal, step) >= 1e-4 * best + 1e-24, going, 0.0)
        before = best
        for _ in range(_TRIES):
            if not any_of(length > 0.0):
                break
            for k in range(len(v)):
                write(trial, k * WIDTH, read(v, k * WIDTH) + length * read(step, k * WIDTH))
            best = keep_if_better(best, search, samples, basis, profile)
            length = where(best < before * (1 - 1e-12), 0.0, _SHORTER * length)
        going = where((best > progress * before) | (best < enough), 0.0, going)
        if not any_of(going > 0.0):
            break
    return best


@helper
def further_terms(
    series: np.ndarray, profile: Profile, t: int, u: Lanes, curvature: Lanes, drive: Lanes
) -> tuple[Lanes, Lanes]:
    """The lead's f′² and f′e with the other variables' added, or zero where all are flat."""
    say = profile.say
    for k in range(1, len(say)):
        e, slope = residual(series, profile.values, profile.slopes, k, t, u)
        curvature, drive = curvature + say[k] * slope * slope, drive + say[k] * slope * e
    counts = curvature > profile.flat * profile.flat
    return where(counts, curvature, 0.0), where(counts, drive, 0.0)


@helper
def _linearise(
    going: Lanes, search: Search, samples: Samples, basis: Basis, profile: Profile
) -> tuple[int, Lanes]:
    """List the times that count. Gives their number, and `going` less the points that have none."""
    values, slopes, _, inverse, origin, far, _ = profile
    a, v, series, loud = basis.a, search.v, samples.series, samples.loud
    rising = 1.0 if values[0, values.shape[1] - 1] > values[0, 0] else -1.0
    count, steepest = 0, spread(0.0)
    for row in range(samples.listed[0]):
        t = loud[uint64(row)]
        u = place(a, t, v, origin)
        e, slope = residual(series, values, slopes, 0, t, u)
        slope = rising * slope
        if any_of(size(e) > far):
            # Where f is flat its tangent sees no way to the data; the secant does.
            level = least(most(read(series, t * WIDTH), 0.0), 1.0) * (len(inverse) - 1) + 0.5
            secant = size(e) / (size(look_up(inverse, 0, level) - u) + 1.0)
            slope = where(size(e) > far, most(slope, secant), slope)
        curvature, drive = further_terms(series, profile, t, u, slope * slope, rising * slope * e)
        write(search.curvature, count * WIDTH, curvature)
        write(search.drive, count * WIDTH, drive)
        search.times[uint64(count)], steepest = t, most(steepest, curvature)
        count += any_of(curvature * going > 0.0)
    return count, where(steepest > 0.0, going, 0.0)


@helper
def _weighed_columns(
    weights: np.ndarray, count: int, times: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """out[m] = Σ weights[row] · table[times[row], m], four sums at a time."""
    last = table.shape[1] - 1
    for m in range(0, last + 1, 4):
        m1, m2, m3 = uint64(min(m + 1, last)), uint64(min(m + 2, last)), uint64(min(m + 3, last))
        s0 = s1 = s2 = s3 = spread(0.0)
        for row in range(count):
            w, t = read(weights, row * WIDTH), uint64(times[uint64(row)])
            s0, s1 = s0 + w * table[t, uint64(m)], s1 + w * table[t, m1]
            s2, s3 = s2 + w * table[t, m2], s3 + w * table[t, m3]
        write(out, m * WIDTH, s0)
        write(out, m1 * uint64(WIDTH), s1)
        write(out, m2 * uint64(WIDTH), s2)
        write(out, m3 * uint64(WIDTH), s3)


@helper
def _assemble(count: int, search: Search, basis: Basis) -> None:
    v, anchor, _, step, normal, curvature, drive, times = search
    _weighed_columns(curvature, count, times, basis.outer, normal)
    _weighed_columns(drive, count, times, basis.a, step)
    for k in range(len(v)):
        diagonal, at, pull = k * (k + 3) // 2 * WIDTH, k * WIDTH, basis.pull[uint64(k)]
        write(normal, diagonal, read(normal, diagonal) + pull)
        write(step, at, read(step, at) + pull * (read(anchor, at) - read(v, at)))


@helper
def _solve(packed: np.ndarray, x: np.ndarray) -> Lanes:
    """Overwrite b in `x` with H⁻¹b by Cholesky, and return bᵀH⁻¹b. Offsets count single numbers."""
    end, row, gain = len(x) * WIDTH, 0, spread(0.0)
    for i in range(0, end, WIDTH):
        other, pivot, rest = 0, read(packed, row + i), read(x, i)
        lowest = 1e-13 * pivot + 1e-200
        for j in range(0, i, WIDTH):
            entry = read(packed, row + j)
            for k in range(0, j, WIDTH):
                entry -= read(packed, row + k) * read(packed, other + k)
            entry *= read(packed, other + j)
            write(packed, row + j, entry)
            pivot, rest = pivot - entry * entry, rest - entry * read(x, j)
            other += j + WIDTH
        inverse = 1.0 / root(most(pivot, lowest))
        write(packed, row + i, inverse)
        write(x, i, rest * inverse)
        gain += (rest * inverse) * (rest * inverse)
        row += i + WIDTH
    for i in range(end - WIDTH, -1, -WIDTH):
        row -= i + WIDTH
        found = read(x, i) * read(packed, row + i)
        write(x, i, found)
        for j in range(0, i, WIDTH):
            write(x, j, read(x, j) - read(packed, row + j) * found)
    return gain
