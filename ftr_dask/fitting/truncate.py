"""The truncated SVD: of the level set for FTR, and of the snapshots themselves for POD."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ftr_dask.engine.scratch import Folder
from ftr_dask.field.points import Points
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.fitting.lowrank.errors import ModelErrors, model_errors
from ftr_dask.fitting.lowrank.fitted import Decomposition, Fitted, Linear, least_rank
from ftr_dask.fitting.lowrank.modes import Factors
from ftr_dask.kernels.front import Front


@dataclass(frozen=True)
class Problem:
    """What every rank starts from. Its work is kept in scratch under `name`."""

    snapshots: Snapshots
    level_set: LevelSet
    front: Front
    name: str = "fit"

    @property
    def sweeps(self) -> int:
        return self.snapshots.work.plan.sweeps

    @cached_property
    def folder(self) -> Folder:
        shape = (self.front.support, self.front.values)
        return _folder(self.snapshots, self.name, self.level_set.key, *shape)

    def measured(self, name: str, factors: Factors, front: Front, pod: Linear) -> ModelErrors:
        """The errors of a model, which is called `name` among those of its rank."""
        q, norm = self.snapshots.q, self.snapshots.settings.norm
        compute = partial(model_errors, q, factors, front, norm, pod.measured().size)
        return self.folder.child(f"rank-{pod.rank}").remember(
            f"errors-{name}", ModelErrors, compute
        )


def truncate(problem: Problem, rank: int) -> Fitted:
    """f(φ_n) with φ_n the truncated SVD of φ, measured beside POD of the same rank."""
    snapshots = problem.snapshots
    pod = _svd(snapshots, snapshots.q, "q", problem.folder).truncation(rank)
    level_set = _svd(snapshots, problem.level_set.phi, "phi", problem.folder).truncation(rank)
    start, factors = "level_set" if snapshots.own_level_set else "distance", level_set.factors()
    found = problem.measured(start, factors, problem.front, pod)
    return Fitted(factors, problem.front, found.errors, found.in_time, start, pod, level_set)


def truncate_linear(snapshots: Snapshots, rank: int) -> Fitted:
    """POD."""
    folder = _folder(snapshots, "pod", snapshots.survey.content, snapshots.q.layout)
    pod = _svd(snapshots, snapshots.q, "q", folder).truncation(rank)
    errors = pod.measured().errors
    return Fitted(pod.factors(), None, errors, np.zeros((0, rank)), "pod", pod, None)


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
        name, *inputs, work.plan.svd, work.plan.sweeps, settings.norm, settings.seed
    )
