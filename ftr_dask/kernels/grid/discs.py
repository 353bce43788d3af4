"""A rough and quick distance in 3D, to a front that is a disc in each cell that it crosses.

A disc is given by its centre, and by the point that lies one radius along its normal. The nodes go
in *cubes* of 2 × 2 × 2. Each cube finds the nearest centre by lower envelopes of parabolas, one
axis after the other (Felzenszwalb and Huttenlocher, 2012). A node measures to that disc, and to
those in its own cells. Right beside the front, the field's own slope does better than either.
"""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    absolute,
    broadcast,
    lane_of,
    maximum,
    read,
    sqrt,
    where,
    write,
)
from ftr_dask.kernels.vectors import dot, minus, row_of

_RADIUS = 0.35  # of a cell's diagonal: wider, discs jut out of a bent front; narrower, they gape
_WIDER = 2.1  # a cube's disc stands for those of several cells
_CORNERS = np.indices((2, 2, 2), float)  # of a cell or a cube, one in each lane


def discs_in_cells(
    values: np.ndarray, level: float, mixed: np.ndarray, axes: tuple[np.ndarray, ...]
) -> np.ndarray:
    """In each `mixed` cell: through the mean of its crossings, and across the gradient there."""
    cells = np.flatnonzero(mixed)
    out, values = np.empty((len(cells), 2, 3)), np.ascontiguousarray(values)
    return out[: _discs(values, level, cells, axes, _CellLanes(*np.empty((4, 8, WIDTH))), out)]


class _CellLanes(NamedTuple):
    """Eight cells, with a row of lanes for each corner or for each axis.

    `heights` are above the level, and 0 at a mask. `sides` are their signs, and 0 only at a mask.
    `box` has each axis's start and then its width, and `found` the results.
    """

    heights: np.ndarray
    sides: np.ndarray
    box: np.ndarray
    found: np.ndarray


@helper
def _find_discs(cells: _CellLanes) -> None:
    """Find each centre, each arm along the normal, and last the number of crossings."""
    x = y = z = crossings = broadcast(0.0)
    for edge in range(12):
        bit, across = 4 >> edge // 4, edge % 4
        start = across // bit * 2 * bit + across % bit
        first, second = start * WIDTH, (start | bit) * WIDTH
        a, b = read(cells.heights, first), read(cells.heights, second)
        is_crossed = read(cells.sides, first) * read(cells.sides, second) < 0.0
        crossed = where(is_crossed, 1.0, 0.0)
        share = crossed * a / where(is_crossed, a - b, 1.0)
        x += share if bit == 4 else crossed * (start >> 2)
        y += share if bit == 2 else crossed * (start >> 1 & 1)
        z += share if bit == 1 else crossed * (start & 1)
        crossings += crossed
    mean = 1.0 / maximum(crossings, 1.0)
    x, y, z = x * mean, y * mean, z * mean
    dx = dy = dz = broadcast(0.0)
    is_whole = broadcast(1.0)  # at a mask, the disc is a point
    for c in range(8):
        height = read(cells.heights, c * WIDTH)
        u, v, w = x if c & 4 else 1 - x, y if c & 2 else 1 - y, z if c & 1 else 1 - z
        dx += height * v * w * (1 if c & 4 else -1)
        dy += height * u * w * (1 if c & 2 else -1)
        dz += height * u * v * (1 if c & 1 else -1)
        is_whole *= absolute(read(cells.sides, c * WIDTH))
    box = cells.box
    wx, wy, wz = read(box, 3 * WIDTH), read(box, 4 * WIDTH), read(box, 5 * WIDTH)
    dx, dy, dz = dx / wx, dy / wy, dz / wz
    steepness = dx * dx + dy * dy + dz * dz
    length = sqrt((wx * wx + wy * wy + wz * wz) / where(steepness > 0.0, steepness, 1.0))
    arm = _RADIUS * is_whole * length
    for row, part in enumerate((x * wx, y * wy, z * wz, dx * arm, dy * arm, dz * arm, crossings)):
        write(cells.found, row * WIDTH, part)


@kernel(finite=False)
def _discs(
    values: np.ndarray,
    level: float,
    cells: np.ndarray,
    axes: tuple,
    eight: _CellLanes,
    out: np.ndarray,
) -> int:
    count, rows, columns = 0, uint64(values.shape[1] - 1), uint64(values.shape[2] - 1)
    heights, sides, box, found = eight
    for first in range(0, len(cells), WIDTH):
        for lane in range(WIDTH):
            line, k = divmod(uint64(cells[min(first + lane, len(cells) - 1)]), columns)
            i, j = divmod(line, rows)
            for c in range(8):
                corner = values[i + uint64(c >> 2), j + uint64(c >> 1 & 1), k + uint64(c & 1)]
                heights[c, lane] = corner
            for axis, node in enumerate((i, j, k)):
                box[axis, lane] = axes[axis][node]
                box[3 + axis, lane] = axes[axis][node + uint64(1)] - axes[axis][node]
        for c in range(8):
            for lane in range(WIDTH):
                height = heights[c, lane] - level
                sides[c, lane] = 1.0 * (height >= 0) - 1.0 * (height < 0)
                heights[c, lane] = height if height == height else 0.0
        _find_discs(eight)
        for lane in range(min(WIDTH, len(cells) - first)):
            for axis in range(3):
                out[uint64(count), 0, axis] = centre = box[axis, lane] + found[axis, lane]
                out[uint64(count), 1, axis] = centre + found[3 + axis, lane]
            count += found[6, lane] > 0  # else the mask lies between its sides
    return count


def lower_to_discs(discs: np.ndarray, axes: list[np.ndarray], squared: np.ndarray) -> None:
    """Lower `squared` (nx, ny, nz) to about the squared distance to `discs` (count, 2, 3)."""
    middles = tuple((x[::2] + np.append(x, x[-1])[1::2]) / 2 for x in axes)
    # With lengths that are powers of two, the cubes of a line would evict each other.
    nearest = np.full([len(x) | 1 for x in middles], -1, np.int32)
    points, longest = discs.reshape(-1, 3), max(nearest.shape)
    _seed(points, tuple(axes), middles, nearest, np.full(nearest.shape, 1e300), squared)
    sites, parabolas = np.empty(longest, np.int32), np.empty((longest, 3))
    for order in ((1, 2, 0), (0, 2, 1), (0, 1, 2)):
        strides = tuple(nearest.strides[axis] // nearest.itemsize for axis in order)
        lines = tuple(middles[axis] for axis in order)
        _spread(points, order, strides, lines, nearest.ravel(), sites, parabolas)
    _measure(points, nearest, tuple(axes), squared)


def beside_the_front(
    values: np.ndarray, level: float, axes: list[np.ndarray], squared: np.ndarray
) -> None:
    """Set `squared` to (q − level)² / |∇q|² at the inner nodes that have a crossing next to them.

    Each part of ∇q is the steeper of the two differences that lead towards the level.
    """
    densities = tuple(1 / np.diff(x) for x in axes)
    _by_the_slope(np.ascontiguousarray(values).reshape(squared.shape), level, densities, squared)


@kernel(finite=False)
def _by_the_slope(values: np.ndarray, level: float, densities: tuple, squared: np.ndarray) -> None:
    (per_x, per_y, per_z), one = densities, uint64(1)

    def towards(own: float, neighbour: float, density: float) -> tuple[float, bool]:
        """The fall towards the level, and whether it crosses. NaN does neither."""
        other = level - neighbour if own < 0 else neighbour - level
        fall = (abs(own) - other) * density
        return fall if fall > 0 else 0.0, other < 0

    for i in range(one, uint64(len(per_x))):
        for j in range(one, uint64(len(per_y))):
            west, east, south, north = per_x[i - one], per_x[i], per_y[j - one], per_y[j]
            for k in range(one, uint64(len(per_z))):  # with no loop inside, it vectorises
                own = values[i, j, k] - level
                x0, a = towards(own, values[i - one, j, k], west)
                x1, b = towards(own, values[i + one, j, k], east)
                y0, c = towards(own, values[i, j - one, k], south)
                y1, d = towards(own, values[i, j + one, k], north)
                z0, e = towards(own, values[i, j, k - one], per_z[k - one])
                z1, f = towards(own, values[i, j, k + one], per_z[k])
                steepness = greater(x0, x1) ** 2 + greater(y0, y1) ** 2 + greater(z0, z1) ** 2
                found, before = own * own / steepness, squared[i, j, k]
                squared[i, j, k] = found if a | b | c | d | e | f else before


@helper
def _lower_corners(
    points: np.ndarray, disc: int, wider: float, axes: tuple, first: tuple, squared: np.ndarray
) -> None:
    """At the eight nodes from the `first` on, to a `disc` that is so much `wider`."""
    (x, y, z), (i, j, k) = axes, first
    m, n, o = min(i + 1, len(x) - 1), min(j + 1, len(y) - 1), min(k + 1, len(z) - 1)
    low = x[uint64(i)], y[uint64(j)], z[uint64(k)]
    width = minus((x[uint64(m)], y[uint64(n)], z[uint64(o)]), low)
    centre = row_of(points, 2 * disc)
    arm, start = minus(row_of(points, 2 * disc + 1), centre), minus(low, centre)
    dx = start[0] + width[0] * read(_CORNERS, 0)
    dy = start[1] + width[1] * read(_CORNERS, WIDTH)
    dz = start[2] + width[2] * read(_CORNERS, 2 * WIDTH)
    along = dx * arm[0] + dy * arm[1] + dz * arm[2]
    height = along * along * (1 / (dot(arm, arm) + 1e-100))
    across = sqrt(maximum(dx * dx + dy * dy + dz * dz - height, 0.0))
    aside = maximum(across - wider * np.sqrt(dot(arm, arm)), 0.0)
    found = height + aside * aside
    if wider > 1:  # a node that is nearer than a cell has its own cells' discs, which fit better
        found = maximum(found, lesser(lesser(width[0], width[1]), width[2]) ** 2)
    for c in range(WIDTH):
        at = uint64(m if c & 4 else i), uint64(n if c & 2 else j), uint64(o if c & 1 else k)
        squared[at] = lesser(squared[at], lane_of(found, c))


@helper
def _node_before(x: np.ndarray, place: float, guess: int) -> int:
    """Or the first. One disc mostly lies next to the last, whose node is the `guess`."""
    while guess > 0 and x[uint64(guess)] > place:
        guess -= 1
    while guess + 1 < len(x) and x[uint64(guess + 1)] <= place:
        guess += 1
    return guess


@kernel()
def _seed(
    points: np.ndarray,
    axes: tuple,
    middles: tuple,
    nearest: np.ndarray,
    smallest: np.ndarray,
    squared: np.ndarray,
) -> None:
    """Measure the corners of each disc's cell, and give each cube the disc that is most central."""
    i = j = k = np.int64(0)
    for disc in range(len(points) // 2):
        centre = row_of(points, 2 * disc)
        i, j = _node_before(axes[0], centre[0], i), _node_before(axes[1], centre[1], j)
        k = _node_before(axes[2], centre[2], k)
        _lower_corners(points, disc, 1.0, axes, (i, j, k), squared)
        cube = uint64(i >> 1), uint64(j >> 1), uint64(k >> 1)
        ray = minus(centre, (middles[0][cube[0]], middles[1][cube[1]], middles[2][cube[2]]))
        nearest[cube] = disc if dot(ray, ray) < smallest[cube] else nearest[cube]
        smallest[cube] = lesser(smallest[cube], dot(ray, ray))


@helper
def _add_to_envelope(place: float, height: float, parabolas: np.ndarray, count: int) -> int:
    """Each has its vertex's place, its value at 0, and where it starts to be the lowest."""
    start = -1e300
    while count:
        last = uint64(count - 1)
        start = (height - parabolas[last, 1]) / (2 * greater(place - parabolas[last, 0], 1e-9))
        if start > parabolas[last, 2]:
            break
        count, start = count - 1, -1e300
    parabolas[count, 0], parabolas[count, 1], parabolas[count, 2] = place, height, start
    return count


@kernel()
def _spread(
    points: np.ndarray,
    order: tuple,
    strides: tuple,
    axes: tuple,
    nearest: np.ndarray,
    sites: np.ndarray,
    parabolas: np.ndarray,
) -> None:
    """Along the last axis of that `order`, give each cube the nearest disc that its line has."""
    x, y, z = axes
    for i in range(len(x)):
        for j in range(len(y)):
            first, count = i * strides[0] + j * strides[1], np.int64(0)
            for k in range(len(z)):
                disc = nearest[uint64(first + k * strides[2])]
                if disc >= 0:
                    at = row_of(points, 2 * disc)
                    ray = at[order[0]] - x[i], at[order[1]] - y[j], at[order[2]]
                    count = _add_to_envelope(ray[2], dot(ray, ray), parabolas, count)
                    sites[count] = disc
                    count += 1
            lowest = 0
            for k in range(len(z) if count else 0):
                while lowest + 1 < count and parabolas[uint64(lowest + 1), 2] < z[k]:
                    lowest += 1
                nearest[uint64(first + k * strides[2])] = sites[uint64(lowest)]


@kernel()
def _measure(points: np.ndarray, nearest: np.ndarray, axes: tuple, squared: np.ndarray) -> None:
    for i in range(0, len(axes[0]), 2):
        for j in range(0, len(axes[1]), 2):
            for k in range(0, len(axes[2]), 2):
                disc = nearest[uint64(i >> 1), uint64(j >> 1), uint64(k >> 1)]
                _lower_corners(points, np.int64(disc), _WIDER, axes, (i, j, k), squared)
