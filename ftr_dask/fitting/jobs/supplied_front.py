"""The user's own front shape."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ftr_dask.kernels.front import Front, tabulate
from ftr_dask.messages import InputError

SuppliedFront = Callable[[np.ndarray], np.ndarray] | xr.DataArray


def supplied_front(front: SuppliedFront, reach: float) -> Front:
    """The user's f as a table. A function is sampled for |φ| up to `reach`."""
    remedy = "Give a function of a NumPy array, or a 1D DataArray of f with φ as its coordinate."
    if isinstance(front, xr.DataArray):
        if front.ndim != 1 or front.size < 2 or front.dims[0] not in front.coords:
            raise InputError(f"front does not list f over its support points. {remedy}")
        front = front.sortby(front.dims[0])
        table = Front(front[front.dims[0]].values.astype(float), front.values.astype(float))
    elif callable(front):
        try:
            with np.errstate(all="ignore"):
                table = tabulate(front, -reach, reach)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(f"front fails on an array of φ ({error}). {remedy}") from error
    else:
        raise InputError(f"front is a {type(front).__name__}. {remedy}")
    if not (np.isfinite(table.values).all() and (np.diff(table.support) > 0).all()):
        raise InputError(
            f"front must give one finite value for each φ from {-reach:g} to {reach:g}. "
            "Clip its argument where it overflows."
        )
    return table
