"""Proof that an output is as ftr wrote it, which is needed before it may be replaced.

An attribute proves nothing, as xarray copies attributes into whatever a user derives from a file.
A seal is an entry that xarray leaves behind: an unused dimension in netCDF, and an empty group in
zarr and HDF5. Its name is a hash of the kind of output and of the other entries' names and shapes,
so adding to a file breaks it too.
"""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from ftr_dask.engine.location import Location
from ftr_dask.engine.object_store import StoreError
from ftr_dask.engine.scratch import digest
from ftr_dask.store.zarr_writing import METADATA, Files, encoded_groups

PREFIX = "ftr_dask_seal_"
Shapes = Mapping[str, Sequence[int]]


def _seal(kind: str, shapes: Shapes) -> str:
    entries = [(name, [*map(int, shape)]) for name, shape in shapes.items() if PREFIX not in name]
    return PREFIX + digest(kind, sorted(entries))


def _hdf5_shapes(file: h5py.File) -> Shapes:
    return {name: getattr(entry, "shape", None) or () for name, entry in file.items()}


def seal_hdf5(file: h5py.File, kind: str) -> None:
    file.create_group(_seal(kind, _hdf5_shapes(file)))


def seal_netcdf(path: Path, kind: str) -> None:
    """For a netCDF 4 file that is closed."""
    import netCDF4  # 11 MB, which no worker needs

    with h5py.File(path, locking=False) as file:
        seal = _seal(kind, _hdf5_shapes(file))
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.createDimension(seal, 1)


def is_sealed_file(path: Location, kind: str) -> bool:
    """Whether it is a netCDF 4 or HDF5 file of that `kind`, as it was written."""
    try:
        with h5py.File(str(path), locking=False) as file:
            return _seal(kind, _hdf5_shapes(file)) in file
    except OSError:
        return False


def zarr_seal(files: Files, kind: str) -> Files:
    """The files to add to those of a store."""
    members = {
        name.removesuffix(f"/{METADATA}"): json.loads(content)
        for name, content in files.items()
        if name.endswith(f"/{METADATA}")
    }
    return encoded_groups({_seal(kind, _zarr_shapes(members)): xr.Dataset()})


def _zarr_shapes(members: Mapping[str, Any]) -> Shapes:
    return {name: member.get("shape", ()) for name, member in members.items()}


def zarr_members(place: Location) -> dict[str, Any]:
    """The metadata of a zarr store's arrays and groups; or {} if any other file lies within it."""
    try:
        root = json.loads((place / METADATA).read_bytes())
        members = dict(root["consolidated_metadata"]["metadata"])
    except StoreError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    names = [name for name in place.sizes() if not name.endswith(".DS_Store")]
    owners = {re.sub(r"/(zarr\.json|c(/\d+)*)$", "", name) for name in names}
    return members if owners <= {METADATA, *members} else {}


def is_sealed_store(members: Mapping[str, Any], kind: str) -> bool:
    """Whether the `zarr_members` are those of a store of that `kind`, as it was written."""
    return _seal(kind, _zarr_shapes(members)) in members
