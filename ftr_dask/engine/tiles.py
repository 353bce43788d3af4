"""A (time, *space) array in scratch, written by blocks and read by blocks or by slabs.

Each block is one file: the offsets of its pieces and of its end, and then the pieces. A piece is
the packed values of one slab, and their hash.
"""

import io
import itertools
import os
import struct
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
from ftr_dask.kernels import runs
from ftr_dask.kernels.geometry import Box

R = TypeVar("R")
_WORD = 8  # bytes of an offset, and of a hash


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
    """The files of one array, whose values are kept with that `rounding`."""

    folder: Folder
    layout: Layout
    dtype: np.dtype
    rounding: runs.Rounding = runs.EXACT

    def is_made(self, block: int) -> bool:
        """Whether a block and its summary are there."""
        try:
            with open(self._path(block), "rb") as file:
                file.seek(_WORD * (len(self._cuts(block)) - 1))
                end = int.from_bytes(file.read(_WORD), "little")
                return 0 < end == file.seek(0, os.SEEK_END) and self.folder.has(block)
        except FileNotFoundError:
            return False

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
        values = np.ascontiguousarray(values, self.dtype).reshape(len(values), -1)
        content, cuts = xxhash.xxh3_64(seed=block), self._cuts(block).tolist()
        with atomic(Path(self._path(block))) as file:
            offsets = [file.seek(_WORD * len(cuts))]
            for start, stop in itertools.pairwise(cuts):
                piece = runs.pack(values, slice(start, stop), self.rounding).data
                check = xxhash.xxh3_64_digest(piece)
                file.writelines([piece, check])
                content.update(check)
                offsets.append(offsets[-1] + len(piece) + _WORD)
            file.seek(0)
            file.write(np.array(offsets, "<i8").data)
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
        piece, width = slab - int(layout.first_slabs[region]), int(np.ptp(layout.edges[slab:][:2]))
        out = np.empty((layout.times, width), self.dtype)
        step, regions = layout.batch, len(layout.regions)
        wanted = range(layout.batches) if rows is None else np.unique(rows // step).tolist()
        for batch in wanted:
            path = self._path(batch * regions + region)
            _read_pieces(path, piece, [0, width], out[batch * step : (batch + 1) * step])
        return out if rows is None else out[rows]

    def read_box(self, key: Box) -> np.ndarray:
        """The values in any box of (time, *space), from the slabs that it touches."""
        edges, rows = self.layout.edges, np.arange(key[0].start, key[0].stop)
        axes = np.ix_(*[np.arange(part.start, part.stop) for part in key[1:]])
        points = np.ravel_multi_index(axes, self.layout.regions.shape).ravel()
        out, cuts = np.empty((len(rows), len(points)), self.dtype), np.searchsorted(points, edges)
        for slab in np.flatnonzero(np.diff(cuts)).tolist():
            columns = slice(cuts[slab], cuts[slab + 1])
            values = self.read(slab, rows if len(rows) < self.layout.times else None)
            out[:, columns] = values.take(points[columns] - edges[slab], axis=1)
        return out.reshape(box_shape(key))

    def read_block(self, block: int) -> np.ndarray:
        """The values (snapshots, *box) of a block."""
        shape = box_shape(self.layout.key(block))
        out = np.empty(shape, self.dtype)
        _read_pieces(self._path(block), 0, self._cuts(block).tolist(), out.reshape(shape[0], -1))
        return out

    def _cuts(self, block: int) -> np.ndarray:
        """Where a block's slabs start among its points, and then the number of those."""
        first, last = self.layout.first_slabs[self.layout.place(block)[1] :][:2]
        return self.layout.edges[first : last + 1] - self.layout.edges[first]

    def _path(self, block: int) -> str:
        return f"{self.folder.path}{os.sep}{block}.tile"  # a Path takes as long as a small read


def most_tile_bytes(layout: Layout, dtype: np.dtype) -> int:
    """What the files take if no value can be packed."""
    widths, counts = np.unique(np.diff(layout.edges), return_counts=True)
    pieces = sum(
        count * (runs.most_bytes(layout.times, width, dtype.itemsize) + 3 * _WORD * layout.batches)
        for width, count in zip(widths.tolist(), counts.tolist())
    )
    return pieces + _WORD * layout.blocks


def _read_pieces(path: str, first: int, cuts: list[int], out: np.ndarray) -> None:
    """Test the pieces from the `first` on, and put them between the columns `cuts` of `out`."""
    try:
        with io.BufferedReader(io.FileIO(path), _WORD) as file:  # a larger buffer reads too much
            file.seek(_WORD * first)
            offsets = struct.unpack(f"<{len(cuts)}q", file.read(_WORD * len(cuts)))
            for (start, stop), columns in zip(*map(itertools.pairwise, (offsets, cuts))):
                most = runs.most_bytes(len(out), columns[1] - columns[0], out.itemsize)
                if not (0 < start < 2**40 and 0 < stop - start - _WORD <= most):
                    raise DamagedError(path)
                file.seek(start)
                file.readinto((piece := np.empty(stop - start - _WORD, np.uint8)).data)
                if file.read(_WORD) != xxhash.xxh3_64_digest(piece.data):
                    raise DamagedError(path)
                runs.unpack(piece, out, slice(*columns))
    except (FileNotFoundError, struct.error):
        raise DamagedError(path) from None
