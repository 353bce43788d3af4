"""Choose what each variable gets, by the errors on snapshots left out."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ftr_dask.fitting.cross_validation.choice import choose, usual_recipes
from ftr_dask.fitting.cross_validation.folds import Design
from ftr_dask.fitting.cross_validation.statement import Statement, state
from ftr_dask.fitting.cross_validation.trial import Sample
from ftr_dask.fitting.cross_validation.trials import Path, Trials
from ftr_dask.fitting.front_shape import fit_fronts
from ftr_dask.fitting.general.steep_front import Start, steep_front
from ftr_dask.fitting.general.trial import STATE_TRUSTS, SharedFront, VaryingStates, splits_for
from ftr_dask.fitting.level_set import find_level_set
from ftr_dask.fitting.refine import goal_of
from ftr_dask.fitting.refinement.recipe import Recipe
from ftr_dask.fitting.truncate import Problem
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import summed_misfit, tanh_like
from ftr_dask.messages import log

_LEAST_RANK = 3  # a mode for φ and for each state
# By the first, the splits are in their final order, and states on a given φ have settled. By the
# second the prior has fallen, and more only pays towards a tolerance.
_FIRST_SWEEPS, _USUAL_SWEEPS = 6, 15
_LEAD_SWEEPS = 9  # in the trial of a shared front, whose own misfit is far above what more gain
_FITTED_POWER = 0.15  # a hundred times the fitted error counts as twice the one left out
_SMOOTH = 1e-3  # of a variable's spread: where POD leaves less, no front is looked for
_PLATEAU, _CONSTANT = 6.0, 2e-3  # half-widths away, states within this of the jump are constant
_RESEMBLES = 1.5  # in squares; the levels of one front differ by less
_FEWER_MODES = 1.05  # the shared front is taken up to this multiple of the best score
_LABEL = "Choosing by what is left out"


class Kind(StrEnum):
    """The value is the stored attribute ``kind``."""

    CONSTANT = "a constant"
    POD = "POD"
    OWN_CONSTANT = "its own front, constant states"
    OWN_VARYING = "its own front, varying states"
    SHARED_CONSTANT = "the shared front, constant states"
    SHARED_VARYING = "the shared front, varying states"


class Choice(NamedTuple):
    """A `recipe` for a `problem`, and what it would state of itself. POD has no recipe."""

    kind: Kind
    problem: Problem
    recipe: Recipe | VaryingStates | SharedFront | None
    stated: Statement


@dataclass(frozen=True)
class Variable:
    """One variable: its `problem` as the default method has it, and the `lead`, if that is another.

    With `follows`, the user has said whose front to start from. `resembles_lead` says that it is
    about as good a function of the distance to the lead's front as of that to its own.
    """

    problem: Problem
    lead: "Variable | None"
    follows: bool
    resembles_lead: bool

    @property
    def is_constant(self) -> bool:
        low, high = self.problem.snapshots.survey.bounds
        return low == high

    @cached_property
    def start(self) -> Start | None:
        """For states that vary."""
        snapshots, level_set = self.problem.snapshots, self.problem.level_set
        if self.lead and self.follows:
            return self.lead.start
        if snapshots.own_level_set or snapshots.settings.threshold is not None:
            width = tanh_like(self.problem.fronts[0]).half_width
            return Start(level_set, max(width, level_set.unit / 2))
        return steep_front(snapshots)

    @cached_property
    def varying(self) -> Problem | None:
        """The problem from that start, unless the states are constant."""
        problem = self.problem
        if problem.level_set.has_front and problem.trials.ask(
            partial(_has_plateaus, problem.fronts[0])
        ):
            return None
        if not self.start:
            return None
        return replace(problem, level_set=self.start.level_set, fronts=[], name="states")

    def is_smooth(self, rank: int) -> bool:
        survey, found = self.problem.snapshots.survey, self.problem.pods(rank)[0].measured()
        count = self.problem.snapshots.q.height * survey.points
        return bool(np.sqrt(found.in_time[:, -1].sum() / count) <= _SMOOTH * survey.spread)


def variables_of(problem: Problem) -> list[Variable]:
    """Each as if it were alone, but with the lead's folds; the lead first."""
    snapshots, design, found = (
        problem.snapshots,
        problem.design(problem.snapshots),
        list[Variable](),
    )
    job, settings = snapshots.work.job, snapshots.settings
    follows = bool(settings.lead or snapshots.own_level_set) or settings.threshold is not None
    for k, observed in enumerate(snapshots.variables):
        own = settings.model_copy(update={"threshold": None}) if k else settings
        scratch = problem.folder.child(f"variable-{k}")
        work = replace(snapshots.work, job=replace(job, settings=own), scratch=scratch)
        alone = replace(snapshots, work=work, variables=[observed])
        level_set = replace(problem.level_set, samples=problem.level_set.samples[k : k + 1])
        if k and observed.survey.bounds[0] < observed.survey.bounds[1]:
            level_set = find_level_set(alone)
        its = Problem(alone, level_set, fit_fronts(alone, level_set), partial(_same, design))
        resembles = _unexplained(problem, k) <= _RESEMBLES * _unexplained(its, 0)
        found.append(Variable(its, found[0] if found else None, follows, resembles))
    return found


def _unexplained(problem: Problem, variable: int) -> float:
    """‖q − f(φ)‖², or 0 where that is lost in round-off."""
    (sums, centre), unit = problem.level_set.samples[variable], problem.level_set.unit
    return summed_misfit(sums, unit, centre, problem.fronts[variable]) or 0.0


def _same(design: Design, snapshots: object) -> Design:
    return design


def _has_plateaus(front: Front, sample: Sample) -> bool:
    step = tanh_like(front)
    far = abs(sample.distance - step.centre) > _PLATEAU * step.half_width
    states = np.where(sample.distance > step.centre, step.above, step.below)
    weights = far * sample.weights
    squares = (weights * (sample.values[0] - states) ** 2).sum()
    return bool(squares < weights.sum() * (_CONSTANT * (step.above - step.below)) ** 2)


def choices_for(variable: Variable, rank: int, lead: Choice | None) -> list[Choice]:
    """The best first. The last is POD, or a constant."""
    problem = variable.problem
    plain = Kind.CONSTANT if variable.is_constant else Kind.POD
    last = _stated(plain, problem, None, rank)
    if variable.is_constant or variable.is_smooth(rank):
        return [last]
    found = []
    if problem.level_set.has_front:
        recipe = choose(problem.trials, rank, goal_of(problem), problem.may_use_pod)
        found.append(_stated(Kind.OWN_CONSTANT, problem, recipe, rank))
    if rank >= _LEAST_RANK and variable.varying:
        found.append(_stated(Kind.OWN_VARYING, variable.varying, _best(variable, rank), rank))
    if lead and problem.trials.design.folds:
        found += _shared(variable, lead, rank)
    ranked = sorted([last, *found], key=partial(_merit, rank=rank))
    return ranked[: [choice.kind for choice in ranked].index(plain) + 1]


def least_error(variable: Variable, rank: int) -> float:
    """About the least fitted error that any choice reaches, from the trials' sample."""
    problem = variable.problem
    errors = [problem.pods(rank)[0].measured().errors[-1]]
    if variable.is_constant or variable.is_smooth(rank):
        return errors[0]
    if problem.level_set.has_front:
        errors.append(problem.trials.least_errors(rank, usual_recipes(problem.may_use_pod)).min())
    if rank >= _LEAST_RANK and variable.varying:
        usual = _recipes(variable, rank, problem.sweeps)[:2]
        recipes = [recipe._replace(state_trust=STATE_TRUSTS[-1]) for recipe in usual]
        errors.append(variable.varying.trials.least_errors(rank, recipes).min())
    return float(min(errors))


def _stated(
    kind: Kind, problem: Problem, recipe: Recipe | VaryingStates | SharedFront | None, rank: int
) -> Choice:
    return Choice(kind, problem, recipe, state(_trials(problem), recipe, rank, False))


def _trials(problem: Problem) -> Trials:
    """A second variable is the lead, which is not judged."""
    trials = problem.trials
    return replace(trials, values=trials.values[:1], aids=trials.values[1:])


def _recipes(variable: Variable, rank: int, sweeps: int) -> list[VaryingStates]:
    assert variable.start and variable.varying
    width = variable.start.half_width
    splits = variable.varying.trials.ask(partial(splits_for, half_width=width, rank=rank))
    return [VaryingStates(split, width, sweeps) for split in splits]


def _best(variable: Variable, rank: int) -> VaryingStates:
    """The first fold picks the split, and the second ε and where to stop."""
    assert variable.varying
    trials, most, goal = variable.varying.trials, variable.problem.sweeps, goal_of(variable.problem)
    if not (goal or variable.problem.snapshots.settings.sweeps):
        most = min(most, _USUAL_SWEEPS)
    recipes = _recipes(variable, rank, most if goal else min(_FIRST_SWEEPS, most))
    if not trials.design.folds:
        return recipes[0]._replace(sweeps=most)
    baselines = variable.problem.trials.baselines(rank)

    def merits(path: Path, fold: int) -> list[tuple[float, float]]:
        fitted = np.sqrt(path.fitted[:, 0] / baselines[fold].seen[0])
        left_out = path.coefficients[:, :, 0].min(1)
        if trials.design.in_time:
            left_out = np.minimum(left_out, path.values[:, 0])
        return [_ordered(*errors, goal) for errors in zip(fitted, np.sqrt(left_out))]

    paths = trials.paths(_LABEL, rank, [(recipe, 0) for recipe in recipes])
    best = min(zip(paths, recipes), key=lambda tried: min(merits(tried[0], 0)))[1]
    fold = len(baselines) - 1
    recipes = [best._replace(sweeps=most, state_trust=trust) for trust in STATE_TRUSTS]
    paths = trials.paths(_LABEL, rank, [(recipe, fold) for recipe in recipes])
    stops = [
        (merit, recipe._replace(sweeps=int(sweeps)))
        for recipe, path in zip(recipes, paths)
        for merit, sweeps in zip(merits(path, fold), path.sweeps)
    ]
    return min(stops)[1]


def _shared(variable: Variable, lead: Choice, rank: int) -> list[Choice]:
    """With the kind of states that the lead has: constant ones leave no modes for others."""
    recipe, states = lead.recipe, None
    if isinstance(recipe, VaryingStates):
        states = recipe._replace(split=recipe.split._replace(level_set=0), sweeps=_FIRST_SWEEPS)
    elif not isinstance(recipe, Recipe) or recipe.from_pod or not variable.resembles_lead:
        return []
    recipe = recipe._replace(sweeps=min(recipe.sweeps or _LEAD_SWEEPS, _LEAD_SWEEPS))
    own = variable.problem.snapshots
    both = replace(own, variables=[*own.variables, *lead.problem.snapshots.variables])
    problem = replace(lead.problem, snapshots=both, name=f"shared-{lead.problem.name}")
    kind = Kind.SHARED_VARYING if states else Kind.SHARED_CONSTANT
    return [_stated(kind, problem, SharedFront(recipe, states, problem.level_set.unit), rank)]


def _merit(choice: Choice, rank: int) -> tuple[float, float]:
    fitted, left_out = choice.stated.fitted[0], choice.stated.attrs[0]["cross_validated_error"]
    if not isinstance(left_out, float):  # the series is too short to leave any out
        recipes = [choice.recipe] if choice.recipe else []
        fitted = left_out = (
            _trials(choice.problem).least_errors(rank, recipes)[0, 0]
            if recipes
            else choice.problem.pods(rank)[0].measured().errors[-1]
        )
    log.debug("As %s: fitted %.2e, left out %.2e.", choice.kind, fitted, left_out)
    favour = _FEWER_MODES if isinstance(choice.recipe, SharedFront) else 1
    return _ordered(fitted, left_out / favour, goal_of(choice.problem))


def _ordered(fitted: float, left_out: float, goal: float | None) -> tuple[float, float]:
    """By how much it misses the tolerance, and then its score."""
    return max(fitted / (goal or np.inf), 1), left_out * fitted**_FITTED_POWER
