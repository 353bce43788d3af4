"""A rectilinear grid's front, and the volume behind it."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ftr_dask.field.domains.axes import Axis
from ftr_dask.field.domains.domain import Cut
from ftr_dask.field.domains.systems import CoordinateSystem
from ftr_dask.kernels.grid.contour import extract

_MIN_RISE = 1e-3  # of a cell's largest; the volume's formula divides by each


@dataclass(frozen=True)
class GridCutter:
    """Each point's cell is cut by the plane that the signed `distance` gives there.

    That is exact for a plane front, however flat or graded the cells are.
    """

    axes: list[Axis]
    system: CoordinateSystem
    has_means: bool
    distance: Callable[..., np.ndarray]

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    def cut(self, snapshot: np.ndarray, threshold: float) -> Cut:
        edges = [self._edges(k) for k in range(len(self.axes))]
        phi = self.distance(snapshot, threshold=threshold).squeeze()
        phi = phi[np.ix_(*[axis.order for axis in self.axes])]
        nodes = [axis.unwrapped[axis.order] for axis in self.axes]
        above, whole = _shares_above(phi, nodes, edges), ~np.isnan(phi)
        for k, own in enumerate(edges):
            widths = np.diff(self.system.cumulative(k, own))
            above, whole = (np.tensordot(widths, part, 1) for part in (above, whole))
        indices, places = zip(*map(_to_the_ends, self.axes, edges))
        level = snapshot.squeeze()[np.ix_(*indices)] - np.float64(threshold)
        periods = np.array([axis.period for axis in self.axes])
        elements = extract(level, list(places), 0.0)
        return Cut(float(above), float(whole), elements, len(self.axes), self.system, periods)

    def _edges(self, k: int) -> np.ndarray:
        """Of the points' cells. A domain ends half a cell beyond them, or on the outermost."""
        axis = self.axes[k]
        edges, x = axis.edges, axis.unwrapped[axis.order]
        if not (axis.period or self.has_means):
            step = np.diff(x).min()
            if _digits(edges[[0, -1]], step) >= _digits(x[[0, -1]], step):
                edges[[0, -1]] = x[[0, -1]]
        return edges.clip(*self.system.limits(k))


def _digits(ends: np.ndarray, step: float) -> int:
    """The decimals that the `ends` take. A domain's own are the rounder, as a rule."""
    first = -math.ceil(math.log10(np.ptp(ends)))
    return next(
        k for k in range(first, first + 99) if abs(ends.round(k) - ends).max() < 1e-3 * step
    )


def _to_the_ends(axis: Axis, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of values and their places, between which a contour reaches the domain's ends."""
    order, x = axis.order, axis.unwrapped[axis.order]
    if axis.period:
        return np.append(order, order[0]), np.append(x, x[0] + axis.period)
    is_kept = np.r_[edges[0] < x[0], np.ones(len(x), bool), edges[-1] > x[-1]]
    return np.r_[order[0], order, order[-1]][is_kept], np.r_[edges[0], x, edges[-1]][is_kept]


def _shares_above(phi: np.ndarray, nodes: list[np.ndarray], edges: list[np.ndarray]) -> np.ndarray:
    """Of each cell, where φ ≥ 0."""
    from scipy.ndimage import maximum_filter  # slow to import

    is_above, is_below = phi >= 0, phi < 0
    near = np.nonzero(
        maximum_filter(is_above, 3, mode="wrap")
        & maximum_filter(is_below, 3, mode="wrap")
        & (is_above | is_below)
    )
    middles, rises = phi[near].astype(float), []
    for k, (x, own) in enumerate(zip(nodes, edges)):
        slopes, at = _slopes(phi, near, k, x), near[k]
        middles += slopes * ((own[at] + own[at + 1]) / 2 - x[at])
        rises.append(abs(slopes) * np.diff(own)[at])
    shares = is_above.astype(float)
    shares[near] = _cut_boxes(middles, np.array(rises))
    return shares


def _slopes(phi: np.ndarray, near: tuple[np.ndarray, ...], k: int, x: np.ndarray) -> np.ndarray:
    """Along the axis `k`: central differences, and one-sided ones at an end or a mask."""
    values, places = [], []
    for step in (-1, 1):
        beside = (near[k] + step).clip(0, len(x) - 1)
        found = phi[(*near[:k], beside, *near[k + 1 :])].astype(float)
        values.append(np.where(np.isnan(found), phi[near], found))
        places.append(x[np.where(np.isnan(found), near[k], beside)])
    return (values[1] - values[0]) / np.maximum(places[1] - places[0], 1e-300)


def _cut_boxes(middles: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """The share of each box where a linear φ ≥ 0 (Scardovelli and Zaleski, 2000).

    φ has the values `middles` (boxes,) at their centres, and `rises` (d, boxes) along their sides.
    """
    largest = np.maximum(rises.max(0), 1e-9 * abs(middles) + 1e-300)
    rises = (rises / largest).clip(_MIN_RISE)
    corner = (rises.sum(0) / 2 - abs(middles) / largest).clip(0)  # the smaller part's depth
    smaller = sum(
        (-1) ** sum(ends) * (corner - np.dot(ends, rises)).clip(0) ** len(rises)
        for ends in itertools.product((0, 1), repeat=len(rises))
    ) / (math.factorial(len(rises)) * rises.prod(0))
    return np.where(middles < 0, smaller, 1 - smaller)
