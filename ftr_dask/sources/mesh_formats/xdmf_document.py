"""An XDMF document's grids and arrays, with its includes and references followed."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ftr_dask.kernels.mesh.cells import Cells, structured_cells, uniform_cells
from ftr_dask.kernels.mesh.xdmf_cells import XDMF_TYPES, from_mixed
from ftr_dask.sources.access.safe_xml import parse_xml
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.hdf5 import Hdf5
from ftr_dask.sources.formats.protocol import UnreadableError

_BY_NAME = {name.lower(): (kind, count) for kind, (name, _, count) in XDMF_TYPES.items()}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_DEEPEST = 8  # references in a row; more are taken for a loop


@dataclass(frozen=True)
class _Data:
    """An array of `shape`: `text` is its numbers, or where it lies. It may be a `slab` of that."""

    form: str
    text: str
    shape: tuple[int, ...]
    dtype: np.dtype
    seek: int = 0
    slab: tuple[tuple[int, int, int], ...] = ()

    @property
    def file(self) -> str:
        return "" if self.form == "xml" else self.text.rpartition(":")[0] or self.text

    def read(self) -> np.ndarray:
        key = tuple(slice(start, start + step * count, step) for start, step, count in self.slab)
        if self.form == "xml":
            values = np.array(self.text.split(), float).astype(self.dtype)
        elif not os.path.isfile(self.file):
            raise UnreadableError(f"its arrays lie in {self.file}, which is missing")
        elif self.form == "binary":
            values = np.memmap(self.file, self.dtype, "r", self.seek, self.shape)
        else:
            with Hdf5().open(Source(self.file)) as node:
                *groups, name = filter(None, self.text.rpartition(":")[2].split("/"))
                try:
                    data = reduce(lambda outer, inner: outer.groups[inner], groups, node).variables[
                        name
                    ]
                except KeyError:
                    raise UnreadableError(f"{self.text} is not there") from None
                return data.raw(key or data.whole)
        return np.array(values.reshape(self.shape or -1)[key])

    @property
    def size(self) -> int:
        return math.prod([count for *_, count in self.slab] or self.shape)


@dataclass(frozen=True)
class GridShape:
    """A grid's topology and geometry."""

    topology: str
    sizes: tuple[int, ...]
    corners: _Data | None
    geometry: str
    positions: tuple[_Data, ...]

    def axes(self) -> list[np.ndarray] | None:
        """x, y and z, if it is rectilinear."""
        if not self.topology.endswith("rectmesh"):
            return None
        parts = [data.read().ravel().astype(float) for data in self.positions]
        if self.geometry.startswith("origin"):  # these are listed as z, y, x
            return [
                o + h * np.arange(n)
                for o, h, n in zip(*[p[-len(self.sizes) :] for p in parts], self.sizes)
            ][::-1]
        return parts

    def count(self, location: str) -> int:
        if self.corners is None:
            return math.prod(n if location == "point" else max(n - 1, 1) for n in self.sizes)
        if location == "point":
            return self.positions[0].size // (1 if len(self.positions) > 1 else len(self.geometry))
        return self.sizes[0]

    def cells(self) -> Cells:
        if (axes := self.axes()) is not None:
            return structured_cells(np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1))
        columns = [data.read().reshape(self.count("point"), -1) for data in self.positions]
        points = columns[0] if len(columns) == 1 else np.concatenate(columns, 1)
        if self.corners is None:
            return structured_cells(points.reshape(*self.sizes, -1))
        if self.topology == "mixed":
            return from_mixed(points, self.corners.read().ravel().astype(np.int64))
        short, _, order = self.topology.partition("_")
        if not (known := _BY_NAME.get("_".join(filter(None, [_SHORT.get(short, short), order])))):
            raise ValueError(f"it has cells of the unknown type '{self.topology}'")
        corners = self.corners.read().reshape(self.sizes[0], -1)
        return uniform_cells(
            points,
            known[0],
            corners - 1 if corners.max() == len(points) and corners.min() == 1 else corners,
        )


class GridValues(NamedTuple):
    """An attribute's values on one grid."""

    shape: GridShape
    location: str
    values: _Data


class Document:
    def __init__(self, path: str) -> None:
        self.folder, self.root = os.path.dirname(path), parse_xml(path)
        self._shapes: dict[GridShape, GridShape] = {}

    def find(self, pointer: str) -> list[Element]:
        """Simple XPath, as writers use it."""
        path = re.sub(r"^/Xdmf", ".", re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip()))
        path, picked, _ = path.partition("/*[self::")
        path = f".{path}" if path.startswith("/") else path
        found = self.root.findall(path) or self.root.findall(path.removesuffix("[1]"))[:1]
        return (
            [part for grid in found[:1] for part in grid if part.tag in ("Topology", "Geometry")]
            if picked
            else found
        )

    def children(
        self, element: Element, depth: int = _DEEPEST
    ) -> "Iterator[tuple[Document, Element]]":
        """With what is included or referred to in its place."""
        if not depth:
            raise ValueError("its parts refer to each other in a circle")
        for child in element:
            document, found = self, [child]
            if child.tag.endswith("include"):
                if name := child.get("href"):
                    document = Document(os.path.join(self.folder, name))
                found = document.find(child.get("xpointer", ".//Domain/Grid"))
            elif pointer := child.get("Reference"):
                found = self.find(child.text or "" if pointer == "XML" else pointer)[:1]
            if found != [child]:
                holder = Element("holder")
                holder.extend(found)
                yield from document.children(holder, depth - 1)
            else:
                yield self, child

    def data(self, element: Element) -> list[_Data]:
        return [
            document._data(item)
            for document, item in self.children(element)
            if item.tag == "DataItem"
        ]

    def _data(self, item: Element) -> _Data:
        kind = (item.get("ItemType") or item.get("Type") or "uniform").lower()
        if kind == "hyperslab":
            slab, whole = self.data(item)
            return replace(
                whole, slab=tuple(map(tuple, slab.read().astype(int).reshape(3, -1).T.tolist()))
            )
        if kind != "uniform":
            raise ValueError(f"it has a DataItem of the type '{kind}', which is not supported")
        form, text = item.get("Format", "XML").lower(), (item.text or "").strip()
        letter = {"float": "f", "uint": "u", "uchar": "u"}.get(
            number := (item.get("NumberType") or item.get("DataType") or "float").lower(), "i"
        )
        size = 1 if number.endswith("char") else item.get("Precision", 8 if form == "xml" else 4)
        dtype = np.dtype(f"{'>' if item.get('Endian') == 'Big' else '='}{letter}{size}")
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        return _Data(
            form,
            text if form == "xml" else os.path.join(self.folder, text),
            shape,
            dtype,
            int(item.get("Seek", 0)),
        )

    def parts(
        self, element: Element, time: float | None, depth: int = _DEEPEST
    ) -> Iterator[tuple[str, float | None, GridValues]]:
        """Each attribute on each grid under `element`, with its name and its time."""
        if not depth:
            raise ValueError("its grids hold each other in a circle")
        members: dict[str, list[tuple[Document, Element]]] = {}
        for document, child in self.children(element):
            members.setdefault(child.tag, []).append((document, child))
        grids, times = members.get("Domain", []) + members.get("Grid", []), []
        for document, clock in members.get("Time", []):
            if "Value" in clock.attrib and clock.get("TimeType", "Single") == "Single":
                time = float(clock.attrib["Value"])
            else:
                times = document.data(clock)[0].read().ravel().astype(float).tolist()
                if clock.get("TimeType") == "HyperSlab":
                    times = [times[0] + k * times[1] for k in range(len(grids))]
        counted = element.get("CollectionType") == "Temporal"
        for k, (document, grid) in enumerate(grids):
            yield from document.parts(
                grid, times[k] if times else float(k) if counted else time, depth - 1
            )
        for document, attribute in members.get("Attribute", []):
            location = {"node": "point", "cell": "cell"}.get(
                attribute.get("Center", "Node").lower()
            )
            if attribute.get("ItemType") == "FiniteElementFunction":
                raise ValueError(
                    "it is a checkpoint of finite elements. Write the values at the points"
                )
            if location and "Topology" in members and "Geometry" in members:
                shape = self._shape(members["Topology"][0], members["Geometry"][0])
                yield (
                    attribute.attrib["Name"],
                    time,
                    GridValues(shape, location, document.data(attribute)[0]),
                )

    def _shape(
        self, topology: "tuple[Document, Element]", geometry: "tuple[Document, Element]"
    ) -> GridShape:
        (document, cells), (other, points) = topology, geometry
        kind = (cells.get("TopologyType") or cells.get("Type") or "").lower()
        corners = None if kind.endswith("mesh") else document.data(cells)[0]
        sizes = tuple(
            map(int, (cells.get("NumberOfElements") or cells.get("Dimensions") or "").split())
        )
        form = (points.get("GeometryType") or points.get("Type") or "XYZ").lower()
        shape = GridShape(
            kind,
            sizes or (corners.shape[:1] if corners else ()),
            corners,
            form,
            tuple(other.data(points)),
        )
        return self._shapes.setdefault(shape, shape)
