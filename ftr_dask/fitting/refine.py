"""Minimise ‖q − f(φ_n)‖ itself, so that the result is never worse than its start, or than POD."""

from dataclasses import replace

import numpy as np

from ftr_dask.fitting.lowrank import descent
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.lowrank.modes import Factors, orthonormalised
from ftr_dask.fitting.truncate import Problem
from ftr_dask.kernels.front import Front
from ftr_dask.messages import log

_CLEAR_WIN = 0.5  # of POD's error; a refined model that does no better also sets out from POD


def refine(model: Fitted, problem: Problem) -> Fitted:
    """The best of `model`, its refinement, and where that gains little, POD's refinement."""
    snapshots, best = problem.snapshots, model
    own_front = snapshots.work.job.front is not None
    pod_error = model.pod.measured().errors[-1]
    may_use_pod = not (snapshots.own_level_set or own_front)
    pod_is_exact = may_use_pod and pod_error < 10 * np.finfo(snapshots.q.dtype).eps
    if not pod_is_exact:
        start = descent.from_level_set(model.factors, problem.front, own_front)
        best = _better(_descended(model, problem, start), best)
    if may_use_pod and best.errors[-1] > _CLEAR_WIN * pod_error:
        start = descent.from_pod(model.pod.factors(), snapshots.bounds)
        linear = replace(model, start="pod")
        if not pod_is_exact:
            best = _better(best, _descended(linear, problem, start))
        if best.errors[-1] > pod_error:  # round-off, or a norm that refinement does not minimise
            best = _better(best, _changed(linear, problem, "pod", start.factors, start.front))
    return best


def _descended(model: Fitted, problem: Problem, start: descent.Start) -> Fitted:
    log.info("Refining rank %d from the %s start.", model.rank, model.start)
    snapshots, folder = problem.snapshots, problem.folder.child(f"rank-{model.rank}")
    size, steps = np.sqrt(model.pod.measured().sizes.sum()), folder.child(model.start)
    result = descent.descend(snapshots.q, snapshots.bounds, size, start, problem.sweeps, steps)
    modes = folder.child(f"modes-{model.start}")
    factors = orthonormalised(result.factors, snapshots.settings.seed, modes)
    refined = _changed(model, problem, f"refined-{model.start}", factors, result.front)
    return replace(refined, history=tuple(result.history))


def _changed(model: Fitted, problem: Problem, name: str, factors: Factors, front: Front) -> Fitted:
    found = problem.measured(name, factors, front, model.pod)
    return replace(model, factors=factors, front=front, errors=found.errors, in_time=found.in_time)


def _better(first: Fitted, second: Fitted) -> Fitted:
    return first if first.errors[-1] <= second.errors[-1] else second
