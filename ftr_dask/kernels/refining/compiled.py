"""`stepping.update_points`, compiled: a group of points goes through all steps together."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel
from ftr_dask.kernels.lanes import WIDTH, Lanes, any_of, broadcast, minimum, read, where, write
from ftr_dask.kernels.refining.algebra import (
    Rows,
    add_products,
    in_blocks,
    multiply,
    rows_of,
    solve,
)
from ftr_dask.kernels.refining.groups import PointGroups, aligned, filled_up
from ftr_dask.kernels.refining.linearising import (
    Linearisation,
    PointGroup,
    add_shape_sums,
    evaluate,
    linearise,
)
from ftr_dask.kernels.refining.plain import MISPLACED, Equations, Factor, Shapes
from ftr_dask.kernels.refining.stepping import (
    HARMLESS,
    SETBACK,
    SETTLED,
    SHORTER,
    Iteration,
    Update,
    WarmStart,
)

_LENGTHS = np.array([1.0, *SHORTER])
# They stay in the cache. With a power of two, rows would evict each other.
_WAITING_GROUPS = 256 // WIDTH + 1


class _CoefficientProducts(NamedTuple):
    """A by snapshot, its `outer` products, its transpose, and the transpose of the A `before`."""

    a: Rows
    outer: Rows
    by_mode: Rows
    before: Rows


class _StepBuffers(NamedTuple):
    """The prior's equations at a mu of 1, and the whole ones.

    The `modes` are `start` + `change` times the step's length.
    """

    prior_normal: np.ndarray
    prior_rhs: np.ndarray
    normal: np.ndarray
    rhs: np.ndarray
    start: np.ndarray
    change: np.ndarray
    modes: np.ndarray


class _Waiting(NamedTuple):
    """Some groups' parts in the snapshots' equations, as (rows, groups, lanes).

    `curvature` and `rhs` have a row for each time. `modes` and `outer` carry the points' weights.
    """

    curvature: np.ndarray
    rhs: np.ndarray
    outer: np.ndarray
    modes: np.ndarray


class _KernelOutput(NamedTuple):
    """`modes` and `costs` are by point. The `equations` have as many rows as `_Waiting`."""

    modes: np.ndarray
    costs: np.ndarray
    shape_sums: np.ndarray
    equations: Equations


def update_points(
    iteration: Iteration, data: PointGroups, start: WarmStart | None, weights: np.ndarray
) -> Update:
    (times, rank), a, variables = (
        iteration.a.shape,
        Factor.of(iteration.a),
        len(iteration.shapes.values),
    )
    count, points, packed = data.points, WIDTH * len(data.u), a.outer.shape[1]
    lines = _room(*[times] * 4, *[variables * times] * 2, variables + 1)
    fit = Linearisation(*lines, *np.empty((2, times + 1), np.int64))
    step = _StepBuffers(*_room(packed, rank, packed, rank, rank, rank, rank))
    before, each = filled_up(start.modes) if start else np.empty((0, points)), np.zeros(points)
    each[:count] = weights
    factors = _CoefficientProducts(
        *map(rows_of, (a.rows, a.outer, a.rows.T, (start or iteration).a.T))
    )
    waiting = _Waiting(*[_waiting_rows(n) for n in (times, times, packed, rank)])
    out = _KernelOutput(
        modes=np.empty((rank, points)),
        costs=np.empty((variables + 1, points)),
        shape_sums=np.zeros((variables, iteration.shapes.values.shape[1] - 1, 5)),
        equations=Equations(*[np.zeros((in_blocks(times), in_blocks(n))) for n in (packed, rank)]),
    )
    room, regularisation = (fit, step, waiting), np.array(iteration.regularisation)
    _descend(data, before, each, iteration.shapes, regularisation, factors, room, out)
    equations = Equations(out.equations.normal[:times, :packed], out.equations.rhs[:times, :rank])
    return Update(out.modes[:, :count].T, out.costs @ each, out.shape_sums, equations)


def _room(*heights: int) -> tuple[np.ndarray, ...]:
    """Arrays of lanes, with whole blocks of rows."""
    ends = [*accumulate(map(in_blocks, heights))]
    rows = aligned((ends[-1], WIDTH))
    rows.fill(0)
    return tuple(rows[start:stop] for start, stop in zip([0, *ends], ends))


def _waiting_rows(count: int) -> np.ndarray:
    rows = aligned((in_blocks(count), _WAITING_GROUPS, WIDTH))
    rows[count:] = 0
    return rows


@helper
def _step_on(
    group: PointGroup,
    shapes: Shapes,
    regularisation: np.ndarray,
    factors: _CoefficientProducts,
    fit: Linearisation,
    step: _StepBuffers,
) -> int:
    """Take the steps from `fit.phi` on. Gives the number of times that are `fit.near` at last."""
    prior_normal, prior_rhs, normal, rhs, start, change, modes = step
    (a, outer, by_mode, _), final, zero = (
        factors,
        regularisation[len(regularisation) - 1],
        broadcast(0.0),
    )
    times, rank, priors = len(a.every), len(by_mode.every), len(shapes.values) * WIDTH
    for at in range(0, times * WIDTH, WIDTH):
        write(fit.rhs, at, read(group.prior_weight, at) * read(group.target, at))
    multiply(prior_normal, prior_normal, zero, group.prior_weight, outer, a.every, times)
    multiply(prior_rhs, prior_rhs, zero, fit.rhs, a, a.every, times)
    multiply(modes, modes, zero, fit.phi, a, a.every, times)
    error, near = evaluate(group, shapes, fit)
    active, mu, was_met = broadcast(1.0), broadcast(regularisation[0]), zero
    for turn in range(len(regularisation)):
        met, band = linearise(group, shapes, fit, near)
        if turn == 1:  # where no front comes, the prior alone decides, at any mu
            active = where(was_met + met > 0.0, active, 0.0)
            if not any_of(active > 0.0):
                break
        if (
            turn
        ):  # only a point whose front is misplaced somewhere needs the regularisation on the way
            is_placed = read(fit.costs, 0) < MISPLACED * MISPLACED
            mu = where(is_placed, final, minimum(mu, regularisation[turn]))
        before, was_met = error + mu * read(fit.costs, priors), met
        allowed = (1 + SETTLED) * before if turn else SETBACK * before + HARMLESS
        multiply(normal, prior_normal, mu, fit.curvature, outer, fit.band, band)
        multiply(rhs, prior_rhs, mu, fit.rhs, a, fit.band, band)
        solve(normal, rhs, rank)
        for at in range(0, rank * WIDTH, WIDTH):
            write(start, at, read(modes, at))
            write(change, at, where(active > 0.0, read(rhs, at) - read(modes, at), 0.0))

        # A step that costs too much is shortened. The last round goes back to the best length.
        best, length, tried = broadcast(1e300), broadcast(1.0), broadcast(1.0)
        for attempt in range(1, len(_LENGTHS) + 2):
            for at in range(0, rank * WIDTH, WIDTH):
                write(modes, at, read(start, at) + tried * read(change, at))
            multiply(fit.phi, fit.phi, zero, modes, by_mode, by_mode.every, rank)
            error, near = evaluate(group, shapes, fit)
            total = error + mu * read(fit.costs, priors)
            length, best = where(total < best, tried, length), minimum(total, best)
            worse = (best > allowed) & (active > 0.0)
            if attempt < len(_LENGTHS) and any_of(worse):
                tried = where(worse, _LENGTHS[attempt], length)
            elif any_of(length > tried):
                tried = length
            else:
                break

        if turn:
            active = where((best < (1 - SETTLED) * before) | (mu > final), active, 0.0)
            if not any_of(active > 0.0):
                break
    return near


@helper
def _keep_equations(
    group: PointGroup, fit: Linearisation, band: int, mu: float, at: int, waiting: _Waiting
) -> None:
    """With the prior at that `mu`. They go to the place `at` in each row."""
    row = waiting.rhs.shape[1] * WIDTH
    for t in range(len(group.prior_weight)):
        curvature = mu * read(group.prior_weight, t * WIDTH)
        write(waiting.curvature, t * row + at, curvature)
        write(waiting.rhs, t * row + at, curvature * read(group.target, t * WIDTH))
    for entry in range(band):
        t, to = fit.band[entry], fit.band[entry] * row + at
        write(waiting.curvature, to, read(waiting.curvature, to) + read(fit.curvature, t * WIDTH))
        write(waiting.rhs, to, read(waiting.rhs, to) + read(fit.rhs, t * WIDTH))


@helper
def _keep_modes(modes: np.ndarray, rank: int, weights: Lanes, at: int, waiting: _Waiting) -> None:
    row = waiting.rhs.shape[1] * WIDTH
    for i in range(rank):
        weighted = weights * read(modes, i * WIDTH)
        write(waiting.modes, i * row + at, weighted)
        for j in range(i + 1):
            to = (i * (i + 1) // 2 + j) * row + at
            write(waiting.outer, to, weighted * read(modes, j * WIDTH))


@kernel()
def _descend(
    data: PointGroups,
    before: np.ndarray,
    weights: np.ndarray,
    shapes: Shapes,
    regularisation: np.ndarray,
    factors: _CoefficientProducts,
    room: tuple[Linearisation, _StepBuffers, _Waiting],
    out: _KernelOutput,
) -> None:
    fit, step, waiting = room
    points, rank = len(weights), len(out.modes)
    for number in range(len(data.u)):
        group = PointGroup(data.u[number], data.target[number], data.prior_weight[number])
        first = number * WIDTH
        if len(before):
            for k in range(rank):
                write(step.modes, k * WIDTH, read(before, k * points + first))
            old = factors.before
            multiply(fit.phi, fit.phi, broadcast(0.0), step.modes, old, old.every, rank)
        else:
            for at in range(0, group.target.size, WIDTH):
                write(fit.phi, at, read(group.target, at))
        near = _step_on(group, shapes, regularisation, factors, fit, step)
        each, place = read(weights, first), number % _WAITING_GROUPS
        band, final = (
            linearise(group, shapes, fit, near)[1],
            regularisation[len(regularisation) - 1],
        )
        _keep_equations(group, fit, band, final, place * WIDTH, waiting)
        _keep_modes(step.modes, rank, each, place * WIDTH, waiting)
        if place + 1 == _WAITING_GROUPS or number + 1 == len(data.u):
            add_products(waiting.curvature, waiting.outer, place + 1, out.equations.normal)
            add_products(waiting.rhs, waiting.modes, place + 1, out.equations.rhs)
        add_shape_sums(group, shapes, fit, near, each, out.shape_sums)
        for k in range(rank):
            write(out.modes, k * points + first, read(step.modes, k * WIDTH))
        for k in range(len(out.costs)):
            write(out.costs, k * points + first, read(fit.costs, k * WIDTH))
