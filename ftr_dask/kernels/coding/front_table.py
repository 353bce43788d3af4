"""The front shape f as a compressed file has it: a table over even φ. Part of the file format."""

import numpy as np

from ftr_dask.kernels.jit import greater, kernel, lesser, uint64

REACH = 8.0  # half-widths of the front; f is constant beyond this |φ|


def expand(a: np.ndarray, by_mode: np.ndarray, f: np.ndarray) -> np.ndarray:
    """f(`a` · `by_mode`), as (times, points)."""
    out = a @ by_mode
    _look_up(out.ravel(), f)
    return out


@kernel()
def _look_up(phi: np.ndarray, f: np.ndarray) -> None:
    last = len(f) - 1
    for p in range(uint64(len(phi))):
        u = lesser(greater((phi[p] / (2 * REACH) + 0.5) * last, 0.0), last)
        k = uint64(min(max(np.int64(u), 0), last - 1))
        phi[p] = f[k] + (f[k + uint64(1)] - f[k]) * (u - np.int64(k))
