"""`stepping.sweep_points`, compiled: a group of eight points goes through all steps together."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.cache import is_cached
from ftr_dask.kernels.jit import helper, kernel
from ftr_dask.kernels.lanes import (
    WIDTH,
    aligned,
    any_of,
    least,
    read,
    spread,
    where,
    write,
)
from ftr_dask.kernels.refining.algebra import Rows, in_blocks, multiply, rows_of, solve
from ftr_dask.kernels.refining.linearising import (
    Fit,
    Group,
    add_shape_sums,
    evaluate,
    linearise,
)
from ftr_dask.kernels.refining.plain import MISPLACED, Equations, Factor, Groups, Shapes
from ftr_dask.kernels.refining.stepping import (
    HARMLESS,
    SETBACK,
    SETTLED,
    SHORTER,
    Start,
    Sweep,
    Swept,
)

_LENGTHS = np.array([1.0, *SHORTER])


class _Factors(NamedTuple):
    """A by snapshot, its `outer` products, its transpose, and the transpose of the A `before`."""

    a: Rows
    outer: Rows
    by_mode: Rows
    before: Rows


class _Step(NamedTuple):
    """The prior's equations at a strength of 1, and the whole ones. `modes` are `start` + `change`
    times the step's length."""

    prior_normal: np.ndarray
    prior_load: np.ndarray
    normal: np.ndarray
    load: np.ndarray
    start: np.ndarray
    change: np.ndarray
    modes: np.ndarray


class _Results(NamedTuple):
    """`modes` and `costs` by point; the curvature and the load `by_value` (2, times, points)."""

    modes: np.ndarray
    costs: np.ndarray
    by_value: np.ndarray
    shape_sums: np.ndarray


def sweep_points(sweep: Sweep, terms: Groups, start: Start | None, weights: np.ndarray) -> Swept:
    (times, rank), a, variables = sweep.a.shape, Factor.of(sweep.a), len(sweep.shapes.values)
    count, points, packed = terms.points, WIDTH * len(terms.u), a.outer.shape[1]
    lines = _room(*[times] * 4, *[variables * times] * 2, variables + 1)
    fit = Fit(*lines, *np.empty((2, times + 1), np.int64))
    step = _Step(*_room(packed, rank, packed, rank, rank, rank, rank))
    before, each = np.zeros((rank if start else 0, points)), np.zeros(points)
    each[:count] = weights
    if start:
        before[:, :count], before[:, count:] = start.modes, start.modes[:, -1:]
    factors = _Factors(*map(rows_of, (a.rows, a.outer, a.rows.T, (start or sweep).a.T)))
    out = _Results(
        modes=np.empty((rank, points)),
        costs=np.empty((variables + 1, points)),
        by_value=aligned((2, times, 0 if sweep.is_last else points)),
        shape_sums=np.zeros((variables, sweep.shapes.values.shape[1] - 1, 5)),
    )
    _descend(terms, before, each, sweep.shapes, np.array(sweep.strengths), factors, fit, step, out)
    if sweep.is_last:
        equations = Equations(np.zeros((times, packed)), np.zeros((times, rank)))
    else:
        equations = _over_points(out.by_value, out.modes, each)
    return Swept(out.modes[:, :count].T, out.costs @ each, out.shape_sums, equations)


def is_ready() -> bool:
    return is_cached(_descend.__wrapped__)


def _room(*heights: int) -> tuple[np.ndarray, ...]:
    """Arrays of lanes, with whole blocks of rows."""
    ends = [*accumulate(map(in_blocks, heights))]
    rows = aligned((ends[-1], WIDTH))
    rows.fill(0)
    return tuple(rows[start:stop] for start, stop in zip([0, *ends], ends))


def _over_points(by_value: np.ndarray, modes: np.ndarray, weights: np.ndarray) -> Equations:
    """For each snapshot, from the curvature and the load at each value."""
    weighted, rank = weights * modes, len(modes)
    outer = np.empty((rank * (rank + 1) // 2, len(weights)))
    for k in range(rank):
        np.multiply(modes[k], weighted[: k + 1], out=outer[k * (k + 1) // 2 :][: k + 1])
    return Equations(by_value[0] @ outer.T, by_value[1] @ weighted.T)


@helper
def _step_on(
    group: Group, shapes: Shapes, strengths: np.ndarray, factors: _Factors, fit: Fit, step: _Step
) -> int:
    """Take the steps from `fit.phi` on. Gives the number of times that are `fit.near` at last."""
    prior_normal, prior_load, normal, load, start, change, modes = step
    (a, outer, by_mode, _), final, zero = factors, strengths[len(strengths) - 1], spread(0.0)
    times, rank, priors = len(a.every), len(by_mode.every), len(shapes.values) * WIDTH
    for at in range(0, times * WIDTH, WIDTH):
        write(fit.load, at, read(group.trust, at) * read(group.target, at))
    multiply(prior_normal, prior_normal, zero, group.trust, outer, a.every, times)
    multiply(prior_load, prior_load, zero, fit.load, a, a.every, times)
    multiply(modes, modes, zero, fit.phi, a, a.every, times)
    error, near = evaluate(group, shapes, fit)
    active, strength, was_met = spread(1.0), spread(strengths[0]), zero
    for turn in range(len(strengths)):
        met, band = linearise(group, shapes, fit, near)
        if turn == 1:  # where no front comes, the prior alone decides, at any strength
            active = where(was_met + met > 0.0, active, 0.0)
            if not any_of(active > 0.0):
                break
        if turn:  # only a point whose front is misplaced somewhere needs the strengths on the way
            is_placed = read(fit.costs, 0) < MISPLACED * MISPLACED
            strength = where(is_placed, final, least(strength, strengths[turn]))
        before, was_met = error + strength * read(fit.costs, priors), met
        allowed = (1 + SETTLED) * before if turn else SETBACK * before + HARMLESS
        multiply(normal, prior_normal, strength, fit.curvature, outer, fit.band, band)
        multiply(load, prior_load, strength, fit.load, a, fit.band, band)
        solve(normal, load, rank)
        for at in range(0, rank * WIDTH, WIDTH):
            write(start, at, read(modes, at))
            write(change, at, where(active > 0.0, read(load, at) - read(modes, at), 0.0))

        # A step that costs too much is shortened. The last round goes back to the best length.
        best, length, tried = spread(1e300), spread(1.0), spread(1.0)
        for attempt in range(1, len(_LENGTHS) + 2):
            for at in range(0, rank * WIDTH, WIDTH):
                write(modes, at, read(start, at) + tried * read(change, at))
            multiply(fit.phi, fit.phi, zero, modes, by_mode, by_mode.every, rank)
            error, near = evaluate(group, shapes, fit)
            total = error + strength * read(fit.costs, priors)
            length, best = where(total < best, tried, length), least(total, best)
            worse = (best > allowed) & (active > 0.0)
            if attempt < len(_LENGTHS) and any_of(worse):
                tried = where(worse, _LENGTHS[attempt], length)
            elif any_of(length > tried):
                tried = length
            else:
                break

        if turn:
            active = where((best < (1 - SETTLED) * before) | (strength > final), active, 0.0)
            if not any_of(active > 0.0):
                break
    return near


@helper
def _keep_equations(
    group: Group, fit: Fit, band: int, strength: float, first: int, by_value: np.ndarray
) -> None:
    """Those of the points from the `first` on, with the prior at that `strength`."""
    _, times, points = by_value.shape
    entry = 0
    for t in range(times):
        curvature = strength * read(group.trust, t * WIDTH)
        load = curvature * read(group.target, t * WIDTH)
        is_in_band = (entry < band) & (fit.band[entry] == t)
        share, entry = 1.0 * is_in_band, entry + is_in_band
        write(by_value, t * points + first, curvature + share * read(fit.curvature, t * WIDTH))
        write(by_value, (times + t) * points + first, load + share * read(fit.load, t * WIDTH))


@kernel()
def _descend(
    terms: Groups,
    before: np.ndarray,
    weights: np.ndarray,
    shapes: Shapes,
    strengths: np.ndarray,
    factors: _Factors,
    fit: Fit,
    step: _Step,
    out: _Results,
) -> None:
    points, rank, is_last = len(weights), len(out.modes), not out.by_value.size
    for number in range(len(terms.u)):
        group = Group(terms.u[number], terms.target[number], terms.trust[number])
        first = number * WIDTH
        if len(before):
            for k in range(rank):
                write(step.modes, k * WIDTH, read(before, k * points + first))
            old = factors.before
            multiply(fit.phi, fit.phi, spread(0.0), step.modes, old, old.every, rank)
        else:
            for at in range(0, group.target.size, WIDTH):
                write(fit.phi, at, read(group.target, at))
        near = _step_on(group, shapes, strengths, factors, fit, step)
        if not is_last:
            band = linearise(group, shapes, fit, near)[1]
            _keep_equations(group, fit, band, strengths[len(strengths) - 1], first, out.by_value)
        each = read(weights, first)
        add_shape_sums(group, shapes, fit, near, each, np.int64(is_last), out.shape_sums)
        for k in range(rank):
            write(out.modes, k * points + first, read(step.modes, k * WIDTH))
        for k in range(len(out.costs)):
            write(out.costs, k * points + first, read(fit.costs, k * WIDTH))
