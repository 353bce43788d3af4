"""How much of each cell lies above a level that is linear on its simplices."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel
from ftr_dask.kernels.mesh.cells import Cells, faces_of, points_of
from ftr_dask.kernels.mesh.measures import mean_point
from ftr_dask.kernels.vectors import cross, dot, minus, row_of


class Shares(NamedTuple):
    """Of each cell: the share that is at or `above` zero, and the share that is `known`."""

    above: np.ndarray
    known: np.ndarray


def shares_of(cells: Cells, level: np.ndarray) -> Shares:
    """For a `level` at the points. In a cell that is partly masked, each point has equal share."""
    found = Shares(*np.zeros((2, len(cells.types))))
    _cut(cells, cells.dimension, level, np.empty(cells.room, np.int32), np.empty(4), found)
    return found


@helper
def _of_simplex(values: np.ndarray, count: int) -> float:
    """The share above zero, from the `values` at its `count` vertices. It sorts them."""
    for k in range(1, count):
        for j in range(k, 0, -1):
            if values[j] > values[j - 1]:
                values[j], values[j - 1] = values[j - 1], values[j]
    above = 0
    for k in range(count):
        above += values[k] >= 0
    if above == 0 or above == count:
        return above / count
    if above == 2 and count == 4:
        a, b, c, d = values[0], values[1], -values[2], -values[3]
        wedge = a * a * b * b + a * b * (a + b) * (c + d) + (a * a + a * b + b * b) * c * d
        return wedge / ((a + c) * (a + d) * (b + c) * (b + d) + 1e-300)
    alone, corner = 0 if above == 1 else count - 1, 1.0
    for k in range(count):
        if k != alone:
            corner *= values[alone] / (values[alone] - values[k])
    return corner if above == 1 else 1 - corner


@helper
def _mean_level(level: np.ndarray, listed: np.ndarray, start: int, count: int) -> float:
    total = 0.0
    for k in range(start, start + count):
        total += level[listed[k]]
    return total / count


@kernel(finite=False)
def _cut(
    cells: Cells,
    dimension: int,
    level: np.ndarray,
    stream: np.ndarray,
    values: np.ndarray,
    out: Shares,
) -> None:
    """The simplices go from the mean of a cell's points to its faces, as for its volume."""
    points = cells.points
    for cell in range(len(cells.types)):
        count, above, below, largest = points_of(cells, cell, stream), 0, 0, 0.0
        for k in range(count):
            above += level[stream[k]] >= 0
            below += level[stream[k]] < 0
            largest = max(largest, abs(level[stream[k]]))
        out.above[cell], out.known[cell] = above / max(count, 1), (above + below) / max(count, 1)
        if not (above and below and above + below == count):
            continue
        apex, at_apex = mean_point(points, stream, 0, count), _mean_level(level, stream, 0, count)
        faces_of(cells, cell, stream)
        whole, part, at = 1e-300, 0.0, 1
        for _ in range(stream[0]):
            n = stream[at]
            middle = minus(mean_point(points, stream, at + 1, n), apex)
            for k in range(n if dimension == 3 else 1):
                first, second = stream[at + 1 + k], stream[at + 1 + (k + 1) % n]
                a, b = minus(row_of(points, first), apex), minus(row_of(points, second), apex)
                spanned = a if dimension == 1 else cross(a, b)
                size = abs(dot(middle, spanned)) if dimension == 3 else dot(spanned, spanned) ** 0.5
                values[0], values[1] = at_apex / largest, level[first] / largest
                values[2] = level[second] / largest
                values[3] = _mean_level(level, stream, at + 1, n) / largest
                whole, part = whole + size, part + size * _of_simplex(values, dimension + 1)
            at += 1 + n
        out.above[cell] = part / whole
