"""The one way to the distance: a map over the chunks of an array (time, *space)."""

import math
import uuid
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.distance.boxes import by_boxes, refuse_infinity
from ftr_dask.engine.layout import snapshot_chunks
from ftr_dask.engine.scratch import Folder
from ftr_dask.field.domain import Metric

_WHOLE_3D = 2**18  # points; the surface in a larger snapshot may be too big to hold


def distances(
    values: da.Array, metric: Metric, threshold: float, shelf: Folder | None = None
) -> da.Array:
    """The signed distance to the contour `values` = `threshold`, lazily and in the same chunks.

    Chunks of whole snapshots are measured one by one. Otherwise each snapshot's contour is
    gathered from its boxes first: in files on the `shelf` if there is one, and else in memory.
    """
    regions = math.prod(values.numblocks[1:])
    if metric.boxes and (regions > 1 or (shelf and goes_by_boxes(regions, values.shape[1:]))):
        return by_boxes(values, metric.boxes, threshold, shelf)
    name = f"distance-{uuid.uuid4().hex}"
    return values.map_blocks(partial(_snapshots, metric, threshold), name=name, meta=values._meta)


def goes_by_boxes(regions: int, shape: tuple[int, ...]) -> bool:
    """Whether snapshots of this `shape`, cut into `regions`, put their contours on a shelf."""
    return regions > 1 or (sum(n > 1 for n in shape) == 3 and math.prod(shape) > _WHOLE_3D)


def in_task_chunks(values: da.Array) -> da.Array:
    """`values` in chunks of whole snapshots, or of boxes where one is too much for a task."""
    batch, *box = snapshot_chunks(values.shape)
    return values.rechunk((min(batch, values.chunksize[0]), *box))


def _snapshots(metric: Metric, threshold: float, chunk: np.ndarray) -> np.ndarray:
    refuse_infinity(chunk)
    if len(chunk) == 1:
        return metric.distance(chunk[0], threshold)[None]
    out = np.empty_like(chunk)
    for row, snapshot in enumerate(chunk):
        out[row] = metric.distance(snapshot, threshold)
    return out
