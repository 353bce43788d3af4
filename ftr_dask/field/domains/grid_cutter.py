"""A rectilinear grid's fronts, and the volume behind them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ftr_dask.field.domains.axes import Axis
from ftr_dask.field.domains.domain import Cut
from ftr_dask.field.domains.systems import CoordinateSystem
from ftr_dask.kernels.grid.contour import crossed_cells, elements_in
from ftr_dask.kernels.grid.shares import share_corrections


@dataclass(frozen=True)
class GridCutter:
    """The front runs through the crossings of the grid's lines, and bounds the volume.

    That is exact for a plane front, however flat or graded the cells are.
    """

    axes: list[Axis]
    system: CoordinateSystem
    has_means: bool

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    def cut(self, snapshots: np.ndarray, threshold: float) -> Cut:
        values = snapshots.reshape(len(snapshots), *[len(axis.nodes) for axis in self.axes])
        nodes, places = zip(*[_to_the_ends(a, self._edges(k)) for k, a in enumerate(self.axes)])
        widths = [np.diff(self.system.cumulative(k, x)) for k, x in enumerate(places)]
        cells = crossed_cells(values, threshold, nodes)
        elements, counts = elements_in(cells, places)
        # First each corner has an equal part of its cell, and then the crossed cells are corrected.
        volume = _summed(values >= np.float64(threshold), nodes, widths)
        sizes = math.prod(own[at] for own, at in zip(widths, cells.indices))
        volume += np.bincount(
            cells.snapshots, sizes * share_corrections(cells.corners), len(values)
        )
        return Cut(
            volume,
            _summed(~np.isnan(values[:1]), nodes, widths).repeat(len(values)),
            elements,
            cells.snapshots.repeat(counts),
            len(self.axes),
            self.system,
            np.array([axis.period for axis in self.axes]),
        )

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


def _summed(
    is_counted: np.ndarray, nodes: Sequence[np.ndarray], widths: list[np.ndarray]
) -> np.ndarray:
    """By snapshot, the volume of these points, by the trapezoidal rule over the `nodes`."""
    total = is_counted
    for indices, own in zip(nodes[::-1], widths[::-1]):
        total = np.einsum("...i,i", total, np.bincount(indices, np.convolve(own, [0.5, 0.5])))
    return total
