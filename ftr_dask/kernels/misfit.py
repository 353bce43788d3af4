"""Sums of squared residuals q − f(φ), and the normal equations of one snapshot's coefficients."""

from dataclasses import dataclass

import numpy as np

from ftr_dask.kernels.front import Front, Table, interval
from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64

_RUN = 128  # points that are tested against the band together


def truncation_misfits(
    q: np.ndarray, coefficients: np.ndarray, modes: np.ndarray, front: Front
) -> np.ndarray:
    """Σ_x (q − f(φ_k))² for each snapshot and each k = 1…n, as an array (times, n).

    `q` is (times, points), `coefficients` (times, n) and `modes` (n, points), without NaN.
    """
    out = np.zeros(coefficients.shape)
    _truncations(q, np.ascontiguousarray(coefficients), modes, front.table, out)
    return out


def misfit(q: np.ndarray, phi: np.ndarray, front: Front) -> float:
    """Σ (q − f(φ))² for contiguous arrays of one shape, without NaN."""
    flat = q.reshape(1, -1), phi.reshape(1, -1)
    return float(truncation_misfits(flat[0], np.ones((1, 1)), flat[1], front)[0, 0])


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
    q: np.ndarray, coefficients: np.ndarray, modes: np.ndarray, table: Table, out: np.ndarray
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
                phi[p] = 0.0
                if_below += (q[t, offset + p] - below) * (q[t, offset + p] - below)
                if_above += (q[t, offset + p] - above) * (q[t, offset + p] - above)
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
                        total += residual * residual
                out[t, k] += total


def linear_misfits(q: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Σ_x (q − fitted)², Σ_x q², and the least and the greatest of `fitted`, as (4, times)."""
    out = np.zeros((4, len(q)))
    _squares(q, fitted, out)
    return out


@kernel()
def _squares(q: np.ndarray, fitted: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(q)):
        residual, size, least, most = 0.0, 0.0, 1e300, -1e300
        for p in range(uint64(q.shape[1])):
            residual += (q[t, p] - fitted[t, p]) * (q[t, p] - fitted[t, p])
            size += q[t, p] * q[t, p]
            least, most = lesser(least, fitted[t, p]), greater(most, fitted[t, p])
        out[0, t], out[1, t], out[2, t], out[3, t] = residual, size, least, most


@dataclass(frozen=True)
class Equations:
    """With e = q − f(aV) and J = f′(aV)·Vᵀ: eᵀe (times,), Jᵀe (times, n) and JᵀJ (times, n, n)."""

    cost: np.ndarray
    gradient: np.ndarray
    normal: np.ndarray


def snapshot_equations(
    q: np.ndarray, coefficients: np.ndarray, modes: np.ndarray, front: Front
) -> Equations:
    """Gauss–Newton for each snapshot's coefficients a, with the modes V (n, points) fixed."""
    support, slopes = front.table.support, front.table.slopes
    times, rank = coefficients.shape
    cost, gradient, normal = np.zeros(times), np.zeros((times, rank)), np.zeros((times, rank, rank))
    for t in range(times):
        phi = coefficients[t] @ modes
        residual = q[t] - front(phi)
        band = np.flatnonzero((phi > support[0]) & (phi < support[-1]))
        jacobian = modes[:, band] * slopes[np.searchsorted(support, phi[band]) - 1]
        cost[t], gradient[t] = residual @ residual, jacobian @ residual[band]
        normal[t] = jacobian @ jacobian.T
    return Equations(cost, gradient, normal)


def damped_steps(normal: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Solve (H_t + `damping`) d_t = g_t for each snapshot, also where H_t is singular."""
    damped = normal + damping
    diagonal = np.einsum("tkk->tk", damped)
    diagonal += 1e-10 * diagonal + 1e-14 * diagonal.max() + 1e-300
    return np.linalg.solve(damped, gradient[..., None])[..., 0]
