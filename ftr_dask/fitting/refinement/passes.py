"""A descent out of core. Each sweep is one pass over the slabs, and a checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask import progress
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.storage import delete
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.lowrank.modes import Factors, load_rows, save_rows
from ftr_dask.fitting.lowrank.thinning import Thinned
from ftr_dask.fitting.refinement.descent import Options, State, descend
from ftr_dask.fitting.refinement.objective import Objective
from ftr_dask.fitting.refinement.sweep import Sums, batches, swept_in_batches
from ftr_dask.kernels.refining.stepping import Sweep
from ftr_dask.messages import log


@dataclass(frozen=True)
class Descent:
    """Of the `objective` on each variable's `values` and their `distance`, kept in `folder`.

    `sizes` has each variable's Frobenius norm.
    """

    objective: Objective
    values: Sequence[SlabMatrix]
    distance: SlabMatrix
    sizes: np.ndarray
    folder: Folder

    def run(self, first: State, options: Options, label: str) -> State:
        """The last state. It carries on from where an earlier call was cut off."""
        state = self.folder.remember("state", State, lambda: first)
        rounds = descend(self.objective, self.sizes, state, options, self._sweep)
        with progress.track(label, options.planned_sweeps or options.most_sweeps) as advance:
            for _ in range(state.done):
                advance()
            for after in rounds:
                self.folder.save("state", after)
                for stale in {state.kept, after.done} - {after.kept}:
                    delete(self._rows(stale).path)
                state = after
                log.debug("Sweep %d: error %.3e", state.done, state.history[-1])
                progress.note(f"error {state.history[-1]:.2e}")
                advance()
        return state

    def factors(self, state: State) -> Factors:
        """φ in the units of `Objective.fronts`."""
        mix, lead = self.objective.half_width * np.eye(state.a.shape[1]), self.values[0]
        return Factors(state.a, mix, self._rows(state.kept), lead, lead.dtype)

    def _rows(self, sweep: int) -> Folder:
        return self.folder.child(f"sweep-{sweep}")

    def _sweep(self, sweep: Sweep, state: State) -> Sums:
        earlier = self._rows(state.kept) if state.kept else None
        work = partial(self._slab, sweep, state.a, earlier, self._rows(state.done + 1))
        return run("", work, self.distance.layout.slabs, brief=isinstance(self.distance, Thinned))

    def _slab(
        self, sweep: Sweep, a: np.ndarray, earlier: Folder | None, out: Folder, slab: int
    ) -> Sums:
        values, distance = [q.read(slab) for q in self.values], self.distance.read(slab)
        terms = (
            self.objective.terms([q[:, batch] for q in values], distance[:, batch])
            for batch in batches(distance, a.shape[1])
        )
        before = (a, load_rows(earlier, slab)) if earlier else None
        modes, sums = swept_in_batches(sweep, terms, before, self.values[0].weights(slab))
        save_rows(out, slab, modes.astype(self.values[0].dtype))
        return sums
