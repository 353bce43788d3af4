"""The sizes and centres of cells, and which of them a picture's pixels fall in."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, uint64
from ftr_dask.kernels.mesh.cells import DIMENSION, Cells, faces_of, points_of
from ftr_dask.kernels.vectors import Vector, cross, dot, minus, row_of, scaled


class Measures(NamedTuple):
    """Each cell's length, area or volume, or 0 below the mesh's dimension; and its centroid."""

    volumes: np.ndarray
    centres: np.ndarray


def measures(cells: Cells) -> Measures:
    found = Measures(np.empty(len(cells.types)), np.empty((len(cells.types), 3)))
    _measure(cells, cells.dimension, np.empty(cells.room, np.int32), found)
    return found


def point_volumes(cells: Cells, volumes: np.ndarray) -> np.ndarray:
    """Each point's share of the cells' `volumes`: equal among the points of a cell."""
    out = np.zeros(len(cells.points))
    _share(cells, volumes, np.empty(cells.room, np.int32), out)
    return out


def cell_bounds(cells: Cells) -> np.ndarray:
    """The least and the greatest of each cell's coordinates, (cells, 3, 2)."""
    out = np.empty((len(cells.types), 3, 2))
    _bound_all(cells, np.empty(cells.room, np.int32), out)
    return out


@helper
def bound(cells: Cells, cell: int, points: np.ndarray, bounds: np.ndarray) -> int:
    """Write a cell's `points` and its `bounds` (3, 2), and give the number of the points."""
    count = points_of(cells, cell, points)
    for axis in range(3):
        low = high = cells.points[points[0], axis] if count else 0.0
        for k in range(1, count):
            low = min(low, cells.points[points[k], axis])
            high = max(high, cells.points[points[k], axis])
        bounds[axis, 0], bounds[axis, 1] = low, high
    return count


@kernel()
def _bound_all(cells: Cells, points: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(cells.types)):
        bound(cells, cell, points, out[cell])


@helper
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@helper
def mean_point(points: np.ndarray, listed: np.ndarray, start: int, count: int) -> Vector:
    total = (0.0, 0.0, 0.0)
    for k in range(start, start + count):
        total = plus(total, row_of(points, listed[uint64(k)]))
    return scaled(total, 1 / max(count, 1))


@kernel()
def _measure(cells: Cells, dimension: int, stream: np.ndarray, out: Measures) -> None:
    """Sum over the simplices from the mean of a cell's points to its faces."""
    points = cells.points
    for cell in range(len(cells.types)):
        apex = mean_point(points, stream, 0, points_of(cells, cell, stream))
        faces_of(cells, cell, stream)
        volume, moment, normal = 0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        faces, at = stream[0] * (DIMENSION[cells.types[cell]] == dimension), 1
        for edge in range(faces * (dimension == 2)):  # signed by this, a polygon may be concave
            a, b = row_of(points, stream[3 * edge + 2]), row_of(points, stream[3 * edge + 3])
            normal = plus(normal, cross(minus(a, apex), minus(b, apex)))
        for _ in range(faces):
            n, middle = stream[at], minus(mean_point(points, stream, at + 1, stream[at]), apex)
            b = minus(row_of(points, stream[at + 1]), apex)
            for k in range(n if dimension == 3 else 1):
                following = uint64(at + 2 + k if k + 1 < n else at + 1)
                a, b = b, minus(row_of(points, stream[following]), apex)
                if dimension == 3:
                    size, centre = (
                        abs(dot(middle, cross(a, b))) / 6,
                        scaled(plus(plus(a, b), middle), 0.25),
                    )
                elif dimension == 2:
                    size = dot(cross(a, b), normal) / (2 * np.sqrt(dot(normal, normal)) + 1e-300)
                    centre = scaled(plus(a, b), 1 / 3)
                else:
                    size, centre = np.sqrt(dot(a, a)), scaled(a, 0.5)
                volume, moment = volume + size, plus(moment, scaled(centre, size))
            at += 1 + n
        out.volumes[cell] = volume
        centre = plus(apex, scaled(moment, 1 / volume)) if volume > 0 else apex
        out.centres[cell, 0], out.centres[cell, 1], out.centres[cell, 2] = centre


@kernel()
def _share(cells: Cells, volumes: np.ndarray, listed: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(cells.types)):
        count = points_of(cells, cell, listed)
        for k in range(count):
            out[listed[k]] += volumes[cell] / count


def covered(cells: Cells, axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes of the grid of three `axes` lie in some cell's box, and which cells those are."""
    inside, used = np.zeros([*map(len, axes)], bool), np.zeros(len(cells.types), bool)
    _cover(cells, *axes, np.empty(cells.room, np.int32), inside, used)
    return inside, used


@kernel()
def _cover(
    cells: Cells,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    listed: np.ndarray,
    inside: np.ndarray,
    used: np.ndarray,
) -> None:
    ends = np.empty((3, 2), np.int64)
    for cell in range(len(cells.types)):
        count = points_of(cells, cell, listed)
        for axis, line in enumerate((x, y, z)):
            low, high = 1e300, -1e300
            for k in range(count):
                low, high = (
                    min(low, cells.points[listed[k], axis]),
                    max(high, cells.points[listed[k], axis]),
                )
            ends[axis, 0], ends[axis, 1] = (
                np.searchsorted(line, low),
                np.searchsorted(line, high, "right"),
            )
        for i in range(ends[0, 0], ends[0, 1]):
            for j in range(ends[1, 0], ends[1, 1]):
                for k in range(ends[2, 0], ends[2, 1]):
                    inside[i, j, k] = used[cell] = True
