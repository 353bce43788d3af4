"""The distance in snapshots that are too large for a task.

Each box gives its part of the contour, and keeps two bits a point. Once a snapshot's contour is
whole, each box measures its distance to that, and takes the sign and the mask from the bits.
"""

import itertools
import math
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import Regions, box_shape
from ftr_dask.engine.scratch import Folder
from ftr_dask.kernels.distance import Piece, distance_in_box, front_elements
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.messages import InputError


@dataclass(frozen=True)
class _Outline:
    """A chunk's part of the front in each snapshot, and its packed bits: below, and masked."""

    pieces: list[list[Piece]]
    bits: np.ndarray


def by_boxes(
    values: da.Array, geometry: Geometry, threshold: float, shelf: Folder | None
) -> da.Array:
    """See `distances`."""
    regions, token = (
        Regions(values.shape[1:], tuple(map(int, values.chunksize[1:]))),
        uuid.uuid4().hex,
    )
    objects = np.empty((0,) * values.ndim, object)
    outlines = _with_next_nodes(values, geometry).map_blocks(
        partial(_outline, geometry, regions, threshold, shelf),
        name=f"outline-{token}",
        chunks=(1,) * values.ndim,
        meta=objects,
    )
    # Lists of pieces alone travel to the task that joins them; the bits stay where they are.
    parts = outlines.map_blocks(_pieces, name=f"pieces-{token}", meta=objects)
    whole = parts.rechunk((1, *[-1] * len(regions.shape)), method="tasks")
    return da.map_blocks(
        partial(_measure, geometry, regions, values.dtype),
        outlines,
        whole.map_blocks(_join, chunks=(1,) * values.ndim, name=f"front-{token}", meta=objects),
        name=f"distance-{token}",
        chunks=values.chunks,
        meta=values._meta,
    )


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


def _boxed(item: object, ndim: int) -> np.ndarray:
    """A chunk that holds one object."""
    chunk = np.empty(1, object)
    chunk[0] = item
    return chunk.reshape((1,) * ndim)


def _outline(
    geometry: Geometry,
    regions: Regions,
    threshold: float,
    shelf: Folder | None,
    nodes: np.ndarray,
    block_id: tuple[int, ...],
) -> np.ndarray:
    refuse_infinity(nodes)
    box = regions.box_at(block_id[1:])
    own = nodes[(slice(None), *map(slice, box_shape(box)))]
    bits = np.stack([np.packbits(own < np.float64(threshold)), np.packbits(np.isnan(own))])
    fronts = (front_elements(values, geometry, box, threshold) for values in nodes)
    if shelf is None:
        pieces = [[*map(Piece.of, front)] for front in fronts]
    else:
        pieces = _shelved(shelf, "-".join(map(str, block_id)), fronts, len(nodes))
    return _boxed(_Outline(pieces, bits), nodes.ndim)


def _shelved(
    shelf: Folder, name: str, fronts: Iterable[Iterator[np.ndarray]], snapshots: int
) -> list[list[Piece]]:
    """Write the `fronts` to a file, unless an earlier run did, and give pieces that read it."""

    def members() -> Iterator[tuple[str, np.ndarray]]:
        rows: list[int] = []
        bounds = []
        for row, front in enumerate(fronts):
            for elements in front:
                yield str(len(rows)), elements
                rows.append(row)
                bounds.append(Piece.of(elements).bounds)
        yield from {"rows": np.array(rows), "bounds": np.array(bounds)}.items()

    if not shelf.has(name):
        shelf.save_arrays(name, members())
    pieces: list[list[Piece]] = [[] for _ in range(snapshots)]
    for member, (row, bounds) in enumerate(zip(*shelf.load_arrays(name, "rows", "bounds"))):
        pieces[row].append(Piece(bounds, partial(_load, shelf, name, str(member))))
    return pieces


def _load(shelf: Folder, name: str, member: str) -> np.ndarray:
    return shelf.load_arrays(name, member)[0]


def _pieces(outline: np.ndarray) -> np.ndarray:
    return _boxed(outline.item().pieces, outline.ndim)


def _join(boxes: np.ndarray) -> np.ndarray:
    return _boxed([[*itertools.chain(*parts)] for parts in zip(*boxes.flat)], boxes.ndim)


def _measure(
    geometry: Geometry,
    regions: Regions,
    dtype: np.dtype,
    outline: np.ndarray,
    whole: np.ndarray,
    block_id: tuple[int, ...],
) -> np.ndarray:
    box, fronts = regions.box_at(block_id[1:]), whole.item()
    shape = (2, len(fronts), *box_shape(box))
    bits = np.unpackbits(outline.item().bits, axis=1, count=math.prod(shape[1:]))
    below, masked = bits.view(bool).reshape(shape)
    out = np.negative(below, dtype=dtype)
    out[masked] = np.nan
    for row, front in enumerate(fronts):
        out[row] = distance_in_box(out[row], front, geometry, box, -0.5)
    return out
