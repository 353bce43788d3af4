"""A (time, *space) array in scratch, written by blocks and read by blocks or by slabs.

Each block is one file. Within it the values of each slab lie together, followed by their hash, so
a slab is read with one call a batch. Zarr would need a file, or a decoding step, for each of those.
"""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import xxhash

from ftr_dask.io.layout import Layout, box_shape
from ftr_dask.io.scratch import Arrays, DamagedError, Folder, atomic

_HASH_BYTES = 8


class SlabMatrix(Protocol):
    """A wide matrix whose columns are the grid's unmasked points, read a slab at a time."""

    @property
    def layout(self) -> Layout: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def height(self) -> int: ...
    def read(self, slab: int) -> np.ndarray: ...


@dataclass(frozen=True)
class Tiles:
    """The files of one array. `masked` says that it holds NaN; slabs give only `rows`, if set."""

    folder: Folder
    layout: Layout
    dtype: np.dtype
    masked: bool = False
    rows: np.ndarray | None = None

    @property
    def height(self) -> int:
        return self.layout.times if self.rows is None else len(self.rows)

    def make(self, block: int, compute: Callable[[], tuple[np.ndarray, Arrays]]) -> Arrays:
        """Write the values that `compute` gives, unless that is done, and return its summary."""
        path = self._path(block)
        if not path.exists() or path.stat().st_size != self._size(block):
            self.folder.forget(block)

        def write() -> Arrays:
            values, summary = compute()
            return summary | {"content": self._write(block, values)}

        return self.folder.remember(block, write)

    def read(self, slab: int) -> np.ndarray:
        """The values (times, unmasked points) of a slab."""
        layout = self.layout
        out = np.empty((layout.times, layout.edges[slab + 1] - layout.edges[slab]), self.dtype)
        for batch in range(layout.batches):
            self._read_piece(batch, slab, out[layout.rows(batch)])
        if self.rows is not None:
            out = out[self.rows]
        return out.compress(~np.isnan(out[0]), axis=1) if self.masked else out

    def points(self, slab: int) -> np.ndarray:
        """The flat indices of the columns that `read` gives."""
        start, stop = self.layout.edges[slab : slab + 2]
        points = np.arange(start, stop)
        return points[~np.isnan(self.read_span(0, start, stop)[0])] if self.masked else points

    def spread(self, columns: np.ndarray, slab: int) -> np.ndarray:
        """Undo the mask of `read`: give the `columns` their places in the slab, among NaN."""
        if not self.masked:
            return columns
        start, stop = self.layout.edges[slab : slab + 2]
        out = np.full((len(columns), stop - start), np.nan, columns.dtype)
        out[:, self.points(slab) - start] = columns
        return out

    def read_block(self, block: int) -> np.ndarray:
        """The values (snapshots, *box) of a block."""
        batch, region = self.layout.place(block)
        values = self.read_span(batch, *self.layout.regions.span(region))
        return values.reshape(box_shape(self.layout.key(block)))

    def read_span(self, batch: int, start: int, stop: int) -> np.ndarray:
        """The values (snapshots, points) of a batch in a range of flat indices."""
        rows = self.layout.rows(batch)
        out = np.empty((rows.stop - rows.start, stop - start), self.dtype)
        for slab in self.layout.slabs_in(start, stop):
            first, last = self.layout.edges[slab : slab + 2]
            piece = np.empty((len(out), last - first), self.dtype)
            self._read_piece(batch, slab, piece)
            low, high = max(first, start), min(last, stop)
            out[:, low - start : high - start] = piece[:, low - first : high - first]
        return out

    def read_nodes(self, batch: int, indices: Sequence[np.ndarray]) -> np.ndarray:
        """The values of a batch at a region's nodes and their neighbours, listed by axis."""
        shape, step = self.layout.regions.shape, self.layout.regions.step
        cut = max((axis for axis, n in enumerate(shape) if step[axis] < n), default=0)
        tail = shape[cut + 1 :]
        runs = np.split(indices[cut], np.flatnonzero(np.diff(indices[cut]) != 1) + 1)
        parts = []
        for *lead, run in itertools.product(*indices[:cut], runs):
            start = int(np.ravel_multi_index((*lead, run[0], *[0] * len(tail)), shape))
            parts.append(self.read_span(batch, start, start + len(run) * int(np.prod(tail))))
        values = np.concatenate(parts, axis=1).reshape(-1, *map(len, indices[: cut + 1]), *tail)
        for axis in range(cut + 1, len(shape)):
            if len(indices[axis]) > shape[axis]:
                values = values.take(indices[axis], axis + 1)
        return values

    def _path(self, block: int) -> Path:
        return self.folder.path / f"{block}.tile"

    def _size(self, block: int) -> int:
        region = self.layout.place(block)[1]
        pieces = np.diff(self.layout.first_slabs[region : region + 2])[0]
        values = np.prod(box_shape(self.layout.key(block)))
        return int(values * self.dtype.itemsize + pieces * _HASH_BYTES)

    def _write(self, block: int, values: np.ndarray) -> int:
        """Returns a hash of the block, small enough that the blocks' hashes can be summed."""
        first, last = self.layout.first_slabs[self.layout.place(block)[1] :][:2]
        cuts = self.layout.edges[first : last + 1] - self.layout.edges[first]
        values = values.reshape(len(values), -1)
        content = xxhash.xxh3_64(seed=block)
        with atomic(self._path(block)) as file:
            for start, stop in itertools.pairwise(cuts):
                piece = np.ascontiguousarray(values[:, start:stop], self.dtype).data
                check = xxhash.xxh3_64_digest(piece)
                file.writelines([piece, check])
                content.update(check)
        return content.intdigest() >> 24

    def _read_piece(self, batch: int, slab: int, out: np.ndarray) -> None:
        layout = self.layout
        region = int(layout.first_slabs.searchsorted(slab, "right")) - 1
        first = layout.first_slabs[region]
        offset = (layout.edges[slab] - layout.edges[first]) * len(out) * self.dtype.itemsize
        path = os.path.join(self.folder.path, f"{batch * len(layout.regions) + region}.tile")
        try:
            with open(path, "rb") as file:
                file.seek(offset + (slab - first) * _HASH_BYTES)
                file.readinto(out.data)
                check = file.read(_HASH_BYTES)
        except FileNotFoundError:
            raise DamagedError(path) from None
        if check != xxhash.xxh3_64_digest(out.data):
            raise DamagedError(path)
