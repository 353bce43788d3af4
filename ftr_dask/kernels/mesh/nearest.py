"""Exact distance from scattered points to a set of triangles.

The points lie in a k-d tree (Bentley, 1975), which is built once. As in `segments`, each box passes
down only the triangles that can be nearest somewhere in it.

With p a point of the front, the origin at the box's
centre and h its half-widths, y is out if |y|² − |p|² − 2 Σ h_i |y_i − p_i| > 0. On a triangle of
enclosing radius ρ that is at least its least value at the vertices, less ρ².
"""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64
from ftr_dask.kernels.vectors import (
    Vector,
    dot,
    enclosing_radius_squared,
    minus,
    row_of,
    to_triangle_squared,
)

_LEAF = 12  # points, at most
_FEW = 3  # triangles, which are quicker to try at each point than to sift further
_WORTH_COPYING = 0.6  # of a list; if more remain, it is passed down as it is
_AT_ONCE = 2**18  # triangles
_MIN_GAIN = 0.02  # of the squared distance, for which a rough walk keeps a triangle


class Tree(NamedTuple):
    """Node k has the children 2k and 2k + 1, each with half of its range of `order`, and a box."""

    points: np.ndarray
    order: np.ndarray
    boxes: np.ndarray


def tree_of(points: np.ndarray) -> Tree:
    leaves = 1 << max(-(-len(points) // _LEAF) - 1, 0).bit_length()
    tree = Tree(points, np.arange(len(points), dtype=np.int32), np.empty((2 * leaves, 2, 3)))
    _build(tree, points.copy())
    return tree


def distances_to(tree: Tree, triangles: np.ndarray, is_rough: bool = False) -> np.ndarray:
    """From each of the tree's points to the nearest of the `triangles` (count, 3, 3).

    A rough distance may be a percent or so too long, and takes far fewer triangles to try.
    """
    squared, depth = np.full(len(tree.points), 1e300), len(tree.boxes).bit_length()
    for start in range(0, len(triangles), _AT_ONCE):
        part = triangles[start : start + _AT_ONCE]
        # Room for the worst case; only the pages that are used become memory.
        pool = np.empty((10, len(part) * depth + 9))
        pool[:9, : len(part)] = part.reshape(-1, 9).T
        _walk(tree, pool.ravel(), len(part), depth, _MIN_GAIN * is_rough, squared)
    return np.sqrt(squared, out=squared)


@helper
def _range(node: int, count: int) -> tuple[int, int]:
    first = 1
    while 2 * first <= node:
        first *= 2
    return (node - first) * count // first, (node - first + 1) * count // first


@kernel()
def _build(tree: Tree, points: np.ndarray) -> None:
    order, boxes = tree.order, tree.boxes
    for node in range(1, len(boxes)):
        start, stop = _range(node, len(order))
        low, high = (1e300, 1e300, 1e300), (-1e300, -1e300, -1e300)
        for k in range(start, stop):
            at = row_of(points, k)
            low = (lesser(low[0], at[0]), lesser(low[1], at[1]), lesser(low[2], at[2]))
            high = (greater(high[0], at[0]), greater(high[1], at[1]), greater(high[2], at[2]))
        axis = 0
        for k in range(3):
            boxes[node, 0, k], boxes[node, 1, k] = low[k], high[k]
            axis = k if high[k] - low[k] > high[axis] - low[axis] else axis
        middle, stop = _range(2 * node, len(order))[1], stop - 1
        while start < stop and 2 * node < len(boxes):  # Hoare's selection of the median
            pivot, i, j = points[middle, axis], start, stop
            while i <= j:
                while points[uint64(i), axis] < pivot:
                    i += 1
                while points[uint64(j), axis] > pivot:
                    j -= 1
                if i <= j:
                    order[i], order[j] = order[j], order[i]
                    for k in range(3):
                        points[i, k], points[j, k] = points[j, k], points[i, k]
                    i, j = i + 1, j - 1
            start, stop = i if j < middle else start, j if middle < i else stop


@helper
def _vertex(pool: np.ndarray, stride: int, vertex: int, s: int) -> Vector:
    at = uint64(3 * vertex) * stride + s
    return pool[at], pool[at + stride], pool[at + stride + stride]


@helper
def _score(y: Vector, p: Vector, width: Vector) -> float:
    return dot(y, y) - dot(width, (abs(y[0] - p[0]), abs(y[1] - p[1]), abs(y[2] - p[2])))


@kernel()
def _walk(
    tree: Tree, pool: np.ndarray, total: int, depth: int, min_gain: float, squared: np.ndarray
) -> None:
    points, order, boxes = tree
    stride = uint64(len(pool) // 10)
    slack, largest = uint64(9) * stride, 0.0
    for s in range(uint64(total)):
        a, b, c = (
            _vertex(pool, stride, 0, s),
            _vertex(pool, stride, 1, s),
            _vertex(pool, stride, 2, s),
        )
        pool[slack + s] = enclosing_radius_squared(a, b, c) * 1.000001
        largest = greater(largest, pool[slack + s])
    score, kept = np.empty(total), np.empty(total + 1, np.uint32)
    score_bits, stack, top = score.view(np.int64), np.empty((2 * depth, 3), np.int64), 1
    stack[0, 0], stack[0, 1], stack[0, 2] = 1, 0, total
    while top:
        top -= 1
        node, first, count = stack[top, 0], uint64(stack[top, 1]), uint64(stack[top, 2])
        start, stop = _range(node, len(order))
        low, high = row_of(boxes[node], 0), row_of(boxes[node], 1)
        width = minus(high, low)
        centre = (low[0] + width[0] / 2, low[1] + width[1] / 2, low[2] + width[2] / 2)

        # Positive floats order as their bits do, so an integer minimum also yields the index.
        for s in range(count):
            ray = minus(_vertex(pool, stride, 0, first + s), centre)
            score[s] = dot(ray, ray)
        smallest = np.int64(2**63 - 1)
        for s in range(count):
            smallest = min(smallest, (score_bits[s] & -(2**20)) | np.int64(s))
        p = minus(_vertex(pool, stride, 0, first + uint64(smallest & (2**20 - 1))), centre)
        reach = (
            np.sqrt(squared[order[start]]) + 1.5 * np.sqrt(dot(width, width)) + 2 * np.sqrt(largest)
        )
        if np.sqrt(dot(p, p)) > 1.001 * reach:
            continue  # triangles from an earlier call are nearer everywhere in this box

        for s in range(count):
            at_a = _score(minus(_vertex(pool, stride, 0, first + s), centre), p, width)
            at_b = _score(minus(_vertex(pool, stride, 1, first + s), centre), p, width)
            at_c = _score(minus(_vertex(pool, stride, 2, first + s), centre), p, width)
            score[s] = lesser(lesser(at_a, at_b), at_c) - pool[slack + first + s]
        bound, n = dot(p, p) + 1e-12 * (dot(p, p) + dot(width, width)), uint64(0)
        gap = greater(np.sqrt(dot(p, p)) - np.sqrt(dot(width, width)) / 2, 0.0)
        bound -= min_gain * gap * gap
        score[uint64(smallest & (2**20 - 1))] = -1e300
        for s in range(count):
            kept[n] = first + s
            n += uint64(score[s] <= bound)
        free, is_leaf = first + count, 2 * node >= len(boxes) or n <= _FEW
        if not is_leaf and n > _WORTH_COPYING * count:
            free, n = first, count
        else:
            for row in range(uint64(10)):
                for s in range(n):
                    pool[row * stride + free + s] = pool[row * stride + kept[s]]
        if not is_leaf:
            for child in range(2):
                stack[top, 0], stack[top, 1], stack[top, 2] = 2 * node + child, free, n
                top += 1
            continue

        for k in range(start, stop):
            point, closest, found = row_of(points, order[k]), 1e300, uint64(0)
            for s in range(n):
                a = minus(_vertex(pool, stride, 0, free + s), point)
                b = minus(_vertex(pool, stride, 1, free + s), point)
                c = minus(_vertex(pool, stride, 2, free + s), point)
                apart = lesser(lesser(dot(a, a), dot(b, b)), dot(c, c))
                score[s], closest = apart - pool[slack + free + s], lesser(closest, apart)
            for s in range(n):
                kept[found] = s
                found += uint64(score[s] < closest * (1 - min_gain))
            for turn in range(found):
                if score[kept[turn]] < closest:
                    s = free + kept[turn]
                    a = minus(_vertex(pool, stride, 0, s), point)
                    b = minus(_vertex(pool, stride, 1, s), point)
                    c = minus(_vertex(pool, stride, 2, s), point)
                    closest = lesser(closest, to_triangle_squared(a, b, c))
            squared[order[k]] = lesser(squared[order[k]], closest)
