"""A (time, *space) array in scratch, written by blocks and read by blocks or by slabs.

Each block is one file of pieces, and a piece is the packed values of one slab. In an object store
a request for each piece in each pass would be too many, so there the pieces are copied once more,
into a file for each slab.
"""

import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import dask.array as da
import numpy as np
import xxhash

from ftr_dask.engine.layout import Layout, box_shape
from ftr_dask.engine.pieces import (
    WORD,
    PieceRequest,
    read_pieces,
    read_whole,
    regrouped,
    write_pieces,
)
from ftr_dask.engine.scratch import DamagedError, Folder
from ftr_dask.engine.tasks import run
from ftr_dask.kernels import runs
from ftr_dask.kernels.geometry import Box

R = TypeVar("R")
_UNPACKED_BYTES = 2**23  # up to here, packing saves less than its kernels take to compile
# So many slabs are copied by one task. Packed, they usually take one request to each block.
SLABS_A_GROUP, _SLABS_IN_MEMORY = 16, 3


@dataclass(frozen=True)
class Tiles:
    """The files of one array, whose values are kept with that `rounding`."""

    folder: Folder
    layout: Layout
    dtype: np.dtype
    rounding: runs.Rounding = runs.EXACT

    def missing_blocks(self) -> list[int]:
        """Those that lack their file or their summary. NFS would remember a look for each."""
        names, blocks = self.folder.names(), range(self.layout.blocks)
        return [block for block in blocks if not {f"{block}.tile", f"{block}.zip"} <= names]

    def make(self, block: int, kind: type[R], write: Callable[[], R]) -> R:
        """Call `write`, which writes a block and summarises it, unless that has been done."""
        may_exist = not (self.folder.is_new and self.folder.is_remote)  # where asking takes long
        if may_exist and self.folder.storage.exists(self._path(block)):
            return self.folder.remember(block, kind, write)
        self.folder.save(block, summary := write())
        return summary

    def summary(self, block: int, kind: type[R]) -> R:
        """What `make` gave for a block."""
        try:
            return self.folder.load(block, kind)
        except DamagedError:
            raise DamagedError(self._path(block)) from None

    def write(self, block: int, values: np.ndarray) -> int:
        """Write a block, and give a hash of it that is small enough to be summed with others."""
        values = np.ascontiguousarray(values, self.dtype).reshape(len(values), -1)
        columns = [slice(*pair) for pair in itertools.pairwise(self._cuts(block).tolist())]
        pieces = (self._packed(values, part) for part in columns)
        with self.folder.storage.writing(self._path(block)) as file:
            checks = write_pieces(file, len(columns), pieces)
        return xxhash.xxh3_64_intdigest(checks, seed=block) >> 24

    def finish(self) -> None:
        """Call this once all blocks are written, and before a slab is read."""
        if not self._has_slab_files:
            return
        names, groups = self.folder.names(), []
        for first, stop in itertools.pairwise(self.layout.first_slabs.tolist()):
            for start in range(first, stop, SLABS_A_GROUP):
                slabs = range(start, min(start + SLABS_A_GROUP, stop))
                groups += [slabs] * any(f"slab-{slab}.tile" not in names for slab in slabs)
        if groups:
            run("", lambda k: self._regroup(groups[k]), len(groups))

    @property
    def _has_slab_files(self) -> bool:
        return self.folder.is_remote and self.layout.batches > 1

    def _regroup(self, slabs: range) -> None:
        storage, batches = self.folder.storage, range(self.layout.batches)
        room = _SLABS_IN_MEMORY * len(batches) * self._max_bytes(slabs[:1])
        names = (f"slab-{slab}.tile" for slab in slabs)
        for files in regrouped(storage, self._in_blocks(slabs, batches), room):
            self.folder.path.write_all({next(names): file for file in files})
            del files

    def lazy(self, batches: range) -> da.Array:
        """The snapshots of some `batches`, with a chunk for each block."""
        layout = self.layout
        times = layout.rows(batches[-1]).stop - layout.rows(batches[0]).start
        steps, shape = (layout.batch, *layout.regions.step), (times, *layout.regions.shape)
        return da.map_blocks(
            partial(self.read_chunk, batches[0]),
            name=f"tiles-{uuid.uuid4().hex}",
            chunks=da.empty(shape, chunks=steps).chunks,
            meta=np.empty((0,) * len(shape), self.dtype),
        )

    def read_chunk(self, first_batch: int, block_id: tuple[int, ...]) -> np.ndarray:
        """A chunk of the `lazy` array that starts at `first_batch`."""
        return self.read_block(self.layout.block_at(first_batch, block_id))

    def read(self, slab: int, rows: np.ndarray | None = None) -> np.ndarray:
        """The values (times, points) of a slab, or only some `rows` of them."""
        layout = self.layout
        out = np.empty((layout.times, int(np.ptp(layout.edges[slab:][:2]))), self.dtype)
        wanted = range(layout.batches) if rows is None else np.unique(rows // layout.batch).tolist()
        for batch, piece in zip(wanted, self._pieces(slab, wanted)):
            self._unpack(piece, out[layout.rows(batch)], slice(0, out.shape[1]))
        return out if rows is None else out[rows]

    def _pieces(self, slab: int, batches: Sequence[int]) -> list[memoryview]:
        storage, slabs = self.folder.storage, range(slab, slab + 1)
        if not self._has_slab_files:
            return [piece for (piece,) in read_pieces(storage, self._in_blocks(slabs, batches))]
        span = range(batches[0], batches[-1] + 1)
        wanted = PieceRequest(self._path(f"slab-{slab}"), span, len(span) * self._max_bytes(slabs))
        is_whole = len(span) == self.layout.batches
        pieces = read_whole(storage, wanted) if is_whole else read_pieces(storage, [wanted])[0]
        return [pieces[batch - span.start] for batch in batches]

    def _in_blocks(self, slabs: range, batches: Sequence[int]) -> list[PieceRequest]:
        """Where some adjacent `slabs` of one region lie, for each of the `batches`."""
        layout, at_most = self.layout, self._max_bytes(slabs)
        region = int(layout.first_slabs.searchsorted(slabs.start, "right")) - 1
        first, regions = slabs.start - int(layout.first_slabs[region]), len(layout.regions)
        pieces = range(first, first + len(slabs))
        return [
            PieceRequest(self._path(batch * regions + region), pieces, at_most) for batch in batches
        ]

    def _max_bytes(self, slabs: range) -> int:
        """Of one batch."""
        widths = np.diff(self.layout.edges[slabs.start : slabs.stop + 1]).tolist()
        return sum(runs.max_bytes(self.layout.batch, n, self.dtype.itemsize) for n in widths)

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
        batch, region = self.layout.place(block)
        (wanted,) = self._in_blocks(range(*self.layout.first_slabs[region:][:2]), [batch])
        cuts = itertools.pairwise(self._cuts(block).tolist())
        for piece, columns in zip(read_whole(self.folder.storage, wanted), cuts):
            self._unpack(piece, out.reshape(shape[0], -1), slice(*columns))
        return out

    def read_snapshots(self, rows: np.ndarray) -> np.ndarray:
        """The values (rows, all points), by blocks: by slabs it would take a request for each."""
        layout, regions = self.layout, self.layout.regions
        out = np.empty((len(rows), layout.edges[-1]), self.dtype)
        batches, within = np.divmod(rows, layout.batch)
        for batch, region in itertools.product(np.unique(batches).tolist(), range(len(regions))):
            values, is_wanted = self.read_block(batch * len(regions) + region), batches == batch
            columns = slice(*regions.span(region))
            out[is_wanted, columns] = values.reshape(len(values), -1)[within[is_wanted]]
        return out

    @property
    def _packs(self) -> bool:
        size = self.layout.times * int(self.layout.edges[-1]) * self.dtype.itemsize
        return size > _UNPACKED_BYTES or self.rounding != runs.EXACT

    def _packed(self, values: np.ndarray, columns: slice) -> memoryview:
        if self._packs:
            return runs.pack(values, columns, self.rounding).data
        return memoryview(values[:, columns].tobytes())

    def _unpack(self, piece: memoryview, out: np.ndarray, columns: slice) -> None:
        if self._packs:
            runs.unpack(np.frombuffer(piece, np.uint8), out, columns)
        else:
            out[:, columns] = np.frombuffer(piece, self.dtype).reshape(len(out), -1)

    def _cuts(self, block: int) -> np.ndarray:
        """Where a block's slabs start among its points, and then the number of those."""
        first, last = self.layout.first_slabs[self.layout.place(block)[1] :][:2]
        return self.layout.edges[first : last + 1] - self.layout.edges[first]

    def _path(self, name: int | str) -> str:
        return f"{self.folder.path.path}/{name}.tile"  # a Path takes as long as a small read


def max_tile_bytes(layout: Layout, dtype: np.dtype) -> int:
    """What the files take if no value can be packed."""
    widths, counts = np.unique(np.diff(layout.edges), return_counts=True)
    pieces = sum(
        count * (runs.max_bytes(layout.times, width, dtype.itemsize) + 3 * WORD * layout.batches)
        for width, count in zip(widths.tolist(), counts.tolist())
    )
    return pieces + WORD * layout.blocks
