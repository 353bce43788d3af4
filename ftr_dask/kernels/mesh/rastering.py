"""A mesh's values at other places. Each cell visits the places within its bounds."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel
from ftr_dask.kernels.mesh.cells import DIMENSION, Cells, faces_of
from ftr_dask.kernels.mesh.measures import bound, cell_bounds
from ftr_dask.kernels.mesh.shape_functions import shares_at
from ftr_dask.kernels.mesh.slopes import Slopes
from ftr_dask.kernels.vectors import Vector, bounds_of, dot, minus, row_of

FLAT = 1e-6  # of a mesh's size, within which it lies in a plane
_ROUND_OFF = 1e-3  # of a cell: text keeps six digits of a position, and a mesh has many cells
_IN_A_BOX, _SAMPLED = 1, 2  # how a place was reached


class Raster(NamedTuple):
    """A grid of boxes with `nodes` (3, most) between `edges` (3, most + 1), and its `shape`.

    The places are its nodes, unless there are `positions` (count, 3). Then box b holds those with
    the indices ``order[starts[b]:starts[b + 1]]``.
    """

    shape: np.ndarray
    nodes: np.ndarray
    edges: np.ndarray
    positions: np.ndarray
    starts: np.ndarray
    order: np.ndarray

    @classmethod
    def on_grid(cls, nodes: list[np.ndarray], edges: list[np.ndarray]) -> "Raster":
        """For up to three ascending axes."""
        shape = np.array([*map(len, nodes), 1, 1][:3])
        tables = np.zeros((3, shape.max())), np.zeros((3, shape.max() + 1))
        for table, axes in zip(tables, (nodes, edges)):
            for row, axis in zip(table, axes):
                row[: len(axis)] = axis
        return cls(shape, *tables, np.zeros((0, 3)), np.zeros(0, int), np.zeros(0, int))

    @classmethod
    def scattered(cls, positions: np.ndarray, dimension: int) -> "Raster":
        """About one in a box. Quantiles follow a mesh that is graded."""
        count = max(round(len(positions) ** (1 / dimension)), 1)
        columns = positions.T[:dimension]
        edges = [np.quantile(column, np.linspace(0, 1, count + 1)) for column in columns]
        within = [inner[1:-1].searchsorted(column) for inner, column in zip(edges, columns)]
        boxes = np.ravel_multi_index(within, (count,) * dimension)
        starts = np.append(0, np.cumsum(np.bincount(boxes, minlength=count**dimension)))
        grid = cls.on_grid([inner[1:] for inner in edges], edges)
        return grid._replace(positions=positions, starts=starts, order=np.argsort(boxes))

    @property
    def size(self) -> int:
        return len(self.positions) or int(self.shape.prod())


def rastered(
    cells: Cells, values: np.ndarray, at_points: bool, places: Raster, slopes: Slopes | None = None
) -> np.ndarray:
    """(places, k) from `values` (sites, k), with NaN outside the mesh.

    The mesh spans its first `Cells.dimension` coordinates. Values `at_points` are interpolated in
    their elements, and those of cells vary by any `slopes`. A grid's box takes the mean of the
    cells that are boxes themselves, by how much they overlap it, which keeps the integral. Any
    other cell gives its value to the places that it holds.
    """
    sums, cover = np.zeros((places.size, values.shape[1])), np.zeros(places.size)
    reached, room = np.zeros(places.size, np.uint8), cells.room
    stream, points = np.empty((2, room), np.int32)
    work = _Work(stream, points, np.empty(room), np.empty((3, 2)))
    values = np.require(values, float, ["C", "W"])
    slopes = slopes or Slopes(np.zeros((0, 3)), np.zeros((0, 0, 3)))
    _raster(cells, cells.dimension, values, slopes, at_points, places, work, sums, cover, reached)
    cover[reached == 0] = np.nan
    sums /= cover[:, None]
    return sums


def is_bent(cells: Cells) -> bool:
    """Whether it is a curve or a surface that does not lie along the axes."""
    sizes = np.ptp(bounds_of(cells.points), axis=1)
    return bool((sizes > FLAT * sizes.max()).sum() > cells.dimension)


def sampled(cells: Cells, values: np.ndarray, at_points: bool, places: np.ndarray) -> np.ndarray:
    """The `values` (sites,) of a mesh that is not bent at `places` (count, 3), or NaN outside it.

    Of several cells that hold a place, the first counts.
    """
    order = np.argsort(-np.ptp(bounds_of(cells.points), axis=1), kind="stable")
    turned, own = (np.ascontiguousarray(x[:, order]) for x in (cells.points, places))
    raster = Raster.scattered(own, cells.dimension)
    return rastered(cells._replace(points=turned), values[:, None], at_points, raster)[:, 0]


def cell_extents(cells: Cells) -> np.ndarray:
    """Along each axis, the least and the greatest length of a cell's bounds, (3, 2)."""
    bounds = cell_bounds(cells)
    return bounds_of((bounds[..., 1] - bounds[..., 0])[DIMENSION[cells.types] == cells.dimension])


class _Work(NamedTuple):
    """Room for one cell's `stream` of faces, its `points`, their `shares`, and its `bounds`."""

    stream: np.ndarray
    points: np.ndarray
    shares: np.ndarray
    bounds: np.ndarray


@helper
def _is_box(cells: Cells, dimension: int, count: int, work: _Work) -> bool:
    """Whether every corner of its bounds is among a cell's points."""
    corners = 0
    for k in range(count):
        corner = 0
        for axis in range(dimension):
            low, high = work.bounds[axis, 0], work.bounds[axis, 1]
            x, slack = cells.points[work.points[k], axis], _ROUND_OFF * (high - low)
            corner += 0 if x - low <= slack else 1 << axis if high - x <= slack else 8
        corners |= 1 << corner if corner < 8 else 0
    return corners == (1 << (1 << dimension)) - 1


@helper
def _count_below(table: np.ndarray, axis: int, length: int, x: float) -> int:
    low, high = 0, length
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table[axis, middle] < x else (low, middle)
    return low


@helper
def _span(
    places: Raster, axis: int, dimension: int, work: _Work, by_boxes: bool
) -> tuple[int, int]:
    """The boxes that a cell overlaps along an `axis`, or else the nodes within its bounds."""
    if axis >= dimension:
        return 0, 1
    low, high, length = work.bounds[axis, 0], work.bounds[axis, 1], places.shape[axis]
    slack = _ROUND_OFF * (high - low)
    if not by_boxes:
        first = _count_below(places.nodes, axis, length, low - slack)
        return first, _count_below(places.nodes, axis, length, high + slack)
    slack = slack if len(places.positions) else 0.0
    first = max(_count_below(places.edges, axis, length + 1, low - slack) - 1, 0)
    return first, _count_below(places.edges, axis, length, high + slack)


@helper
def _overlap(
    places: Raster, axis: int, dimension: int, box: int, work: _Work
) -> tuple[float, float, bool]:
    """Its length, less slivers of round-off; its middle; and whether it holds the box's node."""
    if axis >= dimension:
        return 1.0, 0.0, True
    low, high = work.bounds[axis, 0], work.bounds[axis, 1]
    start, stop = places.edges[axis, box], places.edges[axis, box + 1]
    length, slack = min(high, stop) - max(low, start), _ROUND_OFF * min(high - low, stop - start)
    holds = low - slack <= places.nodes[axis, box] <= high + slack
    return length * (length > slack), max(low, start) + length / 2, holds


@helper
def _rise(slopes: Slopes, cell: int, column: int, place: Vector) -> float:
    """Of a cell's value, from its centre to a `place`."""
    if not len(slopes.centres):
        return 0.0
    return dot(row_of(slopes.gradients[cell], column), minus(place, row_of(slopes.centres, cell)))


@kernel(finite=False)
def _raster(
    cells: Cells,
    dimension: int,
    values: np.ndarray,
    slopes: Slopes,
    at_points: bool,
    places: Raster,
    work: _Work,
    sums: np.ndarray,
    cover: np.ndarray,
    reached: np.ndarray,
) -> None:
    is_grid = len(places.positions) == 0
    for cell in range(len(cells.types)):
        if DIMENSION[cells.types[cell]] != dimension:
            continue
        count = bound(cells, cell, work.points, work.bounds)
        is_averaged = is_grid and not at_points and _is_box(cells, dimension, count, work)
        if not is_averaged:
            faces_of(cells, cell, work.stream)
        by_boxes = is_averaged or not is_grid
        i0, i1 = _span(places, 0, dimension, work, by_boxes)
        j0, j1 = _span(places, 1, dimension, work, by_boxes)
        k0, k1 = _span(places, 2, dimension, work, by_boxes)
        for i in range(i0, i1):
            for j in range(j0, j1):
                first = (i * places.shape[1] + j) * places.shape[2]
                if is_averaged:
                    a, x, holds_a = _overlap(places, 0, dimension, i, work)
                    b, y, holds_b = _overlap(places, 1, dimension, j, work)
                    for k in range(k0, k1 if a * b > 0 else k0):
                        c, z, holds_c = _overlap(places, 2, dimension, k, work)
                        if c > 0 and reached[first + k] != _SAMPLED:
                            cover[first + k] += a * b * c
                            reached[first + k] |= _IN_A_BOX * (holds_a and holds_b and holds_c)
                            for column in range(values.shape[1]):
                                mean = values[cell, column] + _rise(slopes, cell, column, (x, y, z))
                                sums[first + k, column] += a * b * c * mean
                    continue
                start = first + k0 if is_grid else places.starts[first + k0]
                for entry in range(start, first + k1 if is_grid else places.starts[first + k1]):
                    at = entry if is_grid else places.order[entry]
                    if reached[at] == _SAMPLED:
                        continue
                    if is_grid:
                        place = places.nodes[0, i], places.nodes[1, j], places.nodes[2, at - first]
                    else:
                        place = (
                            places.positions[at, 0],
                            places.positions[at, 1],
                            places.positions[at, 2],
                        )
                    count = shares_at(
                        cells, cell, dimension, place, work.stream, work.points, work.shares
                    )
                    if count:
                        reached[at], cover[at] = _SAMPLED, 1.0
                    for column in range(values.shape[1] if count else 0):
                        total = 0.0 if at_points else values[cell, column]
                        total += _rise(slopes, cell, column, place)
                        for k in range(count if at_points else 0):
                            total += work.shares[k] * values[work.points[k], column]
                        sums[at, column] = total
