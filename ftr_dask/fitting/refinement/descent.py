"""Lower the `objective` by alternating Gauss–Newton, while the prior's strength falls.

Each round has three parts: `proposed` steps A and f from the last sums, with Nesterov's momentum;
`_is_better` keeps the sweep that follows, or drops it; and `stop_reason` says whether that is all.
"""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from ftr_dask.fitting.refinement.objective import Objective
from ftr_dask.fitting.refinement.sweep import Sums
from ftr_dask.kernels.curves import monotone
from ftr_dask.kernels.front_fit import fit_piecewise_linear
from ftr_dask.kernels.misfit import damped_steps
from ftr_dask.kernels.refining.plain import unpacked
from ftr_dask.kernels.refining.stepping import Sweep


@dataclass(frozen=True)
class Options:
    """How a descent moves and when it stops.

    Attributes
    ----------
    most_sweeps
        It never takes more.
    planned_sweeps
        It takes so many, unless it converges sooner. By default, the most.
    goal
        It goes on past the planned sweeps while a variable's relative error is above this.
    enough
        It stops early once the errors' geometric mean is below this, and the goal is met.
    expects_one_sweep
        The first then goes without the sums that lead on, which saves a quarter of it. If it does
        not turn out to be the last, it is done again.
    first_strength, last_strength, falling_sweeps
        μ falls geometrically over so many sweeps, or over two thirds of the most if that is less.
        A strong prior makes the problem nearly linear, which keeps points out of local minima.
    fall_a_step, further_steps
        A point takes a step for each fall of μ by this factor, which is one step in most sweeps.
        After a longer fall it takes up to so many further ones.
    least_gain, patience
        At the last strength, it has converged when so many sweeps gain less of the error.
    momentum
        The most. Alternating steps zigzag, and without it take several times as many sweeps.
    coefficient_damping
        Relative to a typical snapshot. It keeps those with a short front from overfitting.
    shape_damping, others_damping
        Of the lead's f and of the others', relative to a typical interval. Without it f grows
        steps, which trap points.
    backtrack, most_failures
        After a dropped sweep the momentum goes; after further ones the step shrinks by this factor.
    least_importance, most_importance
        Of a further variable, so that neither it nor the lead takes over by fitting exactly.
    """

    most_sweeps: int
    planned_sweeps: int | None = None
    goal: float = np.inf
    enough: float = 0.0
    expects_one_sweep: bool = False
    first_strength: float = 1.0
    last_strength: float = 1e-4
    falling_sweeps: int = 16
    fall_a_step: float = 2.5
    further_steps: int = 2
    least_gain: float = 5e-3
    patience: int = 3
    momentum: float = 0.7
    coefficient_damping: float = 1e-3
    shape_damping: float = 0.5
    others_damping: float = 0.05
    backtrack: float = 0.3
    most_failures: int = 4
    least_importance: float = 1e-4
    most_importance: float = 10.0

    def strength(self, sweep: int) -> float:
        """μ in that sweep, counted from 1."""
        share = min(sweep / min(self.falling_sweeps, max(2 * self.most_sweeps // 3, 1)), 1)
        return self.first_strength ** (1 - share) * self.last_strength**share

    def strengths(self, sweep: int) -> tuple[float, ...]:
        """μ in each step of a point, on the way from the last sweep's to this one's."""
        before, now = self.strength(sweep - 1), self.strength(sweep)
        steps = math.ceil(math.log(before / now, self.fall_a_step) - 1e-9)
        on_the_way = [before * (now / before) ** (step / steps) for step in range(1, steps)]
        return (*on_the_way, *[now] * (1 + self.further_steps * bool(on_the_way)))


class Stop(StrEnum):
    PLANNED = "the best error on left-out snapshots"
    MOST = "the most sweeps"
    CONVERGED = "convergence"
    ENOUGH = "the sample's error"
    STUCK = "a step that did not help"


@dataclass(frozen=True)
class State:
    """After `done` sweeps, of which the last that was kept has the number `kept`; 0 is none.

    Its modes go with `a` and `f`, and left the `costs`. `a_step` and `f_step` lead on from them,
    and `a_before` gives the momentum. `errors` (kept sweeps, variables) are relative. `streak` and
    `failures` count the sweeps in a row that were kept or dropped.
    """

    a: np.ndarray
    f: np.ndarray
    a_before: np.ndarray
    a_step: np.ndarray
    f_step: np.ndarray
    costs: np.ndarray
    errors: np.ndarray
    done: int = 0
    kept: int = 0
    streak: int = 0
    failures: int = 0

    @classmethod
    def first(cls, a: np.ndarray, f: np.ndarray, costs: np.ndarray | None = None) -> "State":
        """For orthonormal `a`. Without the `costs` of an earlier descent, only the lead counts."""
        none = np.zeros(0) if costs is None else costs
        return cls(a, f, a, 0 * a, 0 * f, none, np.zeros((0, len(f))))

    @property
    def history(self) -> np.ndarray:
        """The geometric mean of the errors after each kept sweep; an exact variable has none."""
        varying = self.errors[:, self.errors.any(0)] + 1e-300
        return np.exp(np.log(varying).sum(1) / max(varying.shape[1], 1)) * bool(varying.size)

    def final_shapes(self) -> np.ndarray:
        """Nothing has fitted the others' f to the last sweep's φ, and that is free."""
        return np.vstack([self.f[:1], (self.f + self.f_step)[1:]])


def descend(
    objective: Objective,
    sizes: np.ndarray,
    state: State,
    options: Options,
    run_sweep: Callable[[Sweep, State], Sums],
) -> Iterator[State]:
    """The state after each sweep. `sizes` has each variable's Frobenius norm.

    `run_sweep` fits the modes, from those that go with the state.
    """

    def following(state: State, sweep: Sweep) -> State:
        sums = run_sweep(sweep, state)
        if not _is_better(sums, sweep, state):
            return replace(state, done=state.done + 1, streak=0, failures=state.failures + 1)
        errors = relative_errors(objective, sizes, sums.costs)
        return _kept(objective, state, sweep, sums, errors, options)

    while stop_reason(state, options) is None:
        sweep = proposed(objective, state, options)
        after = following(state, sweep) if sweep.is_last else None
        if after is None or stop_reason(after, options) is None:
            after = following(state, sweep._replace(is_last=False))
        yield (state := after)


def relative_errors(objective: Objective, sizes: np.ndarray, costs: np.ndarray) -> np.ndarray:
    return np.sqrt(costs[:-1]) * abs(np.diff(objective.ends)[:, 0]) / (sizes + 1e-300)


def stop_reason(state: State, options: Options) -> Stop | None:
    if not state.done:
        return None
    history, meets_goal = state.history, state.errors[-1].max() <= options.goal
    if meets_goal and history[-1] <= options.enough:
        return Stop.ENOUGH
    if state.done >= options.most_sweeps:
        return Stop.MOST
    if meets_goal and state.done >= (options.planned_sweeps or options.most_sweeps):
        return Stop.PLANNED
    if state.failures >= options.most_failures:
        return Stop.STUCK
    has_fallen = options.strength(state.done) == options.strength(options.most_sweeps)
    if has_fallen and len(history) > options.patience:
        is_slow = history[-1] >= (1 - options.least_gain) * history[-1 - options.patience]
        return Stop.CONVERGED if is_slow else None
    return None


def proposed(objective: Objective, state: State, options: Options) -> Sweep:
    length = options.backtrack ** max(state.failures - 1, 0)
    momentum = min(options.momentum, max(state.streak - 1, 0) / (state.streak + 2))
    a = state.a + length * state.a_step + momentum * (state.a - state.a_before)
    left, _, right = np.linalg.svd(a, full_matrices=False)  # the nearest orthonormal columns
    importance = np.eye(len(state.f))[0]
    if len(state.costs):
        lead = state.costs[0] + options.strength(state.done + 1) * state.costs[-1]
        ratios = lead / (state.costs[1:-1] + 1e-100)
        importance[1:] = ratios.clip(options.least_importance, options.most_importance)
    shapes = objective.shapes(state.f + length * state.f_step, importance)
    is_last = options.expects_one_sweep and not state.done
    return Sweep(left @ right, shapes, options.strengths(state.done + 1), is_last)


def _is_better(sums: Sums, sweep: Sweep, state: State) -> bool:
    """Whether the sweep has lowered its own objective."""
    factors = np.append(sweep.shapes.importance, sweep.strengths[-1])
    return not state.kept or bool(factors @ sums.costs < factors @ state.costs)


def _kept(
    objective: Objective,
    state: State,
    sweep: Sweep,
    sums: Sums,
    errors: np.ndarray,
    options: Options,
) -> State:
    return State(
        a=sweep.a,
        f=sweep.shapes.values,
        a_before=state.a,
        a_step=_coefficient_step(sweep.a, sums, options),
        f_step=_shape_step(objective, sweep.shapes.values, sums, options, bool(len(state.costs))),
        costs=sums.costs,
        errors=np.vstack([state.errors, errors]),
        done=state.done + 1,
        kept=state.done + 1,
        streak=state.streak + 1,
    )


def _coefficient_step(a: np.ndarray, sums: Sums, options: Options) -> np.ndarray:
    normal = unpacked(sums.normal, a.shape[1])
    gradient = sums.load - np.einsum("tij,tj->ti", normal, a)
    return damped_steps(normal, gradient, options.coefficient_damping * normal.mean(0))


def _shape_step(
    objective: Objective, f: np.ndarray, sums: Sums, options: Options, knows_others: bool
) -> np.ndarray:
    fitted = f.copy()
    for variable, totals in enumerate(sums.shape_sums):
        # In units of a typical interval, as the points' weights have any scale.
        typical = statistics.median(totals[totals[:, 0] > 0, 0].tolist() or [1.0])
        if variable:
            damping = options.others_damping * knows_others
            fitted[variable] = fit_piecewise_linear(totals / typical, f[variable], (0, 1), damping)[
                0
            ]
        elif not objective.known.keeps_front:
            free = fit_piecewise_linear(totals / typical, f[0], (0, 1), options.shape_damping)[0]
            fitted[0] = monotone(free)
    return fitted - f
