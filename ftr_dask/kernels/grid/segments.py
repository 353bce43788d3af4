"""Exact distance from the nodes of a 2D grid to a set of segments.

The grid is split into boxes recursively, and a box passes down only the segments that can be
nearest somewhere in it. Take its centre as origin, and let w be its widths. A point y is farther
than a point p from the whole box if |y|² − |p|² − Σ w_i |y_i − p_i| > 0. Each segment is tested
against two points p of the front: those nearest to the corners that lie farthest apart along it.
"""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, lesser, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    absolute,
    broadcast,
    lane_min,
    maximum,
    minimum,
    read,
    where,
    write,
)

_LEAF, _PLACES = WIDTH, np.arange(float(WIDTH))
_X, _Y, _DX, _DY, _HALF = range(5)  # a segment's middle, its unit direction and half its length


class _Box(NamedTuple):
    """Its centre and its widths."""

    x: float
    y: float
    wide_x: float
    wide_y: float


def lower_to_segments(
    segments: np.ndarray, x: np.ndarray, y: np.ndarray, squared: np.ndarray
) -> None:
    """Lower `squared` (nx, ny) to the squared distance to `segments` (count, 2, 2), in place."""
    depth, count = int(max(squared.shape)).bit_length() + 2, len(segments)
    # Room for the worst case; only the pages that are used become memory.
    pool = np.empty((5, (count + WIDTH) * depth))
    start, end = segments.transpose(1, 2, 0)
    length = np.hypot(*(end - start))
    pool[:_DX, :count], pool[_HALF, :count] = (start + end) / 2, length / 2
    along = np.where(length, end - start, [[1], [0]])  # any direction will do for a point
    pool[_DX:_HALF, :count] = along / np.hypot(*along)
    pool[:, count : count + WIDTH] = pool[:, :1]
    room = np.empty(count + WIDTH), np.empty(count + WIDTH + 1, np.uint32)
    leaf, stack = (
        (np.empty((2, _LEAF)), np.empty((_LEAF, _LEAF))),
        np.zeros((4 * depth, 6), np.int64),
    )
    _walk(pool, count, float(length.max()), x, y, squared, room + leaf, stack)


@helper
def _split(start: int, stop: int) -> int:
    """Where to split a range, at a whole number of leaves."""
    return start + (stop - start + 2 * _LEAF - 1) // (2 * _LEAF) * _LEAF


@helper
def _nearest(
    pool: np.ndarray, first: int, count: int, box: _Box, x: float, y: float
) -> tuple[float, float]:
    """The middle that is nearest to (x, y). Both are counted from the box's centre."""
    row, best, place = pool.shape[1], broadcast(1e300), broadcast(0.0)
    for s in range(first, first + count, WIDTH):
        dx, dy = read(pool, _X * row + s) - (box.x + x), read(pool, _Y * row + s) - (box.y + y)
        squared = dx * dx + dy * dy
        best, place = minimum(squared, best), where(squared < best, s + read(_PLACES, 0), place)
    found = uint64(np.int64(lane_min(where(best <= lane_min(best), place, 1e300))))
    return pool[_X, found] - box.x, pool[_Y, found] - box.y


@helper
def _score(
    pool: np.ndarray, first: int, count: int, box: _Box, x: float, y: float, out: np.ndarray
) -> None:
    """Positive for the segments that can be dropped, where (x, y) is nearest to the centre."""
    _, _, wx, wy = box
    cx, cy = 0.5 * wx, (0.5 if x * y < 0 else -0.5) * wy
    px, py = _nearest(pool, first, count, box, cx, cy)
    qx, qy = _nearest(pool, first, count, box, -cx, -cy)
    row = pool.shape[1]
    for s in range(0, count, WIDTH):
        mx, my = read(pool, _X * row + first + s) - box.x, read(pool, _Y * row + first + s) - box.y
        dx, dy = read(pool, _DX * row + first + s), read(pool, _DY * row + first + s)
        slack = 2.0 * absolute(mx * dx + my * dy) + wx * absolute(dx) + wy * absolute(dy)
        p = wx * absolute(mx - px) + wy * absolute(my - py) + (px * px + py * py)
        q = wx * absolute(mx - qx) + wy * absolute(my - qy) + (qx * qx + qy * qy)
        bound = minimum(p, q) + slack * read(pool, _HALF * row + first + s)
        write(out, s, mx * mx + my * my - (1 + 1e-12) * bound)


@helper
def _leaf(pool: np.ndarray, kept: np.ndarray, count: int, at: np.ndarray, best: np.ndarray) -> None:
    """The squared distances `best` (8, 8) from the nodes whose coordinates are `at` (2, 8)."""
    for i in range(_LEAF):
        write(best, i * WIDTH, broadcast(1e300))
    for s in range(uint64(count)):
        source = kept[s]
        x, y = pool[_X, source], read(at, WIDTH) - pool[_Y, source]
        dx, dy, half = pool[_DX, source], pool[_DY, source], pool[_HALF, source]
        along, across = y * dy, y * dx
        for i in range(_LEAF):
            beyond = maximum(absolute(along + (at[0, i] - x) * dx) - half, 0.0)
            aside = across - (at[0, i] - x) * dy
            write(best, i * WIDTH, minimum(beyond * beyond + aside * aside, read(best, i * WIDTH)))


@kernel()
def _walk(
    pool: np.ndarray,
    total: int,
    longest: float,
    x: np.ndarray,
    y: np.ndarray,
    squared: np.ndarray,
    room: tuple,
    stack: np.ndarray,
) -> None:
    score, kept, at, best = room
    stack[0, 1], stack[0, 3], stack[0, 5] = len(x), len(y), total
    top = 1
    while top:
        top -= 1
        i0, i1, j0, j1 = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        first, count = stack[top, 4], stack[top, 5]
        wx, wy = abs(x[i1 - 1] - x[i0]), abs(y[j1 - 1] - y[j0])
        box = _Box(0.5 * (x[i0] + x[i1 - 1]), 0.5 * (y[j0] + y[j1 - 1]), wx, wy)
        rx, ry = _nearest(pool, first, count, box, 0.0, 0.0)
        reach = np.sqrt(squared[i0, j0]) + 1.5 * (wx + wy) + longest
        if rx * rx + ry * ry > 1.001 * reach * reach:
            continue  # segments from an earlier call are nearer everywhere in this box

        _score(pool, first, count, box, rx, ry, score)
        n = uint64(0)
        for s in range(uint64(count)):
            kept[n] = uint64(first) + s
            n += uint64(score[s] <= 0)

        if i1 - i0 > _LEAF or j1 - j0 > _LEAF:
            free = uint64(first + count + WIDTH)
            for s in range(uint64(WIDTH)):  # lanes read past the end, and find the first again
                kept[n + s] = kept[0]
            for s in range(n + uint64(WIDTH)):
                for part in range(5):
                    pool[part, free + s] = pool[part, kept[s]]
            im = min(_split(i0, i1), i1) if 2 * (i1 - i0) > j1 - j0 else i1
            jm = min(_split(j0, j1), j1) if 2 * (j1 - j0) > i1 - i0 else j1
            for child in range(4):
                stack[top, 0], stack[top, 1] = (i0, im) if child & 2 else (im, i1)
                stack[top, 2], stack[top, 3] = (j0, jm) if child & 1 else (jm, j1)
                stack[top, 4], stack[top, 5] = free, n
                top += stack[top, 0] < stack[top, 1] and stack[top, 2] < stack[top, 3]
            continue

        for k in range(_LEAF):
            at[0, k], at[1, k] = x[uint64(min(i0 + k, i1 - 1))], y[uint64(min(j0 + k, j1 - 1))]
        _leaf(pool, kept, n, at, best)
        for i in range(uint64(i1 - i0)):
            for j in range(uint64(j1 - j0)):
                row, column = uint64(i0) + i, uint64(j0) + j
                squared[row, column] = lesser(squared[row, column], best[i, j])
