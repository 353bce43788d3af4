"""The front of one snapshot, as points (1D), segments (2D) or triangles (3D).

A node is *below* if q < threshold. The front crosses each grid line between a node that is below
and one that is not, where the linear interpolant equals the threshold. Every rule here is
symmetric under swapping and reversing axes. These are marching squares and cubes (Lorensen and
Cline, 1987).
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.grid.discs import discs_in_cells
from ftr_dask.kernels.jit import helper, kernel

# Corner c of a cube sits at the offsets (c >> 2, c >> 1 & 1, c & 1).
_EDGE_ENDS = np.array([(c, c | bit) for bit in (4, 2, 1) for c in range(8) if not c & bit])
_FACE_CORNERS = np.array(
    [(0, 1, 3, 2), (4, 5, 7, 6), (0, 1, 5, 4), (2, 3, 7, 6), (0, 2, 6, 4), (1, 3, 7, 5)]
)
_FACE_EDGES = np.array(
    [
        [_EDGE_ENDS.tolist().index(sorted([face[k], face[(k + 1) % 4]])) for k in range(4)]
        for face in _FACE_CORNERS.tolist()
    ]
)
# Differences this small are ties, so that a change of units does not break them another way.
_TIE = 1e-6  # above float32's round-off, so that the order of axes decides no tie


def extract(
    values: np.ndarray, axes: Sequence[np.ndarray], threshold: float, as_discs: bool = False
) -> np.ndarray:
    """Find the front in a block of a snapshot.

    Parameters
    ----------
    values : (n_1, …, n_d) float array
        The field. In a cell with a NaN corner, only the crossings themselves belong to the front.
    axes : d float64 arrays
        The nodes' coordinates.
    threshold
        The level of the front.
    as_discs
        Whether to give a 3D front as (count, 2, 3) `discs` instead.

    Returns
    -------
    (count, d, d) float64 array
        The d vertices of each element.
    """
    if as_discs and values.ndim > 1:
        level = np.float64(threshold)
        (mixed,) = _mixed_cells(values[None] < _smallest_not_below(level, values.dtype))
        return discs_in_cells(values, level, mixed, tuple(axes))
    return elements_in(crossed_cells(values[None], threshold), axes)[0]


class CrossedCells(NamedTuple):
    """Those with a corner below the threshold and one that is not, in C order.

    Each lies in one of some `snapshots`, at its `indices` by axis. `corners` (cells, 2^d) has their
    values less the threshold.
    """

    snapshots: np.ndarray
    indices: list[np.ndarray]
    corners: np.ndarray


def crossed_cells(
    values: np.ndarray, threshold: float, nodes: Sequence[np.ndarray] | None = None
) -> CrossedCells:
    """In `values` (snapshots, n_1, …, n_d), or in the grid of those `nodes` of each axis."""
    level, shape = np.float64(threshold), values.shape
    below = values < _smallest_not_below(level, values.dtype)
    for axis, taken in enumerate(nodes or (), 1):
        below = _taken(below, taken, axis)
    mixed = _mixed_cells(below)
    snapshots, *indices = np.unravel_index(np.flatnonzero(mixed), mixed.shape)
    corners = [snapshots]
    for axis, at in enumerate(indices):
        ends = (nodes[axis][at], nodes[axis][at + 1]) if nodes else (at, at + 1)
        corners = [corner * shape[axis + 1] + end for corner in corners for end in ends]
    return CrossedCells(snapshots, indices, values.ravel()[np.column_stack(corners)] - level)


def _taken(values: np.ndarray, indices: np.ndarray, axis: int) -> np.ndarray:
    """`take`, which copies runs of neighbours whole: ten times faster along the last axis."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    before = (slice(None),) * axis
    return np.concatenate([values[*before, run[0] : run[-1] + 1] for run in runs], axis)


def elements_in(cells: CrossedCells, axes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The front's elements (count, d, d), and how many of them lie in each of the `cells`."""
    corners, dimension = cells.corners, len(axes)
    low = np.stack([x[i] for x, i in zip(axes, cells.indices)], axis=1)
    high = np.stack([x[i + 1] for x, i in zip(axes, cells.indices)], axis=1)
    if dimension == 1:
        start, stop = corners[:, :1], corners[:, 1:]
        is_known = ~np.isnan(start + stop)
        points = (low + start / (start - stop) * (high - low))[is_known]
        return points.reshape(-1, 1, 1), is_known[:, 0].astype(int)
    march = partial(_march_squares, np.empty((4, 2))) if dimension == 2 else _march_cubes
    elements = np.empty(((4 if dimension == 2 else 12) * len(low), dimension, dimension))
    starts = np.empty(len(low) + 1, np.int64)
    starts[-1] = march(corners, low, high, elements, starts)
    elements.resize((starts[-1], dimension, dimension), refcheck=False)
    return elements, starts[1:] - starts[:-1]


def _smallest_not_below(level: np.float64, dtype: np.dtype) -> np.floating:
    """The threshold in the field's own type, so that comparing needs no conversion."""
    rounded = dtype.type(level)
    return np.nextafter(rounded, dtype.type(np.inf)) if rounded < level else rounded


def _mixed_cells(below: np.ndarray) -> np.ndarray:
    some = every = below
    for axis in range(1, below.ndim):
        first = (slice(None),) * axis + (slice(None, -1),)
        second = (slice(None),) * axis + (slice(1, None),)
        some, every = some[first] | some[second], every[first] & every[second]
    return some ^ every


@helper
def _cuts_off_first(a: float, b: float, c: float, d: float) -> bool:
    """In a saddle with corners a, b, c, d in turn: is a on another side than the centre?"""
    centre_below = (a + c) + (b + d) < -_TIE * (abs(a) + abs(b) + abs(c) + abs(d))
    return (a < 0) != centre_below


@kernel(exact=True)
def _march_squares(
    point: np.ndarray,
    corners: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    out: np.ndarray,
    starts: np.ndarray,
) -> int:
    count = 0
    for cell in range(len(corners)):
        value, starts[cell] = corners[cell], count
        found = 0
        for start, stop in ((0, 1), (1, 3), (2, 3), (0, 2)):
            a, b = value[start], value[stop]
            if (a < 0 <= b) or (b < 0 <= a):
                share = a / (a - b)
                along = 0 if stop - start == 2 else 1
                point[found, 0] = high[cell, 0] if start & 2 else low[cell, 0]
                point[found, 1] = high[cell, 1] if start & 1 else low[cell, 1]
                point[found, along] += share * (high[cell, along] - low[cell, along])
                found += 1
        masked = np.isnan(value[0] + value[1] + value[2] + value[3])
        turn = int(found == 4 and _cuts_off_first(value[0], value[1], value[3], value[2]))
        for k in range(found if masked else found // 2):
            first = k if masked else 2 * k + turn
            second = k if masked else (first + 1) % 4
            for axis in range(2):
                out[count, 0, axis] = point[first, axis]
                out[count, 1, axis] = point[second, axis]
            count += 1
    return count


@helper
def _link_faces(value: np.ndarray, crossed: np.ndarray, partner: np.ndarray) -> None:
    """Give each crossed edge of a cube the two edges that the faces' segments join it to."""
    for edge in range(12):
        partner[edge, 0] = -1
    for face in range(6):
        found = packed = 0
        for side in range(4):
            edge = _FACE_EDGES[face, side]
            packed |= (edge * crossed[edge]) << 4 * found
            found += crossed[edge]
        if found == 4 and _cuts_off_first(
            value[_FACE_CORNERS[face, 0]],
            value[_FACE_CORNERS[face, 1]],
            value[_FACE_CORNERS[face, 2]],
            value[_FACE_CORNERS[face, 3]],
        ):
            packed = packed >> 4 | (packed & 15) << 12
        for _ in range(found // 2):
            a, b = packed & 15, packed >> 4 & 15
            partner[a, int(partner[a, 0] >= 0)] = b
            partner[b, int(partner[b, 0] >= 0)] = a
            packed >>= 8


@helper
def _emit(point: np.ndarray, a: int, b: int, c: int, out: np.ndarray, count: int) -> int:
    for axis in range(3):
        out[count, 0, axis] = point[a, axis]
        out[count, 1, axis] = point[b, axis]
        out[count, 2, axis] = point[c, axis]
    return count + 1


@helper
def _triangulate(point: np.ndarray, loop: np.ndarray, n: int, out: np.ndarray, count: int) -> int:
    """Split a quadrilateral along its shorter diagonal; fan any other loop from its centroid."""
    if n == 3:
        return _emit(point, loop[0], loop[1], loop[2], out, count)
    if n == 4:
        even = odd = 0.0
        for axis in range(3):
            even += (point[loop[0], axis] - point[loop[2], axis]) ** 2
            odd += (point[loop[1], axis] - point[loop[3], axis]) ** 2
        if abs(even - odd) > _TIE * (even + odd):
            k = int(odd < even)
            count = _emit(point, loop[k], loop[k + 1], loop[k + 2], out, count)
            return _emit(point, loop[k], loop[k + 2], loop[(k + 3) % 4], out, count)
    for axis in range(3):
        total = 0.0
        for k in range(n):
            total += point[loop[k], axis]
        point[12, axis] = total / n
    for k in range(n):
        count = _emit(point, 12, loop[k], loop[k + 1 if k + 1 < n else 0], out, count)
    return count


@kernel(exact=True)
def _march_cubes(
    corners: np.ndarray, low: np.ndarray, high: np.ndarray, out: np.ndarray, starts: np.ndarray
) -> int:
    count = 0
    point = np.empty((13, 3))
    value = np.empty(8)
    crossed = np.empty(12, np.int64)
    partner = np.empty((12, 2), np.int64)
    loop = np.empty(12, np.int64)
    for cell in range(len(corners)):
        masked, starts[cell] = False, count
        for corner in range(8):
            value[corner] = corners[cell, corner]
            masked |= np.isnan(value[corner])
        for edge in range(12):
            start = _EDGE_ENDS[edge, 0]
            a, b = value[start], value[_EDGE_ENDS[edge, 1]]
            crossed[edge] = ((a < 0) & (b >= 0)) | ((b < 0) & (a >= 0))
            for axis in range(3):
                point[edge, axis] = high[cell, axis] if start & 4 >> axis else low[cell, axis]
            along = edge >> 2
            point[edge, along] += a / (a - b) * (high[cell, along] - low[cell, along])
            if masked and crossed[edge]:
                count = _emit(point, edge, edge, edge, out, count)
        if masked:
            continue
        _link_faces(value, crossed, partner)
        for first in range(12):
            n, previous, edge = 0, -1, first
            while crossed[edge]:
                crossed[edge] = 0
                loop[n] = edge
                n += 1
                previous, edge = edge, partner[edge, int(partner[edge, 0] == previous)]
            if n:
                count = _triangulate(point, loop, n, out, count)
    return count
