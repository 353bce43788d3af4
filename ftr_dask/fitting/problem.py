"""`TrainingData` of all the points, in scratch. Whatever is computed from it is a checkpoint.

On many points, the solver first finds the coefficients and f on a subsample. Then one or two
iterations over all points suffice.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ftr_dask.engine.matrix import Matrix, plus, product
from ftr_dask.engine.scratch import Folder, digest
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.cross_validation.folds import MAX_ROWS, Folds, by_times
from ftr_dask.fitting.cross_validation.scores import CrossValidation
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.fitting.lowrank.decomposition import Decomposition, TruncatedSvd
from ftr_dask.fitting.lowrank.errors import Approximation, Errors, measure_errors
from ftr_dask.fitting.lowrank.modes import Factors, orthonormalised
from ftr_dask.fitting.lowrank.subsample import Draw, Subsample, in_memory, subsample
from ftr_dask.fitting.lowrank.svd import Spectrum
from ftr_dask.fitting.solver.iteration import Objective, SolverOptions, State, stop_reason
from ftr_dask.fitting.solver.passes import solve_in_memory, solve_out_of_core
from ftr_dask.fitting.solver.prior import InitialFronts
from ftr_dask.fitting.training import Iterate, Sample
from ftr_dask.form.linear import Linear
from ftr_dask.kernels.front import Front
from ftr_dask.rom.assembly import LowRank, Part, assembled
from ftr_dask.scoring.splitters import spread

R = TypeVar("R")
# A subsample's error is flattered by having fitted its own points. Within this multiple of it,
# another iteration over all points gains only a few per cent, and one that gains less is the last.
_NEAR_THE_SUBSAMPLE, _MIN_GAIN = 1.6, 0.1
_BYTES_PER_VALUE = 56  # of each variable, in a subsample that one task holds


@dataclass(frozen=True)
class Problem:
    """What every rank starts from. `folds_of` splits the snapshots. Its scratch is under `name`.

    A `shared` level set takes the place of the one that was found.
    """

    snapshots: Snapshots
    level_set: LevelSet
    fronts: list[Front]
    folds_of: Callable[[Snapshots], Folds] = by_times
    name: str = "fit"
    shared: LowRank | None = None

    @property
    def initial(self) -> InitialFronts:
        bounds = [statistics.bounds for statistics, _ in self.snapshots.variables]
        return InitialFronts(
            bounds, self.fronts, self.snapshots.work.job.supplied.front is not None
        )

    @property
    def max_iterations(self) -> int:
        return self.snapshots.work.plan.iterations

    @property
    def tol(self) -> float | None:
        """The user's, if it is in the norm that the solver minimises."""
        settings = self.snapshots.settings
        return settings.tol if settings.norm == "frobenius" else None

    @property
    def may_use_pod(self) -> bool:
        """A level set or an f that the user supplied rules it out as a start."""
        return not (self.snapshots.supplied_level_set or self.initial.is_fixed)

    @cached_property
    def matrices(self) -> Sequence[Matrix]:
        phi = product(*self.shared) if self.shared else self.level_set.phi
        return [*[q for _, q in self.snapshots.variables], phi]

    @property
    def coarse(self) -> Sequence[Matrix]:
        return self._subsample or self.matrices

    @cached_property
    def folder(self) -> Folder:
        work, settings = self.snapshots.work, self.snapshots.settings
        inputs: list[object] = [self.snapshots.key, self.level_set.key]
        inputs += [part for front in self.fronts for part in (front.support, front.values)]
        inputs += [self.shared.coefficients] if self.shared else []
        inputs += [work.plan.svd, work.plan.iterations, settings.norm, settings.seed]
        return work.scratch.child(self.name, *inputs)

    @cached_property
    def cross_validation(self) -> CrossValidation:
        snapshots, folds = self.snapshots, self.folds_of(self.snapshots)
        count = snapshots.work.plan.validation_points(len(folds.rows))
        draw = Draw(count, snapshots.statistics.points, folds.rows, snapshots.settings.seed + 1)
        weights = [fold.weights for fold in folds.folds]
        folder = self.folder.child("cross-validation", count, folds.rows, *weights)
        matrices = subsample(self.coarse, draw, folder)
        return CrossValidation(folds, matrices, self.initial, self.max_iterations, folder)

    def ask(self, question: Callable[[Sample], R]) -> R:
        return self.cross_validation.ask(question)

    def svd(self, matrix: int, rank: int) -> TruncatedSvd:
        """Of that one of the `matrices`: a variable's POD, or for −1 the level set's."""
        variables = self.snapshots.variables
        name = "phi" if matrix == -1 else f"variable {matrix + 1}" if matrix else "q"
        reference = 0.0 if matrix == -1 else variables[matrix].statistics.reference
        return self._decomposition(self.matrices[matrix], name, reference).truncation(rank)

    def pods(self, rank: int) -> list[TruncatedSvd]:
        return [self.svd(k, rank) for k in range(len(self.snapshots.variables))]

    def truncated_svd(self, matrix: int, rank: int, offset: float = 0.0) -> LowRank:
        if not offset:
            return self.svd(matrix, rank).factors().low_rank
        shifted, name = plus(self.matrices[matrix], -offset), f"shifted {digest(matrix, offset)}"
        return self._decomposition(shifted, name).truncation(rank).factors().low_rank

    def spectrum(self, matrix: Matrix, rank: int, name: str = "") -> Spectrum:
        if not name and not self._subsample:
            place = list(self.matrices).index(matrix)
            return self.svd(-1 if matrix is self.matrices[-1] else place, rank).spectrum
        name = name or f"sample {list(self.coarse).index(matrix) + 1}"
        return self._decomposition(matrix, name).truncation(rank).spectrum

    def minimise(
        self, objective: Objective, first: State, options: SolverOptions, key: object
    ) -> Iterator[Iterate]:
        rank, q = first.a.shape[1], self.matrices[0]
        folder = self.folder.child(f"rank-{rank}").child("solver", key, self.tol)
        norms = np.array([pod.size() for pod in self.pods(rank)])
        options = replace(options, tol=self.tol or np.inf)
        if self._subsample:
            first, options = self._on_the_subsample(objective, norms, first, options, folder)
        state, rows = solve_out_of_core(
            objective, self.matrices, norms, first, options, folder.child("all"), "Refining"
        )
        fields, seed = {}, self.snapshots.settings.seed
        for name, (columns, scale) in objective.blocks(rank).items():
            raw = Factors(state.a[:, columns], scale * np.eye(rank)[columns], rows, q, q.dtype)
            fields[name] = orthonormalised(raw, seed, folder.child(name)).low_rank
        parts = [Part(form, fields) for form in objective.forms(state)]
        yield Iterate(parts, state.done, tuple(state.history), stop_reason(state, options))

    def with_level_set(self, phi: LowRank) -> "Problem":
        alone = replace(self.snapshots, variables=self.snapshots.variables[:1])
        return replace(self, snapshots=alone, name=f"shared-{phi.modes.height}", shared=phi)

    def only(self, rows: np.ndarray) -> "Problem":
        """Some of the snapshots, for an estimator that has been chosen, and so with no folds."""
        level_set = replace(self.level_set, phi=self.level_set.phi.only(rows))
        folds = Folds(spread(np.arange(len(rows)), MAX_ROWS), [])
        name = f"{self.name}-{digest(rows)}"
        return Problem(self.snapshots.only(rows), level_set, self.fronts, folds.of, name)

    def errors(self, parts: Sequence[Part], rank: int) -> list[Errors]:
        """Of each variable's part, and of each of its truncations, at all points."""
        found = []
        for k, ((statistics, q), part) in enumerate(zip(self.snapshots.variables, parts)):
            if part.form == Linear() or not part.fields:  # it is plain POD, or a constant
                found.append(self.svd(k, rank).measured())
                continue
            model, norm = assembled([part]), self.snapshots.settings.norm
            approximation = Approximation(model.lead.form, model.coefficients, model.modes)
            compute = partial(
                measure_errors, q, statistics.reference, approximation, norm, "Errors"
            )
            shapes = [front.values for front in part.form.fronts.values()]
            key = digest(k, model.coefficients, *shapes)
            found.append(self.folder.remember(f"errors-{key}", Errors, compute))
        return found

    @cached_property
    def _subsample(self) -> list[Subsample]:
        """Of the `matrices`, unless all points are few enough."""
        snapshots = self.snapshots
        count, points = snapshots.work.plan.subsample_points, snapshots.statistics.points
        if not 0 < count < points:
            return []
        draw = Draw(count, points, np.arange(snapshots.q.height), snapshots.settings.seed)
        return subsample(self.matrices, draw, self.folder.child("subsample", count))

    def _on_the_subsample(
        self,
        objective: Objective,
        norms: np.ndarray,
        first: State,
        options: SolverOptions,
        folder: Folder,
    ) -> tuple[State, SolverOptions]:
        """The state and the options with which to go on at all points."""
        matrices, plan, label = self._subsample, self.snapshots.work.plan, "Refining a sample"
        stricter = replace(options, tol=options.tol / _NEAR_THE_SUBSAMPLE**0.5)

        def in_one_task(_: int) -> State:
            states = solve_in_memory(objective, in_memory(matrices), norms, first, stricter)
            return deque(states, maxlen=1)[0][0]

        values = (len(matrices) - 1) * plan.subsample_points * matrices[0].height
        if _BYTES_PER_VALUE * values <= plan.peak_bytes:  # as its iterations are so short
            last = folder.remember("subsample", State, partial(run, label, in_one_task, 1))
        else:
            place = folder.child("on-the-subsample")
            last, _ = solve_out_of_core(objective, matrices, norms, first, stricter, place, label)
        return State.initial(last.a, last.f, last.costs), replace(
            options,
            planned_iterations=None,
            good_enough=_NEAR_THE_SUBSAMPLE * last.history[-1],
            linear_iterations=0,
            final_mu=min(options.mu(last.accepted), 1),
            falling_iterations=1,
            min_gain=_MIN_GAIN,
            patience=1,
            max_rejections=1,
        )

    def _decomposition(self, matrix: Matrix, name: str, reference: float = 0.0) -> Decomposition:
        svd, settings = self.snapshots.work.plan.svd, self.snapshots.settings
        return Decomposition(
            matrix, name, svd, settings.norm, settings.seed, self.folder, reference
        )
