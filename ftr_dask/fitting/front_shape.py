"""The front shape f."""

from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.jobs.job import own_front
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.kernels import front_fit
from ftr_dask.kernels.front import Front


def fit_front(snapshots: Snapshots, level_set: LevelSet) -> Front:
    """The f that minimises Σ (q − f(φ))² over all samples, unless the user gave one."""
    if (own := snapshots.work.job.front) is not None:
        return own_front(own, level_set.reach)
    return front_fit.fit_front(
        level_set.sums, level_set.unit, level_set.threshold, snapshots.bounds
    )
