"""Zarr 2 and 3: a group or a bare array, in a folder or zipped."""

import base64
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from ftr_dask.engine.credentials import public_name
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.protocol import (
    CUT_SHORT,
    FileVariable,
    Key,
    Members,
    Node,
    UnreadableError,
)

_METADATA = ("zarr.json", ".zgroup", ".zarray")


class Zarr:
    def guess_can_open(self, source: Source) -> bool:
        return source.is_zarr

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        from ftr_dask.sources.access.zarr_keys import store_of  # zarr is slow to import

        yield _root(source, store_of(source))


class ZippedZarr:
    def guess_can_open(self, source: Source) -> bool:
        return source.head.startswith(b"PK\3\4")

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        from fsspec.implementations.zip import ZipFileSystem

        from ftr_dask.sources.access.zarr_keys import KeyStore

        with source.open() as file:
            try:
                archive = ZipFileSystem(file)
            except zipfile.BadZipFile:
                raise UnreadableError(CUT_SHORT) from None
            names = [name.rpartition("/") for name in archive.zip.namelist()]
            folders = {folder for folder, _, name in names if name in _METADATA}
            root = min(folders, key=len, default=None)
            if root is None or not all(f"{f}/".startswith(f"{root}/") or not root for f in folders):
                raise UnreadableError(
                    "it is a zip archive, but not of one zarr store. Name what it holds, as in "
                    f"'zip://*.nc::{public_name(source.path)}'"
                )
            yield _root(source, KeyStore(source, archive, root))


def _root(source: Source, store: Any) -> Node:
    import zarr

    from ftr_dask.sources.access.zarr_keys import listed_names

    def opened(path: str, **options: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return zarr.open(store, mode="r", path=path, **options)

    def node(group: Any) -> Node:
        # Each member's own metadata is read: the consolidated copy is stale after an append.
        problems: dict[str, str] = {}

        @cache
        def member(name: str) -> Any:
            try:
                return group.get(name)
            except Exception as error:  # such as a codec or a type that is not installed
                problems[name] = f"cannot be opened ({error})"
                return None

        @cache
        def names() -> list[str]:
            listed = listed_names(source, group)
            if not listed:  # a web server lists nothing
                with suppress(ValueError, KeyError):
                    whole = opened("", use_consolidated=True)
                    listed = list((whole[group.path] if group.path else whole).keys())
            if not listed:
                raise UnreadableError(
                    "the server does not list this store, and it has no consolidated metadata. "
                    "Run zarr.consolidate_metadata on it"
                )
            return sorted(name for name in listed if name[0] != "." and name != "zarr.json")

        def child(name: str) -> Node | None:
            return node(member(name)) if isinstance(member(name), zarr.Group) else None

        def variable(name: str) -> FileVariable | None:
            found = member(name)
            return _ZarrArray(source, name, found) if isinstance(found, zarr.Array) else None

        def broken() -> dict[str, str]:
            return {
                name: problems[name]
                for name in names()
                if member(name) is None and name in problems
            }

        return Node(Members(names, child), Members(names, variable), group.attrs.asdict, broken)

    try:
        return node(zarr.open_group(store, mode="r", use_consolidated=False))
    except (
        zarr.errors.GroupNotFoundError,
        zarr.errors.ContainsArrayError,
        zarr.errors.NodeTypeValidationError,
    ):
        array = opened("")
        return Node({}, {"q": _ZarrArray(source, "q", array)}, array.attrs.asdict)


class _ZarrArray(FileVariable):
    def __init__(self, source: Source, name: str, array: Any) -> None:
        self._source, self.name, self._array = source, name, array
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.shards or array.chunks
        if self.is_number:
            self.blank = np.asarray(array.fill_value or 0).item()

    @cached_property
    def dims(self) -> tuple[str, ...]:
        dims = getattr(self._array.metadata, "dimension_names", None)
        dims = dims or self.attrs.get("_ARRAY_DIMENSIONS") or [None] * len(self.shape)
        return tuple(dim or f"dim_{axis}" for axis, dim in enumerate(dims))

    @cached_property
    def attrs(self) -> dict[str, Any]:
        attrs = dict(self._array.attrs)
        fill = attrs.get("_FillValue")
        if isinstance(fill, str) and re.fullmatch(r"[\w+/]{11}=", fill):  # xarray's base64
            attrs["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
        if self._array.metadata.zarr_format == 2 and self.blank:  # as xarray has it; 0 is data
            attrs.setdefault("_FillValue", self.blank)
        return {key: value for key, value in attrs.items() if value is not None}

    def raw(self, key: Key) -> np.ndarray:
        try:
            return np.asarray(self._array[key])
        except (ValueError, RuntimeError, EOFError) as error:
            raise UnreadableError(
                f"a chunk of '{self.name}' is damaged or cut short ({error})"
            ) from None

    def stored_chunks(self) -> np.ndarray | None:
        from ftr_dask.sources.access.zarr_keys import stored_chunks

        return stored_chunks(self._source, self._array)
