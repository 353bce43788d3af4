"""The front shape f."""

import numpy as np

from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.jobs.own_front import own_front
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import fit_front


def fit_fronts(snapshots: Snapshots, level_set: LevelSet) -> list[Front]:
    """For each variable, the f that minimises Σ (q − f(φ))². The lead's may be the user's own."""
    own, fronts = snapshots.work.job.own.front, list[Front]()
    for (survey, _), (sums, centre) in zip(snapshots.variables, level_set.samples):
        if own is not None and not fronts:
            fronts.append(own_front(own, level_set.reach))
        elif survey.bounds[0] == survey.bounds[1]:
            fronts.append(Front(np.array([-1, 1]) * level_set.unit, np.array(survey.bounds)))
        else:
            fronts.append(fit_front(sums, level_set.unit, centre, survey.bounds))
    return fronts
