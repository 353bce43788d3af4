"""The truncated SVD: of the level set for FTR, and of the snapshots themselves for POD."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ftr_dask.engine.scratch import Folder
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.fitting.lowrank.errors import ModelErrors, model_errors
from ftr_dask.fitting.lowrank.fitted import Decomposition, Fitted, Outcome
from ftr_dask.fitting.lowrank.modes import Factors
from ftr_dask.fitting.lowrank.rank import least_rank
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

    @cached_property
    def folder(self) -> Folder:
        shapes = [part for front in self.fronts for part in (front.support, front.values)]
        return _folder(self.snapshots, self.name, self.level_set.key, *shapes)

    def outcomes(self, name: str, factors: Factors, fronts: Sequence[Front]) -> tuple[Outcome, ...]:
        """How a model does on each variable, beside POD. Among those of its rank, it is `name`."""
        snapshots, folder, found = self.snapshots, self.folder.child(f"rank-{factors.height}"), []
        for k, ((_, q), front) in enumerate(zip(snapshots.variables, fronts)):
            pod = _svd(snapshots, q, f"variable {k + 1}" if k else "q", self.folder).truncation(
                factors.height
            )
            compute = partial(
                model_errors, q, factors, front, snapshots.settings.norm, pod.measured().size
            )
            errors = folder.remember(f"errors-{name}-{k}", ModelErrors, compute)
            found.append(Outcome(front, errors.errors, errors.in_time, pod))
        return tuple(found)


def truncate(problem: Problem, rank: int) -> Fitted:
    """f(φ_n) with φ_n the truncated SVD of φ, measured beside POD of the same rank."""
    snapshots = problem.snapshots
    level_set = _svd(snapshots, problem.level_set.phi, "phi", problem.folder).truncation(rank)
    start, factors = "level_set" if snapshots.own_level_set else "distance", level_set.factors()
    return Fitted(factors, problem.outcomes(start, factors, problem.fronts), start, level_set)


def truncate_linear(snapshots: Snapshots, rank: int) -> Fitted:
    """POD."""
    folder = _folder(snapshots, "pod")
    pod = _svd(snapshots, snapshots.q, "q", folder).truncation(rank)
    outcome = Outcome(None, pod.measured().errors, np.zeros((0, rank)), pod)
    return Fitted(pod.factors(), (outcome,), "pod", None)


def choose_rank(snapshots: Snapshots, of_rank: Callable[[int], Fitted]) -> Fitted:
    """The model of the rank that was asked for, or of the least that meets the tolerance."""
    plan = snapshots.work.plan
    return least_rank(of_rank, snapshots.settings.tol, plan.rank, nested=not plan.sweeps)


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
