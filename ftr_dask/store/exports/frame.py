"""What all formats share."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from ftr_dask import __version__
from ftr_dask.engine.location import Location
from ftr_dask.field import roles
from ftr_dask.field.cell_bounds import with_cell_bounds
from ftr_dask.field.clock import as_numbers, is_measurable
from ftr_dask.field.domains.axes import positions_along
from ftr_dask.field.mesh import MESH, Mesh, mesh_of
from ftr_dask.field.plain import as_json
from ftr_dask.field.vectors import component_dim
from ftr_dask.settings import OUR_MARK
from ftr_dask.store.conventions import cf_attrs, with_cf_names
from ftr_dask.store.names import with_legal_names

# Writes the values of a variable in a box of time and space, with all components of a vector.
Writer = Callable[[str, tuple[slice, ...], np.ndarray], None]
RECONSTRUCTION = "reconstruction"
ATTRS = {OUR_MARK: __version__, "title": "Reconstruction from a reduced model"}
XML_MARK = f"<!-- {OUR_MARK} {__version__} -->"


@dataclass(frozen=True)
class Frame:
    """The labels and types of lazy `data`, which lies on a `mesh` or else on a grid."""

    data: xr.Dataset
    time_dim: str
    mesh: Mesh | None

    @property
    def first(self) -> xr.DataArray:
        """The first variable, or its first component."""
        field = next(iter(self.data.data_vars.values()))
        return field.isel({dim: 0}, drop=True) if (dim := component_dim(field)) else field

    def components(self, name: Hashable) -> tuple[int, ...]:
        """The further axis of a vector, which comes last; or nothing."""
        return self.data[name].shape[self.first.ndim :]

    @property
    def attrs(self) -> dict[str, Any]:
        """Of the whole file."""
        return cf_attrs(ATTRS | as_json(self.data.attrs))

    @property
    def times(self) -> list[float]:
        """As numbers for ParaView: dates are seconds from the first."""
        values = self.data[self.time_dim].values
        found = as_numbers(values, values[0]) if is_measurable(values) else np.arange(len(values))
        return found.astype(float).tolist()

    @cached_property
    def axes(self) -> dict[str, np.ndarray]:
        """A grid's dimensions in the order z, y, x, with their positions rising as VTK needs."""
        return {dim: np.sort(x) for dim, x in self._positions.items()}

    @cached_property
    def _positions(self) -> dict[str, np.ndarray]:
        space = [str(dim) for dim in self.first.dims if dim != self.time_dim]
        space = [dim for dim in space if self.data.sizes[dim] > 1 or len(space) <= 3]
        if len({roles.compass(dim) for dim in space} - {None}) == len(space):
            space.sort(key=lambda dim: roles.compass(dim) or "", reverse=True)
        found = {dim: positions_along(self.first, dim) for dim in space}
        return {
            d: np.arange(self.data.sizes[d], dtype=float) if x is None else x.values
            for d, x in found.items()
        }

    def snapshots(
        self, box: tuple[slice, ...], values: np.ndarray
    ) -> Iterator[tuple[int, tuple, np.ndarray]]:
        """Each time in a `box`, with its part of space and its values, in ParaView's order."""
        dims = [*map(str, self.first.dims)]
        space = [dim for dim in dims if dim != self.time_dim] if self.mesh else list(self.axes)
        order = [dims.index(dim) for dim in (self.time_dim, *space)]
        rest = [axis for axis in range(len(dims)) if axis not in order]
        last = range(len(dims), values.ndim)
        arranged = values.transpose(*order, *rest, *last)
        arranged = arranged.reshape([values.shape[axis] for axis in (*order, *last)])
        part = [box[axis] for axis in order[1:]]
        for k, x in enumerate(() if self.mesh else self._positions.values()):
            if x[0] > x[-1]:
                arranged = np.flip(arranged, 1 + k)
                part[k] = slice(len(x) - part[k].stop, len(x) - part[k].start)
        for row, snapshot in enumerate(arranged, box[order[0]].start):
            yield row, tuple(part), snapshot

    @property
    def space_shape(self) -> tuple[int, ...]:
        if not self.mesh:
            return tuple(map(len, self.axes.values()))
        return tuple(n for dim, n in self.first.sizes.items() if dim != self.time_dim)


def frame_of(
    field: xr.DataArray | xr.Dataset,
    time_dim: str,
    mesh: Mesh | None,
    suffix: str = ".nc",
    bounds: xr.Dataset | None = None,
) -> Frame:
    """With names that a file with this `suffix` can hold, and the cells' `bounds` that apply."""
    if isinstance(field, xr.DataArray):
        name = "q" if field.name is None else str(field.name)
        field = field.to_dataset(
            name=f"{name}_" if name in field.coords or name in field.dims else name
        )
    if bounds:
        field = with_cell_bounds(field, bounds)
        field = field.set_coords([name for name in bounds.data_vars if name in field])
    data = with_legal_names(field.drop_vars([MESH] * bool(mesh_of(field))), suffix)
    for key, array in data.data_vars.items():
        if dim := component_dim(array):
            data[key] = array.transpose(..., dim)
    return Frame(with_cf_names(data), time_dim, mesh)


def has_xml_mark(location: Location) -> bool:
    return location.is_file() and f"<!-- {OUR_MARK} ".encode() in location.read_bytes(200)


def xml_text(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return f'<?xml version="1.0"?>\n{XML_MARK}\n{ElementTree.tostring(root, "unicode")}\n'.encode()
