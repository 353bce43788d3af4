"""The truncated SVD: of the level set for FTR, and of the snapshots themselves for POD."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from ftr_dask import progress
from ftr_dask.engine.scratch import Folder
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.fitting.lowrank.errors import Approximation, Errors, measure_errors
from ftr_dask.fitting.lowrank.fitted import Decomposition, Fitted, Outcome, TruncatedSvd
from ftr_dask.fitting.lowrank.modes import Factors
from ftr_dask.fitting.lowrank.rank import Forecast, least_rank
from ftr_dask.fitting.lowrank.thinning import Draw, Thinned, thinned
from ftr_dask.form.linear import Linear
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.protocol import Form
from ftr_dask.kernels.front import Front


@dataclass(frozen=True)
class Problem:
    """What every rank starts from. Its work is kept in scratch under `name`."""

    snapshots: Snapshots
    level_set: LevelSet
    fronts: list[Front]
    name: str = "fit"

    @property
    def sweeps(self) -> int:
        return self.snapshots.work.plan.sweeps

    @property
    def forms(self) -> list[OneFront]:
        return [OneFront(front) for front in self.fronts]

    @cached_property
    def folder(self) -> Folder:
        shapes = [part for front in self.fronts for part in (front.support, front.values)]
        return _folder(self.snapshots, self.name, self.level_set.key, *shapes)

    @property
    def sample_share(self) -> float:
        """Of the unmasked points: as many as the plan's share of all."""
        survey, share = self.snapshots.survey, self.snapshots.work.plan.sample_share
        return min(share * math.prod(survey.field.shape) / survey.points, 1.0)

    @cached_property
    def sample(self) -> list[Thinned]:
        """That share of the points: of φ, and then of each variable."""
        snapshots, plan = self.snapshots, self.snapshots.work.plan
        first = self.truncated(min(plan.likely_rank, snapshots.q.height)).factors()
        phi = self.level_set.phi if snapshots.settings.tol else None
        row, seed = snapshots.survey.field.shape[-1], snapshots.settings.seed
        draw = Draw(self.sample_share, seed, first, self.forms[0], phi, row)
        folder = self.folder.child("sample", draw.share, first.height, phi is None)
        return thinned([q for _, q in snapshots.variables], draw, folder)

    def of_rank(self, rank: int) -> Folder:
        return self.folder.child(f"rank-{rank}")

    def truncated(self, rank: int) -> TruncatedSvd:
        """The SVD of φ."""
        return _svd(self.snapshots, self.level_set.phi, "phi", self.folder).truncation(rank)

    def pods(self, rank: int) -> list[TruncatedSvd]:
        """The SVD of each variable."""
        return [
            _svd(self.snapshots, q, f"variable {k + 1}" if k else "q", self.folder).truncation(rank)
            for k, (_, q) in enumerate(self.snapshots.variables)
        ]

    def outcomes(self, name: str, factors: Factors, forms: Sequence[Form]) -> tuple[Outcome, ...]:
        """How a model does on each variable, beside POD. Among those of its rank, it is `name`."""

        def measured(key: str, form: Form, pod: TruncatedSvd) -> Errors:
            model = Approximation(form, factors.coefficients, factors)
            compute = partial(measure_errors, pod.of.matrix, model, pod.of.norm, "Errors")
            return self.of_rank(factors.height).remember(key, Errors, compute)

        return tuple(
            Outcome(form, partial(measured, f"errors-{name}-{k}", form, pod), pod)
            for k, (form, pod) in enumerate(zip(forms, self.pods(factors.height)))
        )


def truncate(problem: Problem, rank: int) -> Fitted:
    """f(φ_n) with φ_n the truncated SVD of φ, beside POD of the same rank."""
    level_set, given = problem.truncated(rank), problem.snapshots.own_level_set
    start, factors = "level_set" if given else "distance", level_set.factors()
    return Fitted(factors, problem.outcomes(start, factors, problem.forms), start, level_set)


def truncate_linear(snapshots: Snapshots, rank: int) -> Fitted:
    """POD."""
    folder = _folder(snapshots, "pod")
    pod = _svd(snapshots, snapshots.q, "q", folder).truncation(rank)
    outcome = Outcome(Linear(), pod.measured, pod)
    return Fitted(pod.factors(), (outcome,), "pod", None)


@progress.stage("Fitting the modes")
def choose_rank(
    snapshots: Snapshots, of_rank: Callable[[int], Fitted], forecast: Forecast | None = None
) -> Fitted:
    """The model of the rank that was asked for, or of the least that meets the tolerance."""
    model = least_rank(of_rank, snapshots.settings.tol, snapshots.work.plan.rank, forecast)
    progress.note(f"error {model.errors[-1]:.2e} at rank {model.rank}")
    return model


def _svd(snapshots: Snapshots, matrix: Points, name: str, folder: Folder) -> Decomposition:
    settings = snapshots.settings
    return Decomposition(
        matrix, name, snapshots.work.plan.svd, settings.norm, settings.seed, folder
    )


def _folder(snapshots: Snapshots, name: str, *inputs: object) -> Folder:
    work, settings = snapshots.work, snapshots.settings
    return work.scratch.child(
        name, *inputs, snapshots.key, work.plan.svd, work.plan.sweeps, settings.norm, settings.seed
    )
