"""A zarr store behind a URL or in an archive, for reading."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import zarr
from fsspec import AbstractFileSystem
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from ftr_dask.sources.access.ranges import staged
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import is_web


def store_of(source: Source) -> "Store | str":
    """What `zarr.open` takes for `source`."""
    return source.path if source.is_local else KeyStore(source, source.system, source.key)


class KeyStore(Store):
    """The keys under the `root`. Unlike zarr's own store, it shares what it fetches."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, source: Source, system: AbstractFileSystem, root: str) -> None:
        super().__init__(read_only=True)
        self._source, self.system, self.root = source, system, root.rstrip("/")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeyStore) and other._source == self._source

    def __reduce__(self) -> tuple:
        return store_of, (self._source,)

    def _name(self, key: str) -> str:
        return "/".join(filter(None, [self.root, key.strip("/")]))

    def _read(self, key: str, part: ByteRequest | None) -> bytes | None:
        span: dict[str, int] = {}
        if isinstance(part, RangeByteRequest):
            span = {"start": part.start, "end": part.end}
        elif part is not None:
            span = {"start": part.offset if isinstance(part, OffsetByteRequest) else -part.suffix}
        fetch = partial(self.system.cat_file, self._name(key), **span)
        shared = None if self._source.is_local else self._source.shared(key, span)
        try:
            return staged(shared, fetch) if shared else fetch()
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError, KeyError):
            return None

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await asyncio.to_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.system.exists, self._name(key))

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def _listed(self, how: Callable[..., Any], prefix: str) -> AsyncIterator[str]:
        names: list[str] = []
        with suppress(FileNotFoundError):
            names = await asyncio.to_thread(how, self._name(prefix), detail=False)
        for name in names:
            if name.startswith(self.root) and "?" not in name:  # an index page has other links
                yield name[len(self.root) :].strip("/")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._listed(self.system.find, prefix)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for key in self._listed(self.system.ls, prefix):
            if key != prefix.strip("/"):
                yield key.rpartition("/")[2]


def _folder_of(source: Source, node: zarr.Array | zarr.Group) -> tuple[AbstractFileSystem, str]:
    store = node.store
    system, root = source.system, source.key
    if isinstance(store, KeyStore):  # which may lie in an archive
        system, root = store.system, store.root
    return system, "/".join(filter(None, [root.rstrip("/"), node.path]))


def listed_names(source: Source, group: zarr.Group) -> list[str]:
    """Of what lies in a group. zarr's own `keys` opens each member, and fails on a broken one."""
    system, folder = _folder_of(source, group)
    try:
        listed = [name.rstrip("/") for name in system.ls(folder, detail=False)]
    except FileNotFoundError:
        return []
    # A web server's index page has other links too.
    within = [name for name in listed if name.startswith(folder) and "?" not in name]
    return [name.rpartition("/")[2] for name in within if name != folder]


def stored_chunks(source: Source, array: zarr.Array) -> np.ndarray | None:
    """Which of an array's chunks, or shards, are there. None where the store cannot be listed."""
    system, folder = _folder_of(source, array)
    steps = array.shards or array.chunks
    counts = [-(-n // step) for n, step in zip(array.shape, steps)]
    if is_web(system) or math.prod(counts) > 2**22:
        return None
    keys = {name[len(folder) :].lstrip("/") for name in system.find(folder)}
    found = [array.metadata.encode_chunk_key(place) in keys for place in np.ndindex(*counts)]
    return np.reshape(found, counts)
