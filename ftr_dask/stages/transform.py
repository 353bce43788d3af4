"""Between snapshots and their coefficients, with the modes and f fixed.

Snapshots (times, *space) and modes (n, *space) are dask arrays, with NaN on the mask.
"""

from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.io.scratch import Arrays
from ftr_dask.io.snapshots import CHUNK_VALUES
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.misfit import snapshot_equations
from ftr_dask.messages import InputError
from ftr_dask.stages.refine import damped_steps
from ftr_dask.stages.tasks import merge, run_on_chunks, strips

_MOST_STEPS, _MOST_STARTS = 40, 256
Work = Callable[[np.ndarray, np.ndarray, slice], Arrays]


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


def projection(snapshots: da.Array, modes: da.Array) -> np.ndarray:
    """The inner products (times, n) of the snapshots with the modes."""
    return _over_chunks(_inner, snapshots, modes)["inner"]


def relative_error(
    snapshots: da.Array, modes: da.Array, coefficients: np.ndarray, front: Front | None
) -> float:
    """‖q − f(coefficients · modes)‖ / ‖q‖ in the Frobenius norm; f is the identity if None."""
    found = _over_chunks(partial(_residual, coefficients, front), snapshots, modes)
    return float(np.sqrt(found["residual"].sum() / (found["size"].sum() or 1)))


def nonlinear_fit(
    snapshots: da.Array, modes: da.Array, front: Front, known: np.ndarray
) -> np.ndarray:
    """The coefficients a (times, n) that minimise ‖q_t − f(a_t · modes)‖ for each snapshot.

    The problem has local minima, so each snapshot sets out from the best of the `known`
    coefficients and the points between them. Gauss–Newton steps with backtracking follow.
    """
    places = np.linspace(0, len(known) - 1, min(2 * len(known) - 1, _MOST_STARTS))
    starts = np.stack([np.interp(places, range(len(known)), a) for a in known.T], 1)
    misfits = _over_chunks(partial(_start_misfits, starts, front), snapshots, modes)["misfits"]
    best = starts[misfits.argmin(1)]
    cost, length = np.full(len(best), np.inf), np.ones(len(best))
    step, active = np.zeros(best.shape), np.ones(len(best), bool)
    for _ in range(_MOST_STEPS):
        trial = best + length[:, None] * step
        found = _over_chunks(partial(_equations, trial, front), snapshots, modes)
        better = active & (found["cost"] < cost)
        active &= np.where(better, found["cost"] < (1 - 1e-4) * cost, length > 1e-2)
        best[better], cost[better] = trial[better], found["cost"][better]
        damping = 1e-6 * found["normal"] * np.eye(best.shape[1])
        step[better] = damped_steps(found["normal"], found["gradient"], damping)[better]
        length = np.where(better, 1.0, 0.3 * length)
        if not active.any():
            break
    return best


def _over_chunks(work: Work, snapshots: da.Array, modes: da.Array) -> Arrays:
    """Sum ``work(q, modes, rows)`` over space; it returns arrays over the snapshots `rows`."""
    batch = _batch(modes)
    snapshots = snapshots.rechunk((batch, *modes.chunks[1:]), method="tasks")
    task = partial(_chunk, work, batch, modes.npartitions, len(snapshots))
    return run_on_chunks("", task, snapshots, modes)


def _chunk(
    work: Work, batch: int, regions: int, times: int, index: int, q: np.ndarray, modes: np.ndarray
) -> Arrays:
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
    whole = {}
    for key, part in work(q, modes.astype(float), rows).items():
        whole[key] = np.zeros((times, *part.shape[1:]))
        whole[key][rows] = part
    return whole


def _inner(q: np.ndarray, modes: np.ndarray, rows: slice) -> Arrays:
    return {"inner": q @ modes.T}


def _residual(
    coefficients: np.ndarray, front: Front | None, q: np.ndarray, modes: np.ndarray, rows: slice
) -> Arrays:
    phi = coefficients[rows] @ modes
    residual = q - (front(phi) if front else phi)
    return {"residual": (residual**2).sum(1), "size": (q.astype(float) ** 2).sum(1)}


def _start_misfits(
    starts: np.ndarray, front: Front, q: np.ndarray, modes: np.ndarray, rows: slice
) -> Arrays:
    """‖q_t − f(φ_s)‖² − ‖q_t‖² for each snapshot t and each start s."""
    total: Arrays = {}
    centre = front.values.mean()
    for strip in strips(np.broadcast_to(0, (len(starts), q.shape[1]))):
        fields = front(starts @ modes[:, strip]) - centre
        misfits = (fields**2).sum(1) - 2 * (q[:, strip] - centre) @ fields.T
        total = merge(total, {"misfits": misfits})
    return total


def _equations(
    coefficients: np.ndarray, front: Front, q: np.ndarray, modes: np.ndarray, rows: slice
) -> Arrays:
    parts = snapshot_equations(q, coefficients[rows], modes, front)
    return dict(zip(("cost", "gradient", "normal"), parts))
