"""From snapshots to their coefficients, with the modes and the form fixed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.matrix import Matrix, map_reduce
from ftr_dask.engine.reduction import combined
from ftr_dask.form.base import Form
from ftr_dask.form.residuals import NormalEquations, normal_equations
from ftr_dask.kernels.residuals import damped_steps
from ftr_dask.messages import InputError

R = TypeVar("R")
_MAX_STEPS = 40  # each is a pass, and a snapshot near its start needs a few
_MAX_STARTS = 256  # each costs a field, and they need only lie within a front's width
_MIN_GAIN = 1e-4  # of the cost, which is then right to more digits than any summary shows
_BACKTRACK, _SHORTEST = 0.3, 1e-2  # so a step that does not help is given up after four tries
_OFF_THE_PATH = 1e-2  # of each coefficient's variance, which it has apart from the others
_DAMPING = 1e-6  # Marquardt's, of the diagonal; it only holds the modes that the front does not see


class Observation(NamedTuple):
    """A variable's `snapshots` (NaN where not observed), its `form`, and its `weight`."""

    snapshots: Matrix | da.Array
    form: Form
    weight: float = 1.0


def projection(snapshots: Matrix | da.Array, modes: Matrix) -> np.ndarray:
    """The inner products (times, n) of the snapshots with the modes."""
    return map_reduce("", _inner, modes, snapshots)


def nonlinear_fit(
    variables: Sequence[Observation], modes: Matrix, known: np.ndarray, points: int = 0
) -> np.ndarray:
    """The coefficients a (times, n) that minimise Σ weight·‖q_t − q̂(a_t)‖², each alone.

    The problem has local minima, so each snapshot sets out from the best of the `known`
    coefficients and the points between them. Gauss–Newton steps with backtracking follow
    (Nocedal and Wright, Numerical Optimization, chapter 10).

    A snapshot that is seen at fewer than all `points` has a Gaussian prior about its start, as wide
    as the steps between the `known` coefficients. What that start leaves counts as its noise.
    """

    def total(work: Callable[..., R], at: np.ndarray) -> R:
        first = variables[0].weight
        return combined(
            map_reduce("", partial(work, at, form, weight / first if first else 1.0), modes, q)
            for q, form, weight in variables
        )

    places = np.linspace(0, len(known) - 1, min(2 * len(known) - 1, _MAX_STARTS))
    starts = np.stack([np.interp(places, range(len(known)), a) for a in known.T], 1)
    fits = total(_start_residuals, starts)
    if not fits.seen.all():
        raise InputError("A snapshot holds only NaN. Give it at least one value, or leave it out.")
    best = starts[fits.squares.argmin(1)]
    centre, prior = best.copy(), np.zeros((len(best), 1, 1))
    if (is_partial := fits.seen < points * len(variables)).any():
        noise = total(_equations, best).cost / fits.seen
        prior = (is_partial * noise)[:, None, None] * _precision(known)
    cost, length = np.full(len(best), np.inf), np.ones(len(best))
    step, active = np.zeros(best.shape), np.ones(len(best), bool)
    for _ in range(_MAX_STEPS):
        trial = best + length[:, None] * step
        found = total(_equations, trial)
        if is_partial.any():
            pull = np.einsum("tij,tj->ti", prior, centre - trial)
            penalty = np.einsum("ti,ti->t", pull, centre - trial)
            found = NormalEquations(
                found.cost + penalty, found.gradient + pull, found.normal + prior
            )
        better = active & (found.cost < cost)
        active &= np.where(better, found.cost < (1 - _MIN_GAIN) * cost, length > _SHORTEST)
        best[better], cost[better] = trial[better], found.cost[better]
        damping = _DAMPING * found.normal * np.eye(best.shape[1])
        step[better] = damped_steps(found.normal, found.gradient, damping)[better]
        length = np.where(better, 1.0, _BACKTRACK * length)
        if not active.any():
            break
    return best


def _precision(known: np.ndarray) -> np.ndarray:
    """The inverse covariance of the steps between the `known` coefficients."""
    steps = np.diff(known, axis=0)
    covariance = steps.T @ steps / len(steps)
    variances = covariance.diagonal() + 1e-12 * covariance.diagonal().max() + 1e-300
    return np.linalg.inv(covariance + _OFF_THE_PATH * np.diag(variances))


def _inner(weights: np.ndarray | None, modes: np.ndarray, q: np.ndarray) -> np.ndarray:
    return _finite(q) @ (modes * _scaled(weights, 1.0, q)).T


def _finite(q: np.ndarray) -> np.ndarray:
    if np.isinf(q).any():
        raise InputError("The snapshots are infinite in places. Leave those out, or make them NaN.")
    return q


def _scaled(weights: np.ndarray | None, factor: float, q: np.ndarray) -> np.ndarray:
    return np.full(q.shape[1], factor) if weights is None else factor * weights


@dataclass(frozen=True)
class _Starts:
    """‖q_t − q̂_s‖² as `squares` (times, starts), less a constant; the values `seen` (times,)."""

    squares: np.ndarray
    seen: np.ndarray


def _start_residuals(
    starts: np.ndarray,
    form: Form,
    factor: float,
    weights: np.ndarray | None,
    modes: np.ndarray,
    q: np.ndarray,
) -> _Starts:
    total, each = np.zeros((len(q), len(starts))), _scaled(weights, factor, q)
    is_seen = ~np.isnan(_finite(q))
    centre = q[is_seen].mean(dtype=float) if is_seen.any() else 0.0  # an offset cancels digits
    for strip in strips(np.broadcast_to(0, (len(starts), q.shape[1]))):
        fields = form.values(starts, modes[:, strip]) - centre
        weighted = fields * each[strip]
        total += is_seen[:, strip] @ (fields * weighted).T
        total -= 2 * np.nan_to_num(q[:, strip] - centre) @ weighted.T
    return _Starts(total, is_seen.sum(1))


def _equations(
    a: np.ndarray,
    form: Form,
    factor: float,
    weights: np.ndarray | None,
    modes: np.ndarray,
    q: np.ndarray,
) -> NormalEquations:
    return normal_equations(form, q, a, modes.astype(float), _scaled(weights, factor, q))
