"""A netCDF 4 file, with a mesh as UGRID describes it."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ftr_dask.engine.hdf5_lock import hdf5_writing
from ftr_dask.field.mesh import MESH, Mesh
from ftr_dask.kernels.mesh.cells import CORNERS, DIMENSION, POLYGON, Cells
from ftr_dask.kernels.mesh.footprints import slab_of
from ftr_dask.messages import InputError
from ftr_dask.store.exports.frame import RECONSTRUCTION, Frame, Writer
from ftr_dask.store.seals import seal_netcdf

_RESERVED = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")


def _netcdf_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    def storable(value: Any) -> bool:
        items = value if isinstance(value, list) else [value]
        kinds = set(map(type, items))
        return kinds == {str} or kinds <= {int, float}

    # HDF5 and zarr allow names that netCDF does not.
    legal = {re.sub(r"[/\x00-\x1f]", "_", key).strip(): value for key, value in attrs.items()}
    kept = {
        key: value for key, value in legal.items() if key[:1].isalnum() and key not in _RESERVED
    }
    return {key: value if storable(value) else json.dumps(value) for key, value in kept.items()}


def footprint(mesh: Mesh) -> Cells:
    """The polygons that UGRID takes for `mesh`."""
    cells = mesh.sites().cells
    slab = slab_of(cells)
    flat = mesh.sites().simple if mesh.location == "point" else slab.cells if slab else cells
    if flat.dimension != 2 or (DIMENSION[flat.types] != 2).any():
        raise InputError(
            "netCDF holds only meshes of polygons (UGRID), and this is none. End the name in .pvd "
            "or .xdmf."
        )
    return flat


def _ugrid(mesh: Mesh) -> xr.Dataset:
    """UGRID wants the corners anticlockwise."""
    cells = footprint(mesh)
    lengths = np.where(cells.types == POLYGON, np.diff(cells.offsets), CORNERS[cells.types])
    corners = np.arange(lengths.max())
    plane = np.sort(np.argsort(-np.ptp(cells.points, axis=0), kind="stable")[:2])
    is_corner, starts = corners < lengths[:, None], cells.offsets[:-1, None]
    listed = cells.connectivity[starts + corners * is_corner]
    backwards = cells.connectivity[starts + (lengths[:, None] - 1 - corners) * is_corner]
    x, y = (cells.points[listed, axis] - cells.points[listed[:, :1], axis] for axis in plane)
    is_clockwise = (x * np.roll(y, -1, 1) - y * np.roll(x, -1, 1)).sum(1, keepdims=True) < 0
    faces = np.where(is_corner, np.where(is_clockwise, backwards, listed), np.int32(-1))
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "face_dimension": "cell"}
    topology |= {"node_coordinates": "mesh_x mesh_y", "face_node_connectivity": "mesh_faces"}
    out = xr.Dataset({MESH: ((), np.int32(0), topology)})
    for name, axis in zip("xy", plane):
        projected = {"standard_name": f"projection_{name}_coordinate"}
        attrs = projected | mesh.geometry.attrs(name if mesh.geometry.in_degrees else "xyz"[axis])
        out[f"mesh_{name}"] = ("point", cells.points[:, axis], attrs)
    out["mesh_faces"] = (
        ("cell", "corner"),
        faces,
        {"cf_role": "face_node_connectivity", "start_index": 0},
    )
    out["mesh_faces"].encoding["_FillValue"] = -1
    return out


@contextmanager
def netcdf_writer(frame: Frame, path: Path) -> Iterator[Writer]:
    """Store all but the values. This process's threads may then write those."""
    data, placing = frame.data, {}
    labels = data.coords.to_dataset().reset_coords().copy()
    labels.attrs = _netcdf_attrs(frame.attrs)
    if frame.mesh and frame.mesh.location in data.dims:
        mesh = _ugrid(frame.mesh)
        labels = labels.assign(mesh.variables)
        if "UGRID" not in labels.attrs["Conventions"]:
            labels.attrs["Conventions"] += " UGRID-1.0"
        placing = {MESH: MESH, "location": "face" if frame.mesh.location == "cell" else "node"}
    for variable in labels.variables.values():
        variable.attrs = _netcdf_attrs(variable.attrs)
        variable.encoding.setdefault("_FillValue", None)
    # xarray refines time units that are too coarse, and says so.
    with warnings.catch_warnings(action="ignore"):
        labels.to_netcdf(path, engine="netcdf4")
    if auxiliary := [str(name) for name in frame.first.coords if name not in data.dims]:
        placing["coordinates"] = " ".join(auxiliary)
    with hdf5_writing():
        file = netCDF4.Dataset(path, "a")
        file.set_fill_off()
        for dim, length in data.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(str(dim), length)
        for name, field in data.data_vars.items():
            dims = tuple(map(str, field.dims))
            target = file.createVariable(str(name), field.dtype, dims, fill_value=np.nan)
            target.setncatts(_netcdf_attrs(field.attrs) | placing)
            target.set_auto_maskandscale(False)

    def write(name: str, box: tuple[slice, ...], values: np.ndarray) -> None:
        with hdf5_writing():
            if not file.isopen():  # tasks that are running outlive an interruption
                raise OSError(f"{path} is closed")
            file.variables[name][box] = values

    try:
        yield write
    finally:
        with hdf5_writing():
            file.close()
    with hdf5_writing():
        seal_netcdf(path, RECONSTRUCTION)
