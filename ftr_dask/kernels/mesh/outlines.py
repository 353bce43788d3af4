"""The polygons that cells make in a plane across one axis."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import kernel, uint64
from ftr_dask.kernels.mesh.cells import CORNERS, DIMENSION, POLYGON, Cells, faces_of, points_of

_MAX_CROSSINGS = 16  # of a cell's faces, on average


class Outlines(NamedTuple):
    """Polygons of `counts` corners each.

    The `corners` (n, 2) follow one another, each with its cell and its nearest point of the mesh.
    """

    counts: np.ndarray
    corners: np.ndarray
    cells: np.ndarray
    points: np.ndarray


def outlines(cells: Cells, axis: int, height: float, at_most: int) -> Outlines | None:
    """Solids cut at that `height`, or polygons seen from above; None if none, or over `at_most`."""
    if cells.dimension == 3:
        return _cut(cells, axis, height, at_most)
    chosen = np.flatnonzero(DIMENSION[cells.types] == 2)
    if not 0 < len(chosen) <= at_most:
        return None
    heights = cells.points[cells.connectivity[cells.offsets[chosen]], axis]
    chosen = chosen[np.argsort(heights, kind="stable")]  # so that the upper hide the lower
    types = cells.types[chosen]
    counts = np.where(types == POLYGON, np.diff(cells.offsets)[chosen], CORNERS[types])
    starts = np.repeat(cells.offsets[chosen] - np.cumsum(counts) + counts, counts)
    points = cells.connectivity[starts + np.arange(counts.sum())]
    return Outlines(counts, np.delete(cells.points[points], axis, 1), chosen.repeat(counts), points)


def _cut(cells: Cells, axis: int, height: float, at_most: int) -> Outlines | None:
    level, edges = cells.points[:, axis] - height, np.empty((_MAX_CROSSINGS * at_most, 3), np.int64)
    count = _crossed_edges(cells, level, np.empty(cells.room, np.int32), edges)
    twice = edges[np.lexsort(edges[:count].T[::-1])]  # np.unique takes ten times as long
    owners, below, above = twice[np.diff(twice, axis=0, prepend=-1).any(1)].T
    _, polygon, counts = np.unique(owners, return_inverse=True, return_counts=True)
    if count == len(edges) or not 0 < len(counts) <= at_most:
        return None
    share = level[below] / (level[below] - level[above])
    start, end = (np.delete(cells.points[ends], axis, 1) for ends in (below, above))
    corners = start + share[:, None] * (end - start)
    x, y = (values - (np.bincount(polygon, values) / counts)[polygon] for values in corners.T)
    order = np.lexsort((np.arctan2(y, x), polygon))
    return Outlines(counts, corners[order], owners, np.where(share < 0.5, below, above)[order])


@kernel()
def _crossed_edges(cells: Cells, level: np.ndarray, stream: np.ndarray, out: np.ndarray) -> int:
    """List (cell, point below, point above) until `out` is full."""
    count = 0
    for cell in range(len(cells.types)):
        corners, under = points_of(cells, cell, stream), 0
        for k in range(uint64(corners)):
            under += level[uint64(stream[k])] < 0
        if under in (0, corners):
            continue
        faces_of(cells, cell, stream)
        at = 1
        for _ in range(stream[0] * (DIMENSION[cells.types[cell]] == 3)):
            n = stream[at]
            for k in range(n):
                a, b = stream[at + 1 + k], stream[at + 1 + (k + 1) % n]
                if (level[a] < 0) != (level[b] < 0) and count < len(out):
                    below = a if level[a] < 0 else b
                    out[count, 0], out[count, 1], out[count, 2] = cell, below, a + b - below
                    count += 1
            at += 1 + n
    return count
