"""A domain's sizes and contours, in the units of its coordinates."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.domains.locating import InGrid, InMesh
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.grid.contour import extract
from ftr_dask.kernels.mesh.contour import through_cells

_NEAR = 3  # cells, within which a point's φ decides where the contour goes
_BLUR = 0.7  # cells; the narrowest step that an even grid sums without a ripple
_BLURS_REACHED = 6  # beyond, the step is 0 or 1 to eight digits


class Contour(NamedTuple):
    """The `elements` (count, vertices, d) of a front, in a domain of that `dimension`."""

    elements: np.ndarray
    dimension: int


class FrontGeometry(Protocol):
    """Call its methods in a task."""

    @property
    def periods(self) -> dict[str, float]:
        """By the name of each coordinate; 0 where it does not wrap."""

    def volume_above(self, phi: np.ndarray) -> float:
        """Where the signed distance `phi` is not negative."""

    def contour(self, level: np.ndarray, phi: np.ndarray) -> Contour:
        """Where `level` is zero, and so `phi` too."""


def geometry_of(field: Field, metric: Metric, has_means: bool) -> FrontGeometry:
    """A grid whose values are cells' means reaches half a cell beyond its ends."""
    locator, spacing = domain_of(field).locator(metric.settings), metric.settings.spacing
    if isinstance(locator, InMesh):
        return _MeshGeometry(locator.mesh)
    assert isinstance(locator, InGrid)
    steps = spacing if isinstance(spacing, dict) else {}
    axes = [
        _ContourAxis.of(
            dim, steps[dim] * np.arange(len(x)) if dim in steps else x, metric, has_means
        )
        for dim, x in locator.axes.items()
        if len(x) > 1
    ]
    return _GridGeometry(axes)


def _share_above(phi: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Of a cell of that `width`, whose middle lies at `phi`.

    The step is smooth, as the jitter of a ramp's sum would show in the speed. Its slope is a
    Gaussian corrected to have no second moment, so curvature adds no volume.
    """
    scaled, share = phi / (_BLUR * width), (phi >= 0).astype(float)
    is_near = abs(scaled) < _BLURS_REACHED
    near = scaled[is_near]
    share[is_near] = ndtr(near) + near * np.exp(-(near**2) / 2) / math.sqrt(8 * math.pi)
    return share


class _ContourAxis(NamedTuple):
    """The `nodes` that contours lie between, and the index in the data of each one's value.

    The data's points stand for the `lengths`, among cells of those `widths`.
    """

    name: str
    period: float
    nodes: np.ndarray
    indices: np.ndarray
    lengths: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, name: str, x: np.ndarray, metric: Metric, has_means: bool) -> "_ContourAxis":
        period, order = metric.settings.periodic.get(name) or 0.0, np.argsort(x)
        nodes, steps = x[order], np.diff(x[order])
        ends = nodes[[0, -1]] + np.array([-steps[0], steps[-1]]) / 2
        if period:
            own = order[nodes < nodes[0] + period - 1e-3 * steps.min()]
            nodes, order = np.append(x[own], nodes[0] + period), np.append(own, own[0])
        elif has_means or _digits(ends, steps.min()) < _digits(nodes[[0, -1]], steps.min()):
            nodes, order = np.r_[ends[0], nodes, ends[1]], np.r_[order[0], order, order[-1]]
        edges = np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]
        lengths = np.bincount(order, np.diff(edges), len(x))
        return cls(name, period, nodes, order, lengths, abs(np.gradient(x)))


def _digits(ends: np.ndarray, step: float) -> int:
    """The decimals that the `ends` take. A domain's own are the rounder, as a rule."""
    first = -math.ceil(math.log10(np.ptp(ends)))
    return next(
        k for k in range(first, first + 99) if abs(ends.round(k) - ends).max() < 1e-3 * step
    )


@dataclass(frozen=True)
class _GridGeometry:
    axes: list[_ContourAxis]

    @property
    def periods(self) -> dict[str, float]:
        return {axis.name: axis.period for axis in self.axes}

    def volume_above(self, phi: np.ndarray) -> float:
        width = reduce(np.maximum, np.ix_(*[axis.widths for axis in self.axes]))
        total = _share_above(phi.squeeze(), width)
        for axis in self.axes:
            total = np.tensordot(axis.lengths, total, 1)
        return float(total)

    def contour(self, level: np.ndarray, phi: np.ndarray) -> Contour:
        values = level.squeeze()[np.ix_(*[axis.indices for axis in self.axes])]
        return Contour(extract(values, [axis.nodes for axis in self.axes], 0.0), len(self.axes))


@dataclass(frozen=True)
class _MeshGeometry:
    """One that is a cell thick is measured on its footprint."""

    mesh: Mesh

    @property
    def periods(self) -> dict[str, float]:
        return dict.fromkeys("xyz", 0.0)

    def _volumes(self) -> np.ndarray:
        sites = self.mesh.sites()
        if sites.simple.dimension == sites.cells.dimension:
            return sites.volumes
        across = np.ptp(sites.simple.points, axis=0).argmin()
        return sites.volumes / np.ptp(sites.bounds[across])

    def volume_above(self, phi: np.ndarray) -> float:
        volumes, dimension = self._volumes(), self.mesh.sites().simple.dimension
        widths = volumes.clip(1e-300) ** (1 / dimension)
        return float(volumes @ _share_above(phi.ravel(), widths))

    def contour(self, level: np.ndarray, phi: np.ndarray) -> Contour:
        sites = self.mesh.sites()
        cells = sites.simple
        at_points = level.ravel() if sites.at_points else self._at_points(phi.ravel())
        found = through_cells(cells, cells.dimension, cells.room, at_points.astype(float))
        return Contour(found, cells.dimension)

    def _at_points(self, phi: np.ndarray) -> np.ndarray:
        """So that the contour reaches the walls, and not only the outermost centres."""
        cells = self.mesh.sites().simple
        is_point = cells.is_point()
        owners = np.repeat(np.arange(len(phi)), np.diff(cells.offsets))[is_point]
        points, out = cells.connectivity[is_point], np.full(len(cells.points), np.nan)
        is_known = ~np.isnan(phi[owners])
        out[points[is_known]] = phi[owners[is_known]]
        is_near = abs(phi) < _NEAR * self._volumes() ** (1 / cells.dimension)
        near = np.unique(points[is_near[owners]])
        if len(near):
            stencil = InMesh(self.mesh).stencil(cells.points[near])
            out[near] = stencil.of(phi[None])[0]
            # Averaging shrinks a curved front. Add what the corners miss of each cell's value.
            corners = np.bincount(owners, minlength=len(phi)).clip(1)
            missed = phi - np.bincount(owners, out[points], len(phi)) / corners
            plain = out[near]
            mended = plain + np.nan_to_num(stencil.of(missed[None])[0])
            # No sign changes, as that could add a piece.
            out[near] = np.where(mended * plain > 0, mended, 1e-3 * plain)
        return out
