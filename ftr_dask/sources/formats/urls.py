"""Paths and URLs alike: their file system, their first bytes, and whether they changed."""

import os
from typing import Any

import fsspec

from ftr_dask.messages import InputError

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


def locate(path: str) -> tuple[Any, str]:
    """The file system that holds a path or URL, and the name within it."""
    if "://" not in path:
        return fsspec.filesystem("file"), path
    try:
        return fsspec.core.url_to_fs(path)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{path} cannot be opened: {error}. For S3, install 'ftr_dask[s3]'."
        ) from None


def is_zarr(path: str) -> bool:
    if "://" not in path:
        return any(os.path.exists(os.path.join(path, mark)) for mark in _ZARR_MARKS)
    system, name = locate(path)
    return any(system.exists(f"{name.rstrip('/')}/{mark}") for mark in _ZARR_MARKS)


def signature(path: str) -> bytes:
    """The first bytes of a file."""
    system, name = locate(path)
    return system.cat_file(name, start=0, end=8)


def stamp(path: str) -> list[tuple]:
    """Sizes and dates that change whenever the content of a file or of a store does."""
    if os.path.isfile(path):
        status = os.stat(path)
        return [(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)]
    system, name = locate(path)
    system.invalidate_cache()
    keys = ("size", "mtime", "ETag", "LastModified", "updated", "last_modified")
    entries = system.find(name, detail=True) or {name: system.info(name)}
    return [(entry, *map(info.get, keys)) for entry, info in sorted(entries.items())]
