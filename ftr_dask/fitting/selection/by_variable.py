"""Choose a form for each variable on its own: POD, one front, or states that vary."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ftr_dask.fitting.cross_validation.estimate import estimate
from ftr_dask.fitting.cross_validation.folds import Folds
from ftr_dask.fitting.estimators import (
    STATE_WEIGHTS,
    Constant,
    Estimator,
    Pod,
    Refinement,
    SharedFront,
    Truncation,
    VaryingStates,
)
from ftr_dask.fitting.level_set import find_level_set, fit_fronts
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.selection.candidates import Candidate, FormKind
from ftr_dask.fitting.selection.one_front import best_front, closest_fits
from ftr_dask.fitting.selection.varying_states import (
    FIRST_ITERATIONS,
    MIN_RANK,
    best_states,
    states_worth_trying,
)
from ftr_dask.fitting.solver.prior import PLATEAU
from ftr_dask.fitting.steep_front import SteepFront, steep_front
from ftr_dask.fitting.training import Sample
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import residual_from_sums, tanh_like
from ftr_dask.messages import log
from ftr_dask.scoring.select import excess, loss, select

_LEAD_ITERATIONS = 9  # in cross-validating a shared front, whose own residual hides any more
_SMOOTH = 1e-3  # of a variable's standard deviation: where POD leaves less, no front is looked for
_CONSTANT = 2e-3  # of the jump; states within this are constant
_RESEMBLES = 1.5  # in squares; the levels of one front differ by less


@dataclass(frozen=True)
class SingleVariable:
    """One variable's `problem`, and the `lead`, if that is another.

    It `follows` the lead if the user has said whose front to start from. It `resembles_lead` if it
    is about as good a function of the distance to the lead's front as of that to its own.
    """

    problem: Problem
    lead: "SingleVariable | None"
    follows: bool
    resembles_lead: bool

    @cached_property
    def start(self) -> SteepFront | None:
        """For states that vary."""
        snapshots, level_set = self.problem.snapshots, self.problem.level_set
        if self.lead and self.follows:
            return self.lead.start
        if snapshots.supplied_level_set or snapshots.settings.threshold is not None:
            width = tanh_like(self.problem.fronts[0]).half_width
            return SteepFront(level_set, max(width, level_set.unit / 2))
        return steep_front(snapshots)

    @cached_property
    def varying(self) -> tuple[Problem, float] | None:
        """The problem from that start and its half-width, unless the states are constant."""
        problem = self.problem
        if problem.level_set.has_front and problem.ask(partial(_has_plateaus, problem.fronts[0])):
            return None
        if not (start := self.start):
            return None
        return replace(
            problem, level_set=start.level_set, fronts=[], name="states"
        ), start.half_width

    @property
    def is_constant(self) -> bool:
        low, high = self.problem.snapshots.statistics.bounds
        return low == high

    def needs_no_front(self, rank: int) -> bool:
        snapshots, found = self.problem.snapshots, self.problem.svd(0, rank).measured()
        left = np.sqrt(
            found.in_time[:, -1].sum() / (snapshots.q.height * snapshots.statistics.points)
        )
        return self.is_constant or bool(left <= _SMOOTH * snapshots.statistics.spread)


def single_variables(problem: Problem) -> list[SingleVariable]:
    """Each as if it were alone, but with the lead's folds; the lead first."""
    snapshots, folds_of = problem.snapshots, partial(_same, problem.folds_of(problem.snapshots))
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
        resembles = _unexplained(problem, k) <= _RESEMBLES * _unexplained(single, 0)
        found.append(SingleVariable(single, found[0] if found else None, follows, resembles))
    return found


def _unexplained(problem: Problem, variable: int) -> float:
    """‖q − f(φ)‖², or 0 where that is lost in round-off."""
    (sums, centre), unit = problem.level_set.samples[variable], problem.level_set.unit
    return residual_from_sums(sums, unit, centre, problem.fronts[variable]) or 0.0


def _same(folds: Folds, snapshots: object) -> Folds:
    return folds


def _has_plateaus(front: Front, sample: Sample) -> bool:
    step = tanh_like(front)
    far = abs(sample.distance - step.centre) > PLATEAU * step.half_width
    states = np.where(sample.distance > step.centre, step.above, step.below)
    weights = far * sample.weights
    squares = (weights * (sample.values[0] - states) ** 2).sum()
    return bool(squares < weights.sum() * (_CONSTANT * (step.above - step.below)) ** 2)


def ranking_for(variable: SingleVariable, rank: int, lead: Candidate | None) -> list[Candidate]:
    """The best first. The last is POD, or a constant."""
    problem = variable.problem
    if variable.is_constant:
        return [Candidate(problem, Constant(), FormKind.CONSTANT)]
    found = [pod := Candidate(problem, Pod(), FormKind.POD)]
    if variable.needs_no_front(rank):
        return found
    if problem.level_set.has_front:
        found.append(Candidate(problem, best_front(problem, rank), FormKind.OWN_CONSTANT))
    if rank >= MIN_RANK and (varying := variable.varying):
        found.append(Candidate(varying[0], best_states(*varying, rank), FormKind.OWN_VARYING))
    merits = [_merit(candidate, rank) for candidate in found]
    ranked = [found[k] for k in sorted(range(len(found)), key=merits.__getitem__)]
    ranked = ranked[: [candidate is pod for candidate in ranked].index(True) + 1]
    if lead and problem.cross_validation.folds.folds and (shared := _shared(variable, lead)):
        # It needs no modes of φ, so it is preferred.
        (its_excess, its_loss), (min_excess, min_loss) = _merit(shared, rank), min(merits)
        if its_excess <= min_excess and not select([its_loss, min_loss]):
            return [shared, *ranked]
    return ranked


def min_error(variable: SingleVariable, rank: int) -> float:
    """About the least fitted error that any form reaches, from the subsample."""
    problem = variable.problem
    errors = [problem.svd(0, rank).measured().errors[-1]]
    if variable.needs_no_front(rank):
        return errors[0]
    if problem.level_set.has_front:
        errors.append(problem.cross_validation.fitted_errors(rank, closest_fits(problem)).min())
    if rank >= MIN_RANK and (varying := variable.varying):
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
    if states is None and not variable.resembles_lead:
        return None
    if isinstance(leading, VaryingStates | Refinement):
        iterations = min(leading.iterations or _LEAD_ITERATIONS, _LEAD_ITERATIONS)
        leading = replace(leading, iterations=iterations)
    alone = variable.problem.snapshots
    both = replace(alone, variables=[*alone.variables, *lead.problem.snapshots.variables])
    validated_on = replace(lead.problem, snapshots=both, name=f"with-the-lead-{lead.problem.name}")
    estimator = SharedFront(leading, states, validated_on.level_set.unit)
    return Candidate(variable.problem, estimator, kind, validated_on)


def _merit(candidate: Candidate, rank: int) -> tuple[float, float]:
    """By how much it misses the tolerance, and then its loss."""
    validation = (candidate.validated_on or candidate.problem).cross_validation
    if validation.folds.folds:
        _, fitted, held_out, _ = estimate(validation, candidate.estimator, rank)
    else:  # the series is too short to leave any out
        fitted = held_out = validation.fitted_errors(rank, [candidate.estimator])[0]
    log.debug("As %s: fitted %.2e, left out %.2e.", candidate.kind, fitted[0], held_out[0])
    return float(excess(fitted, candidate.problem.tol)), float(loss(fitted, held_out))
