"""Between snapshots and their coefficients, with the modes and f fixed.

Snapshots (times, *space) and modes (n, *space) are dask arrays, with NaN on the mask.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import CHUNK_VALUES, strips
from ftr_dask.engine.reduction import on_time_axis
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.misfit import Equations, damped_steps, snapshot_equations
from ftr_dask.messages import InputError

_MOST_STEPS, _MOST_STARTS = 40, 256
R = TypeVar("R")
Work = Callable[[np.ndarray, np.ndarray, slice], R]


def projection(snapshots: da.Array, modes: da.Array) -> np.ndarray:
    """The inner products (times, n) of the snapshots with the modes."""
    return _over_chunks(_inner, snapshots, modes)


def relative_error(
    snapshots: da.Array, modes: da.Array, coefficients: np.ndarray, front: Front | None
) -> float:
    """‖q − f(coefficients · modes)‖ / ‖q‖ in the Frobenius norm; f is the identity if None."""
    found = _over_chunks(partial(_residual, coefficients, front), snapshots, modes)
    return float(np.sqrt(found.residual.sum() / (found.size.sum() or 1)))


def nonlinear_fit(
    snapshots: da.Array, modes: da.Array, front: Front, known: np.ndarray
) -> np.ndarray:
    """The coefficients a (times, n) that minimise ‖q_t − f(a_t · modes)‖ for each snapshot.

    The problem has local minima, so each snapshot sets out from the best of the `known`
    coefficients and the points between them. Gauss–Newton steps with backtracking follow.
    """
    places = np.linspace(0, len(known) - 1, min(2 * len(known) - 1, _MOST_STARTS))
    starts = np.stack([np.interp(places, range(len(known)), a) for a in known.T], 1)
    misfits = _over_chunks(partial(_start_misfits, starts, front), snapshots, modes)
    best = starts[misfits.argmin(1)]
    cost, length = np.full(len(best), np.inf), np.ones(len(best))
    step, active = np.zeros(best.shape), np.ones(len(best), bool)
    for _ in range(_MOST_STEPS):
        trial = best + length[:, None] * step
        found = _over_chunks(partial(_equations, trial, front), snapshots, modes)
        better = active & (found.cost < cost)
        active &= np.where(better, found.cost < (1 - 1e-4) * cost, length > 1e-2)
        best[better], cost[better] = trial[better], found.cost[better]
        damping = 1e-6 * found.normal * np.eye(best.shape[1])
        step[better] = damped_steps(found.normal, found.gradient, damping)[better]
        length = np.where(better, 1.0, 0.3 * length)
        if not active.any():
            break
    return best


def _over_chunks(work: Work[R], snapshots: da.Array, modes: da.Array) -> R:
    """Sum ``work(q, modes, rows)`` over space; it returns arrays over the snapshots `rows`."""
    batch = _batch(modes)
    snapshots = snapshots.rechunk((batch, *modes.chunks[1:]), method="tasks")
    task = partial(_chunk, work, batch, modes.npartitions, len(snapshots))
    return run_on_chunks("", task, snapshots, modes)


def _chunk(
    work: Work[R],
    batch: int,
    regions: int,
    times: int,
    index: int,
    q: np.ndarray,
    modes: np.ndarray,
) -> R:
    q, modes = q.reshape(len(q), -1), modes.reshape(len(modes), -1)
    unmasked = ~np.isnan(modes[0])
    if not unmasked.all():
        q, modes = q[:, unmasked], modes[:, unmasked]
    if not np.isfinite(q).all():
        raise InputError(
            "The snapshots are missing (NaN) or infinite at points where the model has values. "
            "Fill them, as with q.fillna(VALUE), or leave those snapshots out."
        )
    rows = slice(index // regions * batch, index // regions * batch + len(q))
    return on_time_axis(work(q, modes.astype(float), rows), rows, times)


def _inner(q: np.ndarray, modes: np.ndarray, rows: slice) -> np.ndarray:
    return q @ modes.T


@dataclass(frozen=True)
class _Squares:
    residual: np.ndarray
    size: np.ndarray


def _residual(
    coefficients: np.ndarray, front: Front | None, q: np.ndarray, modes: np.ndarray, rows: slice
) -> _Squares:
    phi = coefficients[rows] @ modes
    residual = q - (front(phi) if front else phi)
    return _Squares((residual**2).sum(1), (q.astype(float) ** 2).sum(1))


def _start_misfits(
    starts: np.ndarray, front: Front, q: np.ndarray, modes: np.ndarray, rows: slice
) -> np.ndarray:
    """‖q_t − f(φ_s)‖² − ‖q_t‖² for each snapshot t and each start s."""
    total = np.zeros((len(q), len(starts)))
    centre = front.values.mean()
    for strip in strips(np.broadcast_to(0, (len(starts), q.shape[1]))):
        fields = front(starts @ modes[:, strip]) - centre
        total += (fields**2).sum(1) - 2 * (q[:, strip] - centre) @ fields.T
    return total


def _equations(
    coefficients: np.ndarray, front: Front, q: np.ndarray, modes: np.ndarray, rows: slice
) -> Equations:
    return snapshot_equations(q, coefficients[rows], modes, front)


def expand(coefficients: np.ndarray, modes: da.Array, front: Front | None, dtype: str) -> da.Array:
    """f(`coefficients` · `modes`) as a lazy array; f is the identity if None."""
    weights = da.from_array(coefficients, (_batch(modes), -1))
    space = "xyzuvw"[: modes.ndim - 1]
    task, meta = partial(expanded, front, dtype), np.empty((0,) * modes.ndim, dtype)
    inputs = (weights, "tk", modes, "k" + space)
    return da.blockwise(task, "t" + space, *inputs, concatenate=True, align_arrays=False, meta=meta)


def expanded(front: Front | None, dtype: str, weights: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """f(`weights` · `modes`) for one chunk (n, *box) of the modes."""
    flat = modes.reshape(len(modes), -1)
    out = np.empty((len(weights), flat.shape[1]), dtype)
    for strip in strips(out):
        phi = weights @ flat[:, strip]
        out[:, strip] = front(phi) if front else phi
    return out.reshape(len(weights), *modes.shape[1:])


def _batch(modes: da.Array) -> int:
    """How many snapshots go with one chunk of the modes."""
    return max(1, CHUNK_VALUES // int(np.prod(modes.chunksize[1:])))
