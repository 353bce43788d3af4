"""Any DataArray as a field: time first, real values, and a structured grid."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import snapshot_chunks
from ftr_dask.field import clock, roles
from ftr_dask.field.origin import Origin, lazy, origin_of
from ftr_dask.messages import InputError, listing, log, suggestion


def float_type(dtype: np.dtype) -> np.dtype:
    """The floating-point type that holds every value of `dtype`."""
    return np.dtype("f4" if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else "f8")


class _Values:
    """An array that dask slices without first copying and hashing all of it."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable
        self.shape, self.ndim, self.dtype = variable.shape, variable.ndim, variable.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.variable[key].values


@dataclass(frozen=True)
class Field:
    """An `array` with dimensions (time, *space), and its `origin` if it is just what files hold."""

    array: xr.DataArray
    origin: Origin | None

    @property
    def name(self) -> str:
        return "q" if self.array.name is None else str(self.array.name)

    @property
    def time_dim(self) -> str:
        return str(self.array.dims[0])

    @property
    def dims(self) -> list[str]:
        return [str(dim) for dim in self.array.dims[1:]]

    @property
    def times(self) -> int:
        return len(self.array)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.array.dtype)

    def lazy(self) -> da.Array:
        """The values as a dask array of floats."""
        if self.array.chunks:
            return self.array.data.astype(self.dtype)
        variable, chunks = self.array.variable, snapshot_chunks(self.array.shape)
        meta = np.empty((0,) * variable.ndim, variable.dtype)
        return da.from_array(_Values(variable), chunks, False, meta=meta).astype(self.dtype)

    def only(self, rows: np.ndarray) -> "Field":
        """Some of the snapshots."""
        array = self.array.isel({self.time_dim: rows})
        if self.origin is None:
            return Field(array, None)
        origin = self.origin.only(rows)
        return Field(array.copy(deep=False, data=lazy(origin)), origin)

    def place(self, row: int, point: int | None = None) -> str:
        """Name a snapshot, and a point in it by its flat index, for a origin."""
        where: list[Any] = [row, *(() if point is None else np.unravel_index(point, self.shape))]
        return ", ".join(
            f"{dim} = {clock.text(self.array[dim].values[index])} (index {index})"
            if dim in self.array.coords
            else f"{dim} index {index}"
            for dim, index in zip(self.array.dims, where)
        )


def as_field(q: Any, time_dim: str | None) -> Field:
    """Check `q` and put its time first."""
    if not isinstance(q, xr.DataArray):
        remedy = (
            f"Pick one of its variables: {listing(q.data_vars)}."
            if isinstance(q, xr.Dataset)
            else "Open files with open_snapshots, or wrap an array: "
            "xarray.DataArray(values, dims=('time', 'y', 'x'))."
        )
        raise InputError(f"The snapshots must be a DataArray, not a {type(q).__name__}. {remedy}")
    if q.dtype.kind not in "biuf":
        raise InputError(f"The snapshots hold {q.dtype}, not real numbers. Convert them first.")
    if q.ndim < 2 or not q.size:
        raise InputError(
            f"The snapshots have the sizes {dict(q.sizes)}. They need time and at least one "
            "dimension of space, none of them empty."
        )
    if time_dim is not None and time_dim not in q.dims:
        raise InputError(f"There is no dimension '{time_dim}'. {suggestion(time_dim, q.dims)}")
    origin = origin_of(q)
    first = time_dim or (q.dims[0] if origin else _time_by_name(q))
    if first != q.dims[0]:
        q, origin = q.transpose(first, ...), None
    _refuse_other_than_grids(q)
    return Field(q, origin)


def _time_by_name(q: xr.DataArray) -> Any:
    def likeness(dim: Any) -> int:
        return 3 if q[dim].dtype.kind == "M" else roles.time_likeness(dim, q[dim].attrs)

    best = max(q.dims, key=likeness)
    if likeness(q.dims[0]) or likeness(best) < 2:
        return q.dims[0]
    log.info("Taking '%s' as time, although it is not the first dimension.", best)
    return best


def _refuse_other_than_grids(q: xr.DataArray) -> None:
    space = [dim for dim in q.dims[1:] if q.sizes[dim] > 1]
    if not space:
        raise InputError("The snapshots have only one point each. Give a field in space.")
    for dim in space:
        along = {roles.compass(name) for name, coord in q.coords.items() if coord.dims == (dim,)}
        scattered = len(along - {None}) > 1 and not roles.is_anonymous(dim)
        unplaced = roles.is_mesh(dim) and dim not in q.coords and len(along - {None}) != 1
        if (
            ("mesh" in q.attrs and "location" in q.attrs)
            or unplaced
            or (scattered and len(space) == 1)
        ):
            raise InputError(
                f"'{q.name}' lies on an unstructured mesh (dimension '{dim}'), and FTR needs a "
                "structured grid. Interpolate it to one first."
            )
    for dim in space:
        if roles.is_extra(dim) or q[dim].dtype.kind in "USO":
            raise InputError(
                f"The dimension '{dim}' does not look like space. Pick one of its entries with "
                f"--select {dim}=0 (in Python, q.isel({dim}=0)), or rename it if it is space."
            )
    if len(space) > 3:
        raise InputError(
            f"The snapshots have {len(space)} dimensions ({listing(space)}), and space has at most "
            f"3. Pick one entry of the others, as in --select {space[0]}=0."
        )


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


def on_grid(array: Any, like: xr.DataArray, what: str, skip: Any = None) -> xr.DataArray:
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
    for dim in dims:
        if dim in array.coords and dim in like.coords:
            if same_coordinate(like[dim].values, array[dim].values):
                continue
            array = array.isel({dim: slice(None, None, -1)})
            if not same_coordinate(like[dim].values, array[dim].values):
                raise InputError(f"{what} has other values of '{dim}'. Interpolate it to the grid.")
    return array.transpose(*others, *dims)
