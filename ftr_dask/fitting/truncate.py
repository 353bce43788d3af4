"""The truncated SVD: of the level set for FTR, and of the snapshots themselves for POD."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.cross_validation.folds import Design, by_times
from ftr_dask.fitting.cross_validation.trials import Trials
from ftr_dask.fitting.fitted import Fitted, Outcome
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.fitting.lowrank.decomposition import Decomposition, TruncatedSvd
from ftr_dask.fitting.lowrank.errors import Approximation, Errors, measure_errors
from ftr_dask.fitting.lowrank.modes import Interleaved, Modes, Row
from ftr_dask.fitting.lowrank.thinning import Draw, Thinned, thinned
from ftr_dask.fitting.refinement.objective import Known
from ftr_dask.fitting.refinement.recipe import Recipe
from ftr_dask.form.linear import Linear
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.protocol import Form
from ftr_dask.form.two_states import NO_FRONT, Role, TwoStates
from ftr_dask.kernels.front import Front


@dataclass(frozen=True)
class Problem:
    """What every rank starts from, with the `design` of its trials. Its scratch is under `name`."""

    snapshots: Snapshots
    level_set: LevelSet
    fronts: list[Front]
    design: Callable[[Snapshots], Design] = by_times
    name: str = "fit"

    @property
    def sweeps(self) -> int:
        return self.snapshots.work.plan.sweeps

    @cached_property
    def folder(self) -> Folder:
        shapes = [part for front in self.fronts for part in (front.support, front.values)]
        return _folder(self.snapshots, self.name, self.level_set.key, *shapes)

    @property
    def may_use_pod(self) -> bool:
        """The user's own level set or f rules it out as a start."""
        return not (self.snapshots.own_level_set or self.snapshots.work.job.own.front is not None)

    @cached_property
    def pilot(self) -> list[Thinned]:
        """The pilot's points of each variable, and last of φ; or nothing if there is no pilot."""
        snapshots = self.snapshots
        count, points = snapshots.work.plan.pilot_points, snapshots.survey.points
        if not 0 < count < points:
            return []
        draw = Draw(count, points, np.arange(snapshots.q.height), snapshots.settings.seed)
        return thinned(self._matrices, draw, self.folder.child("pilot", count))

    @cached_property
    def trials(self) -> Trials:
        keeps_front = self.snapshots.work.job.own.front is not None
        known = Known(
            [survey.bounds for survey, _ in self.snapshots.variables], self.fronts, keeps_front
        )
        design = self.design(self.snapshots)
        *values, distance = _sampled(
            self.snapshots, self.pilot or self._matrices, design, self.folder
        )
        return Trials(design, values, distance, known, self.sweeps, distance.folder)

    @property
    def _matrices(self) -> list[Points]:
        return [*[q for _, q in self.snapshots.variables], self.level_set.phi]

    def of_rank(self, rank: int) -> Folder:
        return self.folder.child(f"rank-{rank}")

    def truncated(self, rank: int, on_the_pilot: bool = False) -> TruncatedSvd:
        """The SVD of φ: at all points, or at the pilot's if there is one."""
        if on_the_pilot and self.pilot:
            return _svd(self.snapshots, self.pilot[-1], "a sample", self.folder).truncation(rank)
        return _svd(self.snapshots, self.level_set.phi, "phi", self.folder).truncation(rank)

    def pods(self, rank: int) -> list[TruncatedSvd]:
        """The SVD of each variable."""
        return _pods(self.snapshots, self.folder, rank)

    def outcomes(self, name: str, factors: Modes, forms: Sequence[Form]) -> tuple[Outcome, ...]:
        """How a model does on each variable, beside POD. Among those of its rank, it is `name`."""

        def measured(key: str, form: Form, pod: TruncatedSvd) -> Errors:
            model = Approximation(form, factors.coefficients, factors)
            compute = partial(
                measure_errors, pod.of.matrix, pod.of.reference, model, pod.of.norm, "Errors"
            )
            return self.of_rank(factors.height).remember(key, Errors, compute)

        return tuple(
            Outcome(form, partial(measured, f"errors-{name}-{k}", form, pod), pod)
            for k, (form, pod) in enumerate(zip(forms, self.pods(factors.height)))
        )


def truncate(problem: Problem, rank: int) -> Fitted:
    """f(φ_n) with φ_n the truncated SVD of φ, beside POD of the same rank."""
    level_set = problem.truncated(rank)
    factors = level_set.factors()
    outcomes = problem.outcomes("truncated", factors, [*map(OneFront, problem.fronts)])
    return Fitted(factors, outcomes, Recipe(None), level_set)


def truncate_linear(snapshots: Snapshots, rank: int) -> Fitted:
    """POD. Of a vector's components, it has the modes of the first; see `side_by_side`."""
    pods = _pods(snapshots, _folder(snapshots, "pod"), rank)
    outcomes = tuple(Outcome(Linear(), pod.measured, pod) for pod in pods)
    return Fitted(pods[0].factors(), outcomes, None, None)


def side_by_side(pod: Fitted) -> Fitted:
    """With the modes of every component."""
    each = [outcome.pod.factors() for outcome in pod.outcomes]
    rows = [Row(factors, k) for k in range(pod.rank) for factors in each]
    roles = np.tile(np.eye(len(each), dtype=int) * Role.LEFT, pod.rank)
    outcomes = [replace(o, form=TwoStates(NO_FRONT, own)) for o, own in zip(pod.outcomes, roles)]
    counts = [len(each) * (k + 1) for k in range(pod.rank)]
    return replace(pod, factors=Interleaved(rows), outcomes=tuple(outcomes), modes_by_rank=counts)


def linear_trials(snapshots: Snapshots) -> Trials:
    """For POD, whose level set is the field itself."""
    design, known = (
        by_times(snapshots),
        Known([data.bounds for data, _ in snapshots.variables], [], False),
    )
    values = [q for _, q in snapshots.variables]
    sampled = _sampled(snapshots, values, design, _folder(snapshots, "pod"))
    return Trials(design, sampled, sampled[0], known, 0, sampled[0].folder)


def _pods(snapshots: Snapshots, folder: Folder, rank: int) -> list[TruncatedSvd]:
    return [
        _svd(snapshots, q, f"variable {k + 1}" if k else "q", folder, data.reference).truncation(
            rank
        )
        for k, (data, q) in enumerate(snapshots.variables)
    ]


def _sampled(
    snapshots: Snapshots, matrices: Sequence[SlabMatrix], design: Design, folder: Folder
) -> list[Thinned]:
    count = snapshots.work.plan.trial_points(len(design.rows))
    draw = Draw(count, snapshots.survey.points, design.rows, snapshots.settings.seed + 1)
    # The results that are kept beside the sample rest on the folds too.
    stencils = [fold.stencils for fold in design.folds]
    return thinned(matrices, draw, folder.child("trials", count, design.rows, *stencils))


def _svd(
    snapshots: Snapshots, matrix: SlabMatrix, name: str, folder: Folder, reference: float = 0.0
) -> Decomposition:
    settings = snapshots.settings
    return Decomposition(
        matrix, name, snapshots.work.plan.svd, settings.norm, settings.seed, folder, reference
    )


def _folder(snapshots: Snapshots, name: str, *inputs: object) -> Folder:
    work, settings = snapshots.work, snapshots.settings
    return work.scratch.child(
        name, *inputs, snapshots.key, work.plan.svd, work.plan.sweeps, settings.norm, settings.seed
    )
