"""The sweeps of a fit of varying states, from the SVDs of the priors' targets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ftr_dask.fitting.general.sweep import SUPPORT, Split, Sums, Sweep, nearness
from ftr_dask.fitting.lowrank.svd import Spectrum
from ftr_dask.kernels.front_fit import fit_piecewise_linear
from ftr_dask.kernels.misfit import damped_steps

_LINEAR_SWEEPS = 2  # which fit the states to φ* itself, so that the later ones start near enough
# μ falls over so many sweeps. Below the last, the modes fit their snapshots and nothing between.
_FIRST_STRENGTH, _LAST_STRENGTH, _FALLING_SWEEPS = 1.0, 3e-3, 12
_MOMENTUM, _BACKTRACK = 0.6, 0.3  # as in the default refinement
_DAMPING = 1e-2  # of A's step, relative to a typical snapshot: some have only one of the states
_SHAPE_DAMPING = 0.1  # of f's, relative to a typical interval
_SHAPE_LIMITS = (-2.0, 3.0)  # a peak may stand twice the jump above its state
_LEAST_JUMP = 0.03  # of a snapshot's spread, so that φ is held where the states meet
_STEPS_FROM_SCRATCH = 4  # of a point, for coefficients that others have found


@dataclass(frozen=True)
class Levels:
    """Weighted sums by snapshot, (times, 3) each: of 1, q and q² on the `left`, `right`, `whole`.

    The sides count what is near the front.
    """

    left: np.ndarray
    right: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(cls, q: np.ndarray, phi: np.ndarray, weights: np.ndarray | None) -> "Levels":
        each, q = np.ones(q.shape[1]) if weights is None else weights, q.astype(float)
        shares = (nearness(-phi), nearness(phi), np.ones(q.shape))
        return cls(*[np.transpose([(share * q**k) @ each for k in range(3)]) for share in shares])

    @property
    def jumps(self) -> np.ndarray:
        """J, which is never zero."""
        left, right, whole = (
            sums[:, 1:] / sums[:, :1].clip(1e-300) for sums in vars(self).values()
        )
        has_both = (self.left[:, 0] > 0) & (self.right[:, 0] > 0)
        variance = (whole[:, 1] - whole[:, 0] ** 2).clip(0)
        squares = has_both * (right[:, 0] - left[:, 0]) ** 2 + _LEAST_JUMP**2 * variance
        return np.sqrt(np.maximum(squares, _LEAST_JUMP**2 * np.median(squares)) + 1e-100)


@dataclass(frozen=True)
class State:
    """After `done` sweeps, of which the last that was kept has the number `kept`; 0 is none.

    Its modes go with `a` and `f`, and left the `costs`. `a_step` and `f_step` lead on from them,
    and `a_before` gives the momentum. `failures` counts the sweeps in a row that were dropped.
    """

    a: np.ndarray
    f: np.ndarray
    a_before: np.ndarray
    a_step: np.ndarray
    f_step: np.ndarray
    costs: np.ndarray
    done: int = 0
    kept: int = 0
    failures: int = 0

    @classmethod
    def first(cls, split: Split, spectra: Sequence[Spectrum]) -> "State":
        """From the `spectra` of φ*, L* and R*."""
        a = np.hstack([spectrum.vectors[:, :count] for spectrum, count in zip(spectra, split)])
        f = (1 + np.tanh(SUPPORT)) / 2
        return cls(a, f, a, 0 * a, 0 * f, np.zeros(3))


@dataclass(frozen=True)
class Descent:
    """Of a model with this `split`, for snapshots with these `jumps`, with ε as `state_trust`."""

    split: Split
    jumps: np.ndarray
    state_trust: float

    def states(
        self, state: State, sweeps: int, run_sweep: Callable[[Sweep, State], Sums]
    ) -> Iterator[State]:
        """The state after each sweep. `run_sweep` fits the modes, from those of the state."""
        while state.done < sweeps:
            sweep = self._proposed(state, _strength(state.done + 1, sweeps))
            sums, factors = run_sweep(sweep, state), np.array([1, sweep.strengths[-1], 1])
            # The costs of a linear sweep are those of φ*, which the modes need not reach.
            if state.kept <= _LINEAR_SWEEPS or factors @ sums.costs < factors @ state.costs:
                state = _kept(state, sweep, sums)
            else:
                state = replace(state, done=state.done + 1, failures=state.failures + 1)
            yield state

    def for_other_points(self, state: State) -> Sweep:
        """The one sweep that finds their modes."""
        last = min(_strength(state.kept, state.done), _FIRST_STRENGTH)
        strengths = (np.inf, *np.geomspace(_FIRST_STRENGTH, last, _STEPS_FROM_SCRATCH)[1:], last)
        return Sweep(
            self.split, state.a, state.f, self.jumps, self.state_trust, strengths, goes_on=False
        )

    def _proposed(self, state: State, strength: float) -> Sweep:
        length = _BACKTRACK ** max(state.failures - 1, 0)
        momentum = _MOMENTUM * (not state.failures and state.kept > _LINEAR_SWEEPS + 1)
        a = state.a + length * state.a_step + momentum * (state.a - state.a_before)
        return Sweep(
            self.split,
            a,
            state.f + length * state.f_step,
            self.jumps,
            self.state_trust,
            (strength,),
        )


def _strength(sweep: int, sweeps: int) -> float:
    """μ in that sweep, counted from 1. The last is never a linear one."""
    if sweep <= min(_LINEAR_SWEEPS, sweeps - 1) or sweep == 1:
        return np.inf
    share = min((sweep - _LINEAR_SWEEPS) / _FALLING_SWEEPS, 1)
    return _FIRST_STRENGTH ** (1 - share) * _LAST_STRENGTH**share


def _kept(state: State, sweep: Sweep, sums: Sums) -> State:
    assert sums.normal is not None and sums.gradient is not None and sums.shape_sums is not None
    # φ and the states have unlike units, which the solver's own damping must not see.
    typical = sums.normal.mean(0)
    scales = np.sqrt(typical.diagonal().clip(1e-200))
    both = np.outer(scales, scales)
    a_step = damped_steps(sums.normal / both, sums.gradient / scales, _DAMPING * typical / both)
    f_step, used = 0 * sweep.f, sums.shape_sums[:, 0][sums.shape_sums[:, 0] > 0]
    if len(used) and np.isfinite(sweep.strengths[-1]):
        totals = sums.shape_sums / np.median(used)
        f_step = fit_piecewise_linear(totals, sweep.f, _SHAPE_LIMITS, _SHAPE_DAMPING)[0] - sweep.f
    done = state.done + 1
    return State(sweep.a, sweep.f, state.a, a_step / scales, f_step, sums.costs, done, done)
