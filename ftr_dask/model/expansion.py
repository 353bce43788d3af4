"""From coefficients to the field f(coefficients · modes)."""

from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import CHUNK_VALUES, strips
from ftr_dask.kernels.front import Front


def expand(coefficients: np.ndarray, modes: da.Array, front: Front | None, dtype: str) -> da.Array:
    """f(`coefficients` · `modes`) as a lazy array; f is the identity if None."""
    weights = da.from_array(coefficients, (batch_for(modes), -1))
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


def batch_for(modes: da.Array) -> int:
    """How many snapshots go with one chunk of the modes."""
    return max(1, CHUNK_VALUES // int(np.prod(modes.chunksize[1:])))
