"""A descent out of core. Each sweep is one pass over the slabs, and a checkpoint."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ftr_dask import progress
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.lowrank.modes import Factors, load_rows, save_rows
from ftr_dask.fitting.refinement.descent import Options, State, descend, proposed, relative_errors
from ftr_dask.fitting.refinement.objective import Objective
from ftr_dask.fitting.refinement.sweep import Sums, batches, swept_in_batches
from ftr_dask.kernels.refining.groups import Groups
from ftr_dask.kernels.refining.stepping import Start, Sweep
from ftr_dask.messages import log


@dataclass(frozen=True)
class Descent:
    """Of the `objective` on each variable's `values` and their `distance`, kept in `folder`.

    `sizes` has each variable's Frobenius norm. A pass over a sample `is_brief`.
    """

    objective: Objective
    values: Sequence[SlabMatrix]
    distance: SlabMatrix
    sizes: np.ndarray
    folder: Folder
    is_brief: bool = False

    def run(self, first: State, options: Options, label: str) -> State:
        """The last state. It carries on from where an earlier call was cut off."""
        state = self.folder.recalled("state", State) or first
        rounds = descend(self.objective, self.sizes, state, options, self._sweep)
        with progress.track(label, options.planned_sweeps or options.most_sweeps) as advance:
            for _ in range(state.done):
                advance()
            for after in rounds:
                self.folder.save("state", after)
                for stale in {state.kept, after.done} - {after.kept, 0}:
                    self._rows(stale).discard()
                state = after
                log.debug("Sweep %d: error %.3e", state.done, state.history[-1])
                progress.note(f"error {state.history[-1]:.2e}")
                advance()
        return state

    def factors(self, state: State) -> Factors:
        """φ in the units of `Objective.fronts`."""
        mix, lead = self.objective.half_width * np.eye(state.a.shape[1]), self.values[0]
        return Factors(state.a, mix, self._rows(state.kept), lead, lead.dtype)

    def first_errors(self, first: State, choices: Sequence[Options]) -> list[float]:
        """What one sweep leaves with each of the `choices`. One pass, which keeps nothing."""
        sweeps = [proposed(self.objective, first, each)._replace(is_last=True) for each in choices]
        costs = run("", partial(self._costs, sweeps), self.distance.layout.slabs, brief=True)
        errors = np.array([relative_errors(self.objective, self.sizes, each) for each in costs])
        return replace(first, errors=errors).history.tolist()

    def _rows(self, sweep: int) -> Folder:
        return self.folder.child(f"sweep-{sweep}")

    def _sweep(self, sweep: Sweep, state: State) -> Sums:
        earlier = self._rows(state.kept) if state.kept else None
        work = partial(self._slab, sweep, state.a, earlier, self._rows(state.done + 1))
        return run("", work, self.distance.layout.slabs, brief=self.is_brief)

    def _slab(
        self, sweep: Sweep, a: np.ndarray, earlier: Folder | None, out: Folder, slab: int
    ) -> Sums:
        before = Start(a, load_rows(earlier, slab)) if earlier else None
        terms, weights = self._terms(slab, a.shape[1]), self.values[0].weights(slab)
        modes, sums = swept_in_batches(sweep, terms, before, weights)
        save_rows(out, slab, modes.astype(self.values[0].dtype))
        return sums

    def _costs(self, sweeps: list[Sweep], slab: int) -> np.ndarray:
        terms, weights = [*self._terms(slab, sweeps[0].a.shape[1])], self.values[0].weights(slab)
        return np.array([swept_in_batches(s, terms, None, weights)[1].costs for s in sweeps])

    def _terms(self, slab: int, rank: int) -> Iterator[Groups]:
        values, distance = [q.read(slab) for q in self.values], self.distance.read(slab)
        for batch in batches(distance, rank):
            yield self.objective.terms(values, distance, batch)
