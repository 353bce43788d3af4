"""A zarr store behind a URL or in an archive, for reading."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from ftr_dask.sources.access.ranges import staged
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import Location, is_web


def store_of(source: Source) -> "Store | str":
    """What `zarr.open` takes for `source`."""
    return source.path if source.is_local else KeyStore(source, source.location)


class KeyStore(Store):
    """The keys under `location`. Unlike zarr's own store, it shares what it fetches."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, source: Source, location: Location) -> None:
        super().__init__(read_only=True)
        self._source, self.system, self.root = source, location.system, location.name.rstrip("/")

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


def stored_chunks(source: Source, array: zarr.Array) -> np.ndarray | None:
    """Which of an array's chunks, or shards, are there. None where the store cannot be listed."""
    store = array.store
    system, root = (store.system, store.root) if isinstance(store, KeyStore) else source.location
    steps = array.shards or array.chunks
    counts = [-(-n // step) for n, step in zip(array.shape, steps)]
    if is_web(system) or math.prod(counts) > 2**22:
        return None
    folder = "/".join(filter(None, [root.rstrip("/"), array.path]))
    keys = {name[len(folder) :].lstrip("/") for name in system.find(folder)}
    found = [array.metadata.encode_chunk_key(place) in keys for place in np.ndindex(*counts)]
    return np.reshape(found, counts)
