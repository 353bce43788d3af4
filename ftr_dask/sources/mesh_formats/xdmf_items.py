"""The arrays of an XDMF document, and the grids that they describe."""

import math
import os
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ftr_dask.kernels.mesh.cells import Cells, structured_cells, uniform_cells
from ftr_dask.kernels.mesh.xdmf_cells import XDMF_TYPES, from_mixed
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.hdf5 import Hdf5
from ftr_dask.sources.formats.protocol import Key, UnreadableError

_BY_NAME = {name.lower(): (kind, count) for kind, (name, _, count) in XDMF_TYPES.items()}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}


class Item(Protocol):
    """A ``DataItem``. Reading raises ValueError with the cause."""

    @property
    def size(self) -> int:
        """The number of its values, as declared."""

    def read(self) -> np.ndarray: ...

    def files(self) -> list[str]: ...


@dataclass(frozen=True)
class Stored:
    """An array of `shape`. By its `form`, `text` is its numbers or its name in the `file`."""

    form: str
    file: str
    text: str
    shape: tuple[int, ...]
    dtype: np.dtype
    seek: int

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.shape else self.read().size

    def files(self) -> list[str]:
        return [self.file] if self.file else []

    def read(self, slab: tuple[range, ...] = ()) -> np.ndarray:
        if self.file and not os.path.isfile(self.file):
            raise UnreadableError(f"its arrays lie in {self.file}, which is missing")
        if self.form == "hdf":
            return self._from_hdf5(slab)
        values = self._from_text() if self.form == "xml" else self._mapped()
        return np.array(values[_key(slab, values.shape)])

    def _from_text(self) -> np.ndarray:
        try:
            values = np.array(self.text.replace(",", " ").split(), float)
        except ValueError:
            raise ValueError("a DataItem holds something that is no number") from None
        if self.shape and values.size != self.size:
            raise ValueError(f"a DataItem of {self.size} numbers holds {values.size}")
        return values.reshape(self.shape or -1)

    def _mapped(self) -> np.ndarray:
        held = (os.path.getsize(self.file) - self.seek) // self.dtype.itemsize
        if held < max(math.prod(self.shape), 1):
            raise ValueError(f"{self.file} is cut short, or smaller than its Dimensions say")
        return np.memmap(self.file, self.dtype, "r", self.seek, self.shape or (held,))

    def _from_hdf5(self, slab: tuple[range, ...]) -> np.ndarray:
        *groups, name = [part for part in self.text.split("/") if part] or [""]
        with Hdf5().open(Source(self.file)) as node:
            try:
                for group in groups:
                    node = node.groups[group]
                data = node.variables[name]
            except KeyError:
                raise UnreadableError(f"{self.file} has no dataset {self.text}") from None
            if len(slab) == len(self.shape) != len(data.shape) and data.size == self.size:
                return data.raw(data.whole).reshape(self.shape)[_key(slab, self.shape)]
            return data.raw(_key(slab, data.shape))


def _key(slab: tuple[range, ...], shape: tuple[int, ...]) -> Key:
    """Some writers list three axes for any array."""
    padded = (*shape, *[1] * (len(slab) - len(shape)))
    if slab and (len(slab) < len(shape) or any(r[-1] >= n for r, n in zip(slab, padded))):
        raise ValueError(f"a HyperSlab does not lie within its array, of the shape {shape}")
    return tuple(slice(r.start, r[-1] + 1, r.step) for r in slab or map(range, shape))[: len(shape)]


@dataclass(frozen=True)
class Hyperslab:
    """The indices `taken` along each axis of the `whole`."""

    whole: Stored
    taken: tuple[range, ...]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.taken))

    def files(self) -> list[str]:
        return self.whole.files()

    def read(self) -> np.ndarray:
        return self.whole.read(self.taken)


@dataclass(frozen=True)
class Joined:
    """A vector, whose components are the `items` times their `factors`."""

    items: tuple[Item, ...]
    factors: tuple[float, ...]

    @property
    def size(self) -> int:
        return sum(item.size for item in self.items)

    def files(self) -> list[str]:
        return [file for item in self.items for file in item.files()]

    def read(self) -> np.ndarray:
        return _side_by_side([f * item.read() for f, item in zip(self.factors, self.items)])


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    if len({column.size for column in columns}) > 1:
        raise ValueError("the components of a vector differ in length")
    return np.stack([column.ravel() for column in columns], 1)


@dataclass(frozen=True)
class GridShape:
    """A grid's `topology` and `geometry`. `sizes` count its cells, or a structured one's nodes."""

    topology: str
    sizes: tuple[int, ...]
    corners: Item | None
    geometry: str
    positions: tuple[Item, ...]

    @property
    def items(self) -> list[Item]:
        return [*self.positions, *filter(None, [self.corners])]

    def axes(self) -> list[np.ndarray] | None:
        """x, y and z, if it is rectilinear."""
        if not self.topology.endswith("rectmesh"):
            return None
        parts, axes = (
            [item.read().ravel().astype(float) for item in self.positions],
            len(self.sizes),
        )
        if self.geometry.startswith("origin") and len(parts) == 2:  # these are listed as z, y, x
            origin, spacing = parts[0][-axes:], parts[1][-axes:]
            parts = [o + h * np.arange(n) for o, h, n in zip(origin, spacing, self.sizes)][::-1]
        if [len(x) for x in parts if len(x) > 1] != [n for n in self.sizes[::-1] if n > 1]:
            raise ValueError(f"its Geometry does not fit its Topology's Dimensions, {self.sizes}")
        return parts

    @property
    def _columns(self) -> int:
        return 2 if self.geometry == "xy" else 3

    def count(self, location: str) -> int:
        if self.corners is None:
            return math.prod(n if location == "point" else max(n - 1, 1) for n in self.sizes)
        if location == "point":
            return self.positions[0].size // (1 if len(self.positions) > 1 else self._columns)
        if self.sizes:
            return self.sizes[0]
        corners = self._kind()[1] if self.topology != "mixed" else 0
        return self.corners.size // corners if corners else len(self.cells().types)

    def _kind(self) -> tuple[int, int]:
        """VTK's type of its cells, and the points of each, or 0 if they vary."""
        short, _, order = self.topology.partition("_")
        if not (known := _BY_NAME.get("_".join(filter(None, [_SHORT.get(short, short), order])))):
            raise ValueError(f"it has cells of the unknown type '{self.topology}'")
        return known

    def cells(self) -> Cells:
        if (axes := self.axes()) is not None:
            return structured_cells(np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1))
        points = _rows(_side_by_side([i.read() for i in self.positions]), self.count("point"))
        if self.corners is None:
            return structured_cells(points.reshape(*self.sizes, -1))
        listed = self.corners.read().astype(np.int64)
        if self.topology == "mixed":
            return from_mixed(points, listed.ravel())
        kind, each = self._kind()
        corners = _rows(
            listed, self.sizes[0] if self.sizes else listed.size // each if each else len(listed)
        )
        is_from_one = corners.max() == len(points) and corners.min() == 1
        return uniform_cells(points, kind, corners - is_from_one)


def _rows(values: np.ndarray, count: int) -> np.ndarray:
    if not count or not values.size or values.size % count:
        raise ValueError(f"its mesh has {values.size} numbers, which do not make {count} rows")
    return values.reshape(count, -1)
