"""What one Exodus II file holds, by the netCDF names of Sandia's report SAND92-2137."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.mesh.cells import DIMENSION, POLYGON, Cells, checked_cells
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.diagnosis import reading
from ftr_dask.sources.formats.hdf5 import Hdf5
from ftr_dask.sources.formats.netcdf3 import Netcdf3
from ftr_dask.sources.formats.protocol import Node, UnreadableError

# VTK's types, by the first letters of an element's name and the nodes that are used.
_LINES, _QUADS, _TRIANGLES = {2: 3, 3: 21}, {4: 9, 8: 23, 9: 28}, {3: 5, 6: 22, 7: 34}
_TYPES = dict.fromkeys(("BAR", "BEA", "EDG", "ROD", "TRU"), _LINES)
_TYPES |= {"QUA": _QUADS, "SHE": _LINES | _QUADS, "TRI": _TRIANGLES, "TET": {4: 10, 10: 24}}
_TYPES |= {"HEX": {8: 12, 20: 25, 27: 29}, "WED": {6: 13, 15: 26}, "PYR": {5: 14, 13: 27}}
_TYPES |= {"SPH": {1: 1}, "CIR": {1: 1}}
# Exodus lists the upright edges before the top ones, and a hexahedron's centre before its faces.
_HEX20 = [*range(12), *range(16, 20), *range(12, 16)]
_ORDERS = {25: _HEX20, 29: [*_HEX20, 23, 24, 25, 26, 21, 22, 20]}
_ORDERS[26] = [*range(9), 12, 13, 14, 9, 10, 11]


class Array(NamedTuple):
    """The values called `name` at each ``"cell"`` or ``"point"``."""

    location: str
    name: str


@contextmanager
def exodus_file(path: str) -> Iterator["ExodusFile"]:
    source = Source(path)
    with reading(path), (Netcdf3() if source.head[:3] == b"CDF" else Hdf5()).open(source) as root:
        yield ExodusFile(root)


@dataclass(frozen=True)
class ExodusFile:
    """Its `root` is open. Blocks of elements are numbered from 1."""

    root: Node

    def times(self) -> np.ndarray:
        """NaN for steps that the file promises and lacks."""
        if (clock := self.root.variables.get("time_whole")) is None:
            return np.zeros(0)
        return np.append(clock.labels().astype(float), np.full(clock.cut_records, np.nan))

    def names(self, location: str) -> list[str]:
        key = "name_nod_var" if location == "point" else "name_elem_var"
        listed = self.root.variables[key].labels().tolist() if key in self.root.variables else []
        return [name.partition("\0")[0] for name in listed]

    def points(self) -> np.ndarray:
        """(nodes, d)."""
        variables = self.root.variables
        if "coord" in variables:
            return variables["coord"].labels().T.astype(float)
        names = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in variables]
        return np.stack([variables[name].labels() for name in names], 1).astype(float)

    @property
    def dimension(self) -> int:
        variables = self.root.variables
        if "coord" in variables:
            return variables["coord"].shape[0]
        return sum(f"coord{axis}" in variables for axis in "xyz")

    def blocks(self, array: Array) -> list[int]:
        """Those of the highest dimension that have the `array`."""
        variables = self.root.variables
        if any(name.startswith("facconn") for name in variables):
            raise UnreadableError("its elements are lists of faces. Write the run as VTK")
        numbers = [int(k[7:]) for k in variables if k.startswith("connect") and k[7:].isdigit()]
        if array.location == "cell":
            variable = self.names("cell").index(array.name) + 1
            numbers = [k for k in numbers if f"vals_elem_var{variable}eb{k}" in variables]
        dimensions = {k: DIMENSION[self._type(k)[0]] for k in sorted(numbers)}
        return [k for k, found in dimensions.items() if found == max(dimensions.values())]

    def count(self, location: str, blocks: list[int]) -> int:
        variables = self.root.variables
        if location == "point":
            return variables["coord" if "coord" in variables else "coordx"].shape[-1]
        return sum(variables.get(f"ebepecnt{k}", variables[f"connect{k}"]).shape[0] for k in blocks)

    def _type(self, block: int) -> tuple[int, int]:
        """VTK's type of its elements, and how many of their nodes that has."""
        listed = self.root.variables[f"connect{block}"]
        name = str(listed.attrs.get("elem_type")).upper()
        if name.startswith("NSI"):
            return POLYGON, 0
        known = [n for n in _TYPES.get(name[:3], {}) if n <= listed.shape[-1]]
        if not known:
            raise UnreadableError(f"it has elements of the type {name}. Write the run as VTK")
        return _TYPES[name[:3]][max(known)], max(known)

    def cells(self, blocks: list[int], points: np.ndarray) -> Cells:
        types, lengths, corners = [], [], []
        for block in blocks:
            (kind, used), listed = (
                self._type(block),
                self.root.variables[f"connect{block}"].labels(),
            )
            if kind == POLYGON:
                lengths.append(self.root.variables[f"ebepecnt{block}"].labels())
            else:
                listed = listed[:, _ORDERS.get(kind, slice(used))]
                lengths.append(np.full(len(listed), used))
            types.append(np.full(len(lengths[-1]), kind))
            corners.append(listed.ravel() - 1)
        offsets = np.append(0, np.cumsum(np.concatenate(lengths)))
        return checked_cells(points, np.concatenate(types), offsets, np.concatenate(corners))

    def values(self, array: Array, blocks: list[int], step: int) -> np.ndarray:
        variables, at = self.root.variables, slice(step, step + 1)
        number = self.names(array.location).index(array.name) + 1
        if array.location == "cell":
            parts = [variables[f"vals_elem_var{number}eb{block}"] for block in blocks]
            return np.concatenate([part.read((at, slice(None)))[0] for part in parts])
        if "vals_nod_var" in variables:
            return variables["vals_nod_var"].read((at, slice(number - 1, number), slice(None)))[
                0, 0
            ]
        return variables[f"vals_nod_var{number}"].read((at, slice(None)))[0]
