"""`stepping.sweep_points`, compiled: eight points go through all of their steps together.

Arrays lie snapshot by snapshot here, so that eight points are one read. Most values lie where f is
flat, and add to no point's equations. The times at which some of the eight do add are their *band*.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.cache import is_cached
from ftr_dask.kernels.jit import helper, kernel, routine
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    any_of,
    floor,
    lane_of,
    least,
    look_up,
    look_up_pair,
    most,
    read,
    size,
    spread,
    summed,
    where,
    whole_lanes,
    write,
)
from ftr_dask.kernels.refining.algebra import in_blocks, multiply, rows_of, solve
from ftr_dask.kernels.refining.plain import (
    FLAT,
    LEAST_WAY,
    MISPLACED,
    Equations,
    Factor,
    Shapes,
    Terms,
)
from ftr_dask.kernels.refining.stepping import HARMLESS, SETBACK, SETTLED, SHORTER, Sweep, Swept

_LENGTHS = np.array([1.0, *SHORTER])


class _Eight(NamedTuple):
    """Of the points at work, with a row for each snapshot; `u` has one for each variable too.

    `curvature` and `load` are those of `plain._linearised`, and hold only within the `band`.
    `costs` has each variable's, and last the prior's.
    """

    u: np.ndarray
    target: np.ndarray
    trust: np.ndarray
    phi: np.ndarray
    curvature: np.ndarray
    load: np.ndarray
    costs: np.ndarray
    band: np.ndarray


def sweep_points(sweep: Sweep, terms: Terms, phi: np.ndarray, weights: np.ndarray) -> Swept:
    count, (times, rank), a = len(phi), sweep.a.shape, Factor.of(sweep.a)
    given = tuple(whole_lanes(part.swapaxes(-1, -2)) for part in (*terms, phi))
    variables, points, packed = len(terms.u), given[1].shape[1], a.outer.shape[1]
    u, target, trust, level, curvature, load = _room(variables * times, *[times] * 5)
    costs, band = np.empty((variables + 1, WIDTH)), np.empty(times, np.int64)
    eight = _Eight(u, target, trust, level, curvature, load, costs, band)
    room = _room(packed, rank, packed, rank, rank, rank, rank)
    modes, by_point = np.empty((rank, points)), np.empty((variables + 1, points))
    by_value = np.empty((2, times, 0 if sweep.is_last else points))
    sums = np.zeros((variables, sweep.shapes.values.shape[1] - 1, 5))
    factors = rows_of(a.outer), rows_of(a.rows), rows_of(a.rows.T)
    each = np.zeros(points)
    each[:count] = weights
    out = modes, by_point, by_value, sums
    _descend(given, each, sweep.shapes, np.array(sweep.strengths), factors, eight, room, out)
    if sweep.is_last:
        equations = Equations(np.zeros((times, packed)), np.zeros((times, rank)))
    else:
        equations = _over_points(by_value, modes, each)
    return Swept(modes[:, :count].T, by_point @ each, sums, equations)


def is_ready() -> bool:
    return is_cached(_descend.__wrapped__)


def _room(*heights: int) -> tuple[np.ndarray, ...]:
    """Arrays of lanes, with whole blocks of rows. Each row is one line of the cache."""
    ends = [*accumulate(map(in_blocks, heights))]
    memory = np.zeros((ends[-1] + 1) * WIDTH)
    rows = memory[-memory.ctypes.data // 8 % WIDTH :][: ends[-1] * WIDTH].reshape(-1, WIDTH)
    return tuple(rows[start:stop] for start, stop in zip([0, *ends], ends))


def _over_points(by_value: np.ndarray, modes: np.ndarray, weights: np.ndarray) -> Equations:
    """For each snapshot, from the curvature and the load at each value."""
    weighted, rank = weights * modes, len(modes)
    outer = np.empty((rank * (rank + 1) // 2, len(weights)))
    for k in range(rank):
        np.multiply(modes[k], weighted[: k + 1], out=outer[k * (k + 1) // 2 :][: k + 1])
    return Equations(by_value[0] @ outer.T, by_value[1] @ weighted.T)


@helper
def _place(phi: Lanes, shapes: Shapes) -> Lanes:
    """In f's table."""
    return least(most((phi - shapes.origin) * (1 / shapes.step), 0.0), shapes.values.shape[1] - 1)


@helper
def _shape_at(f: np.ndarray, variable: int, place: Lanes) -> tuple[Lanes, Lanes]:
    """f, and its rise over the interval."""
    k = least(floor(place), f.shape[1] - 2)
    left, right = look_up_pair(f, variable * f.shape[1], k)
    return left + (right - left) * (place - k), right - left


@routine
def _linearise(eight: _Eight, shapes: Shapes) -> tuple[Lanes, Lanes, int]:
    """Set the costs and the band. Give the error's cost, Σ curvature, and the band's length."""
    f, times, last = shapes.values, len(eight.band), shapes.values.shape[1] - 1
    error, met, prior, count = spread(0.0), spread(0.0), spread(0.0), 0
    for at in range(0, times * WIDTH, WIDTH):
        off = read(eight.phi, at) - read(eight.target, at)
        prior += read(eight.trust, at) * off * off
    write(eight.costs, len(f) * WIDTH, prior)
    for variable in range(len(f)):
        low, high, cost = f[variable, 0], f[variable, last], spread(0.0)
        for t in range(times):
            phi, u = read(eight.phi, t * WIDTH), read(eight.u, (variable * times + t) * WIDTH)
            place = _place(phi, shapes)
            inside, residual = (place > 0.0) & (place < last), u - where(place > 0.0, high, low)
            if any_of(inside | (size(residual) > (1e300 if variable else MISPLACED))):
                fitted, rise = _shape_at(f, variable, place)
                residual, slope = u - fitted, where(inside, rise * (1 / shapes.step), 0.0)
                curvature = load = spread(0.0)
                if variable:
                    curvature, load = read(eight.curvature, t * WIDTH), read(eight.load, t * WIDTH)
                else:
                    gap = size(least(most(u, low), high) - fitted)
                    if any_of(gap > MISPLACED):
                        aim = look_up(shapes.inverse, 0, u * (len(shapes.inverse) - 1) + 0.5)
                        secant = gap / (size(aim - phi) + LEAST_WAY)
                        slope = where((gap > MISPLACED) & (secant > size(slope)), secant, slope)
                    slope = where(size(slope) > FLAT, slope, 0.0)
                    eight.band[count] = t
                    count += any_of(size(slope) > 0.0) | (len(f) > 1)
                weighted = shapes.importance[variable] * slope
                met += weighted * slope
                write(eight.curvature, t * WIDTH, curvature + weighted * slope)
                write(eight.load, t * WIDTH, load + weighted * (residual + slope * phi))
            cost += residual * residual
        write(eight.costs, variable * WIDTH, cost)
        error += shapes.importance[variable] * cost
    return error, met, count


@helper
def _add_shape_sums(
    eight: _Eight, shapes: Shapes, weights: Lanes, first: int, sums: np.ndarray
) -> None:
    """Of the variables from the `first` on."""
    f, times, last = shapes.values, len(eight.band), sums.shape[1]
    for variable in range(first, len(f)):
        below = above = below_sum = above_sum = spread(0.0)
        for t in range(times):
            place = _place(read(eight.phi, t * WIDTH), shapes)
            u = read(eight.u, (variable * times + t) * WIDTH)
            is_below, is_above = where(place > 0.0, 0.0, weights), where(place < last, 0.0, weights)
            below, below_sum = below + is_below, below_sum + is_below * (u - f[variable, 0])
            above, above_sum = above + is_above, above_sum + is_above * (u - f[variable, last])
            within = weights - is_below - is_above
            if any_of(within > 0.0):
                residual = u - _shape_at(f, variable, place)[0]
                for lane in range(WIDTH):
                    w = lane_of(within, lane)
                    if w > 0:
                        k = np.int64(lane_of(place, lane))
                        s, r = lane_of(place, lane) - k, lane_of(residual, lane)
                        sums[variable, k, 0] += w
                        sums[variable, k, 1] += w * s
                        sums[variable, k, 2] += w * s * s
                        sums[variable, k, 3] += w * r
                        sums[variable, k, 4] += w * r * s
        sums[variable, 0, 0] += summed(below)
        sums[variable, 0, 3] += summed(below_sum)
        for moment in range(5):
            sums[variable, last - 1, moment] += summed(above if moment < 3 else above_sum)


@helper
def _step_on(
    eight: _Eight, shapes: Shapes, strengths: np.ndarray, factors: tuple, room: tuple
) -> int:
    """Take the steps from `eight.phi` on. Gives the length of the band at the last."""
    prior_normal, prior_load, normal, load, start, change, modes = room
    (outer, a, by_mode), final, zero = factors, strengths[len(strengths) - 1], spread(0.0)
    times, rank, priors = len(a.every), len(by_mode.every), len(shapes.values) * WIDTH
    multiply(prior_normal, prior_normal, zero, eight.trust, outer, a.every, times)
    multiply(prior_load, prior_load, zero, eight.load, a, a.every, times)
    multiply(modes, modes, zero, eight.phi, a, a.every, times)
    error, was_met, count = _linearise(eight, shapes)
    active, strength, met = spread(1.0), spread(strengths[0]), was_met
    for turn in range(len(strengths)):
        if turn:  # only a point whose front is misplaced somewhere needs the strengths on the way
            is_placed = read(eight.costs, 0) < MISPLACED * MISPLACED
            strength = where(is_placed, final, least(strength, strengths[turn]))
        before = error + strength * read(eight.costs, priors)
        allowed = (1 + SETTLED) * before if turn else SETBACK * before + HARMLESS
        multiply(normal, prior_normal, strength, eight.curvature, outer, eight.band, count)
        multiply(load, prior_load, strength, eight.load, a, eight.band, count)
        solve(normal, load, rank)
        for at in range(0, rank * WIDTH, WIDTH):
            write(start, at, read(modes, at))
            write(change, at, where(active > 0.0, read(load, at) - read(modes, at), 0.0))

        # A step that costs too much is shortened. The last round goes back to the best length.
        best, length, worse = spread(1e300), spread(1.0), active > -1.0
        for attempt in range(len(_LENGTHS) + 1):
            is_last = attempt == len(_LENGTHS) or not any_of(worse)
            if is_last and attempt == 1:
                break
            tried = length if is_last else where(worse, _LENGTHS[attempt], length)
            for at in range(0, rank * WIDTH, WIDTH):
                write(modes, at, read(start, at) + tried * read(change, at))
            multiply(eight.phi, eight.phi, zero, modes, by_mode, by_mode.every, rank)
            error, met, count = _linearise(eight, shapes)
            if is_last:
                break
            total = error + strength * read(eight.costs, priors)
            length, best = where(total < best, tried, length), least(total, best)
            worse = (best > allowed) & (active > 0.0)

        gains = (best < (1 - SETTLED) * before) | (strength > final)
        # Where no front comes, the prior alone decides, at any strength.
        active = where(gains if turn else was_met + met > 0.0, active, 0.0)
        if not any_of(active > 0.0):
            break
    return count


@kernel()
def _descend(
    given: tuple,
    weights: np.ndarray,
    shapes: Shapes,
    strengths: np.ndarray,
    factors: tuple,
    eight: _Eight,
    room: tuple,
    out: tuple,
) -> None:
    (u, target, trust, phi), (modes, costs, by_value, sums) = given, out
    (times, points), final = phi.shape, strengths[len(strengths) - 1]
    loads, is_last = by_value.shape[1] * points, not by_value.size
    for first in range(0, points, WIDTH):
        for row in range(len(u) * times):
            write(eight.u, row * WIDTH, read(u, row * points + first))
        for t in range(times):
            at = t * points + first
            write(eight.target, t * WIDTH, read(target, at))
            write(eight.trust, t * WIDTH, read(trust, at))
            write(eight.phi, t * WIDTH, read(phi, at))
            write(eight.load, t * WIDTH, read(trust, at) * read(target, at))
            if not is_last:
                write(by_value, at, final * read(trust, at))
                write(by_value, loads + at, final * read(trust, at) * read(target, at))
        count = _step_on(eight, shapes, strengths, factors, room)
        for entry in range(0 if is_last else count):
            row, at = eight.band[entry] * WIDTH, eight.band[entry] * points + first
            write(by_value, at, read(by_value, at) + read(eight.curvature, row))
            write(by_value, loads + at, read(by_value, loads + at) + read(eight.load, row))
        _add_shape_sums(eight, shapes, read(weights, first), np.int64(is_last), sums)
        for k in range(len(modes)):
            write(modes, k * points + first, read(room[-1], k * WIDTH))
        for k in range(len(costs)):
            write(costs, k * points + first, read(eight.costs, k * WIDTH))
