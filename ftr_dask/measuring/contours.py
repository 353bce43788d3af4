"""The size, place and pieces of the fronts of some snapshots, all at once."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ftr_dask.field.domains.domain import Cut

_SAME_POINT = 1e-9  # of the fronts' size
_SLANT = np.array([0.5, 0.2 * 2**0.5, 0.1 * 3**0.5])  # along it, no two nodes of a grid coincide


class Shapes(NamedTuple):
    """By snapshot. The `centroid` and the bounds `low` and `high` are NaN if it has no front."""

    area: np.ndarray
    centroid: np.ndarray
    low: np.ndarray
    high: np.ndarray
    pieces: np.ndarray


def shapes_of(cut: Cut) -> Shapes:
    """In 1D, the area is the number of the front's points."""
    count, sizes = len(cut.volume), _sizes(cut.system.embedded(cut.elements), cut.dimension)
    centroid, low, high = np.full((3, count, len(cut.periods)), np.nan)
    if not len(kept := np.flatnonzero(sizes)):
        return Shapes(np.zeros(count), centroid, low, high, np.zeros(count, int))
    elements, sizes, snapshots = cut.elements.take(kept, 0), sizes[kept], cut.snapshots[kept]
    starts = np.flatnonzero(np.diff(snapshots, prepend=-1))
    for axis in np.flatnonzero(cut.periods).tolist():
        x, period = elements[..., axis], cut.periods[axis]
        x += period * _turns(x, period, starts)[:, None]
    (lowest, highest), with_a_front = _bounds(elements), snapshots[starts]
    low[with_a_front] = np.minimum.reduceat(lowest, starts)
    high[with_a_front] = np.maximum.reduceat(highest, starts)
    # A mesh's segments repeat a vertex.
    middles = (lowest + highest) / 2 if cut.dimension < 3 else elements.mean(1)
    sizes = sizes * cut.system.girth(middles)
    centroid[with_a_front] = cut.system.means(middles, sizes + 1e-300, starts)
    elements -= np.nanmin(low, 0)
    one_of_each = _one_of_each_piece(elements, snapshots, cut.periods, cut.tolerance)
    pieces = np.bincount(snapshots[one_of_each], minlength=count)
    return Shapes(np.bincount(snapshots, sizes, count), centroid, low, high, pieces)


def _bounds(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over each one's vertices. NumPy is ten times slower to reduce so short an axis itself."""
    vertices = elements.swapaxes(0, 1)
    return reduce(np.minimum, vertices), reduce(np.maximum, vertices)


def _sizes(elements: np.ndarray, dimension: int) -> np.ndarray:
    if dimension == 1:
        return np.ones(len(elements))
    if dimension == 2:
        spans = np.subtract(*_bounds(elements))
    else:
        spans = np.cross(elements[:, 1] - elements[:, 0], elements[:, 2] - elements[:, 0]) / 2
    return np.sqrt(np.einsum("ij,ij->i", spans, spans))


def _turns(x: np.ndarray, period: float, starts: np.ndarray) -> np.ndarray:
    """The periods to add to the elements at `x`, so that each front is cut at its widest gap."""
    lowest, highest = _bounds(x)
    middles, turns = (lowest + highest) / 2, np.zeros(len(x))
    longest = np.maximum.reduceat(highest - lowest, starts)
    spans = np.maximum.reduceat(middles, starts) - np.minimum.reduceat(middles, starts)
    ends = np.append(starts[1:], len(x))
    for k in np.flatnonzero(spans > period / 2).tolist():  # in any other, it lies across the seam
        own = middles[starts[k] : ends[k]]
        ordered = np.sort(own)
        gaps = ordered[1:] - ordered[:-1]
        if gaps[widest := gaps.argmax()] >= max(2 * longest[k], period - spans[k]):
            is_before = own <= ordered[widest]
            # The smaller part joins the larger.
            turns[starts[k] : ends[k]] = is_before - 1.0 * (2 * (widest + 1) >= len(own))
    return turns


def _one_of_each_piece(
    elements: np.ndarray, snapshots: np.ndarray, periods: np.ndarray, tolerance: float
) -> np.ndarray:
    """Elements that share a vertex are one piece. None of their coordinates is negative.

    Sorted along a slanted line, the vertices that coincide follow each other closely.
    """
    from scipy.sparse import coo_array  # slow to import
    from scipy.sparse.csgraph import connected_components

    count, corners, dimension = elements.shape
    size = max(elements.max(), *periods) or 1.0
    tolerance = max(_SAME_POINT * size, tolerance)
    columns = [
        (x + 2 * tolerance) % period if period else x
        for x, period in zip(elements.reshape(-1, dimension).T, periods)
    ]
    along = sum(map(np.multiply, _SLANT, columns), 2 * size * snapshots.repeat(corners))
    order = along.argsort()
    along, pairs = np.append(along[order], np.inf), [np.zeros((2, 0), int)]
    near, step = np.arange(len(order)), 1
    while len(near := near[along[near + step] - along[near] <= tolerance]):
        first, second = order[near], order[near + step]
        is_same = reduce(np.maximum, [abs(x[first] - x[second]) for x in columns]) <= tolerance
        pairs.append(np.array([first[is_same], second[is_same]]) // corners)
        near, step = near[~is_same], step + 1
    ends = np.hstack(pairs)
    links = coo_array((np.ones(ends.shape[1]), ends), shape=(count, count))
    pieces, labels = connected_components(links, directed=False)
    chosen = np.empty(pieces, int)
    chosen[labels] = np.arange(count)
    return chosen
