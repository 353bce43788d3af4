"""Sums of squared residuals q − f(φ), and the normal equations of one snapshot's coefficients."""

from dataclasses import dataclass

import numpy as np

from ftr_dask.kernels.front import Front, Table, interval
from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64, weight_at

_RUN = 128  # points that are tested against the band together


def truncation_misfits(
    q: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    front: Front,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Σ_x w_x (q − f(φ_k))² for each snapshot and each k = 1…n, as an array (times, n).

    `q` is (times, points), `coefficients` (times, n) and `modes` (n, points), without NaN.
    """
    out = np.zeros(coefficients.shape)
    _truncations(q, np.ascontiguousarray(coefficients), modes, front.table, weights, out)
    return out


def misfit(q: np.ndarray, phi: np.ndarray, front: Front, weights: np.ndarray | None) -> float:
    """Σ w (q − f(φ))² for contiguous arrays (times, points), without NaN."""
    tiled = None if weights is None else np.tile(weights, len(q))
    flat = q.reshape(1, -1), np.ones((1, 1)), phi.reshape(1, -1)
    return float(truncation_misfits(*flat, front, tiled)[0, 0])


@helper
def _value(phi: float, table: Table) -> float:
    support, values, slopes, bucket, density = table
    if phi <= support[0]:
        return values[0]
    if phi >= support[len(support) - 1]:
        return values[len(support) - 1]
    k = interval(phi, support, bucket, density)
    return values[k] + slopes[k] * (phi - support[k])


@kernel()
def _truncations(
    q: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    table: Table,
    weights: np.ndarray | None,
    out: np.ndarray,
) -> None:
    first, last = table.support[0], table.support[-1]
    below, above = table.values[0], table.values[-1]
    phi = np.empty(_RUN)
    for start in range(0, q.shape[1], _RUN):
        count, offset = uint64(min(_RUN, q.shape[1] - start)), uint64(start)
        for t in range(len(q)):
            # Most runs lie wholly on one side of the band, where f is a constant.
            if_below = if_above = 0.0
            for p in range(count):
                phi[p], w = 0.0, weight_at(weights, offset + p)
                if_below += w * (q[t, offset + p] - below) * (q[t, offset + p] - below)
                if_above += w * (q[t, offset + p] - above) * (q[t, offset + p] - above)
            for k in range(len(modes)):
                weight, least, most = coefficients[t, k], 1e300, -1e300
                for p in range(count):
                    phi[p] += weight * modes[k, offset + p]
                    least, most = lesser(least, phi[p]), greater(most, phi[p])
                total = if_below if most <= first else if_above
                if most > first and least < last:
                    total = 0.0
                    for p in range(count):
                        residual = q[t, offset + p] - _value(phi[p], table)
                        total += weight_at(weights, offset + p) * residual * residual
                out[t, k] += total


def linear_misfits(q: np.ndarray, fitted: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Σ_x w (q − fitted)², Σ_x w q², and the least and greatest of `fitted`, as (4, times)."""
    out = np.zeros((4, len(q)))
    _squares(q, fitted, weights, out)
    return out


@kernel()
def _squares(
    q: np.ndarray, fitted: np.ndarray, weights: np.ndarray | None, out: np.ndarray
) -> None:
    for t in range(len(q)):
        residual, size, least, most = 0.0, 0.0, 1e300, -1e300
        for p in range(uint64(q.shape[1])):
            w = weight_at(weights, p)
            residual += w * (q[t, p] - fitted[t, p]) * (q[t, p] - fitted[t, p])
            size += w * q[t, p] * q[t, p]
            least, most = lesser(least, fitted[t, p]), greater(most, fitted[t, p])
        out[0, t], out[1, t], out[2, t], out[3, t] = residual, size, least, most


@dataclass(frozen=True)
class Equations:
    """With e = q − f(aV) and J = f′(aV)·Vᵀ: eᵀe (times,), Jᵀe (times, n) and JᵀJ (times, n, n)."""

    cost: np.ndarray
    gradient: np.ndarray
    normal: np.ndarray


def snapshot_equations(
    q: np.ndarray, coefficients: np.ndarray, modes: np.ndarray, front: Front, roots: np.ndarray
) -> Equations:
    """Gauss–Newton for each snapshot's coefficients a, with the modes V (n, points) fixed.

    Each point's residual counts `roots` times.
    """
    support, slopes = front.table.support, front.table.slopes
    times, rank = coefficients.shape
    cost, gradient, normal = np.zeros(times), np.zeros((times, rank)), np.zeros((times, rank, rank))
    for t in range(times):
        phi = coefficients[t] @ modes
        residual = (q[t] - front(phi)) * roots
        band = np.flatnonzero((phi > support[0]) & (phi < support[-1]))
        jacobian = modes[:, band] * (slopes[np.searchsorted(support, phi[band]) - 1] * roots[band])
        cost[t], gradient[t] = residual @ residual, jacobian @ residual[band]
        normal[t] = jacobian @ jacobian.T
    return Equations(cost, gradient, normal)


def damped_steps(normal: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Solve (H_t + `damping`) d_t = g_t for each snapshot, also where H_t is singular."""
    damped = normal + damping
    diagonal = np.einsum("tkk->tk", damped)
    diagonal += 1e-10 * diagonal + 1e-14 * diagonal.max() + 1e-300
    return np.linalg.solve(damped, gradient[..., None])[..., 0]
