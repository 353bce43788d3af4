"""A (time, *space) array in scratch, written by blocks and read by blocks or by slabs.

Each block is one file. Within it the values of each slab lie together, followed by their hash, so
a slab is read with one call a batch. Zarr would need a file, or a decoding step, for each of those.
"""

import io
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
        if not os.path.exists(path) or os.path.getsize(path) != self._size(block):
            self.folder.forget(block)

        def write() -> Arrays:
            values, summary = compute()
            return summary | {"content": self._write(block, values)}

        return self.folder.remember(block, write)

    def read(self, slab: int) -> np.ndarray:
        """The values (times, unmasked points) of a slab."""
        layout = self.layout
        region, before, pieces = self._place(slab)
        out = np.empty((layout.times, layout.edges[slab + 1] - layout.edges[slab]), self.dtype)
        step, regions = layout.batch, len(layout.regions)
        wanted = range(layout.batches) if self.rows is None else np.unique(self.rows // step)
        for batch in wanted:
            piece = out[batch * step : (batch + 1) * step]
            offset = before * len(piece) + pieces * _HASH_BYTES
            _read_pieces(self._path(batch * regions + region), offset, [piece])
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
        layout, rows = self.layout, self.layout.rows(batch)
        height, slabs = rows.stop - rows.start, layout.slabs_in(start, stop)
        edges = layout.edges[slabs.start : slabs.stop + 1]
        flat = np.empty(height * (edges[-1] - edges[0]), self.dtype)
        pieces = np.split(flat, height * (edges[1:-1] - edges[0]))
        regions = layout.first_slabs.searchsorted(slabs, "right") - 1
        for region in np.unique(regions):
            first, last = regions.searchsorted([region, region + 1])
            _, before, count = self._place(slabs[first])
            path = self._path(batch * len(layout.regions) + region)
            _read_pieces(path, before * height + count * _HASH_BYTES, pieces[first:last])
        if height > 1:
            flat = np.concatenate([piece.reshape(height, -1) for piece in pieces], axis=1)
        return flat.reshape(height, -1)[:, start - edges[0] : stop - edges[0]]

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

    def _path(self, block: int) -> str:
        return f"{self.folder.path}{os.sep}{block}.tile"  # a Path takes as long as a small read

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
        with atomic(Path(self._path(block))) as file:
            for start, stop in itertools.pairwise(cuts):
                piece = np.ascontiguousarray(values[:, start:stop], self.dtype).data
                check = xxhash.xxh3_64_digest(piece)
                file.writelines([piece, check])
                content.update(check)
        return content.intdigest() >> 24

    def _place(self, slab: int) -> tuple[int, int, int]:
        """A slab's region; and before it there, the bytes of a snapshot and the number of slabs."""
        edges, firsts = self.layout.edges, self.layout.first_slabs
        region = int(firsts.searchsorted(slab, "right")) - 1
        points = int(edges[slab] - edges[firsts[region]])
        return region, points * self.dtype.itemsize, int(slab - firsts[region])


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
