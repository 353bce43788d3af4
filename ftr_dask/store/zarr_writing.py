"""Zarr stores of ours: written with checksums, and known again by their mark."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

from ftr_dask.settings import OUR_MARK

_CODECS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())
_FOR_BYTES = (ZstdCodec(level=9), Crc32cCodec())  # such as pictures


@contextmanager
def quiet() -> Iterator[None]:
    """Zarr warns that consolidated metadata and fixed-length text are not yet in its standard."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=zarr.errors.ZarrUserWarning)
        warnings.filterwarnings("ignore", category=zarr.errors.UnstableSpecificationWarning)
        warnings.filterwarnings("ignore", category=xr.SerializationWarning)
        yield


def plain(value: Any) -> Any:
    """An attribute as JSON can hold it."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int | float) else str(value)


def marked_attrs(path: Path) -> dict[str, Any]:
    """The attributes of a zarr store that we wrote and that holds nothing else; otherwise {}."""
    try:
        root = json.loads((path / "zarr.json").read_text(encoding="utf-8"))
        members = {"zarr.json", ".DS_Store", *root["consolidated_metadata"]["metadata"]}
        ours = OUR_MARK in root["attributes"] and set(os.listdir(path)) <= members
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    return root["attributes"] if ours else {}


def write_zarr(dataset: xr.Dataset, path: Path, **options: Any) -> None:
    """Write a dataset so that a lost or damaged chunk cannot pass for data."""
    for variable in dataset.variables.values():
        variable.encoding["compressors"] = _CODECS
    with quiet():
        dataset.to_zarr(path, zarr_format=3, consolidated=True, write_empty_chunks=True, **options)


def add_groups(groups: dict[str, xr.Dataset], path: Path) -> None:
    """Add datasets of plain numbers to a store, in a fraction of the time that xarray takes."""
    with quiet():
        root = zarr.open_group(path, mode="r+", use_consolidated=False)
        for name, dataset in groups.items():
            group = root.create_group(name, attributes=plain(dataset.attrs))
            for key, variable in dataset.variables.items():
                group.create_array(
                    str(key),
                    data=variable.values,
                    chunks=tuple(max(n, 1) for n in variable.shape),
                    compressors=_FOR_BYTES if variable.dtype == np.uint8 else _CODECS,
                    attributes=plain(variable.attrs),
                    dimension_names=[*map(str, variable.dims)],
                    config={"write_empty_chunks": True},
                )
        zarr.consolidate_metadata(path)


def write_chunk(array: str, box: tuple[slice, ...], values: np.ndarray) -> None:
    """Write one whole chunk of the zarr array at the path `array`."""
    zarr.open_array(array, mode="r+").with_config({"write_empty_chunks": True})[box] = values
