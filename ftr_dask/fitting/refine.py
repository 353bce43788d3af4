"""Minimise ‖q − f(φ_n)‖ itself, so that the result is never worse than its start, or than POD."""

from dataclasses import replace

import numpy as np

from ftr_dask.fitting.lowrank import descent
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.lowrank.modes import orthonormalised
from ftr_dask.fitting.truncate import Problem
from ftr_dask.messages import log

_CLEAR_WIN = 0.5  # of POD's error; a refined model that does no better also sets out from POD


def refine(model: Fitted, problem: Problem) -> Fitted:
    """The best of `model`, its refinement, and where that gains little, POD's refinement."""
    snapshots, best = problem.snapshots, model
    own_front, several = snapshots.work.job.own.front is not None, len(model.outcomes) > 1
    pod_error = model.lead.pod.measured().errors[-1]
    may_use_pod = not (snapshots.own_level_set or own_front)
    pod_is_exact = may_use_pod and not several and pod_error < 10 * np.finfo(snapshots.q.dtype).eps
    if not pod_is_exact:
        start = descent.from_level_set(model.factors, problem.fronts, own_front)
        best = _better(_descended(model, problem, start), best)
    if may_use_pod and best.lead.errors[-1] > _CLEAR_WIN * pod_error:
        start = descent.from_pod(model.lead.pod.factors(), snapshots.survey.bounds)
        linear = replace(model, start="pod")
        if not pod_is_exact:
            best = _better(best, _descended(linear, problem, start))
        # From round-off, or in a norm that refinement does not minimise.
        if best.errors[-1] > pod_error and not several:
            outcomes = problem.outcomes("pod", start.factors, [start.front])
            best = _better(best, replace(linear, factors=start.factors, outcomes=outcomes))
    return best


def _descended(model: Fitted, problem: Problem, start: descent.Start) -> Fitted:
    log.info("Refining rank %d from the %s start.", model.rank, model.start)
    snapshots, folder = problem.snapshots, problem.folder.child(f"rank-{model.rank}")
    targets = [
        descent.Target(q, survey.bounds, np.sqrt(outcome.pod.measured().sizes.sum()))
        for (survey, q), outcome in zip(snapshots.variables, model.outcomes)
    ]
    varying = [target for target in targets if target.jump]
    result = descent.descend(varying, start, problem.sweeps, folder.child(model.start))
    found = iter(result.fronts)
    fronts = [next(found) if target.jump else old for target, old in zip(targets, problem.fronts)]
    modes = folder.child(f"modes-{model.start}")
    factors = orthonormalised(result.factors, snapshots.settings.seed, modes)
    outcomes = problem.outcomes(f"refined-{model.start}", factors, fronts)
    return replace(model, factors=factors, outcomes=outcomes, history=tuple(result.history))


def _better(first: Fitted, second: Fitted) -> Fitted:
    return first if first.score <= second.score else second
