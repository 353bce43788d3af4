"""A rough and quick distance in 3D, to a front that is a disc in each cell that it crosses.

A disc is given by its centre, and by the point that lies one radius along its normal. Each node
finds the nearest centre by lower envelopes of parabolas, one axis after the other (Felzenszwalb
and Huttenlocher, 2012), and measures to that disc. The work does not grow with the front's area.
"""

import numpy as np

from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64
from ftr_dask.kernels.vectors import dot, minus, row_of, scaled

_RADIUS = 0.5  # of a cell's diagonal, so that the discs leave no holes


@kernel(finite=False)
def discs_in_cells(corners: np.ndarray, low: np.ndarray, high: np.ndarray, out: np.ndarray) -> int:
    """Through the mean of a cell's crossings, and across the gradient there. Gives their count.

    `corners` (cells, 8) has q less the threshold, and `low` and `high` the cells' bounds.
    """
    count = 0
    for cell in range(len(corners)):
        x = y = z = crossings = 0.0
        for start in range(8):
            for bit in (4, 2, 1):
                a, b = corners[cell, start], corners[cell, start | bit]
                if (a < 0 <= b) or (b < 0 <= a):
                    share = a / (a - b)
                    x += share if bit == 4 else start >> 2
                    y += share if bit == 2 else start >> 1 & 1
                    z += share if bit == 1 else start & 1
                    crossings += 1
        if not crossings:  # the mask lies between its sides
            continue
        x, y, z, width = (
            x / crossings,
            y / crossings,
            z / crossings,
            minus(row_of(high, cell), row_of(low, cell)),
        )
        dx = dy = dz = 0.0
        for corner in range(8):
            u, v, w = (
                x if corner & 4 else 1 - x,
                y if corner & 2 else 1 - y,
                z if corner & 1 else 1 - z,
            )
            dx += corners[cell, corner] * v * w * (1 if corner & 4 else -1)
            dy += corners[cell, corner] * u * w * (1 if corner & 2 else -1)
            dz += corners[cell, corner] * u * v * (1 if corner & 1 else -1)
        normal = dx / width[0], dy / width[1], dz / width[2]
        steepness = dot(normal, normal)  # NaN at a mask, where the disc is a point
        arm = (0.0, 0.0, 0.0)
        if steepness > 0:
            arm = scaled(normal, _RADIUS * np.sqrt(dot(width, width) / steepness))
        for axis in range(3):
            out[count, 0, axis] = low[cell, axis] + (x, y, z)[axis] * width[axis]
            out[count, 1, axis] = out[count, 0, axis] + arm[axis]
        count += 1
    return count


def lower_to_discs(discs: np.ndarray, axes: list[np.ndarray], squared: np.ndarray) -> None:
    """Lower `squared` (nx, ny, nz) to about the squared distance to `discs` (count, 2, 3)."""
    centres = np.ascontiguousarray(discs[:, 0])
    # `interp` searches from its last place, and one disc mostly lies next to the last.
    places = (np.interp(c, x, np.arange(len(x))) for x, c in zip(axes, centres.T))
    # Many lie midway between nodes. They must all go one way, or neighbours would share a node.
    nodes = [np.floor(place + 0.5 - 1e-6).astype(int) for place in places]
    apart = sum((x[k] - c) ** 2 for x, k, c in zip(axes, nodes, centres.T))
    # With lengths that are powers of two, the nodes of a line would evict each other.
    nearest = np.full([n | 1 for n in squared.shape], -1, np.int32)
    _seed(np.ravel_multi_index(nodes, nearest.shape), apart, nearest.ravel())
    longest = max(squared.shape)
    sites, parabolas = np.empty(longest, np.int32), np.empty((longest, 3))
    for order in ((1, 2, 0), (0, 2, 1), (0, 1, 2)):
        strides = tuple(nearest.strides[axis] // nearest.itemsize for axis in order)
        lines = tuple(axes[axis] for axis in order)
        _spread(centres, order, strides, lines, nearest.ravel(), sites, parabolas)
    _measure(discs.reshape(-1, 3), nearest, tuple(axes), squared)


@kernel()
def _seed(nodes: np.ndarray, apart: np.ndarray, nearest: np.ndarray) -> None:
    for disc in range(len(nodes)):
        rival = nearest[nodes[disc]]
        if rival < 0 or apart[disc] < apart[rival]:
            nearest[nodes[disc]] = disc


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
    centres: np.ndarray,
    order: tuple,
    strides: tuple,
    axes: tuple,
    nearest: np.ndarray,
    sites: np.ndarray,
    parabolas: np.ndarray,
) -> None:
    """Along the last axis of that `order`, give each node the nearest disc that its line has."""
    x, y, z = axes
    for i in range(len(x)):
        for j in range(len(y)):
            first, count = i * strides[0] + j * strides[1], np.int64(0)
            for k in range(len(z)):
                disc = nearest[uint64(first + k * strides[2])]
                if disc >= 0:
                    at = row_of(centres, uint64(disc))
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
    x, y, z = axes
    for i in range(uint64(len(x))):
        for j in range(uint64(len(y))):
            for k in range(uint64(len(z))):
                centre = row_of(points, uint64(2 * nearest[i, j, k]))
                arm = minus(row_of(points, uint64(2 * nearest[i, j, k] + 1)), centre)
                ray = minus((x[i], y[j], z[k]), centre)
                height = dot(ray, arm) ** 2 / (dot(arm, arm) + 1e-100)
                aside = np.sqrt(greater(dot(ray, ray) - height, 0.0)) - np.sqrt(dot(arm, arm))
                squared[i, j, k] = lesser(squared[i, j, k], height + greater(aside, 0.0) ** 2)
