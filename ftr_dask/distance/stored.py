"""The distances of a field in tiles, block by block and resumably."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ftr_dask import progress
from ftr_dask.distance.boxes import Shelf
from ftr_dask.distance.chunked import distances, needs_shelf, of_whole_snapshots
from ftr_dask.engine.tasks import MAX_TASKS, compute_chunks, run
from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.domains.domain import Metric

_TASKS_A_BLOCK = 8  # at most, on the way to its distance
R = TypeVar("R")
Keep = Callable[[int, np.ndarray, np.ndarray], R]


def store_distances(
    q: Tiles,
    phi: Tiles,
    metric: Metric,
    threshold: float,
    keep: Keep[R],
    kept: Callable[[int], R],
) -> R:
    """Call ``keep(block, values, distances)``, which must make it, for each block that `phi` lacks.

    That gives a summary, which ``kept(block)`` gives again. The result combines those of all.
    """
    layout, missing = phi.layout, np.array(phi.missing_blocks(), int)
    if needs_shelf(metric, len(layout.regions), layout.regions.shape):
        _by_boxes(q, phi, metric, threshold, keep, missing)
        missing = missing[:0]

    def summary(block: int) -> R:
        if block not in missing:
            return kept(block)
        values = q.read_block(block)
        return keep(block, values, of_whole_snapshots(metric.distance, threshold, values))

    found = run("Distances" if len(missing) else "", summary, layout.blocks)
    phi.finish()
    return found


def _by_boxes(
    q: Tiles, phi: Tiles, metric: Metric, threshold: float, keep: Keep, missing: np.ndarray
) -> None:
    """A few batches at a time, so that the graph does not grow with the data."""
    layout = phi.layout
    regions = len(layout.regions)
    step = max(1, MAX_TASKS // (_TASKS_A_BLOCK * regions))
    with progress.track("Distances", len(missing)) as advance:
        for first in (np.unique(missing // (regions * step)) * step).tolist():
            batches = range(layout.batches)[first : first + step]
            shelf = Shelf(phi.folder.child(f"contours-{first}"), partial(q.read_chunk, first))
            chunks = distances(q.lazy(batches), metric, threshold, shelf)
            stored = chunks.map_blocks(
                partial(_kept, keep, q, first), meta=np.empty(0, chunks.dtype)
            )
            wanted = missing[missing // (regions * step) == first // step] - first * regions
            compute_chunks(stored, wanted.tolist(), advance)


def _kept(keep: Keep, q: Tiles, first: int, chunk: np.ndarray, block_id: tuple[int, ...]) -> None:
    block = q.layout.block_at(first, block_id)
    keep(block, q.read_block(block), chunk)
