"""The distance in snapshots that are too large for a task.

Each box gives its part of the contour, and keeps two bits a point. Once a snapshot's contour is
whole, each box measures its distance to that, and takes the sign and the mask from the bits.
"""

import itertools
import math
import operator
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import Regions, box_shape
from ftr_dask.engine.scratch import Folder
from ftr_dask.kernels.distance import FrontPiece, distance_in_box, front_elements
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.messages import InputError


@dataclass(frozen=True)
class _Outline:
    """A chunk's part of the front in each snapshot, and its deflated bits: below, and masked."""

    pieces: list[list[FrontPiece]]
    bits: bytes


class Shelf(NamedTuple):
    """A `folder` for the contours of an array in scratch, whose chunks any task can `read`."""

    folder: Folder
    read: Callable[[tuple[int, ...]], np.ndarray]


@dataclass(frozen=True)
class Boxes:
    """The `regions` of a grid. Contours wait on the `shelf`, or in memory if there is none."""

    geometry: Geometry
    regions: Regions
    threshold: float
    shelf: Shelf | None

    def distances(self, values: da.Array) -> da.Array:
        """For `values` whose chunks are the regions. The arrays between hold an object a chunk."""
        objects = partial(da.map_blocks, chunks=(1,) * values.ndim, meta=np.empty(0, object))
        if self.shelf:  # neighbours are read, so that no chunk waits in memory for another
            closed = da.map_blocks(
                self._read_closed, chunks=values.chunks, meta=np.empty(0, values.dtype)
            )
        else:
            closed = _with_next_nodes(values, self.geometry)
        outlines = objects(self._outline, closed)
        # The pieces alone travel to where they are joined; the bits stay where they are.
        pieces = objects(_pieces, outlines)
        whole = pieces.rechunk((1, *[-1] * (values.ndim - 1)), method="tasks")
        measure = partial(self._measure, values.dtype)
        return da.map_blocks(
            measure, outlines, whole, chunks=values.chunks, meta=np.empty(0, values.dtype)
        )

    def _read_closed(self, block_id: tuple[int, ...], axis: int = 1) -> np.ndarray:
        """A chunk as `_with_next_nodes` gives it, from `axis` on."""
        assert self.shelf is not None
        if axis == len(block_id):
            return self.shelf.read(block_id)
        closed, count = self._read_closed(block_id, axis + 1), self.regions.counts[axis - 1]
        if count == 1 or (block_id[axis] == count - 1 and not self.geometry.wraps(axis - 1)):
            return closed
        beside = (*block_id[:axis], (block_id[axis] + 1) % count, *block_id[axis + 1 :])
        return np.concatenate([closed, self._read_closed(beside, axis + 1).take([0], axis)], axis)

    def _outline(self, nodes: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        if not self.shelf:  # what is in scratch has been checked
            refuse_infinity(nodes)
        box, level = self.regions.box_at(block_id[1:]), np.float64(self.threshold)
        inner = nodes[(slice(None), *map(slice, box_shape(box)))]
        fronts = [front_elements(values, self.geometry, box, level) for values in nodes]
        if self.shelf is None:
            pieces = [[*map(FrontPiece.of, front)] for front in fronts]
        else:
            pieces = _shelved(self.shelf.folder, "-".join(map(str, block_id)), fronts)
        chunk = np.empty((1,) * nodes.ndim, object)
        bits = np.stack([np.packbits(inner < level), np.packbits(np.isnan(inner))])
        chunk.flat[0] = _Outline(pieces, zlib.compress(bits.data, 1))
        return chunk

    def _measure(
        self, dtype: np.dtype, outline: np.ndarray, whole: np.ndarray, block_id: tuple[int, ...]
    ) -> np.ndarray:
        box = self.regions.box_at(block_id[1:])
        bits = np.frombuffer(zlib.decompress(outline.item().bits), np.uint8).reshape(2, -1)
        shape = (len(whole.flat[0]), *box_shape(box))
        below, masked = np.unpackbits(bits, 1, math.prod(shape)).view(bool).reshape(2, *shape)
        out = np.negative(below, dtype=dtype)
        out[masked] = np.nan
        del below, masked
        for row, parts in enumerate(zip(*whole.flat)):
            front = [*itertools.chain(*parts)]
            out[row] = distance_in_box(out[row], front, self.geometry, box, -0.5)
        return out


def _pieces(outline: np.ndarray) -> np.ndarray:
    return np.frompyfunc(operator.attrgetter("pieces"), 1, 1)(outline)


def refuse_infinity(values: np.ndarray) -> None:
    if np.isinf(values).any():
        raise InputError("The snapshots hold infinite values. Leave those snapshots out.")


def _with_next_nodes(values: da.Array, geometry: Geometry) -> da.Array:
    """Give each chunk the nodes that close its cells, along the axes that are cut."""
    for axis, blocks in enumerate(values.numblocks[1:], 1):
        if blocks > 1:
            lead = (slice(None),) * axis
            if geometry.wraps(axis - 1):
                values = da.concatenate([values, values[(*lead, slice(1))]], axis)
            values = da.overlap.overlap(values, {axis: (0, 1)}, "none", allow_rechunk=False)
            values = values.blocks[(*lead, slice(blocks))]
    return values


def _shelved(
    shelf: Folder, name: str, fronts: list[Iterator[np.ndarray]]
) -> list[list[FrontPiece]]:
    """Write the `fronts` to a file, unless an earlier run did, and give pieces that read it."""

    def members() -> Iterator[tuple[str, np.ndarray]]:
        rows: list[int] = []
        bounds = []
        for row, front in enumerate(fronts):
            for elements in front:
                yield str(len(rows)), elements
                rows.append(row)
                bounds.append(FrontPiece.of(elements).bounds)
        yield from {"rows": np.array(rows), "bounds": np.array(bounds)}.items()

    if not shelf.has(name):
        shelf.save_arrays(name, members())
    pieces: list[list[FrontPiece]] = [[] for _ in fronts]
    for member, (row, bounds) in enumerate(zip(*shelf.load_arrays(name, "rows", "bounds"))):
        pieces[row].append(FrontPiece(bounds, partial(_load, shelf, name, str(member))))
    return pieces


def _load(shelf: Folder, name: str, member: str) -> np.ndarray:
    return shelf.load_arrays(name, member)[0]
