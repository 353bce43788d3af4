"""A ``.pvd`` file, and a folder with a ``.vtu`` or ``.vtr`` for each time.

VTK's own writers need a whole snapshot and the `mesh` extra. Raw arrays after an XML header can be
filled in box by box.
"""

import errno
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ftr_dask.engine.location import Location
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.cells import POLYHEDRON
from ftr_dask.sources.ftr_outputs import VTK_FOLDER_MARK
from ftr_dask.store.exports.frame import Frame, Writer, xml_text


def is_our_folder(location: Location) -> bool:
    names = location.names()
    return VTK_FOLDER_MARK in names and all(
        re.fullmatch(rf"\d+\.vt[ur]|{VTK_FOLDER_MARK}|\.DS_Store", name) for name in names
    )


class _AppendedArrays:
    """An XML file's header, and where the arrays lie behind it."""

    def __init__(self, kind: str) -> None:
        # Below version 2.1, VTK takes Lagrange hexahedra to have an older order of nodes.
        self.root = Element(
            "VTKFile", type=kind, version="2.2", byte_order="LittleEndian", header_type="UInt64"
        )
        self.blocks: list[np.ndarray | int] = []
        self.size = 0

    def add(self, parent: Element, name: str, values: np.ndarray, known: bool = True) -> int:
        """List an array, and give the offset of its values among the data."""
        kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
        width = str(values.shape[1] if values.ndim > 1 else 1)
        SubElement(
            parent,
            "DataArray",
            type=kind,
            Name=name,
            NumberOfComponents=width,
            format="appended",
            offset=str(self.size),
        )
        self.blocks.append(values if known else values.nbytes)
        self.size += 8 + values.nbytes
        return self.size - values.nbytes

    def write(self, path: Path) -> int:
        """Write the file, and give the offset of its data."""
        with open(path, "wb") as file:
            start = file.write(
                xml_text(self.root).rpartition(b"</")[0] + b'<AppendedData encoding="raw">\n_'
            )
            for block in self.blocks:
                file.write(
                    (block if isinstance(block, int) else block.nbytes).to_bytes(8, "little")
                )
                if isinstance(block, int):
                    _reserve(file, block)
                else:
                    file.write(np.ascontiguousarray(block, block.dtype.newbyteorder("<")).data)
            file.write(b"\n</AppendedData>\n</VTKFile>\n")
        return start


def _reserve(file: IO[bytes], size: int) -> None:
    """On a full disk, filling a hole through a memory map would end the process, with no error."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), file.tell(), size)
            file.seek(size, os.SEEK_CUR)
            return
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
    file.writelines(bytes(min(2**20, size - start)) for start in range(0, size, 2**20))


def _grid(frame: Frame) -> tuple[_AppendedArrays, Element]:
    layout, axes = (
        _AppendedArrays("RectilinearGrid"),
        [*list(frame.axes.values())[::-1], *np.zeros((2, 1))][:3],
    )
    extent = " ".join(f"0 {len(x) - 1}" for x in axes)
    piece = SubElement(
        SubElement(layout.root, "RectilinearGrid", WholeExtent=extent), "Piece", Extent=extent
    )
    coordinates = SubElement(piece, "Coordinates")
    for name, x in zip("xyz", axes):
        layout.add(coordinates, name, x)
    return layout, SubElement(piece, "PointData")


def _mesh(mesh: Mesh) -> tuple[_AppendedArrays, Element]:
    layout, cells = _AppendedArrays("UnstructuredGrid"), mesh.sites().cells
    counts = {"NumberOfPoints": str(len(cells.points)), "NumberOfCells": str(len(cells.types))}
    piece = SubElement(SubElement(layout.root, "UnstructuredGrid"), "Piece", counts)
    layout.add(SubElement(piece, "Points"), "points", cells.points)
    listed = SubElement(piece, "Cells")
    arrays = {
        "connectivity": cells.connectivity,
        "offsets": cells.offsets[1:],
        "types": cells.types,
    }
    if (general := cells.types == POLYHEDRON).any():
        # A polyhedron lists each of its points once, and its faces apart.
        owner = np.repeat(np.arange(len(general)), np.diff(cells.offsets))
        keep = cells.is_point()
        places = np.flatnonzero(keep & general[owner])
        keep[places] = False
        keep[
            places[
                np.unique(
                    owner[places] * len(cells.points) + cells.connectivity[places],
                    return_index=True,
                )[1]
            ]
        ] = True
        arrays["connectivity"] = cells.connectivity[keep]
        arrays["offsets"] = np.cumsum(np.bincount(owner[keep], minlength=len(general)))
        arrays["faces"] = cells.connectivity[general[owner]].astype(np.int64)
        arrays["faceoffsets"] = np.where(general, np.cumsum(np.diff(cells.offsets) * general), -1)
    for name, values in arrays.items():
        layout.add(listed, name, values)
    return layout, SubElement(piece, "PointData" if mesh.location == "point" else "CellData")


@contextmanager
def vtk_writer(frame: Frame, path: Path, folder: Path, folder_name: str) -> Iterator[Writer]:
    """Store all but the values. The `folder` will be called `folder_name`."""
    layout, data = _mesh(frame.mesh) if frame.mesh else _grid(frame)
    shape, types = frame.space_shape, {str(k): v.dtype for k, v in frame.data.data_vars.items()}
    widths = {name: frame.components(name) for name in types}
    offsets = {
        name: layout.add(
            data, name, np.broadcast_to(dtype.type(0), (math.prod(shape), *widths[name])), False
        )
        for name, dtype in types.items()
    }
    folder.mkdir()
    (folder / VTK_FOLDER_MARK).touch()
    index = Element("VTKFile", type="Collection", version="1.0")
    collection, files = SubElement(index, "Collection"), []
    for row, time in enumerate(frame.times):
        files.append(folder / f"{row:06}.{'vtu' if frame.mesh else 'vtr'}")
        SubElement(
            collection,
            "DataSet",
            timestep=repr(time),
            part="0",
            file=f"{folder_name}/{files[-1].name}",
        )
        start = layout.write(files[-1])
    path.write_bytes(xml_text(index))

    def write(name: str, box: tuple[slice, ...], values: np.ndarray) -> None:
        for row, part, snapshot in frame.snapshots(box, values):
            dtype, whole = types[name].newbyteorder("<"), (*shape, *widths[name])
            np.memmap(files[row], dtype, "r+", start + offsets[name], whole)[part] = snapshot

    yield write
