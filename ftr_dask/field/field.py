"""Any DataArray as a field: time first, real values, and a grid or a mesh."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ftr_dask.engine.layout import snapshot_chunks
from ftr_dask.field import clock, roles
from ftr_dask.field.decoding import Missing, float_type
from ftr_dask.field.mesh import check_whole, mesh_of
from ftr_dask.field.origin import Origin, lazy, origin_of
from ftr_dask.field.plain import declared_missing, plain_array, with_valid_references
from ftr_dask.messages import InputError, listing, log, suggestion

MAX_COORDINATE_VALUES = 2**24  # a model keeps none that is larger, as the client loads them whole


def as_floats(missing: Missing, chunk: Any) -> np.ndarray:
    """A chunk of the user's array with NaN for what is `missing` or masked. It may be a view."""
    absent = missing.among(np.asarray(chunk)) | np.ma.getmask(chunk)
    values = np.asarray(chunk).astype(float_type(chunk.dtype), copy=False)
    return np.where(absent, values.dtype.type(np.nan), values) if absent.any() else values


class Values:
    """An array that dask slices without first copying and hashing all of it."""

    def __init__(self, variable: xr.Variable, missing: Missing) -> None:
        self.variable, self.missing, self.dtype = variable, missing, float_type(variable.dtype)
        self.shape, self.ndim = variable.shape, variable.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        return as_floats(self.missing, self.variable[key].values)


@dataclass(frozen=True)
class Field:
    """An `array` with dimensions (time, *space), and its `origin` if it is just what files hold.

    Besides NaN, the values in `missing` are no data.
    """

    array: xr.DataArray
    origin: Origin | None
    missing: Missing = Missing()  # noqa: RUF009  (it is frozen)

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
        variable, chunks = self.array.variable, snapshot_chunks(self.array.shape)
        meta = np.empty((0,) * variable.ndim, self.dtype)
        if not variable.chunks:
            return da.from_array(Values(variable, self.missing), chunks, False, meta=meta)
        return variable.data.map_blocks(partial(as_floats, self.missing), meta=meta)

    def only(self, rows: np.ndarray) -> "Field":
        """Some of the snapshots."""
        array = self.array.isel({self.time_dim: rows})
        if self.origin is None:
            return replace(self, array=array)
        origin = self.origin.only(rows)
        return Field(array.copy(deep=False, data=lazy(origin)), origin)

    def also_missing(self, missing: Missing) -> "Field":
        if self.origin is None:
            return replace(self, missing=self.missing | missing)
        origin = self.origin.also_missing(missing)
        return Field(self.array.copy(deep=False, data=lazy(origin)), origin)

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
    if not isinstance(q.dtype, np.dtype) or q.dtype.kind not in "biuf":
        raise InputError(f"The snapshots hold {q.dtype}, not real numbers. Convert them first.")
    if q.ndim < 2 or not q.size:
        raise InputError(
            f"The snapshots have the sizes {dict(q.sizes)}. They need time and at least one "
            "dimension of space, none of them empty."
        )
    if time_dim is not None and time_dim not in q.dims:
        raise InputError(f"There is no dimension '{time_dim}'. {suggestion(time_dim, q.dims)}")
    stacked = [dim for dim in q.dims if isinstance(q.indexes.get(dim), pd.MultiIndex)]
    q = plain_array(q)
    origin = origin_of(q)
    first = time_dim or (q.dims[0] if origin else _time_by_name(q))
    if first != q.dims[0]:
        q, origin = q.transpose(first, ...), None
    for dim in set(stacked) - {first}:
        raise InputError(f"Space is stacked in the MultiIndex '{dim}'. Call q.unstack() first.")
    if mesh := mesh_of(q):
        check_whole(q, mesh)
    else:
        _refuse_other_than_grids(q)
    missing = Missing() if origin else declared_missing(q)
    q = with_valid_references(q)
    q.attrs.pop("_FillValue", None)
    return Field(q, origin, missing)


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
        if roles.names_a_mesh(q.attrs, space) or unplaced or (scattered and len(space) == 1):
            raise InputError(
                f"'{q.name}' lies on an unstructured mesh (dimension '{dim}'), whose cells are not "
                "known. Open its files with open_snapshots, with the one that holds its mesh "
                "if that is absent, or interpolate it to a grid."
            )
    for dim in space:
        if roles.lists_runs(dim):
            raise InputError(
                f"'{q.name}' holds {q.sizes[dim]} runs along '{dim}'. Pick one with --select "
                f"{dim}=0 (in Python, q.isel({dim}=0)). For a family of all, give the file to "
                "--runs (in Python, open_runs)."
            )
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
