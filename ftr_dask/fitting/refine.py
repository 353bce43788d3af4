"""The default method: choose a recipe by left-out snapshots, and follow it on all of the data.

On many points, a *pilot* first finds the coefficients and f on a sample of them. Then one or two
sweeps over all points suffice.
"""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from ftr_dask.engine.tasks import run_beside
from ftr_dask.fitting.cross_validation.choice import choose, usual_recipes
from ftr_dask.fitting.cross_validation.trial import Sample
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.lowrank.modes import orthonormalised
from ftr_dask.fitting.refinement.descent import Options, State, stop_reason
from ftr_dask.fitting.refinement.passes import Descent
from ftr_dask.fitting.refinement.recipe import Recipe, clipped_identity
from ftr_dask.fitting.truncate import Problem, truncate
from ftr_dask.form.one_front import OneFront
from ftr_dask.messages import log

# The pilot's error is flattered by having fitted its own points. All points have about the first
# multiple of it, and below the second another sweep over them gains a few percent.
_BEYOND_PILOT, _NEAR_PILOT = 1.25, 1.6
_WORTH_A_SWEEP = 0.1  # of the error, for a further sweep over all points
# A point's steps may lower μ this fast, if the pilot's error rises by under that share for it.
_QUICK_FALLS, _QUICK_LOSS = (100.0, 6.0), 0.03
_HELD_BYTES = 56  # for each value of a variable, in a pilot that one task holds
_EXACT = 10  # times round-off


def refine(problem: Problem, rank: int) -> Fitted:
    """The model of that `rank`. One variable's fitted error is never above POD's."""
    snapshots = problem.snapshots
    must_beat_pod = problem.may_use_pod and len(snapshots.variables) == 1
    pod_error = problem.pods(rank)[0].errors()[-1]
    low, high = snapshots.survey.bounds
    round_off = np.finfo(snapshots.q.dtype).eps * max(max(-low, high) / (high - low), 1)
    if must_beat_pod and pod_error < _EXACT * round_off:
        return followed(problem, rank, Recipe(None, from_pod=True))
    recipe = choose(problem.trials, rank, goal_of(problem), problem.may_use_pod)
    model = followed(problem, rank, recipe)
    # The choice saw only a sample, and only the Frobenius norm.
    if must_beat_pod and model.errors[-1] > pod_error:
        return followed(problem, rank, Recipe(None, from_pod=True))
    return model


def expected_error(problem: Problem, rank: int) -> float:
    """About the least fitted error that `refine` can reach, from the trials' sample."""
    if problem.snapshots.settings.norm != "frobenius":
        return refine(problem, rank).errors[-1]
    errors = problem.trials.least_errors(rank, usual_recipes(problem.may_use_pod))
    log.debug("Rank %d is expected to leave an error of %.3e.", rank, errors.max(1).min())
    return float(errors.max(1).min())


def goal_of(problem: Problem) -> float | None:
    settings = problem.snapshots.settings
    return settings.tol if settings.norm == "frobenius" else None


def followed(problem: Problem, rank: int, recipe: Recipe) -> Fitted:
    if recipe.prior is not None:
        return _descended(problem, rank, recipe)
    if not recipe.from_pod:
        return truncate(problem, rank)
    factors = problem.pods(rank)[0].factors()
    form = OneFront(clipped_identity(problem.snapshots.survey.bounds))
    return Fitted(
        factors, problem.outcomes("pod", factors, [form]), recipe, problem.truncated(rank)
    )


def _descended(problem: Problem, rank: int, recipe: Recipe) -> Fitted:
    assert recipe.prior is not None
    snapshots, pods = problem.snapshots, problem.pods(rank)
    folder = problem.of_rank(rank).child("descent", recipe, goal_of(problem))
    objective = problem.trials.objective(recipe.prior)
    sizes, values = np.array([pod.size() for pod in pods]), [q for _, q in snapshots.variables]
    whole = Descent(objective, values, problem.level_set.phi, sizes, folder.child("whole"))
    start = pods[0] if recipe.from_pod else problem.truncated(rank, on_the_pilot=True)
    state = recipe.first_state(objective, start.spectrum, rank)
    options = Options(problem.sweeps, recipe.sweeps, goal_of(problem) or np.inf)
    if problem.pilot:
        *sampled, distance = problem.pilot
        pilot = Descent(objective, sampled, distance, sizes, folder.child("pilot"), is_brief=True)
        found = _piloted(problem, pilot, state, replace(options, goal=options.goal / _BEYOND_PILOT))
        state = State.first(found.a, found.f, found.costs)
        options = _with_fewest_steps(pilot, state, _after_pilot(options, found))
    state = whole.run(state, options, "Refining")
    factors = orthonormalised(whole.factors(state), snapshots.settings.seed, folder.child("modes"))
    forms = [*map(OneFront, objective.fronts(state.final_shapes()))]
    outcomes = problem.outcomes(folder.path.name, factors, forms)
    history, reason = tuple(state.history), stop_reason(state, options)
    return Fitted(factors, outcomes, recipe, problem.truncated(rank), history, reason)


def _piloted(problem: Problem, descent: Descent, first: State, options: Options) -> State:
    """The `descent` on the pilot's points: in one task if that has room, as a sweep is so short."""
    *values, distance = problem.pilot
    plan, label = problem.snapshots.work.plan, "Refining a sample"
    if _HELD_BYTES * len(values) * plan.pilot_points * distance.height > plan.peak_bytes:
        return descent.run(first, options, label)
    objective, sizes = descent.objective, descent.sizes

    def last_state() -> State:
        rounds = Sample.read(values, distance).descent(objective, sizes, first, options)
        return deque(rounds, maxlen=1)[0][0]

    def measured_anyway() -> None:
        rank = first.a.shape[1]
        problem.truncated(rank)
        for pod in problem.pods(rank):
            pod.measured()

    compute = partial(run_beside, label, last_state, measured_anyway)
    return descent.folder.remember("last", State, compute)


def _with_fewest_steps(pilot: Descent, first: State, options: Options) -> Options:
    """Few steps save much of a sweep, but where a front moves far they leave some misplaced."""
    choices = [replace(options, fall_a_step=fall) for fall in (*_QUICK_FALLS, options.fall_a_step)]
    errors = pilot.first_errors(first, choices)
    log.debug("On the sample, ever more steps leave errors of %s.", np.round(errors, 9))
    allowed = (1 + _QUICK_LOSS) * errors[-1]
    return next((choice for choice, error in zip(choices, errors) if error <= allowed), options)


def _after_pilot(options: Options, pilot: State) -> Options:
    return replace(
        options,
        planned_sweeps=None,
        enough=_NEAR_PILOT * pilot.history[-1],
        expects_one_sweep=_BEYOND_PILOT * pilot.errors[-1].max() <= options.goal,
        last_strength=options.strength(pilot.kept),
        falling_sweeps=1,
        least_gain=_WORTH_A_SWEEP,
        patience=1,
        most_failures=1,  # a shorter step was never seen to repay its pass
    )
