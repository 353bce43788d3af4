"""The solver's pass over the points, in memory or out of core."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ftr_dask import progress
from ftr_dask.engine.matrix import Matrix, over_slabs
from ftr_dask.engine.reduction import combine
from ftr_dask.engine.scratch import Folder
from ftr_dask.fitting.lowrank.modes import load_rows, save_rows
from ftr_dask.fitting.solver.iteration import Objective, SolverOptions, State, Step, Sums, iterate
from ftr_dask.kernels.lanes import WIDTH
from ftr_dask.kernels.refining.stepping import WarmStart
from ftr_dask.messages import log, percent

_BATCH_VALUES = 2**18  # hides Python's overhead, in a few arrays of 2 MiB


def solve_in_memory(
    objective: Objective,
    data: Sequence[Matrix],
    norms: np.ndarray,
    first: State,
    options: SolverOptions,
) -> Iterator[tuple[State, np.ndarray]]:
    """Each state with its modes. `data` has each variable and last the distance, in one slab."""
    batches = list(_batches(objective, data, 0, first.a.shape[1]))
    modes: dict[int, np.ndarray] = {}

    def update_modes(step: Step, state: State) -> Sums:
        before = WarmStart(state.a, modes[state.accepted]) if state.accepted else None
        modes[state.done + 1], sums = _updated(objective, step, batches, before, data[0].weights(0))
        return sums

    for state in iterate(objective, norms, first, options, update_modes):
        modes = {state.accepted: modes[state.accepted]}
        yield state, modes[state.accepted]


def solve_out_of_core(
    objective: Objective,
    data: Sequence[Matrix],
    norms: np.ndarray,
    first: State,
    options: SolverOptions,
    folder: Folder,
    label: str,
) -> tuple[State, Folder]:
    """The last state, and where its modes are. Each iteration is one pass, and a checkpoint."""

    def modes_of(iteration: int) -> Folder:
        return folder.child(f"iteration-{iteration}")

    def update_modes(step: Step, state: State) -> Sums:
        before = (state.a, modes_of(state.accepted)) if state.accepted else None
        work = partial(_update_slab, objective, step, data, before, modes_of(state.done + 1))
        return over_slabs("", work, data[0])

    state = folder.recalled("state", State) or first
    with progress.track(label, options.planned_iterations or options.max_iterations) as advance:
        for _ in range(state.done):
            advance()
        for after in iterate(objective, norms, state, options, update_modes):
            folder.save("state", after)
            for stale in {state.accepted, after.done} - {after.accepted, 0}:
                modes_of(stale).discard()
            state = after
            log.debug("Iteration %d: error %.3e", state.done, state.history[-1])
            progress.note(f"fitted error {percent(state.history[-1])}")
            advance()
    return state, modes_of(state.accepted)


def _update_slab(
    objective: Objective,
    step: Step,
    data: Sequence[Matrix],
    before: tuple[np.ndarray, Folder] | None,
    out: Folder,
    slab: int,
) -> Sums:
    start = WarmStart(before[0], load_rows(before[1], slab)) if before else None
    batches = _batches(objective, data, slab, step.a.shape[1])
    modes, sums = _updated(objective, step, batches, start, data[0].weights(slab))
    save_rows(out, slab, modes.astype(data[0].dtype))
    return sums


def _batches(
    objective: Objective, data: Sequence[Matrix], slab: int, rank: int
) -> Iterator[tuple[slice, Any]]:
    """Ranges of a slab's points, each prepared. There is one even if there are no points."""
    *values, distance = (matrix.read(slab) for matrix in data)
    times, count = distance.shape
    size = max(_BATCH_VALUES // max(times, rank * rank // 2), 32)
    size = (size // WIDTH | 1) * WIDTH  # with a power of two, rows would evict each other
    for start in range(0, max(count, 1), size):
        points = slice(start, min(start + size, count))
        yield points, objective.prepared(values, distance, points)


def _updated(
    objective: Objective,
    step: Step,
    batches: Iterable[tuple[slice, Any]],
    before: WarmStart | None,
    weights: np.ndarray | None,
) -> tuple[np.ndarray, Sums]:
    """V (n, points), and the sums over all `batches`."""
    modes, total = list[np.ndarray](), None
    for points, batch in batches:
        start = before and WarmStart(before.a, before.modes[:, points])
        each = np.ones(points.stop - points.start) if weights is None else weights[points]
        found, sums = objective.update_modes(step, batch, start, np.asarray(each, float))
        modes.append(found.T)
        total = combine(total, sums)
    assert total is not None
    return np.hstack(modes), total
