"""Refine A, V and f against ‖q − f(AV)‖ itself, by alternating Gauss–Newton with momentum.

A sweep is one pass. Each task improves V in its slab and returns sums, from which the client
steps A and f. A sweep that does not lower the error is dropped, and tried again more carefully.
"""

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
from ftr_dask.kernels.front_fit import solve_hats
from ftr_dask.kernels.misfit import damped_steps
from ftr_dask.kernels.sweep import Shape, SweepSums, sweep, unpack
from ftr_dask.messages import log

_SUPPORT, _REACH = 129, 7.0  # points of f, over this many half-widths to each side of the front
_PULL, _PULL_DECAY, _LEAST_PULL = 1e-6, 0.7, 1e-8  # toward the start, relative to max f′²
_MOMENTUM = 0.8
# Without these, snapshots with a short front overfit, and f grows steps that trap points.
_A_DAMPING, _F_DAMPING = 3e-3, 0.5  # relative to a typical snapshot, and interval of f
_STAGNANT = 5e-3  # the gain over three sweeps at which it stops


@dataclass(frozen=True)
class Start:
    """A model to set out from: `front` has even support, and is `width` wide in φ."""

    factors: Factors
    front: Front
    width: float
    keep_front: bool = False


@dataclass(frozen=True)
class Refined:
    """The result, with the Frobenius error after each sweep that was kept."""

    factors: Factors
    front: Front
    history: np.ndarray


@dataclass(frozen=True)
class _State:
    """A checkpoint, after `done` sweeps of which those numbered `kept` left the `costs`.

    `a` and `f` are the best so far, `a_step` and `hats` lead on from them, and `a_before` gives the
    momentum. `streak` and `failures` count the sweeps in a row that were kept or dropped.
    """

    a: np.ndarray
    f: np.ndarray
    a_before: np.ndarray
    a_step: np.ndarray
    hats: np.ndarray
    kept: np.ndarray
    costs: np.ndarray
    done: int = 0
    streak: int = 0
    failures: int = 0


class _Proposal(NamedTuple):
    a: np.ndarray
    f: np.ndarray
    momentum: float


def from_level_set(factors: Factors, front: Front, keep_front: bool) -> Start:
    """Start with a tanh of the place, width and jump of `front`, or with `front` if it is kept."""
    support, values = front.support, front.values
    ordered = _monotone(values)
    share = (ordered - ordered[0]) / ((ordered[-1] - ordered[0]) or 1)
    low, centre, high = np.interp([0.12, 0.5, 0.88], share, support)
    half = (high - low) / 2 or (support[-1] - support[0]) / 12
    if keep_front:
        even = np.linspace(support[0], support[-1], 8 * _SUPPORT)
        return Start(factors, Front(even, front(even)), 2 * half, keep_front)
    steps = np.linspace(-_REACH, _REACH, _SUPPORT)
    shape = ordered[0] + (ordered[-1] - ordered[0]) * (1 + np.tanh(steps)) / 2
    return Start(factors, Front(centre + half * steps, shape), 2 * half)


def from_pod(factors: Factors, bounds: tuple[float, float]) -> Start:
    """POD as a front model: φ = q, and f the identity clipped to the data's range."""
    even = np.linspace(*bounds, _SUPPORT)
    return Start(factors, Front(even, even), bounds[1] - bounds[0])


def descend(
    q: SlabMatrix,
    bounds: tuple[float, float],
    size: float,
    start: Start,
    sweeps: int,
    folder: Folder,
) -> Refined:
    """Run up to `sweeps` sweeps. `size` is q's Frobenius norm; each sweep is a checkpoint."""
    support, jump = start.front.support, bounds[1] - bounds[0]
    step = (support[-1] - support[0]) / (len(support) - 1)
    basis, triangle = np.linalg.qr(start.factors.coefficients)
    first = replace(start.factors, mix=triangle @ start.factors.mix / step, dtype=np.dtype(float))
    shape = Shape((start.front.values - bounds[0]) / jump, support[0] / step, start.width / step)
    none = np.zeros(0, int)
    fresh = _State(basis, shape.values, basis, a_step=none, hats=none, kept=none, costs=none)
    state = folder.remember("state", _State, lambda: fresh)

    def rows(number: int) -> Folder:
        return folder.child(f"sweep-{number}")

    with progress.track("Refining", sweeps) as advance:
        for _ in range(state.done):
            advance()
        while state.done < sweeps and not _stagnant(state):
            number, kept = state.done, [int(k) for k in state.kept]
            a, values, momentum = _proposal(state, start.keep_front)
            task = _Sweep(
                q,
                bounds,
                a,
                replace(shape, values=values),
                max(_PULL * _PULL_DECAY**number, _LEAST_PULL),
                replace(first, mix=np.linalg.lstsq(a, basis)[0] @ first.mix),
                [rows(k) for k in kept[-2 if momentum else -1 :]],
                momentum,
                rows(number),
            )
            state = _after(state, a, values, run("", partial(_slab, task), q.layout.slabs))
            folder.save("state", state)
            for stale in {*kept[-2:], number} - set(state.kept[-2:]):
                remove(rows(int(stale)).path)
            log.info("Sweep %d: error %.3e", number + 1, np.sqrt(state.costs[-1]) * jump / size)
            advance()

    mix = step * np.eye(basis.shape[1])
    factors = Factors(state.a, mix, rows(int(state.kept[-1])), q.layout, q.dtype)
    values = bounds[0] + jump * state.f
    front = start.front if start.keep_front else Front(support, values.clip(*bounds))
    return Refined(factors, front, np.sqrt(state.costs) * jump / size)


def _monotone(values: np.ndarray) -> np.ndarray:
    from scipy.optimize import isotonic_regression  # slow to import

    return isotonic_regression(values, increasing=values[-1] >= values[0]).x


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
    if not keep_front:
        hats = state.hats
        fitted = solve_hats(hats, values, (0, 1), _F_DAMPING * np.median(hats[:, 0]) + 1e-3)[0]
        values = values + length * (_monotone(fitted) - values)
    return _Proposal(a, values, momentum)


def _after(state: _State, a: np.ndarray, values: np.ndarray, found: SweepSums) -> _State:
    """The state after a sweep that tried `a` and `values`."""
    done = state.done + 1
    if len(state.costs) and not found.cost < state.costs[-1]:
        return replace(state, done=done, streak=0, failures=state.failures + 1)
    normal = unpack(found.normal, a.shape[1])
    return _State(
        a=a,
        f=values,
        a_before=state.a,
        a_step=damped_steps(normal, found.gradient, _A_DAMPING * normal.mean(0)),
        hats=found.hats,
        kept=np.append(state.kept, state.done),
        costs=np.append(state.costs, found.cost),
        done=done,
        streak=state.streak + 1,
    )


@dataclass(frozen=True)
class _Sweep:
    q: SlabMatrix
    bounds: tuple[float, float]
    coefficients: np.ndarray
    shape: Shape
    pull: float
    anchors: Factors
    earlier: list[Folder]
    momentum: float
    out: Folder


def _slab(task: _Sweep, slab: int) -> SweepSums:
    anchors = np.ascontiguousarray(task.anchors.read(slab).T)
    starts = np.empty((max(len(task.earlier), 1), *anchors.shape))
    starts[0] = load_rows(task.earlier[-1], slab).T if task.earlier else anchors
    if len(starts) > 1:
        starts[1] = starts[0] + task.momentum * (starts[0] - load_rows(task.earlier[0], slab).T)
    q = task.q.read(slab)
    rows, sums = sweep(q, task.bounds, task.coefficients, starts, anchors, task.shape, task.pull)
    save_rows(task.out, slab, rows.T.astype(task.q.dtype))
    return sums
