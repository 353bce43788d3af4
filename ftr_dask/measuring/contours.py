"""The size, place and pieces of one front."""

from typing import NamedTuple

import numpy as np

from ftr_dask.field.domains.domain import Cut

_SAME_POINT = 1e-9  # of the front's size


class Shape(NamedTuple):
    """The `centroid` and the bounds `low` and `high` are (d,), and NaN if there is no front."""

    area: float
    centroid: np.ndarray
    low: np.ndarray
    high: np.ndarray
    pieces: int


def shape_of(cut: Cut) -> Shape:
    """In 1D, the area is the number of the front's points."""
    sizes = _sizes(cut.system.embedded(cut.elements), cut.dimension)
    if not sizes.any():
        nowhere = np.full(len(cut.periods), np.nan)
        return Shape(0.0, nowhere, nowhere, nowhere, 0)
    elements, sizes = _in_one_period(cut.elements[sizes > 0], cut.periods), sizes[sizes > 0]
    low, high = elements.min((0, 1)), elements.max((0, 1))
    # A mesh's segments repeat a vertex.
    middles = (elements.min(1) + elements.max(1)) / 2 if cut.dimension < 3 else elements.mean(1)
    sizes = sizes * cut.system.girth(middles)
    centroid = cut.system.mean(middles, sizes + 1e-300)
    return Shape(sizes.sum(), centroid, low, high, _pieces(elements, cut.periods, cut.tolerance))


def _sizes(elements: np.ndarray, dimension: int) -> np.ndarray:
    if dimension == 1:
        return np.ones(len(elements))
    if dimension == 2:
        return np.linalg.norm(np.ptp(elements, axis=1), axis=1)
    edges = elements[:, 1:] - elements[:, :1]
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


def _in_one_period(elements: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Cut along each periodic axis where the front leaves its widest gap."""
    for axis in np.flatnonzero(periods).tolist():
        middles, period = elements[..., axis].mean(1), periods[axis]
        ordered = np.sort(middles)
        gaps = np.diff(ordered, append=ordered[0] + period)
        is_open = gaps.max() > 2 * np.ptp(elements[..., axis], axis=1).max()
        if is_open and gaps.argmax() < len(gaps) - 1:
            is_before = middles <= ordered[gaps.argmax()]
            # The smaller part joins the larger.
            moved = is_before if is_before.mean() < 0.5 else -1.0 * ~is_before
            elements[..., axis] += period * moved[:, None]
    return elements


def _pieces(elements: np.ndarray, periods: np.ndarray, tolerance: float) -> int:
    from scipy.sparse import coo_array  # slow to import
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    points = elements.reshape(-1, elements.shape[2])
    points = points - points.min(0)
    size = max(points.max(), *periods) or 1.0
    box = np.where(periods, periods, 3 * size)
    tree = KDTree(points % box, boxsize=box)
    pairs = tree.query_pairs(max(_SAME_POINT * size, tolerance), output_type="ndarray")
    same = pairs // elements.shape[1]
    links = coo_array((np.ones(len(same)), same.T), shape=(len(elements),) * 2)
    return int(connected_components(links, directed=False)[0])
