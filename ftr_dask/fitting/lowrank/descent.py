"""Refine A, V and f against ‖q − f(AV)‖ itself, by alternating Gauss–Newton with momentum.

A sweep is one pass. Each task improves V in its slab and returns sums, from which the client
steps A and f. A sweep that does not lower the error is dropped, and tried again more carefully.

With several variables, the product of their errors is minimised: each sweep weighs a variable by
the inverse of its last cost. So units do not matter, and one that the front cannot explain has no
say.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask import progress
from ftr_dask.engine.files import remove
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.lowrank.modes import Factors, load_rows, save_rows
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import fit_piecewise_linear, monotone, tanh_like
from ftr_dask.kernels.misfit import damped_steps
from ftr_dask.kernels.refining.sweep import Companions, Effort, Shape, SweepSums, sweep, unpack
from ftr_dask.messages import log

_SUPPORT, _REACH = 129, 7.0  # points of f, over this many half-widths to each side of the front
_PULL, _PULL_DECAY, _LEAST_PULL = 1e-6, 0.7, 1e-8  # toward the start, relative to max f′²
_MOMENTUM = 0.8
# Without these, snapshots with a short front overfit, and f grows steps that trap points.
_A_DAMPING, _F_DAMPING = 3e-3, 0.5  # relative to a typical snapshot, and interval of f
_OTHERS_DAMPING = 0.05
# Further variables may go on changing where the lead has stopped, as heat does behind a fire.
_WIDER, _WIDEST, _LONG_TAIL = 2, 128, 1 / 3
_LEAST_COST = 1e-14  # of a sample, so that a variable which fits exactly does not take over
_ENOUGH = 3  # times the mean cost of a pilot's points
_STAGNANT = 5e-3  # the gain over three sweeps at which it stops


class Target(NamedTuple):
    """A variable's values `q`, within `bounds`, whose Frobenius norm is `size`."""

    q: SlabMatrix
    bounds: tuple[float, float]
    size: float

    @property
    def jump(self) -> float:
        return self.bounds[1] - self.bounds[0]


@dataclass(frozen=True)
class Start:
    """A model to set out from: `front` has even support, and is `width` wide in φ.

    After a `pilot`, it has that one's A and f, and the grid's rows have `row` points.
    """

    factors: Factors
    front: Front
    width: float
    keep_front: bool = False
    pilot: "Refined | None" = None
    row: int = 0

    def after(self, pilot: "Refined", row: int) -> "Start":
        """The nearest φ that has the coefficients which a descent on some of the points found."""
        a, own = pilot.factors.coefficients, self.factors
        factors = replace(
            own, coefficients=a, mix=np.linalg.lstsq(a, own.coefficients)[0] @ own.mix
        )
        return replace(self, factors=factors, front=pilot.fronts[0], pilot=pilot, row=row)


@dataclass(frozen=True)
class Refined:
    """The result of `sweeps` sweeps, with the Frobenius error after each that was kept.

    Of each variable, `errors` has the last error, and `typical` the mean cost of a point.
    """

    factors: Factors
    fronts: list[Front]
    history: np.ndarray
    errors: np.ndarray
    typical: np.ndarray
    sweeps: int


class Course(NamedTuple):
    """Up to `sweeps` sweeps of `steps` steps a point, and only until `is_done(history, errors)`."""

    sweeps: int
    steps: int = 2
    is_done: Callable[[np.ndarray, np.ndarray], bool] = lambda history, errors: False
    label: str = "Refining"


@dataclass(frozen=True)
class _State:
    """A checkpoint, after `done` sweeps of which those numbered `kept` left the `costs`.

    `a` and each variable's `f` are the best so far, and leave it the cost `shares`. `a_step` and
    `hats` lead on from them, and `a_before` gives the momentum. `streak` and `failures` count the
    sweeps in a row that were kept or dropped.
    """

    a: np.ndarray
    f: np.ndarray
    a_before: np.ndarray
    a_step: np.ndarray
    hats: np.ndarray
    shares: np.ndarray
    kept: np.ndarray
    costs: np.ndarray
    done: int = 0
    streak: int = 0
    failures: int = 0


class _Proposal(NamedTuple):
    a: np.ndarray
    f: np.ndarray
    momentum: float


def from_level_set(factors: Factors, fronts: Sequence[Front], keep_front: bool) -> Start:
    """Start with a tanh of the place, width and jump of the lead's f, or with f if it is kept."""
    front, *others = fronts
    support, step = front.support, tanh_like(front)
    centre, half = step.centre, step.half_width
    if keep_front:
        even = np.linspace(support[0], support[-1], 8 * _SUPPORT)
        return Start(factors, Front(even, front(even)), 2 * half, keep_front)
    wider = max((_widening(other, centre, _REACH * half) for other in others), default=1)
    steps = np.linspace(-wider * _REACH, wider * _REACH, wider * (_SUPPORT - 1) + 1)
    return Start(factors, Front(centre + half * steps, step.values(steps)), 2 * half)


def _widening(front: Front, centre: float, reach: float) -> int:
    """How many times the lead's `reach` another variable's `front` needs."""
    held = front(front.support.clip(centre - reach, centre + reach))
    beyond = abs(held - front.values).max()
    return _WIDEST if beyond > _LONG_TAIL * np.ptp(front.values) else _WIDER


def from_pod(factors: Factors, bounds: tuple[float, float]) -> Start:
    """POD as a front model: φ = q, and f the identity clipped to the data's range."""
    even = np.linspace(*bounds, _SUPPORT)
    return Start(factors, Front(even, even), bounds[1] - bounds[0])


def descend(targets: Sequence[Target], start: Start, course: Course, folder: Folder) -> Refined:
    """Run sweeps, each of which is a checkpoint. The lead is the first target."""
    q, support, pilot = targets[0].q, start.front.support, start.pilot
    step = (support[-1] - support[0]) / (len(support) - 1)
    basis, triangle = np.linalg.qr(start.factors.coefficients)
    first = replace(start.factors, mix=triangle @ start.factors.mix / step, dtype=np.dtype(float))
    state = folder.remember("state", _State, partial(_first_state, targets, start, basis))
    scales = np.array([target.jump / target.size for target in targets])
    effort, age = Effort(course.steps), pilot.sweeps if pilot else 0
    if pilot:
        effort = Effort(course.steps, _ENOUGH * len(targets) * pilot.typical[0] + 1e-300, start.row)

    def rows(number: int) -> Folder:
        return folder.child(f"sweep-{number}")

    def errors() -> tuple[np.ndarray, np.ndarray]:
        return np.sqrt(state.costs) * _geometric_mean(scales), np.sqrt(state.shares) * scales

    with progress.track(course.label, course.sweeps) as advance:
        for _ in range(state.done):
            advance()
        while not state.done or not (
            state.done >= course.sweeps or _stagnant(state) or course.is_done(*errors())
        ):
            number, kept = state.done, [int(k) for k in state.kept]
            proposal = _proposal(state, start.keep_front)
            task = _Sweep(
                targets,
                proposal,
                state.shares[0] / state.shares[1:] * bool(kept or pilot),
                Shape(proposal.f[0], support[0] / step, start.width / step),
                max(_PULL * _PULL_DECAY ** (age + number), _LEAST_PULL),
                effort,
                replace(first, mix=np.linalg.lstsq(proposal.a, basis)[0] @ first.mix),
                [rows(k) for k in kept[-2 if proposal.momentum else -1 :]],
                rows(number),
            )
            state = _after(state, proposal, run("", partial(_slab, task), q.layout.slabs))
            folder.save("state", state)
            for stale in {*kept[-2:], number} - set(state.kept[-2:]):
                remove(rows(int(stale)).path)
            log.debug("Sweep %d: error %.3e", number + 1, errors()[0][-1])
            progress.note(f"error {errors()[0][-1]:.2e}")
            advance()

    mix = step * np.eye(basis.shape[1])
    factors = Factors(state.a, mix, rows(int(state.kept[-1])), q, q.dtype)
    # Nothing else has fitted the others' f to the last sweep's φ, and here that is free.
    f = _proposal(replace(state, failures=0), True).f
    fronts = [
        Front(support, (t.bounds[0] + t.jump * own).clip(*t.bounds)) for t, own in zip(targets, f)
    ]
    if start.keep_front:
        fronts[0] = start.front
    points = state.hats[0, :, 0].sum() / len(basis) or 1
    return Refined(factors, fronts, *errors(), state.shares / points, state.done)


def _first_state(targets: Sequence[Target], start: Start, a: np.ndarray) -> _State:
    # The others' f start flat, and have no say until the first sweep has found them.
    f, none = np.full((len(targets), len(start.front.support)), 0.5), np.zeros(0, int)
    for k, front in enumerate(start.pilot.fronts if start.pilot else [start.front]):
        f[k] = (front.values - targets[k].bounds[0]) / targets[k].jump
    shares = start.pilot.typical if start.pilot else np.ones(len(targets))
    return _State(a, f, a, a_step=none, hats=none, shares=shares, kept=none, costs=none)


def _geometric_mean(values: Sequence[float] | np.ndarray) -> float:
    return float(np.prod(np.power(values, 1 / len(values))))


def _stagnant(state: _State) -> bool:
    errors = np.sqrt(state.costs)
    slow = len(errors) > 3 and errors[-1] >= (1 - _STAGNANT) * errors[-4]
    return bool(slow or state.failures >= 4)


def _proposal(state: _State, keep_front: bool) -> _Proposal:
    """The A and f to try next, and the momentum to try them with."""
    a, values, streak = state.a, state.f, state.streak
    if not len(state.kept):
        return _Proposal(a, values, 0.0)
    length = 0.3 ** max(state.failures - 1, 0)
    momentum = min(_MOMENTUM, max(streak - 1, 0) / (streak + 1))
    a = a + length * state.a_step + momentum * (a - state.a_before)
    f = values.copy()
    for k, hats in enumerate(state.hats):
        if k or not keep_front:
            damping = (_F_DAMPING if not k else _OTHERS_DAMPING) * np.median(hats[:, 0]) + 1e-3
            fitted = fit_piecewise_linear(
                hats, values[k], (0, 1), damping * (not k or len(state.kept) > 1)
            )[0]
            f[k] += length * ((fitted if k else monotone(fitted)) - values[k])
    return _Proposal(a, f, momentum)


def _after(state: _State, tried: _Proposal, found: SweepSums) -> _State:
    """The state after a sweep."""
    done, shares = state.done + 1, np.append(found.cost, found.companion_costs)
    if len(shares) > 1:
        shares += _LEAST_COST * found.hats[:, 0].sum()
    cost = _geometric_mean(shares)
    if len(state.costs) and not cost < state.costs[-1]:
        return replace(state, done=done, streak=0, failures=state.failures + 1)
    normal = unpack(found.normal, tried.a.shape[1])
    return _State(
        a=tried.a,
        f=tried.f,
        a_before=state.a,
        a_step=damped_steps(normal, found.gradient, _A_DAMPING * normal.mean(0)),
        hats=np.stack([found.hats, *found.companion_hats]),
        shares=shares + 1e-300,
        kept=np.append(state.kept, state.done),
        costs=np.append(state.costs, cost),
        done=done,
        streak=state.streak + 1,
    )


@dataclass(frozen=True)
class _Sweep:
    """`say` is the weight of each further variable against the lead."""

    targets: Sequence[Target]
    proposal: _Proposal
    say: np.ndarray
    shape: Shape
    pull: float
    effort: Effort
    anchors: Factors
    earlier: list[Folder]
    out: Folder


def _slab(task: _Sweep, slab: int) -> SweepSums:
    (q, bounds, _), *others = task.targets
    a, f, momentum = task.proposal
    anchors = task.anchors.read(slab)
    starts = np.empty((max(len(task.earlier), 1), *anchors.shape))
    starts[0] = load_rows(task.earlier[-1], slab) if task.earlier else anchors
    if len(starts) > 1:
        starts[1] = starts[0] + momentum * (starts[0] - load_rows(task.earlier[0], slab))
    values, companions = q.read(slab), None
    if others:
        scaled = np.empty(
            (len(others), *values.shape), np.result_type(*[t.q.dtype for t in others])
        )
        for out, other in zip(scaled, others):
            out[:] = (other.q.read(slab) - other.bounds[0]) / other.jump
        companions = Companions(scaled, f[1:], task.say)
    rows, sums = sweep(
        values,
        bounds,
        a,
        starts.mT,
        anchors.T,
        task.shape,
        task.pull,
        q.weights(slab),
        companions,
        task.effort,
    )
    save_rows(task.out, slab, rows.T.astype(q.dtype))
    return sums
