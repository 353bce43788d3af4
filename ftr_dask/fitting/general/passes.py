"""A fit of varying states out of core. Each sweep is one pass over the slabs, and a checkpoint."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ftr_dask import progress
from ftr_dask.engine.layout import Layout, strips
from ftr_dask.engine.reduction import combined
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.general.descent import Descent, Levels, State
from ftr_dask.fitting.general.sweep import Sums, Sweep, state_target, swept
from ftr_dask.fitting.general.trial import VaryingStates
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.modes import Factors, load_rows, orthonormalised, save_rows
from ftr_dask.fitting.lowrank.svd import spectrum
from ftr_dask.form.two_states import PARTS, Role
from ftr_dask.kernels.front import Front


@dataclass(frozen=True)
class Data:
    """The values `q`, and the signed `distance` to a front of that `half_width`."""

    q: SlabMatrix
    distance: SlabMatrix
    half_width: float

    def read(self, slab: int) -> tuple[np.ndarray, np.ndarray]:
        """q and φ*."""
        return self.q.read(slab), self.distance.read(slab) / self.half_width


@dataclass(frozen=True)
class _Target:
    """L* or R* as a matrix, by the `sign` of φ on its side."""

    data: Data
    sign: int
    dtype = np.dtype(float)

    @property
    def layout(self) -> Layout:
        return self.data.q.layout

    @property
    def height(self) -> int:
        return self.data.q.height

    def weights(self, slab: int) -> np.ndarray | None:
        return self.data.q.weights(slab)

    def read(self, slab: int) -> np.ndarray:
        q, phi = self.data.read(slab)
        out = np.empty(q.shape)
        for strip in strips(q):
            out[:, strip] = state_target(q[:, strip].T, self.sign * phi[:, strip].T).T
        return out


def fit_states(
    snapshots: Snapshots, recipe: VaryingStates, whole: Data, pilot: Data | None, folder: Folder
) -> tuple[Front, dict[Role, Factors]]:
    """f, and the factors of each part that has modes.

    A `pilot` finds the coefficients and f. Then one sweep finds the modes of the `whole`.
    """
    data, seed, split = pilot or whole, snapshots.settings.seed, recipe.split
    jumps = run("", partial(_levels, data), data.q.layout.slabs).jumps
    descent = Descent(split, jumps, recipe.state_trust)

    def first() -> State:
        targets = zip(PARTS, (data.distance, _Target(data, -1), _Target(data, 1)), split)
        svd = snapshots.work.plan.svd
        spectra = [spectrum(m, n or 1, svd, seed, folder, role.name) for role, m, n in targets]
        return State.first(split, spectra)

    def rows(sweep: int) -> Folder:
        return folder.child(f"sweep-{sweep}")

    def run_sweep(sweep: Sweep, state: State) -> Sums:
        earlier = rows(state.kept) if state.kept else None
        work = partial(_slab, data, sweep, earlier, rows(state.done + 1))
        return run("", work, data.q.layout.slabs)

    state = folder.remember("state", State, first)
    with progress.track("Fitting the states", recipe.sweeps - state.done) as advance:
        for after in descent.states(state, recipe.sweeps, run_sweep):
            folder.save("state", after)
            for stale in {state.kept, after.done} - {after.kept}:
                rows(stale).discard()
            state = after
            advance()
    kept = folder.child("whole") if pilot else rows(state.kept)
    if pilot:
        work = partial(_slab_once, whole, descent.for_other_points(state), kept)
        run("Fitting the states", work, whole.q.layout.slabs)
    both = Factors(state.a, np.diag(recipe.scales), kept, whole.q, whole.q.dtype)
    return recipe.front(state), {
        role: orthonormalised(
            replace(both, coefficients=state.a[:, part], mix=both.mix[part]),
            seed,
            folder.child(role.name),
        )
        for role, part, count in zip(PARTS, split.slices, split)
        if count
    }


def _levels(data: Data, slab: int) -> Levels:
    (q, phi), weights = data.read(slab), data.q.weights(slab)
    return combined(
        Levels.of(q[:, strip], phi[:, strip], None if weights is None else weights[strip])
        for strip in strips(q)
    )


def _slab(data: Data, sweep: Sweep, earlier: Folder | None, out: Folder, slab: int) -> Sums:
    before = load_rows(earlier, slab) if earlier else None
    modes, sums = swept(sweep, *data.read(slab), before, data.q.weights(slab))
    save_rows(out, slab, modes)
    return sums


def _slab_once(data: Data, sweep: Sweep, out: Folder, slab: int) -> None:
    if not out.has(slab):
        _slab(data, sweep, None, out, slab)
