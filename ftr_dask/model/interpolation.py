"""Coefficients between the fitted times."""

from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field import clock
from ftr_dask.messages import InputError


def interpolated(known: xr.DataArray, times: Any) -> xr.DataArray:
    """The coefficients `known` (time, mode) at other `times`, by a cubic spline."""
    from scipy.interpolate import CubicSpline  # slow to import

    dim, mode = known.dims
    axis = known[dim].variable
    given = np.ravel(getattr(times, "values", times))
    if not clock.is_measurable(axis.values) or not len(given):
        raise InputError(f"Interpolation needs numbers or dates in '{dim}', and at least one time.")
    wanted = clock.parse(list(given), axis.values)
    x, at = (clock.as_numbers(values, axis.values[0]) for values in (axis.values, wanted))
    order = np.argsort(x)
    if not (np.diff(x[order]) > 0).all():
        raise InputError(f"The fitted values of '{dim}' repeat, so no spline fits them.")
    slack = max(
        1e-9 * np.ptp(x),
        np.finfo(axis.dtype).eps * abs(x).max() if axis.dtype.kind == "f" else 0,
    )
    outside = ~((at >= x.min() - slack) & (at <= x.max() + slack))
    if outside.any():
        first, last = map(clock.text, axis.values[order[[0, -1]]])
        raise InputError(
            f"The time {clock.text(wanted[outside][0])} is outside the fitted span, {first} to "
            f"{last}. The model does not extrapolate; give times within it."
        )
    values = CubicSpline(x[order], known.values[order])(at.clip(x.min(), x.max()))
    return xr.DataArray(
        values, {dim: xr.Variable(dim, wanted, axis.attrs, axis.encoding)}, (dim, mode)
    )
