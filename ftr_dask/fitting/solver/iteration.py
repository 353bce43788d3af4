"""Alternating Gauss–Newton for a low-rank model with coefficients A, modes V and front shapes f.

An iteration fits each point's row of V at fixed A and f, and sums the normal equations of A and f
on the way. `proposed` then steps those, with Nesterov's momentum; `_is_accepted` keeps the next
iteration or rejects it; and `stop_reason` says whether that is all. Meanwhile the regularisation
parameter μ falls. A strong prior makes the problem nearly linear, which avoids local minima.
"""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from ftr_dask.form.base import Form
from ftr_dask.kernels.front_fit import fit_piecewise_linear
from ftr_dask.kernels.refining.stepping import WarmStart
from ftr_dask.kernels.residuals import damped_steps

_MOMENTUM = 0.7  # at most. Alternating steps zigzag, and without it take several times as many.
_BACKTRACK = 0.3  # after a rejection the momentum goes; after further ones the step shrinks so


@dataclass(frozen=True)
class SolverOptions:
    """How μ falls, and when to stop.

    Attributes
    ----------
    max_iterations, planned_iterations
        It takes the planned number, by default the maximum, unless it converges sooner.
    tol
        It goes on past the planned iterations while a variable's relative error is above this.
    good_enough
        It stops early once the geometric mean of the errors is below this, and `tol` is met.
    linear_iterations
        In so many first ones μ is infinite, so φ is its prior's target.
    final_mu, falling_iterations
        Then μ falls geometrically from 1, over at most two thirds of the iterations.
    fall_per_step
        Each point takes a step for each fall of μ by this factor; in most iterations, one.
    min_gain, patience
        At the final μ, it has converged when so many iterations gain less of the error.
    max_rejections
        In a row.
    damping
        Of the step of A, relative to a typical snapshot. It keeps those that have only a short
        front, or only one of the states, from overfitting.
    """

    max_iterations: int
    planned_iterations: int | None = None
    tol: float = np.inf
    good_enough: float = 0.0
    linear_iterations: int = 0
    final_mu: float = 1e-4
    falling_iterations: int = 16
    fall_per_step: float = 6.0
    min_gain: float = 5e-3
    patience: int = 3
    max_rejections: int = 4
    damping: float = 1e-3

    def mu(self, iteration: int) -> float:
        """In that iteration, counted from 1."""
        if 0 < iteration <= self.linear_iterations:
            return np.inf
        falling = min(self.falling_iterations, max(2 * self.max_iterations // 3, 1))
        return self.final_mu ** min(max(iteration - self.linear_iterations, 0) / falling, 1)

    def regularisation(self, iteration: int) -> tuple[float, ...]:
        """μ in each step of a point, on the way from the last iteration's to this one's."""
        before, now = min(self.mu(iteration - 1), 1), self.mu(iteration)
        steps = math.ceil(math.log(max(before / now, 1), self.fall_per_step) - 1e-9)
        on_the_way = [before * (now / before) ** (step / steps) for step in range(1, steps)]
        return (*on_the_way, *[now] * (3 if on_the_way else 1))  # a long fall needs time to settle


class Step(NamedTuple):
    """The `a` (times, n) and `f` (variables, knots) to fit modes to.

    Each point takes up to one step for each value of μ in the `regularisation`. `costs` are those
    of the last accepted iteration, if there was one.
    """

    a: np.ndarray
    f: np.ndarray
    regularisation: tuple[float, ...]
    costs: np.ndarray


@dataclass(frozen=True)
class Sums:
    """Weighted sums over points: the objective's terms as `costs`, and the normal equations.

    `normal` and `rhs` are those of each snapshot's coefficients, and `shape_sums` those of each f.
    """

    costs: np.ndarray
    normal: np.ndarray
    rhs: np.ndarray
    shape_sums: np.ndarray


@dataclass(frozen=True)
class State:
    """After `done` iterations, of which the last `accepted` one has that number; 0 is none.

    Its modes go with `a` and `f`, and left the `costs`. `a_step` and `f_step` lead on from them,
    and `a_before` gives the momentum. `errors` (accepted iterations, variables) are relative.
    `streak` and `rejections` count the iterations in a row that were accepted or rejected.
    """

    a: np.ndarray
    f: np.ndarray
    a_before: np.ndarray
    a_step: np.ndarray
    f_step: np.ndarray
    costs: np.ndarray
    errors: np.ndarray
    done: int = 0
    accepted: int = 0
    streak: int = 0
    rejections: int = 0

    @classmethod
    def initial(cls, a: np.ndarray, f: np.ndarray, costs: np.ndarray | None = None) -> "State":
        """With the `costs` of an earlier solve, if there was one."""
        known = np.zeros(0) if costs is None else costs
        return cls(a, f, a, 0 * a, 0 * f, known, np.zeros((0, len(f))))

    @property
    def history(self) -> np.ndarray:
        """The errors' geometric mean after each accepted iteration. An exact variable has none."""
        varying = self.errors[:, self.errors.any(0)] + 1e-300
        return np.exp(np.log(varying).sum(1) / max(varying.shape[1], 1)) * bool(varying.size)


class Objective(Protocol):
    """What is minimised: the squared errors of a form, and priors on its low-rank fields."""

    def prepared(self, values: Sequence[np.ndarray], distance: np.ndarray, points: slice) -> Any:
        """Some `points` of each variable's values and of their distance, for `update_modes`."""

    def update_modes(
        self, step: Step, batch: Any, before: WarmStart | None, weights: np.ndarray
    ) -> tuple[np.ndarray, Sums]:
        """The modes (points, n) of a `prepared` batch, and its sums."""

    def cost_weights(self, step: Step) -> np.ndarray:
        """The factor of each of the `Sums.costs` in the objective."""

    def residual_norms(self, costs: np.ndarray) -> np.ndarray:
        """‖q − q̂‖ of each variable."""

    def normalised(self, a: np.ndarray) -> np.ndarray:
        """A as `update_modes` needs it."""

    def normal_equations(self, a: np.ndarray, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """H (times, n, n) and g (times, n), where H d = g gives each snapshot's step d."""

    def next_shapes(self, step: Step, sums: Sums) -> np.ndarray:
        """f after its Gauss–Newton step."""

    def blocks(self, rank: int) -> dict[str, tuple[slice, float]]:
        """By name, the columns of A in each block, and the factor to the forms' units."""

    def forms(self, state: State) -> list[Form]:
        """Of each variable."""


class Stop(StrEnum):
    """The value is the stored attribute ``stopped_at``."""

    PLANNED = "the best error on left-out snapshots"
    MAXIMUM = "the most sweeps"
    CONVERGED = "convergence"
    GOOD_ENOUGH = "the sample's error"
    STUCK = "a step that did not help"


def iterate(
    objective: Objective,
    norms: np.ndarray,
    state: State,
    options: SolverOptions,
    update_modes: Callable[[Step, State], Sums],
) -> Iterator[State]:
    """The state after each iteration. Each variable's error is relative to its entry of `norms`.

    `update_modes` fits the modes at all points, from those that go with the state.
    """
    while stop_reason(state, options) is None:
        step = proposed(objective, state, options)
        sums, done = update_modes(step, state), state.done + 1
        if _is_accepted(objective, step, sums, state, options):
            errors = objective.residual_norms(sums.costs) / (norms + 1e-300)
            state = State(
                a=step.a,
                f=step.f,
                a_before=state.a,
                a_step=_coefficient_step(*objective.normal_equations(step.a, sums), options),
                f_step=objective.next_shapes(step, sums) - step.f,
                costs=sums.costs,
                errors=np.vstack([state.errors, errors]),
                done=done,
                accepted=done,
                streak=state.streak + (done > options.linear_iterations),
            )
        else:
            state = replace(state, done=done, streak=0, rejections=state.rejections + 1)
        yield state


def proposed(objective: Objective, state: State, options: SolverOptions) -> Step:
    length = _BACKTRACK ** max(state.rejections - 1, 0)
    momentum = min(_MOMENTUM, max(state.streak - 1, 0) / (state.streak + 2))
    a = state.a + length * state.a_step + momentum * (state.a - state.a_before)
    f, regularisation = state.f + length * state.f_step, options.regularisation(state.done + 1)
    return Step(objective.normalised(a), f, regularisation, state.costs)


def _is_accepted(
    objective: Objective, step: Step, sums: Sums, state: State, options: SolverOptions
) -> bool:
    """Whether it has lowered its own objective. A linear iteration's costs are not comparable."""
    if state.accepted <= options.linear_iterations:
        return True
    weights = objective.cost_weights(step)
    return bool(weights @ sums.costs < weights @ state.costs)


def stop_reason(state: State, options: SolverOptions) -> Stop | None:
    if not state.done:
        return None
    history, meets_tol = state.history, state.errors[-1].max() <= options.tol
    if meets_tol and history[-1] <= options.good_enough:
        return Stop.GOOD_ENOUGH
    if state.done >= options.max_iterations:
        return Stop.MAXIMUM
    if meets_tol and state.done >= (options.planned_iterations or options.max_iterations):
        return Stop.PLANNED
    if state.rejections >= options.max_rejections:
        return Stop.STUCK
    has_fallen = options.mu(state.done) == options.mu(options.max_iterations)
    if has_fallen and len(history) > options.patience:
        is_slow = history[-1] >= (1 - options.min_gain) * history[-1 - options.patience]
        return Stop.CONVERGED if is_slow else None
    return None


def _coefficient_step(
    normal: np.ndarray, gradient: np.ndarray, options: SolverOptions
) -> np.ndarray:
    # The blocks may have unlike units, which the linear solver's own damping must not see.
    typical = normal.mean(0)
    scales = np.sqrt(typical.diagonal().clip(1e-200))
    both = np.outer(scales, scales)
    return damped_steps(normal / both, gradient / scales, options.damping * typical / both) / scales


def fitted_shape(
    sums: np.ndarray, f: np.ndarray, limits: tuple[float, float], damping: float
) -> np.ndarray:
    """One f after a step whose `damping` is relative to a typical interval of its table."""
    typical = statistics.median(sums[sums[:, 0] > 0, 0].tolist() or [1.0])
    return fit_piecewise_linear(sums / typical, f, limits, damping)[0]
