"""From snapshots to their coefficients, with the modes and f fixed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.reduction import combined, on_time_axis
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.misfit import Equations, damped_steps, snapshot_equations
from ftr_dask.messages import InputError
from ftr_dask.model.expansion import batch_for

R = TypeVar("R")
_MOST_STEPS, _MOST_STARTS = 40, 256


class Basis(NamedTuple):
    """`modes` (n, *space), with NaN on the mask, which are orthonormal under any `weights`."""

    modes: da.Array
    weights: da.Array | None = None


class Given(NamedTuple):
    """A variable's `snapshots` (times, *space), its f or None for the identity, and its `say`."""

    snapshots: da.Array
    front: Front | None
    say: float = 1.0


class _Chunk(NamedTuple):
    """The unmasked points of the snapshots `rows`, with the roots of their weights."""

    q: np.ndarray
    modes: np.ndarray
    roots: np.ndarray
    rows: slice


def projection(snapshots: da.Array, basis: Basis) -> np.ndarray:
    """The inner products (times, n) of the snapshots with the modes."""
    return _over_chunks(_inner, snapshots, basis)


def relative_error(given: Given, basis: Basis, coefficients: np.ndarray) -> float:
    """‖q − f(coefficients · modes)‖ / ‖q‖ in the Frobenius norm."""
    found = _over_chunks(partial(_residual, coefficients, given.front), given.snapshots, basis)
    return float(np.sqrt(found.residual.sum() / (found.size.sum() or 1)))


def nonlinear_fit(variables: Sequence[Given], basis: Basis, known: np.ndarray) -> np.ndarray:
    """The coefficients a (times, n) that minimise Σ say·‖q_t − f(a_t · modes)‖² for each snapshot.

    The problem has local minima, so each snapshot sets out from the best of the `known`
    coefficients and the points between them. Gauss–Newton steps with backtracking follow.
    """

    def total(work: Callable[..., R], at: np.ndarray) -> R:
        says = [given.say / variables[0].say if variables[0].say else 1.0 for given in variables]
        return combined(
            _over_chunks(partial(work, at, given.front, np.sqrt(say)), given.snapshots, basis)
            for given, say in zip(variables, says)
        )

    places = np.linspace(0, len(known) - 1, min(2 * len(known) - 1, _MOST_STARTS))
    starts = np.stack([np.interp(places, range(len(known)), a) for a in known.T], 1)
    best = starts[total(_start_misfits, starts).argmin(1)]
    cost, length = np.full(len(best), np.inf), np.ones(len(best))
    step, active = np.zeros(best.shape), np.ones(len(best), bool)
    for _ in range(_MOST_STEPS):
        trial = best + length[:, None] * step
        found = total(_equations, trial)
        better = active & (found.cost < cost)
        active &= np.where(better, found.cost < (1 - 1e-4) * cost, length > 1e-2)
        best[better], cost[better] = trial[better], found.cost[better]
        damping = 1e-6 * found.normal * np.eye(best.shape[1])
        step[better] = damped_steps(found.normal, found.gradient, damping)[better]
        length = np.where(better, 1.0, 0.3 * length)
        if not active.any():
            break
    return best


def _over_chunks(work: Callable[[_Chunk], R], snapshots: da.Array, basis: Basis) -> R:
    """Sum `work` over space. It gives arrays over the chunk's snapshots, or a dataclass of such."""
    modes, batch = basis.modes, batch_for(basis.modes)
    snapshots = snapshots.rechunk((batch, *modes.chunks[1:]), method="tasks")
    weights = [] if basis.weights is None else [basis.weights.rechunk(modes.chunks[1:])[None]]
    task = partial(_chunk, work, batch, modes.npartitions, len(snapshots))
    return run_on_chunks("", task, snapshots, modes, *weights)


def _chunk(
    work: Callable[[_Chunk], R],
    batch: int,
    regions: int,
    times: int,
    index: int,
    *arrays: np.ndarray,
) -> R:
    q, modes, *weights = (array.reshape(len(array), -1) for array in arrays)
    unmasked = ~np.isnan(modes[0])
    if not unmasked.all():
        q, modes = q[:, unmasked], modes[:, unmasked]
    if not np.isfinite(q).all():
        raise InputError(
            "The snapshots are missing (NaN) or infinite at points where the model has values. "
            "Fill them, as with q.fillna(VALUE), or leave those snapshots out."
        )
    roots = np.sqrt(weights[0][0, unmasked]) if weights else np.ones(q.shape[1])
    rows = slice(index // regions * batch, index // regions * batch + len(q))
    return on_time_axis(work(_Chunk(q, modes.astype(float), roots, rows)), rows, times)


def _inner(chunk: _Chunk) -> np.ndarray:
    return chunk.q @ (chunk.modes * chunk.roots**2).T


@dataclass(frozen=True)
class _Squares:
    residual: np.ndarray
    size: np.ndarray


def _residual(coefficients: np.ndarray, front: Front | None, chunk: _Chunk) -> _Squares:
    phi, weights = coefficients[chunk.rows] @ chunk.modes, chunk.roots**2
    residual = chunk.q - (front(phi) if front else phi)
    return _Squares(residual**2 @ weights, chunk.q.astype(float) ** 2 @ weights)


def _start_misfits(starts: np.ndarray, front: Front, scale: float, chunk: _Chunk) -> np.ndarray:
    """‖q_t − f(φ_s)‖² − ‖q_t‖² for each snapshot t and each start s."""
    q, centre = chunk.q, front.values.mean()
    total = np.zeros((len(q), len(starts)))
    for strip in strips(np.broadcast_to(0, (len(starts), q.shape[1]))):
        roots = scale * chunk.roots[strip]
        fields = (front(starts @ chunk.modes[:, strip]) - centre) * roots
        total += (fields**2).sum(1) - 2 * ((q[:, strip] - centre) * roots) @ fields.T
    return total


def _equations(coefficients: np.ndarray, front: Front, scale: float, chunk: _Chunk) -> Equations:
    return snapshot_equations(
        chunk.q, coefficients[chunk.rows], chunk.modes, front, scale * chunk.roots
    )
