"""Bring an array that a user gives onto the points and into the units of another."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field import roles
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import mesh_of, same_sites
from ftr_dask.field.plain import declared_missing, plain_array
from ftr_dask.field.units import conversion, numbers_in, units_of
from ftr_dask.messages import InputError, listing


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


def in_units(q: xr.DataArray, units: str | None, what: str) -> xr.DataArray:
    """`q` as lazy floats in these `units`, with NaN for what it declares as missing."""
    q = plain_array(q)
    if q.dtype.kind not in "biuf":
        raise InputError(f"{what} holds {q.dtype}, not real numbers. Convert it first.")
    if not q.size:
        raise InputError(f"{what} has the sizes {dict(q.sizes)}, and so no values. Give some.")
    rows = xr.DataArray(q.variable.set_dims((*["_time", "_space"][q.ndim :], *q.dims)))
    values = Field(rows, None, declared_missing(q)).lazy().reshape(q.shape)
    converted = q.copy(deep=False, data=conversion(units_of(q), units, what)(values))
    converted.attrs = {"units": units} if units else {}
    return converted.drop_encoding()


def on_grid(array: Any, like: xr.DataArray, what: str, skip: Any = None) -> xr.DataArray:
    """`array` with its points in the order of `like`'s; its dimension `skip` may differ."""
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
    array, meshes = plain_array(array), (mesh_of(like), mesh_of(array))
    if meshes[0] and meshes[1] and not same_sites(meshes[0], meshes[1]):
        raise InputError(f"{what} lies on another mesh. Map it to this one first.")
    labelled = [dim for dim in dims if dim in array.coords and dim in like.coords]
    for dim in labelled:
        if (
            order := _order_of(_values_like(like[dim], array[dim], what), like[dim].values)
        ) is None:
            raise InputError(f"{what} has other values of '{dim}'. Interpolate it to the grid.")
        array = array.isel({dim: order})
    if not meshes[0]:
        array = _by_positions(array, like, [dim for dim in dims if dim not in labelled], what)
    return array.transpose(*others, *dims)


def spread_over(array: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """`on_grid`, for an `array` that may lack dimensions along which it is constant."""
    absent = {dim: n for dim, n in like.sizes.items() if dim not in array.dims}
    return on_grid(array.drop_vars(absent, errors="ignore").expand_dims(absent), like, what)


def _values_like(ours: xr.DataArray, theirs: xr.DataArray, what: str) -> np.ndarray:
    """Those of `theirs` in the units of `ours`, and longitudes in the same turn."""
    if not {ours.dtype.kind, theirs.dtype.kind} <= {*"iuf"}:
        return theirs.values
    values = numbers_in(units_of(ours), theirs, f"{what}'s coordinate '{ours.name}'")
    if roles.is_longitude(ours.name, ours.attrs) and np.ptp(ours.values) < 360:
        west = (ours.values.min() + ours.values.max()) / 2 - 180
        values = values - 360 * ((values - west) // 360)
    return values


def _order_of(theirs: np.ndarray, ours: np.ndarray) -> slice | np.ndarray | None:
    """The indices that make `theirs` into `ours`, if there are any."""
    for order in (slice(None), slice(None, None, -1)):
        if same_coordinate(ours, theirs[order]):
            return order
    if theirs.dtype.kind not in "iuf" or ours.dtype.kind not in "iuf":
        return None
    indices = np.argsort(theirs)[np.argsort(np.argsort(ours))]
    return indices if same_coordinate(np.sort(ours), np.sort(theirs)) else None


def _by_positions(array: xr.DataArray, like: xr.DataArray, free: list, what: str) -> xr.DataArray:
    """With any of the `free` dimensions reversed, so that auxiliary positions agree."""
    names = [
        name
        for name, x in like.coords.items()
        if roles.compass(name) and {*x.dims} & {*free} and name in array.coords
    ]
    for steps in itertools.product((1, -1), repeat=len(free) * bool(names)):
        turned = array.isel({dim: slice(None, None, step) for dim, step in zip(free, steps)})
        pairs = [
            (like[k], turned[k].transpose(*like[k].dims, missing_dims="ignore")) for k in names
        ]
        if all(same_coordinate(x.values, _values_like(x, y, what)) for x, y in pairs):
            return turned
    raise InputError(f"{what} has other values of {listing(names)}. Interpolate it to the grid.")
