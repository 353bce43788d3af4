"""Zarr stores of ours: written with checksums, and known again by their mark."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, cast

import numpy as np
import xarray as xr
import zarr
from zarr.buffer import cpu
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from ftr_dask.engine.location import Location
from ftr_dask.engine.object_store import store_errors
from ftr_dask.field.plain import as_json

Files = dict[str, bytes]  # of a store, by their names within it
METADATA = "zarr.json"
_CODECS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())
_FOR_BYTES = (ZstdCodec(level=5), Crc32cCodec())  # such as pictures


@contextmanager
def quiet() -> Iterator[None]:
    """Zarr warns that consolidated metadata and fixed-length text are not yet in its standard."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=zarr.errors.ZarrUserWarning)
        warnings.filterwarnings("ignore", category=zarr.errors.UnstableSpecificationWarning)
        warnings.filterwarnings("ignore", category=xr.SerializationWarning)
        yield


def encoded(dataset: xr.Dataset, **options: Any) -> Files:
    """A store in which a lost or damaged chunk cannot pass for data. Lazy arrays stay empty.

    It is made in memory, as zarr asks its store many questions, one after the other.
    """
    for variable in dataset.variables.values():
        variable.encoding["compressors"] = _CODECS
    held: dict[str, Any] = {}
    options |= {"consolidated": False, "write_empty_chunks": True, "compute": False}
    with quiet():
        dataset.to_zarr(MemoryStore(held), zarr_format=3, **options)
    return _files(held)


def encoded_groups(groups: dict[str, xr.Dataset]) -> Files:
    """Datasets of plain numbers, in a fraction of the time that xarray takes. It has no root."""
    held: dict[str, Any] = {}
    with quiet():
        root = zarr.create_group(MemoryStore(held))
        for name, dataset in groups.items():
            group = root.create_group(name, attributes=as_json(dataset.attrs))
            for key, variable in dataset.variables.items():
                group.create_array(
                    str(key),
                    data=variable.values,
                    chunks=tuple(max(n, 1) for n in variable.shape),
                    compressors=_FOR_BYTES if variable.dtype == np.uint8 else _CODECS,
                    attributes=as_json(variable.attrs),
                    dimension_names=[*map(str, variable.dims)],
                    config={"write_empty_chunks": True},
                )
    return without_root(_files(held))


def without_root(files: Files) -> Files:
    return {name: content for name, content in files.items() if name != METADATA}


def consolidated(files: Files) -> Files:
    """The root's metadata, with that of all arrays and groups among the `files` in it."""
    held = {name: cpu.Buffer.from_bytes(content) for name, content in files.items()}
    with quiet():
        zarr.consolidate_metadata(MemoryStore(cast(Any, held)), zarr_format=3)
    return {METADATA: held[METADATA].to_bytes()}


def _files(held: dict[str, Any]) -> Files:
    return {name: buffer.to_bytes() for name, buffer in held.items()}


def write_chunk(array: Location, box: tuple[slice, ...], values: np.ndarray) -> None:
    """Write one whole chunk of a zarr `array`."""
    with nullcontext() if array.is_local else store_errors(str(array), "written"):
        opened = zarr.open_array(array.path, mode="r+", zarr_format=3)
        opened.with_config({"write_empty_chunks": True})[box] = values
