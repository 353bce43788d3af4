"""How a (time, *space) array is cut up.

A *region* is a box of space that is contiguous in C order, so it is also a range of flat indices.
A *block* is one region over a *batch* of snapshots. A *slab* is part of a region over all times.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ftr_dask.kernels.geometry import Box

CHUNK_VALUES = 2**22  # in a chunk of a lazy array


def even_step(length: int, at_most: int) -> int:
    """The least step that cuts `length` into as few parts as a step of `at_most` does."""
    return -(-length // -(-length // max(at_most, 1)))


def contiguous_shape(shape: tuple[int, ...], at_most: int) -> tuple[int, ...]:
    """The shape of C-contiguous boxes of `at_most` points that tile `shape`."""
    steps = []
    for length in reversed(shape):
        steps.append(even_step(length, at_most))
        at_most = at_most // length
    return tuple(reversed(steps))


@dataclass(frozen=True)
class Regions:
    """The tiling of the grid `shape` by contiguous boxes of the shape `step`."""

    shape: tuple[int, ...]
    step: tuple[int, ...]

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-n // step) for n, step in zip(self.shape, self.step))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def box(self, region: int) -> Box:
        return self.box_at(tuple(map(int, np.unravel_index(region, self.counts))))

    def box_at(self, place: tuple[int, ...]) -> Box:
        return tuple(
            slice(k * step, min((k + 1) * step, n))
            for k, step, n in zip(place, self.step, self.shape)
        )

    def span(self, region: int) -> tuple[int, int]:
        """The first flat index of a region, and the one after its last."""
        box = self.box(region)
        start = int(np.ravel_multi_index([part.start for part in box], self.shape))
        return start, start + math.prod(box_shape(box))


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


@dataclass(frozen=True)
class Layout:
    """Blocks of `batch` snapshots of a region, and slabs of at most `slab_points` points."""

    times: int
    regions: Regions
    batch: int
    slab_points: int

    @property
    def batches(self) -> int:
        return -(-self.times // self.batch)

    @property
    def blocks(self) -> int:
        return self.batches * len(self.regions)

    @property
    def slabs(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def edges(self) -> np.ndarray:
        """The flat index at which each slab starts, and then the number of points."""
        spans = map(self.regions.span, range(len(self.regions)))
        starts = [np.arange(a, b, even_step(b - a, self.slab_points)) for a, b in spans]
        return np.append(np.concatenate(starts), math.prod(self.regions.shape))

    @cached_property
    def first_slabs(self) -> np.ndarray:
        """The first slab of each region, and then the number of slabs."""
        starts = [self.regions.span(region)[0] for region in range(len(self.regions))]
        return np.append(np.searchsorted(self.edges, starts), self.slabs)

    def rows(self, batch: int) -> slice:
        return slice(batch * self.batch, min((batch + 1) * self.batch, self.times))

    def place(self, block: int) -> tuple[int, int]:
        """The batch and the region of a block."""
        return divmod(block, len(self.regions))

    def block_at(self, first_batch: int, chunk: tuple[int, ...]) -> int:
        """The block at a `chunk`'s place, in a dask array whose snapshots start at a batch."""
        counts = (self.batches, *self.regions.counts)
        return int(np.ravel_multi_index((first_batch + chunk[0], *chunk[1:]), counts))

    def key(self, block: int) -> Box:
        """The slices that take a block from the (time, *space) array."""
        batch, region = self.place(block)
        return (self.rows(batch), *self.regions.box(region))

    def slabs_in(self, start: int, stop: int) -> range:
        """The slabs that overlap a range of flat indices."""
        first = np.searchsorted(self.edges, start, "right") - 1
        return range(int(first), int(np.searchsorted(self.edges, stop)))


def snapshot_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Chunks of whole snapshots, or of contiguous boxes where one snapshot is too much."""
    points = math.prod(shape[1:])
    if points > 4 * CHUNK_VALUES:
        return (1, *contiguous_shape(shape[1:], CHUNK_VALUES))
    return (max(1, min(CHUNK_VALUES // points, -(-shape[0] // 4))), *shape[1:])


def strips(matrix: np.ndarray) -> Iterator[slice]:
    """Ranges of columns small enough for float64 copies of them to stay in the cache."""
    step = max(64, 2**15 // max(len(matrix), 1))
    return (slice(start, start + step) for start in range(0, max(matrix.shape[1], 1), step))
