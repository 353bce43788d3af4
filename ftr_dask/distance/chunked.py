"""The one way to the distance: a map over the chunks of an array (time, *space)."""

import math
from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.distance.boxes import Boxes, Shelf, refuse_infinity
from ftr_dask.engine.layout import Regions, snapshot_chunks
from ftr_dask.field.domains.domain import Metric

_WHOLE_3D = 2**18  # points; the surface in a larger snapshot may be too big to hold


def distances(
    values: da.Array, metric: Metric, threshold: float, shelf: Shelf | None = None
) -> da.Array:
    """The signed distance to the contour `values` = `threshold`, lazily and in the same chunks.

    Chunks of whole snapshots are measured one by one. Otherwise each snapshot's contour is
    gathered from its boxes first: in files on the `shelf` if there is one, and else in memory.
    """
    count = math.prod(values.numblocks[1:])
    if metric.boxes and (count > 1 or (shelf and needs_shelf(metric, count, values.shape[1:]))):
        regions = Regions(values.shape[1:], tuple(map(int, values.chunksize[1:])))
        return Boxes(metric.boxes, regions, threshold, shelf).distances(values)
    return values.map_blocks(
        partial(of_whole_snapshots, metric.distance, threshold), meta=np.empty(0, values.dtype)
    )


def goes_by_boxes(regions: int, shape: tuple[int, ...]) -> bool:
    """Whether snapshots of this `shape`, cut into `regions`, put their contours on a shelf."""
    return regions > 1 or (sum(n > 1 for n in shape) == 3 and math.prod(shape) > _WHOLE_3D)


def needs_shelf(metric: Metric, regions: int, shape: tuple[int, ...]) -> bool:
    """Likewise, for a `metric`. A rough one holds no surface."""
    if metric.boxes is None:
        return False
    return regions > 1 or (goes_by_boxes(regions, shape) and not metric.boxes.is_rough)


def in_task_chunks(values: da.Array, metric: Metric) -> da.Array:
    """`values` in chunks of whole snapshots, or of boxes where one is too much for a task."""
    batch, *box = snapshot_chunks(values.shape)
    box = box if metric.boxes else list(values.shape[1:])
    return values.rechunk((min(batch, values.chunksize[0]), *box))


def of_whole_snapshots(
    distance: Callable[..., np.ndarray], threshold: float, chunk: np.ndarray
) -> np.ndarray:
    refuse_infinity(chunk)
    out = [distance(snapshot, threshold=threshold) for snapshot in chunk]
    return out[0][None] if len(out) == 1 else np.stack(out)
