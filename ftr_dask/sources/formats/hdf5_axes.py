"""The names of an HDF5 dataset's axes: from dimension scales, from labels, or by number."""

from collections.abc import Iterator
from contextlib import suppress

import h5py
import numpy as np

from ftr_dask.field import roles
from ftr_dask.sources.formats.protocol import decoded_text

NOT_A_COORDINATE = "_nc4_non_coord_"  # netCDF's prefix for a variable named like a dimension


def leaf_name(item: h5py.HLObject) -> str:
    return str(item.name).rpartition("/")[2]


def is_bare_dimension(data: h5py.Dataset) -> bool:
    """netCDF keeps a dimension with no coordinate as a dataset with no values."""
    return "NAME" in data.attrs and "but not a netCDF variable" in decoded_text(data.attrs["NAME"])


def attached(data: h5py.Dataset) -> list[list[h5py.Dataset]]:
    """The dimension scales of each axis."""
    if "DIMENSION_LIST" in data.attrs:
        # A dataset that was copied alone still refers to the scales in its old file.
        with suppress(KeyError, OSError, RuntimeError, ValueError, TypeError):
            scales = [[data.file[ref] for ref in refs] for refs in data.attrs["DIMENSION_LIST"]]
            return [[s for s in each if isinstance(s, h5py.Dataset) and s.name] for each in scales]
    return [[] for _ in data.shape]


def names(data: h5py.Dataset, scales: list[list[h5py.Dataset]], is_netcdf: bool) -> tuple[str, ...]:
    labels = [
        *map(decoded_text, np.ravel(data.attrs.get("DIMENSION_LABELS", []))),
        *[""] * data.ndim,
    ]
    found = [_name(data, each[0], label) if each else label for each, label in zip(scales, labels)]
    if data.ndim and data.is_scale:
        found[0] = leaf_name(data)
        if data.ndim > 1 and "_Netcdf4Coordinates" in data.attrs:
            ids = {int(s.attrs.get("_Netcdf4Dimid", -1)): k for k, s in data.parent.items()}
            found[1:] = [ids.get(int(k), "") for k in data.attrs["_Netcdf4Coordinates"][1:]]
    usable = [name if is_netcdf or found.count(name) == 1 else "" for name in found]
    return tuple(name.replace("/", "_") or f"dim_{axis}" for axis, name in enumerate(usable))


def _name(data: h5py.Dataset, scale: h5py.Dataset, label: str) -> str:
    """A scale in another branch tends to have a long name for its file, and a short one for us."""
    if data.name.startswith(scale.name.rpartition("/")[0] + "/"):
        return leaf_name(scale)
    return label or decoded_text(scale.attrs.get("NAME", "")) or leaf_name(scale)


def numbered(data: h5py.Dataset, dims: tuple[str, ...]) -> tuple[str, ...]:
    """`dims` with the unnamed ones as ``ncdump`` shows them, which scripts and flags rely on.

    The netCDF library goes through inner groups first. Within a group, unnamed axes of one length
    share a dimension, except those of one dataset.
    """
    if not any(map(roles.is_anonymous, dims)):
        return dims
    groups = list(_inner_first(data.file, set()))
    count = sum(item.is_scale for datasets in groups for item in datasets)
    for datasets in groups:
        known = {
            leaf_name(item): _extents(item)[0] for item in datasets if item.is_scale and item.ndim
        }
        for item in datasets:
            if item.is_scale or "DIMENSION_LIST" in item.attrs:
                continue
            taken: list[str] = []
            for extent in _extents(item):
                name = next((k for k, e in known.items() if e == extent and k not in taken), "")
                if not name:
                    name, count = f"phony_dim_{count}", count + 1
                    known[name] = extent
                taken.append(name)
            if item == data:
                return tuple(
                    new if roles.is_anonymous(old) else old for old, new in zip(dims, taken)
                )
    return dims


def _extents(data: h5py.Dataset) -> list[tuple[int, bool]]:
    return [(n, at_most is None) for n, at_most in zip(data.shape, data.maxshape)]


def _inner_first(group: h5py.Group, seen: set[h5py.Group]) -> Iterator[list[h5py.Dataset]]:
    seen.add(group)
    members = [group.get(name) for name in group]
    for member in members:
        if isinstance(member, h5py.Group) and member not in seen:
            yield from _inner_first(member, seen)
    yield [item for item in members if isinstance(item, h5py.Dataset) and item.shape is not None]
