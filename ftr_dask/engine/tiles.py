"""A (time, *space) array in scratch, written by blocks and read by blocks or by slabs.

Each block is one file. Within it the values of each slab lie together, followed by their hash, so
a slab is read with one call a batch. Zarr would need a file, or a decoding step, for each of those.
"""

import io
import itertools
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

import dask.array as da
import numpy as np
import xxhash

from ftr_dask.engine.files import atomic
from ftr_dask.engine.layout import Layout, box_shape
from ftr_dask.engine.scratch import DamagedError, Folder
from ftr_dask.kernels.geometry import Box

R = TypeVar("R")
_HASH_BYTES = 8


class SlabMatrix(Protocol):
    """A wide matrix whose columns are points, read a slab at a time."""

    @property
    def layout(self) -> Layout: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def height(self) -> int: ...
    def read(self, slab: int) -> np.ndarray: ...
    def weights(self, slab: int) -> np.ndarray | None:
        """How much each column counts in a sum of squares; None if all alike."""


@dataclass(frozen=True)
class Tiles:
    """The files of one array."""

    folder: Folder
    layout: Layout
    dtype: np.dtype

    def is_made(self, block: int) -> bool:
        """Whether a block and its summary are there."""
        path = self._path(block)
        whole = os.path.exists(path) and os.path.getsize(path) == self._size(block)
        return whole and self.folder.has(block)

    def make(self, block: int, kind: type[R], write: Callable[[], R]) -> R:
        """Call `write`, which writes a block and summarises it, unless that has been done."""
        if not self.is_made(block):
            self.folder.forget(block)
        return self.folder.remember(block, kind, write)

    def summary(self, block: int, kind: type[R]) -> R:
        """What `make` gave for a block."""
        try:
            return self.folder.load(block, kind)
        except DamagedError:
            raise DamagedError(self._path(block)) from None

    def write(self, block: int, values: np.ndarray) -> int:
        """Write a block, and give a hash of it that is small enough to be summed with others."""
        values = values.reshape(len(values), -1)
        content = xxhash.xxh3_64(seed=block)
        with atomic(Path(self._path(block))) as file:
            for start, stop in itertools.pairwise(self._cuts(block)):
                piece = np.ascontiguousarray(values[:, start:stop], self.dtype).data
                check = xxhash.xxh3_64_digest(piece)
                file.writelines([piece, check])
                content.update(check)
        return content.intdigest() >> 24

    def lazy(self, batches: range) -> da.Array:
        """The snapshots of some `batches`, with a chunk for each block."""
        layout = self.layout
        times = layout.rows(batches[-1]).stop - layout.rows(batches[0]).start
        steps, shape = (layout.batch, *layout.regions.step), (times, *layout.regions.shape)
        return da.map_blocks(
            partial(self.read_chunk, batches[0]),
            name=f"tiles-{uuid.uuid4().hex}",
            chunks=da.core.normalize_chunks(steps, shape),
            meta=np.empty((0,) * len(shape), self.dtype),
        )

    def read_chunk(self, first_batch: int, block_id: tuple[int, ...]) -> np.ndarray:
        """A chunk of the `lazy` array that starts at `first_batch`."""
        return self.read_block(self.layout.block_at(first_batch, block_id))

    def read(self, slab: int, rows: np.ndarray | None = None) -> np.ndarray:
        """The values (times, points) of a slab, or only some `rows` of them."""
        layout = self.layout
        region = int(layout.first_slabs.searchsorted(slab, "right")) - 1
        first = layout.first_slabs[region]
        before = (layout.edges[slab] - layout.edges[first]) * self.dtype.itemsize
        out = np.empty((layout.times, layout.edges[slab + 1] - layout.edges[slab]), self.dtype)
        step, regions = layout.batch, len(layout.regions)
        wanted = range(layout.batches) if rows is None else np.unique(rows // step)
        for batch in wanted:
            piece = out[batch * step : (batch + 1) * step]
            offset = int(before * len(piece) + (slab - first) * _HASH_BYTES)
            _read_pieces(self._path(batch * regions + region), offset, [piece])
        return out if rows is None else out[rows]

    def read_box(self, key: Box) -> np.ndarray:
        """The values in any box of (time, *space), from the slabs that it touches."""
        edges, rows = self.layout.edges, np.arange(key[0].start, key[0].stop)
        axes = np.ix_(*[np.arange(part.start, part.stop) for part in key[1:]])
        points = np.ravel_multi_index(axes, self.layout.regions.shape).ravel()
        out, cuts = np.empty((len(rows), len(points)), self.dtype), np.searchsorted(points, edges)
        for slab in np.flatnonzero(np.diff(cuts)).tolist():
            own = slice(cuts[slab], cuts[slab + 1])
            values = self.read(slab, rows if len(rows) < self.layout.times else None)
            out[:, own] = values.take(points[own] - edges[slab], axis=1)
        return out.reshape(box_shape(key))

    def read_block(self, block: int) -> np.ndarray:
        """The values (snapshots, *box) of a block."""
        shape = box_shape(self.layout.key(block))
        pieces = [np.empty((shape[0], width), self.dtype) for width in np.diff(self._cuts(block))]
        _read_pieces(self._path(block), 0, pieces)
        return np.concatenate(pieces, axis=1).reshape(shape)

    def _cuts(self, block: int) -> np.ndarray:
        """Where a block's slabs start among its points, and then the number of those."""
        first, last = self.layout.first_slabs[self.layout.place(block)[1] :][:2]
        return self.layout.edges[first : last + 1] - self.layout.edges[first]

    def _path(self, block: int) -> str:
        return f"{self.folder.path}{os.sep}{block}.tile"  # a Path takes as long as a small read

    def _size(self, block: int) -> int:
        values = np.prod(box_shape(self.layout.key(block)))
        return int(values * self.dtype.itemsize + (len(self._cuts(block)) - 1) * _HASH_BYTES)


def _read_pieces(path: str, offset: int, pieces: list[np.ndarray]) -> None:
    """Fill `pieces`, which follow each other from `offset` on, and test their hashes."""
    try:
        # A buffer of the size of a hash: a larger one would read far past each piece.
        with io.BufferedReader(io.FileIO(path), _HASH_BYTES) as file:
            file.seek(offset)
            for piece in pieces:
                file.readinto(piece.data)
                if file.read(_HASH_BYTES) != xxhash.xxh3_64_digest(piece.data):
                    raise DamagedError(path)
    except FileNotFoundError:
        raise DamagedError(path) from None
