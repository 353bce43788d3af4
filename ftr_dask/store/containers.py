"""What a model lies in: a zarr store, or one netCDF 4 file with the same groups and arrays."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import xarray as xr
import zarr

from ftr_dask.engine.credentials import is_private
from ftr_dask.engine.scratch import digest
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import is_web
from ftr_dask.sources.access.zarr_keys import store_of
from ftr_dask.sources.formats.hdf5 import hdf5_file
from ftr_dask.store.zarr_writing import METADATA, quiet

IN_JSON = "json_attributes"  # in netCDF, the attribute that holds those which are no text or number
_DURATIONS = xr.coders.CFTimedeltaCoder(decode_via_units=False)


class Array(Protocol):
    """As zarr has it."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def chunks(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, key: Any) -> Any: ...


@dataclass(frozen=True)
class ZarrContainer:
    source: Source

    @cached_property
    def root(self) -> zarr.Group:
        with quiet():
            return zarr.open_group(store_of(self.source), mode="r")

    def array(self, name: str) -> Array:
        return cast(zarr.Array, self.root[name])

    def dataset(self, group: str | None = None, large: tuple[str, ...] = ()) -> xr.Dataset:
        """In memory, but for the arrays that are `large`, which are left out."""
        options: dict[str, Any] = {"chunks": None, "decode_timedelta": _DURATIONS}
        with quiet():
            return xr.open_zarr(
                self.root.store, group=group, drop_variables=large, **options
            ).load()

    def __contains__(self, name: str) -> bool:
        return name in self.root

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self.root.attrs)

    def dims(self, name: str) -> tuple[str, ...]:
        return tuple(cast(Any, self.root[name].metadata).dimension_names)

    def version(self) -> object:
        """It changes when another model takes this one's place."""
        root = self.source / METADATA
        if root.is_local:
            return os.path.getmtime(root)
        return digest(root.read_bytes()) if root.is_writable and not is_private(root.path) else 0

    def damage(self) -> str | None:
        """Zarr would read a chunk that is missing as empty."""
        system, root = self.source.system, self.source.key
        # A web server lists nothing, so there each is asked for.
        listed = None if is_web(system) else {n[len(root) :].lstrip("/") for n in system.find(root)}
        for name, member in self.root.members(max_depth=None):
            keys = _chunk_keys(member) if isinstance(member, zarr.Array) else []
            found = [system.exists(f"{root}/{k}") if listed is None else k in listed for k in keys]
            if not all(found):
                return f"{found.count(False)} chunk(s) of '{name}' are missing"
        return None

    def __reduce__(self) -> tuple:
        return ZarrContainer, (self.source,)  # without the metadata of all its arrays


def _chunk_keys(array: zarr.Array) -> list[str]:
    places = np.ndindex(array.cdata_shape) if array.size else ()
    return [f"{array.path}/{array.metadata.encode_chunk_key(place)}" for place in places]


@dataclass(frozen=True)
class NetcdfContainer:
    """It keeps no file open."""

    source: Source

    def array(self, name: str) -> Array:
        with hdf5_file(self.source) as file:
            found = file[name]
            return _InFile(self.source, name, found.shape, found.chunks or found.shape, found.dtype)

    def dataset(self, group: str | None = None, large: tuple[str, ...] = ()) -> xr.Dataset:
        """In memory, but for the arrays that are `large`, which are left out."""
        with self._group(group) as found:
            variables = {
                name: xr.Variable(array.dimensions, array[...], _attributes(array.attrs))
                for name, array in found.variables.items()
                if name not in large
            }
            raw = xr.Dataset(
                {k: _with_text(v) for k, v in variables.items()}, attrs=_attributes(found.attrs)
            )
        with quiet():
            return xr.decode_cf(raw, decode_timedelta=_DURATIONS, concat_characters=False).load()

    def __contains__(self, name: str) -> bool:
        with hdf5_file(self.source) as file:
            return name in file

    @property
    def attrs(self) -> dict[str, Any]:
        with self._group(None) as root:
            return _attributes(root.attrs)

    def dims(self, name: str) -> tuple[str, ...]:
        with self._group(None) as root:
            return root[name].dimensions

    def version(self) -> object:
        """It changes when another model takes this one's place."""
        if self.source.is_local:
            return os.path.getmtime(self.source.path)
        self.source.system.invalidate_cache()
        return self.source.system.ukey(self.source.key)

    def damage(self) -> str | None:
        """HDF5 itself notices a file that is cut short."""
        return None

    @contextmanager
    def _group(self, name: str | None) -> Iterator[Any]:
        import h5netcdf  # which no worker needs

        with hdf5_file(self.source) as file, h5netcdf.File(file, decode_vlen_strings=True) as root:
            yield root[name] if name else root


def _attributes(stored: Any) -> dict[str, Any]:
    attrs = {key: np.asarray(value).item() for key, value in stored.items()}
    attrs |= {key: value.decode() for key, value in attrs.items() if isinstance(value, bytes)}
    others = json.loads(attrs.pop(IN_JSON, "{}"))
    return attrs | others


def _with_text(variable: xr.Variable) -> xr.Variable:
    return variable.astype(str) if variable.dtype == object else variable


@dataclass(frozen=True)
class _InFile:
    source: Source
    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        with hdf5_file(self.source) as file:
            return file[self.name][key]


Container = ZarrContainer | NetcdfContainer
