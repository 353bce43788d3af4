"""Whether two arrays lie on the same points."""

from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field.mesh import mesh_of, same_sites
from ftr_dask.field.plain import plain_array
from ftr_dask.messages import InputError


def same_coordinate(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two coordinates differ by no more than round-off in single precision."""
    if first.shape != second.shape or not {first.dtype.kind, second.dtype.kind} <= {*"iuf"}:
        return np.array_equal(first, second)
    first, second = first.astype(float), second.astype(float)
    tolerance = 1e-6 * np.nanmax(abs(first), initial=0)
    if first.ndim == 1 and first.size > 1:
        cell = np.median(abs(np.diff(first)))
        tolerance = np.clip(tolerance, 1e-3 * cell, 0.2 * cell)
    return np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True)


def on_grid(
    array: Any, like: xr.DataArray, what: str, skip: Any = None, units: object = None
) -> xr.DataArray:
    """`array` with the order and direction of `like`'s axes; its dimension `skip` may differ."""
    dims = [dim for dim in like.dims if dim != skip]
    sizes = {dim: like.sizes[dim] for dim in dims}
    others = [dim for dim in getattr(array, "dims", ()) if dim not in sizes]
    if (
        not isinstance(array, xr.DataArray)
        or len(others) != (skip is not None)
        or {dim: array.sizes.get(dim) for dim in dims} != sizes
    ):
        found = dict(array.sizes) if isinstance(array, xr.DataArray) else type(array).__name__
        also = "" if skip is None else " and time"
        raise InputError(f"{what} must be a DataArray with the sizes {sizes}{also}, not {found}.")
    array, meshes = plain_array(array, units), (mesh_of(like), mesh_of(array))
    if meshes[0] and meshes[1] and not same_sites(meshes[0], meshes[1]):
        raise InputError(f"{what} lies on another mesh. Map it to this one first.")
    for dim in dims:
        if dim in array.coords and dim in like.coords:
            if same_coordinate(like[dim].values, array[dim].values):
                continue
            array = array.isel({dim: slice(None, None, -1)})
            if not same_coordinate(like[dim].values, array[dim].values):
                raise InputError(f"{what} has other values of '{dim}'. Interpolate it to the grid.")
    return array.transpose(*others, *dims)
