"""Minimise ‖q − f(φ_n)‖ itself, so that the result is never worse than its start, or than POD.

On a large grid, a *pilot* first finds the coefficients and f on a share of the points. Then a few
sweeps over all points suffice, in which each sets out from its neighbour.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ftr_dask.engine.tasks import run
from ftr_dask.fitting.lowrank import descent
from ftr_dask.fitting.lowrank.descent import Course, Refined, Start, Target
from ftr_dask.fitting.lowrank.errors import Approximation, slab_misfit
from ftr_dask.fitting.lowrank.fitted import Fitted, TruncatedSvd
from ftr_dask.fitting.lowrank.modes import Factors, orthonormalised
from ftr_dask.fitting.truncate import Problem
from ftr_dask.form.one_front import OneFront
from ftr_dask.messages import log

CLEAR_WIN = 0.5  # of POD's error; a refined model that does no better also sets out from POD
_MORE_PILOT_SWEEPS, _PILOT_STEPS, _MARCHING_STEPS = 4, 3, 10
_NEAR_PILOT = 1.05  # times the pilot's error before its further sweeps
_WORTH_A_SWEEP = 0.05  # of the last error


def refine(model: Fitted, problem: Problem) -> Fitted:
    """The best of `model`, its refinement, and where that gains little, POD's refinement."""
    best, several = model, len(model.outcomes) > 1
    pod_error = model.lead.pod.measured().errors[-1]
    rounding = np.finfo(problem.snapshots.q.dtype).eps
    pod_is_exact = may_use_pod(problem) and not several and pod_error < 10 * rounding
    if not pod_is_exact:
        best = _descended(model, problem, model.factors)
        if not _surely_better(best, model):
            best = _better(best, model)
    if may_use_pod(problem) and best.lead.errors[-1] > CLEAR_WIN * pod_error:
        linear, factors = replace(model, start="pod"), model.lead.pod.factors()
        if not pod_is_exact:
            best = _better(best, _descended(linear, problem, factors))
        # From round-off, or in a norm that refinement does not minimise.
        if best.errors[-1] > pod_error and not several:
            outcomes = problem.outcomes(
                "pod", factors, [OneFront(_start(problem, "pod", factors).front)]
            )
            best = _better(best, replace(linear, factors=factors, outcomes=outcomes))
    return best


def may_use_pod(problem: Problem) -> bool:
    return not (problem.snapshots.own_level_set or problem.snapshots.work.job.own.front is not None)


def first_descent(
    problem: Problem, origin: str, rank: int, course: Course, on_sample: bool
) -> Refined:
    """From the start called `origin`, on the plan's sample or on all points.

    One that the `course` has cut short carries on when it is called for again.
    """
    share, folder = problem.sample_share, problem.of_rank(rank)
    pods = problem.pods(rank)
    svd, targets = pods[0] if origin == "pod" else problem.truncated(rank), _targets(problem, pods)
    if on_sample:
        phi, *variables = problem.sample
        source = variables[0] if origin == "pod" else phi
        factors = source.projected(svd.vectors, folder.child(f"sampled-{origin}"))
        targets = [Target(q, t.bounds, t.size * share**0.5) for q, t in zip(variables, targets)]
    else:
        factors = svd.factors()
    return descent.descend(
        [target for target in targets if target.jump],
        _start(problem, origin, factors),
        course,
        folder.child(f"sample-{origin}" if on_sample else origin),
    )


def first_course(problem: Problem) -> Course:
    if problem.snapshots.work.plan.pilot_share:
        return Course(problem.sweeps + _MORE_PILOT_SWEEPS, _PILOT_STEPS, label="Refining a sample")
    return Course(problem.sweeps)


def _descended(model: Fitted, problem: Problem, factors: Factors) -> Fitted:
    log.debug("Refining rank %d from the %s start.", model.rank, model.start)
    snapshots, folder = problem.snapshots, problem.of_rank(model.rank)
    has_pilot = bool(snapshots.work.plan.pilot_share)
    result = first_descent(problem, model.start, model.rank, first_course(problem), has_pilot)
    targets = _targets(problem, [outcome.pod for outcome in model.outcomes])
    if has_pilot:
        start = _start(problem, model.start, factors).after(
            result, snapshots.survey.field.shape[-1]
        )
        is_done = partial(_has_caught_up, result, snapshots.settings.tol or np.inf)
        result = descent.descend(
            [target for target in targets if target.jump],
            start,
            Course(problem.sweeps, _MARCHING_STEPS, is_done),
            folder.child(f"whole-{model.start}"),
        )
    found = iter(result.fronts)
    fronts = [next(found) if target.jump else old for target, old in zip(targets, problem.fronts)]
    modes = folder.child(f"modes-{model.start}")
    factors = orthonormalised(result.factors, snapshots.settings.seed, modes)
    outcomes = problem.outcomes(f"refined-{model.start}", factors, [*map(OneFront, fronts)])
    return replace(model, factors=factors, outcomes=outcomes, history=tuple(result.history))


def _has_caught_up(pilot: Refined, tol: float, history: np.ndarray, errors: np.ndarray) -> bool:
    has_slowed = len(history) > 1 and history[-1] > (1 - _WORTH_A_SWEEP) * history[-2]
    is_near = history[-1] <= _NEAR_PILOT * pilot.history[-1 - _MORE_PILOT_SWEEPS :][0]
    return (has_slowed or is_near) and not tol < errors.max() < 2 * tol


def _start(problem: Problem, origin: str, factors: Factors) -> Start:
    if origin == "pod":
        return descent.from_pod(factors, problem.snapshots.survey.bounds)
    keep_front = problem.snapshots.work.job.own.front is not None
    return descent.from_level_set(factors, problem.fronts, keep_front)


def _targets(problem: Problem, pods: list[TruncatedSvd]) -> list[Target]:
    variables = problem.snapshots.variables
    return [Target(q, survey.bounds, pod.size()) for (survey, q), pod in zip(variables, pods)]


def _surely_better(refined: Fitted, start: Fitted) -> bool:
    """Whether a few slabs alone give the `start` a larger error, which spares measuring it all."""
    pod, q = start.lead.pod, start.lead.pod.of.matrix
    if len(start.outcomes) > 1 or pod.of.norm != "frobenius":
        return False
    slabs = range(q.layout.slabs)[min(q.layout.slabs // 2, 4) :: 8]
    model = Approximation(start.lead.form, start.factors.coefficients, start.factors)
    found = run("", lambda k: slab_misfit(q, model, slabs[k]), len(slabs))
    return refined.errors[-1] < np.sqrt(found.squares[:, -1].sum()) / pod.size()


def _better(first: Fitted, second: Fitted) -> Fitted:
    return first if first.score <= second.score else second
