"""An ``.xdmf`` file, with its arrays in an HDF5 file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np

from ftr_dask.engine.hdf5_lock import hdf5_writing
from ftr_dask.kernels.mesh.cells import POLYHEDRON
from ftr_dask.kernels.mesh.xdmf_cells import XDMF_TYPES, to_mixed
from ftr_dask.messages import InputError, log
from ftr_dask.store.exports.frame import ATTRS, RECONSTRUCTION, Frame, Writer, xml_text
from ftr_dask.store.seals import seal_hdf5


def _item(parent: Element, file_name: str, data: h5py.Dataset) -> None:
    kind = "Float" if data.dtype.kind == "f" else "Int"
    about = {"Dimensions": " ".join(map(str, data.shape)), "Precision": str(data.dtype.itemsize)}
    SubElement(
        parent, "DataItem", about, NumberType=kind, Format="HDF"
    ).text = f"{file_name}:{data.name}"


def _geometry(frame: Frame, file: h5py.File, file_name: str) -> list[Element]:
    if frame.mesh is None:
        axes = [*list(frame.axes.values())[::-1], *np.zeros((2, 1))][:3]
        sizes = " ".join(str(len(x)) for x in axes[::-1])
        parts = [
            Element("Topology", TopologyType="3DRectMesh", Dimensions=sizes),
            Element("Geometry", GeometryType="VXVYVZ"),
        ]
        for name, x in zip("xyz", axes):
            _item(parts[1], file_name, file.create_dataset(f"mesh/{name}", data=x))
        return parts
    cells = frame.mesh.sites().cells
    name, _, corners = XDMF_TYPES.get(int(cells.types[0]), ("", 0, 0))
    uniform = corners and (cells.types == cells.types[0]).all()
    listed = cells.connectivity.reshape(-1, corners) if uniform else to_mixed(cells)
    if POLYHEDRON in cells.types:
        log.info("The mesh has polyhedra, so open it in ParaView with the Xdmf3 reader.")
    topology = Element(
        "Topology",
        TopologyType=name if uniform else "Mixed",
        NumberOfElements=str(len(cells.types)),
    )
    geometry = Element("Geometry", GeometryType="XYZ")
    _item(topology, file_name, file.create_dataset("mesh/topology", data=listed))
    _item(geometry, file_name, file.create_dataset("mesh/geometry", data=cells.points))
    return [topology, geometry]


@contextmanager
def xdmf_writer(frame: Frame, path: Path, heavy: Path, heavy_name: str) -> Iterator[Writer]:
    """Store all but the values. The file `heavy` will be called `heavy_name`."""
    if ":" in heavy_name:
        raise InputError(f"XDMF cannot refer to {heavy_name}. Choose a name without a colon.")
    root, shape = Element("Xdmf", Version="3.0"), frame.space_shape
    series = SubElement(
        SubElement(root, "Domain"),
        "Grid",
        Name="reconstruction",
        GridType="Collection",
        CollectionType="Temporal",
    )
    centre = "Cell" if frame.mesh and frame.mesh.location == "cell" else "Node"
    stored = (math.prod(shape),) if frame.mesh else (1, 1, *shape)[-3:]
    places = {str(name): f"values/{k}" for k, name in enumerate(frame.data.data_vars)}
    widths = {name: frame.components(name) for name in places}
    with hdf5_writing():
        file = h5py.File(heavy, "w", locking=False)
    try:
        file.attrs.update(ATTRS)
        geometry = _geometry(frame, file, heavy_name)
        for row, time in enumerate(frame.times):
            grid = SubElement(series, "Grid", Name="mesh", GridType="Uniform")
            grid.extend([Element("Time", Value=repr(time)), *geometry])
            for name, place in places.items():
                whole, kind = (*stored, *widths[name]), "Vector" if widths[name] else "Scalar"
                data = file.create_dataset(f"{place}/{row}", whole, frame.data[name].dtype)
                _item(
                    SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=centre),
                    heavy_name,
                    data,
                )
        seal_hdf5(file, RECONSTRUCTION)
        path.write_bytes(xml_text(root))

        def write(name: str, box: tuple[slice, ...], values: np.ndarray) -> None:
            for row, part, snapshot in frame.snapshots(box, values):
                if frame.mesh:  # a curvilinear grid's boxes are contiguous
                    start = int(np.ravel_multi_index([side.start for side in part], shape))
                    snapshot = snapshot.reshape(-1, *widths[name])
                    part = (slice(start, start + len(snapshot)),)
                part += (slice(None),) * len(widths[name])
                with hdf5_writing():
                    file[f"{places[name]}/{row}"][(..., *part)] = snapshot

        yield write
    finally:
        with hdf5_writing():
            file.close()
