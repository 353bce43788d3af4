"""The names and coordinates with which a model's fields go back to the user."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from ftr_dask.field.cell_bounds import rest_of_file
from ftr_dask.field.field import MAX_COORDINATE_VALUES
from ftr_dask.field.mesh import Mesh, mesh_of, with_mesh, without_mesh
from ftr_dask.field.plain import as_json


@dataclass(frozen=True)
class Labels:
    """The `dims` (time, *space) with their `coords` and any `mesh`.

    The user's snapshots had their dimensions in the order `given_dims`, and were a Dataset if
    `is_dataset`. So many points are `masked`. `cell_bounds` are those that their file gave.
    """

    dims: tuple[str, ...] = ("time", "point")
    coords: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    mesh: Mesh | None = None
    given_dims: tuple[str, ...] = ()
    is_dataset: bool = False
    masked: int = 0
    cell_bounds: xr.Dataset = field(default_factory=xr.Dataset)

    @classmethod
    def of(cls, q: xr.DataArray, **more: Any) -> "Labels":
        """Those of snapshots `q` (time, *space)."""
        coords = clean_coordinates(without_mesh(q).coords.variables, q.dims[0])
        bounds = rest_of_file(q).drop_attrs()
        return cls(tuple(map(str, q.dims)), coords, mesh_of(q), cell_bounds=bounds, **more)

    @property
    def time(self) -> str:
        return self.dims[0]

    @property
    def space(self) -> tuple[str, ...]:
        return self.dims[1:]

    def free(self, name: str) -> str:
        """One of our names, with as many underscores as keep it apart from the user's."""
        while name in self.dims or name in self.coords:
            name += "_"
        return name

    def array(self, values: Any, dims: tuple[str, ...], **more: Any) -> xr.DataArray:
        """`values` with those of the coordinates that lie along its `dims`."""
        coords = {k: v for k, v in self.coords.items() if set(v.dims) <= set(dims)}
        out = xr.DataArray(values, coords, dims, **more)
        return with_mesh(out, self.mesh) if self.mesh and self.mesh.location in dims else out


def clean_coordinates(
    given: Mapping[Any, xr.Variable], time: Hashable
) -> dict[Hashable, xr.Variable]:
    """Those that a model keeps, in memory and with no stale encoding."""
    coords = {}
    for name, coord in given.items():
        if (time in coord.dims and coord.ndim > 1) or coord.size > MAX_COORDINATE_VALUES:
            continue
        keys = ("units", "calendar") if coord.dtype.kind in "MO" else ()
        encoding = {key: coord.encoding[key] for key in keys if key in coord.encoding}
        stale = ("bounds", "_FillValue", *encoding)
        attrs = {key: value for key, value in as_json(coord.attrs).items() if key not in stale}
        values = coord.values
        if coord.dtype.kind in "iuf":
            values = values.astype(coord.dtype.newbyteorder("="))
        coords[name] = xr.Variable(coord.dims, values, attrs, encoding)
    return coords
