"""Choose a form for each variable on its own: POD, one front, states that vary, or transport."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ftr_dask.fitting.cross_validation.estimate import estimate
from ftr_dask.fitting.estimators import (
    STATE_WEIGHTS,
    Constant,
    Estimator,
    Pod,
    Refinement,
    SharedFront,
    ShiftedPod,
    Truncation,
    VaryingStates,
    final,
)
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.level_set import find_level_set, fit_fronts
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.selection.candidates import Candidate, FormKind
from ftr_dask.fitting.selection.one_front import best_front, closest_fits, is_pod_exact
from ftr_dask.fitting.selection.varying_states import (
    FIRST_ITERATIONS,
    MIN_RANK,
    best_states,
    states_worth_trying,
)
from ftr_dask.fitting.solver.prior import PLATEAU
from ftr_dask.fitting.steep_front import SteepFront, has_room_for_steep_fronts, steep_front
from ftr_dask.fitting.training import Sample
from ftr_dask.fitting.transport.held_out import TransportValidation
from ftr_dask.fitting.transport.registration import Registration
from ftr_dask.fitting.transport.rendering import rendered
from ftr_dask.fitting.transport.series import bytes_for_transport, has_room_for_transport
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import tanh_like
from ftr_dask.messages import InputError, log, size_text
from ftr_dask.scoring.select import excess, loss, select

_LEAD_ITERATIONS = 9  # in cross-validating a shared front, whose own residual hides any more
_SMOOTH = 1e-3  # of a variable's standard deviation: the most that POD leaves of a smooth field
_CONSTANT = 2e-3  # of the jump; states within this are constant
# With a front that is so many times below POD, or with plateaus at the two ends of the range,
# states within this leave little to gain too.
_WELL_EXPLAINED, _NEARLY_CONSTANT = 10, 3e-2
_FAR_AHEAD = 8  # times below POD and one front; states that vary have not been seen to gain as much
_SLACK = 1.05  # of an error; a shared front, which needs no modes of φ, is preferred within it
_UNNOTICED = 0.2  # of the held-out error; a fitted error below this does not rule that out


@dataclass(frozen=True)
class SingleVariable:
    """One variable's `problem`, and the `lead`, if that is another.

    It `follows` the lead if the user has said whose front to start from.
    """

    problem: Problem
    lead: "SingleVariable | None"
    follows: bool

    @cached_property
    def start(self) -> SteepFront | None:
        """For states that vary."""
        snapshots, level_set = self.problem.snapshots, self.problem.level_set
        if self.lead and self.follows:
            return self.lead.start
        is_given = snapshots.supplied_level_set or snapshots.settings.threshold is not None
        if is_given or not has_room_for_steep_fronts(snapshots):
            width = tanh_like(self.problem.fronts[0]).half_width
            contour = SteepFront(level_set, max(width, level_set.unit / 2))
            return contour if level_set.has_front else None
        return steep_front(snapshots)

    @cached_property
    def varying(self) -> tuple[Problem, float] | None:
        """The problem from that start, and its half-width."""
        problem = self.problem
        if not (start := self.start):
            return None
        return replace(
            problem, level_set=start.level_set, fronts=[], name="states"
        ), start.half_width

    @cached_property
    def variation(self) -> float:
        """Of the states away from the front, as a share of the jump."""
        problem = self.problem
        has_front = problem.level_set.has_front
        return problem.ask(partial(_variation, problem.fronts[0])) if has_front else np.inf

    @cached_property
    def has_two_plateaus(self) -> bool:
        """Whether most values away from the front lie at the ends of the range, on each side."""
        problem, bounds = self.problem, self.problem.snapshots.statistics.bounds
        return problem.ask(partial(_has_two_plateaus, problem.fronts[0], bounds))

    @property
    def is_constant(self) -> bool:
        low, high = self.problem.snapshots.statistics.bounds
        return low == high

    def has_two_states(self, front_error: float, pod_error: float) -> bool:
        """Whether it is one front between states that are as good as constant."""
        is_well_explained = _WELL_EXPLAINED * front_error < pod_error
        return self.variation < _NEARLY_CONSTANT and (is_well_explained or self.has_two_plateaus)

    def is_smooth(self, rank: int) -> bool:
        snapshots, found = self.problem.snapshots, self.problem.svd(0, rank).measured()
        count = snapshots.q.height * snapshots.statistics.points
        return found.in_time[:, -1].sum() / count <= (_SMOOTH * snapshots.statistics.spread) ** 2

    def may_vary(self, rank: int, front_error: float, pod_error: float) -> bool:
        """Whether states that vary are worth their time, beside forms with those fitted errors."""
        if self.variation < _CONSTANT or self.has_two_states(front_error, pod_error):
            return False
        return rank >= MIN_RANK and not self.is_smooth(rank)


def single_variables(problem: Problem) -> list[SingleVariable]:
    """Each as if it were alone, but with the lead's folds; the lead first."""
    snapshots, folds_of = problem.snapshots, problem.folds_of(problem.snapshots).of
    job, settings, found = snapshots.work.job, snapshots.settings, list[SingleVariable]()
    follows = bool(settings.lead or snapshots.supplied_level_set) or settings.threshold is not None
    for k, observed in enumerate(snapshots.variables):
        its = settings.model_copy(update={"threshold": None}) if k else settings
        scratch = problem.folder.child(f"variable-{k}")
        work = replace(snapshots.work, job=replace(job, settings=its), scratch=scratch)
        alone = replace(snapshots, work=work, variables=[observed])
        level_set = replace(problem.level_set, samples=problem.level_set.samples[k : k + 1])
        if k and observed.statistics.bounds[0] < observed.statistics.bounds[1]:
            level_set = find_level_set(alone)
        single = Problem(alone, level_set, fit_fronts(alone, level_set), folds_of)
        found.append(SingleVariable(single, found[0] if found else None, follows))
    return found


def _variation(front: Front, sample: Sample) -> float:
    step = tanh_like(front)
    far = abs(sample.distance - step.centre) > PLATEAU * step.half_width
    states = np.where(sample.distance > step.centre, step.above, step.below)
    weights = far * sample.weights
    squares = (weights * (sample.values[0] - states) ** 2).sum()
    scale = weights.sum() * (step.above - step.below) ** 2
    return float(np.sqrt(squares / scale)) if scale else np.inf


def _has_two_plateaus(front: Front, bounds: tuple[float, float], sample: Sample) -> bool:
    step, (low, high), values = tanh_like(front), bounds, sample.values[0]
    is_at_an_end = np.minimum(values - low, high - values) < _CONSTANT * (high - low)
    offsets = (sample.distance - step.centre) / step.half_width
    sides = [(sign * offsets > PLATEAU) * sample.weights for sign in (-1, 1)]
    return all((side * is_at_an_end).sum() > side.sum() / 2 for side in sides)


def ranking_for(variable: SingleVariable, rank: int, lead: Candidate | None) -> list[Candidate]:
    """The best first. The last is POD with no offset, or a constant."""
    problem = variable.problem
    if variable.is_constant:
        return [Candidate(problem, Constant(), FormKind.CONSTANT)]
    last_resort = Candidate(problem, Pod(), FormKind.POD)
    if is_pod_exact(problem, rank):
        return [last_resort]
    found = [_assessed(Candidate(problem, ShiftedPod(), FormKind.POD), rank)]
    if problem.level_set.has_front:
        one_front = Candidate(problem, best_front(problem, rank), FormKind.OWN_CONSTANT)
        found.append(_assessed(one_front, rank))
    # No form may predict noticeably worse than these two do, however closely it fits.
    allowed = _SLACK * min(found, key=lambda each: (each.excess, each.held_out)).held_out
    moving = _assessed_transport(variable, rank, found[-1].held_out, found[0].held_out)
    if moving and moving.excess == 1 and _FAR_AHEAD * moving.held_out < allowed:
        return [moving.candidate, min(found, key=lambda each: each.loss).candidate, last_resort]
    if variable.may_vary(rank, found[-1].fitted, found[0].fitted) and (varying := variable.varying):
        states = Candidate(varying[0], best_states(*varying, rank), FormKind.OWN_VARYING)
        found.append(_assessed(states, rank))
    found.sort(key=lambda each: (each.excess, each.held_out > allowed, each.loss))
    if lead and problem.cross_validation.folds.folds and (shared := _shared(variable, lead)):
        assessed = _assessed(shared, rank)
        found.insert(0 if assessed.is_as_good_as(found[0]) else len(found), assessed)
    if moving and moving.displaces(found[0].through_transport(problem)):
        found.insert(0, moving)
    return [*[each.candidate for each in found], last_resort]


def transported(variable: SingleVariable) -> Candidate:
    """For a user who asks for that form."""
    snapshots = variable.problem.snapshots
    if not has_room_for_transport(snapshots):
        needed = size_text(bytes_for_transport(snapshots))
        raise InputError(
            f"Transport takes whole snapshots, and needs {needed} for each thread of a worker. "
            "Raise --memory-limit, or leave out --method."
        )
    if variable.is_constant:
        return Candidate(variable.problem, Constant(), FormKind.CONSTANT)
    return Candidate(variable.problem, Registration(), FormKind.TRANSPORT)


def _assessed_transport(
    variable: SingleVariable, rank: int, front_error: float, pod_error: float
) -> "_Assessed | None":
    """Unless it has no chance against those errors.

    A field of two states keeps its level set, which simulation needs.
    """
    problem, validation = variable.problem, TransportValidation(variable.problem)
    if problem.snapshots.work.job.method is not Method.AUTO or rank < MIN_RANK:
        return None
    if variable.is_smooth(rank) or variable.has_two_states(front_error, pod_error):
        return None
    if not validation.may_beat(min(front_error, pod_error)):
        return None
    held_out = fitted = validation.of_the_form(rank).error
    if problem.tol:
        fitted = rendered(problem, final(Registration().fit(problem, rank)).parts[0]).errors.errors[
            -1
        ]
    log.debug("As %s: left out %.2e.", FormKind.TRANSPORT, held_out)
    return _Assessed(
        transported(variable), fitted, held_out, float(excess(np.array([fitted]), problem.tol))
    )


def min_error(variable: SingleVariable, rank: int) -> float:
    """About the least fitted error that any form reaches, from the subsample."""
    problem = variable.problem
    errors = [problem.svd(0, rank).measured().errors[-1]]
    if variable.is_constant or is_pod_exact(problem, rank):
        return errors[0]
    if problem.level_set.has_front:
        errors.append(problem.cross_validation.fitted_errors(rank, closest_fits(problem)).min())
    front_error, pod_error = errors[-1], errors[0]
    if moving := _assessed_transport(variable, rank, front_error, pod_error):
        errors.append(moving.fitted)
    if variable.may_vary(rank, front_error, pod_error) and (varying := variable.varying):
        usual = states_worth_trying(*varying, rank)[:2]
        closest = [replace(states, state_weight=STATE_WEIGHTS[-1]) for states in usual]
        errors.append(varying[0].cross_validation.fitted_errors(rank, closest).min())
    return float(min(errors))


def _shared(variable: SingleVariable, lead: Candidate) -> Candidate | None:
    """With the kind of states that the lead has: constant ones leave no modes for others."""
    leading: Estimator = lead.estimator
    states, kind = None, FormKind.SHARED_CONSTANT
    if isinstance(leading, VaryingStates):
        split, kind = leading.split._replace(level_set=0), FormKind.SHARED_VARYING
        states = replace(leading, split=split, iterations=FIRST_ITERATIONS)
    elif not isinstance(leading, Refinement | Truncation) or leading.from_pod:
        return None
    if isinstance(leading, VaryingStates):
        iterations = min(leading.iterations or _LEAD_ITERATIONS, _LEAD_ITERATIONS)
        leading = replace(leading, iterations=iterations)
    alone = variable.problem.snapshots
    both = replace(alone, variables=[*alone.variables, *lead.problem.snapshots.variables])
    validated_on = replace(lead.problem, snapshots=both, name=f"with-the-lead-{lead.problem.name}")
    estimator = SharedFront(leading, states, validated_on.level_set.unit)
    return Candidate(variable.problem, estimator, kind, validated_on)


class _Assessed(NamedTuple):
    """A `candidate`'s `fitted` and `held_out` errors, and its `excess` over any tolerance.

    Transport of its snapshots helps if its error is below `to_beat`.
    """

    candidate: Candidate
    fitted: float
    held_out: float
    excess: float
    to_beat: float = 0.0

    @property
    def loss(self) -> float:
        return float(loss(np.array([self.fitted]), np.array([self.held_out])))

    def through_transport(self, problem: Problem) -> "_Assessed":
        """With the error of transporting its own snapshots, where that is the better way."""
        error = TransportValidation(problem).interpolating(self.fitted, self.to_beat)
        return self._replace(held_out=error or self.held_out)

    def displaces(self, other: "_Assessed") -> bool:
        """Transport answers fewer questions than the `other`, so it must be clearly better."""
        if self.excess != other.excess:
            return self.excess < other.excess
        return bool(select([other.held_out, self.held_out]))

    def is_as_good_as(self, other: "_Assessed") -> bool:
        fits = self.fitted <= max(_SLACK * other.fitted, _UNNOTICED * other.held_out)
        return fits and self.excess <= other.excess and self.held_out <= _SLACK * other.held_out


def _assessed(candidate: Candidate, rank: int) -> _Assessed:
    validation = (candidate.validated_on or candidate.problem).cross_validation
    if validation.folds.folds:
        _, fitted, held_out, to_beat = estimate(validation, candidate.estimator, rank)
    else:  # the series is too short to leave any out
        fitted = held_out = to_beat = validation.fitted_errors(rank, [candidate.estimator])[0]
    log.debug("As %s: fitted %.2e, left out %.2e.", candidate.kind, fitted[0], held_out[0])
    return _Assessed(
        candidate, fitted[0], held_out[0], float(excess(fitted, candidate.problem.tol)), to_beat[0]
    )
