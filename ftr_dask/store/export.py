"""The place for a reconstruction, and the writer that its name asks for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from ftr_dask.engine.location import Location
from ftr_dask.field.mesh import mesh_of
from ftr_dask.messages import InputError
from ftr_dask.store.exports.frame import RECONSTRUCTION, Frame, Writer, has_xml_mark
from ftr_dask.store.exports.netcdf_export import footprint, netcdf_writer
from ftr_dask.store.exports.vtk_export import is_our_folder, vtk_writer
from ftr_dask.store.exports.xdmf_export import xdmf_writer
from ftr_dask.store.names import NETCDF
from ftr_dask.store.outputs import Output, local_location
from ftr_dask.store.remote_outputs import AnyOutput, output_at
from ftr_dask.store.seals import is_sealed_file, is_sealed_store, zarr_members

_XDMF = (".xdmf", ".xmf")


def is_zarr_name(path: Location) -> bool:
    return path.suffix.lower() == ".zarr"


def reconstruction_output(path: str | os.PathLike, overwrite: bool) -> AnyOutput:
    """The suffix gives the format. ParaView's formats keep their values beside the file."""
    kind = RECONSTRUCTION
    if is_zarr_name(Location.for_writing(path, kind)):
        return output_at(path, kind, _is_ours, overwrite)
    place = local_location(path, kind)
    stem, suffix = Path(place).stem, place.suffix.lower()
    if suffix == ".pvd":
        values = Output(place.with_name(f"{stem}_vtk"), kind, is_our_folder, overwrite)
    elif suffix in _XDMF:
        values = Output(place.with_name(f"{stem}.h5"), kind, _is_ours, overwrite)
    elif suffix in NETCDF:
        return Output(place, kind, _is_ours, overwrite)
    else:
        raise InputError(
            f"The format of {path} is not clear. End its name in .nc, .zarr, .pvd or .xdmf."
        )
    values.check()
    return Output(place, kind, has_xml_mark, overwrite, values)


def _is_ours(path: Location) -> bool:
    if not path.is_local or os.path.isdir(path):
        return is_sealed_store(zarr_members(path), RECONSTRUCTION)
    return is_sealed_file(path, RECONSTRUCTION)


def check_exportable(q: xr.DataArray | xr.Dataset, path: Location) -> None:
    """Refuse a format that cannot hold the mesh of `q`, if that is quick to see."""
    if (mesh := mesh_of(q)) and mesh.is_small and path.suffix.lower() in NETCDF:
        footprint(mesh)


@contextmanager
def local_writer(frame: Frame, output: AnyOutput, path: Location) -> Iterator[Writer]:
    """For the formats that one process writes. `path` is the draft of `output`."""
    if output.companion is None:
        with netcdf_writer(frame, Path(path)) as writer:
            yield writer
        return
    kind = xdmf_writer if output.location.suffix.lower() in _XDMF else vtk_writer
    with (
        output.companion.claimed(),
        output.companion.draft() as values,
        kind(frame, Path(path), Path(values), output.companion.location.name) as writer,
    ):
        yield writer
