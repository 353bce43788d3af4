"""Snapshots that are just what files hold, so that a fit may read them in blocks of its own."""

import weakref
from pathlib import Path
from typing import NamedTuple, Protocol

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import snapshot_chunks
from ftr_dask.engine.tasks import array_name
from ftr_dask.field.decoding import Missing


class Staging(NamedTuple):
    """A `folder` for what is fetched from a URL: one task's own, unless it `is_shared`."""

    folder: Path
    is_shared: bool


class Origin(Protocol):
    """An array (time, *space) that reads only what is asked of it.

    `fill` stands in for missing values, and `blank` is what an unwritten snapshot reads as. The
    files keep `time_chunk` snapshots together. Only this process can read one that `is_private`.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def fill(self) -> float | None: ...
    @property
    def blank(self) -> float | None: ...
    @property
    def is_remote(self) -> bool: ...
    @property
    def is_private(self) -> bool: ...
    @property
    def time_chunk(self) -> int: ...
    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray: ...

    def only(self, rows: np.ndarray) -> "Origin":
        """Some of the snapshots."""

    def also_missing(self, missing: Missing) -> "Origin":
        """With further values that are no data."""

    def for_blocks(self, staging: Staging) -> "Origin":
        """With NaN where values are missing. What is fetched is kept in the `staging`."""

    def fingerprint(self) -> str:
        """A hash that changes with the files and with what is taken from them."""

    def paths(self) -> list[str]:
        """All of the files, folders and URLs that it reads."""

    def local_paths(self) -> list[str]:
        """Some of the files that workers must be able to see."""


_BY_NAME: "weakref.WeakValueDictionary[str, Origin]" = weakref.WeakValueDictionary()


def lazy(origin: Origin) -> da.Array:
    """A dask array whose origin `origin_of` finds again, as long as nothing is done to it."""
    name = array_name("snapshots", local=origin.is_private)
    _BY_NAME[name] = origin
    meta = np.empty((0,) * len(origin.shape), origin.dtype)
    return da.from_array(origin, snapshot_chunks(origin.shape), name, fancy=False, meta=meta)


def origin_of(q: xr.DataArray) -> Origin | None:
    return _BY_NAME.get(getattr(q.data, "name", "")) if q.chunks else None


def paths_behind(q: xr.DataArray | xr.Dataset) -> list[str]:
    """What `q` is read from or was loaded from, as far as that can be known."""
    arrays = list(q.data_vars.values()) if isinstance(q, xr.Dataset) else [q]
    layers = [name for array in arrays if array.chunks for name in array.data.dask.layers]
    origins = [origin for name in layers if (origin := _BY_NAME.get(name))]
    named = [part.encoding["source"] for part in (q, *arrays) if part.encoding.get("source")]
    return [*map(str, named), *[path for origin in origins for path in origin.paths()]]
