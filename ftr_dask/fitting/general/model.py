"""Follow each variable's choice on all of the data, and put their modes into one model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ftr_dask.engine.layout import Layout
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.cross_validation.statement import Statement
from ftr_dask.fitting.fitted import Fitted, Outcome
from ftr_dask.fitting.general.choice import (
    Choice,
    Kind,
    Variable,
    choices_for,
    least_error,
    variables_of,
)
from ftr_dask.fitting.general.passes import Data, fit_states
from ftr_dask.fitting.general.trial import SharedFront, VaryingStates
from ftr_dask.fitting.lowrank.modes import Factors, Interleaved, Row
from ftr_dask.fitting.lowrank.thinning import Draw, thinned
from ftr_dask.fitting.refine import followed
from ftr_dask.fitting.refinement.recipe import Recipe
from ftr_dask.fitting.truncate import Problem
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.two_states import NO_FRONT, PARTS, Role, TwoStates
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front


@dataclass(frozen=True)
class _Part:
    """What a `choice` gave: f, the factors by role, and the `outcome` of its own modes."""

    choice: Choice
    front: Front
    factors: dict[Role, Factors]
    outcome: Outcome

    @property
    def rows(self) -> list[tuple[Role, Row]]:
        return _in_order(self.factors)


def general(problem: Problem, rank: int) -> Fitted:
    """The model in which each variable uses `rank` modes, and fits no worse than its POD."""
    variables, parts = variables_of(problem), list[_Part]()
    for variable in variables:
        lead = parts[0] if parts else None
        for choice in choices_for(variable, rank, lead.choice if lead else None):
            part = _followed(choice, variable, rank, lead)
            # The choice saw only a sample, and only the Frobenius norm.
            if part.outcome.errors[-1] <= part.outcome.pod.measured().errors[-1]:
                break
        parts.append(part)
    rows, counts = list[Row](), list[int]()
    for place in range(rank):
        wanted = [row for part in parts for _, row in part.rows[place : place + 1]]
        rows = list(dict.fromkeys(rows + wanted))  # a shared front's modes only once
        counts.append(len(rows))
    outcomes, attrs = [], []
    for part in parts:
        roles = np.zeros(len(rows), int)
        for role, row in part.rows:
            roles[rows.index(row)] = role
        outcomes.append(replace(part.outcome, form=TwoStates(part.front, roles)))
        attrs.append(_attrs(part))
    stated = Statement(parts[0].choice.stated.way, attrs, [])
    level_set = variables[0].problem.truncated(rank)
    return Fitted(
        Interleaved(rows), tuple(outcomes), None, level_set, stated=stated, modes_by_rank=counts
    )


def expected_error(problem: Problem, rank: int) -> float:
    """About the least fitted error that `general` can reach."""
    if problem.snapshots.settings.norm != "frobenius":
        return general(problem, rank).errors[-1]
    return max(least_error(variable, rank) for variable in variables_of(problem))


def _attrs(part: _Part) -> dict[str, object]:
    stated = part.choice.stated
    split = [part.factors[role].height if role in part.factors else 0 for role in PARTS]
    found = {"kind": part.choice.kind.value, "split": split, "ftr_range": part.outcome.range}
    return stated.attrs[0] | found | {"through": stated.way.value}


def _in_order(factors: dict[Role, Factors]) -> list[tuple[Role, Row]]:
    """The states' first modes, and then each part's in turn, so that the first k are a model."""
    rows = [(k, -role, role) for role, own in factors.items() for k in range(own.height)]
    return [(role, Row(factors[role], k)) for k, _, role in sorted(rows)]


def _followed(choice: Choice, variable: Variable, rank: int, lead: _Part | None) -> _Part:
    recipe, own = choice.recipe, variable.problem
    (pod,) = own.pods(rank)
    if recipe is None:
        outcome = Outcome(OneFront(NO_FRONT), pod.measured, pod)
        if choice.kind is Kind.CONSTANT:
            return _Part(choice, own.fronts[0], {}, outcome)
        return _Part(choice, NO_FRONT, {Role.LEFT: pod.factors()}, outcome)
    if isinstance(recipe, Recipe):
        fitted = followed(own, rank, recipe)
        assert isinstance(fitted.lead.form, OneFront) and isinstance(fitted.factors, Factors)
        return _Part(choice, fitted.lead.form.front, {Role.LEVEL_SET: fitted.factors}, fitted.lead)
    if isinstance(recipe, VaryingStates):
        front, factors = _own_states(choice.problem, recipe, rank)
    else:
        assert lead is not None
        front, factors = _on_the_leads(own, recipe, lead.factors[Role.LEVEL_SET], rank)
    roles, rows = zip(*_in_order(factors))
    name = digest(recipe, front.values)
    (outcome,) = own.outcomes(name, Interleaved(rows), [TwoStates(front, np.array(roles))])
    return _Part(choice, front, factors, outcome)


def _own_states(
    problem: Problem, recipe: VaryingStates, rank: int
) -> tuple[Front, dict[Role, Factors]]:
    whole = Data(problem.snapshots.q, problem.level_set.phi, recipe.half_width)
    pilot = Data(problem.pilot[0], problem.pilot[1], recipe.half_width) if problem.pilot else None
    folder = problem.of_rank(rank).child("states", recipe)
    return fit_states(problem.snapshots, recipe, whole, pilot, folder)


@dataclass(frozen=True)
class _Product:
    """φ_n as a matrix."""

    factors: Factors
    dtype = np.dtype(float)

    @property
    def layout(self) -> Layout:
        return self.factors.layout

    @property
    def height(self) -> int:
        return len(self.factors.coefficients)

    def weights(self, slab: int) -> np.ndarray | None:
        return self.factors.weights(slab)

    def read(self, slab: int) -> np.ndarray:
        return self.factors.coefficients @ self.factors.read(slab)


def _on_the_leads(
    problem: Problem, recipe: SharedFront, level_set: Factors, rank: int
) -> tuple[Front, dict[Role, Factors]]:
    snapshots, phi, shared = problem.snapshots, _Product(level_set), {Role.LEVEL_SET: level_set}
    q, bounds = snapshots.q, snapshots.survey.bounds
    if recipe.states is None:
        middle = float(np.mean(bounds))
        sums = run(
            "Front shape", partial(_sums, Data(q, phi, 1), recipe.unit, middle), q.layout.slabs
        )
        return fit_front(sums, recipe.unit, middle, bounds), shared
    folder, pilot = problem.of_rank(rank).child("shared", recipe, level_set.coefficients), None
    width, count = recipe.states.half_width, snapshots.work.plan.pilot_points
    if problem.pilot:
        draw = Draw(count, snapshots.survey.points, np.arange(q.height), snapshots.settings.seed)
        values, distance = thinned([q, phi], draw, folder.child("pilot"))
        pilot = Data(values, distance, width)
    front, states = fit_states(snapshots, recipe.states, Data(q, phi, width), pilot, folder)
    return front, shared | states


def _sums(data: Data, unit: float, centre: float, slab: int) -> np.ndarray:
    q, phi = data.read(slab)
    return bin_sums(phi, q, unit, centre, data.q.weights(slab))
