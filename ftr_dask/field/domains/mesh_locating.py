"""Places in a mesh, by moving least squares with the weights of Franke and Nielson (1980)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ftr_dask.field.domains.locating import Stencil
from ftr_dask.field.domains.placed_mesh import PlacedMesh
from ftr_dask.field.domains.systems import Spherical
from ftr_dask.kernels.mesh.rastering import FLAT, cell_extents, is_bent, sampled
from ftr_dask.kernels.mesh.reshaping import linearised
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.kernels.vectors import bounds_of

_NEIGHBOURS = {1: 3, 2: 9, 3: 20}  # by dimension: enough to surround a place in stretched cells
_RIDGE = 1e-6  # holds a slope that the neighbours leave free


@dataclass(frozen=True)
class InMesh:
    """A `Locator` for a mesh whose three coordinates have these `units` by name."""

    placed: PlacedMesh
    units: dict[str, str | None]

    @property
    def names(self) -> list[str]:
        return list(self.units)

    def positions(self, points: np.ndarray) -> np.ndarray:
        return _chart_of(self.placed).given.positions[points]

    def cell_sizes(self) -> np.ndarray:
        return np.full(3, _chart_of(self.placed).given.unit)

    def turns(self) -> np.ndarray:
        if isinstance(system := self.placed.system, Spherical):
            return 360.0 * (np.arange(3) == system.longitude)
        return _chart_of(self.placed).given.periods

    def flat_coordinates(self) -> dict[str, float]:
        low, high = bounds_of(_chart_of(self.placed).given.positions).T
        is_flat = high - low <= FLAT * (high - low).max()
        return {name: x for name, x, flat in zip(self.names, low, is_flat) if flat}

    def contains(self, places: np.ndarray) -> np.ndarray:
        chart = _chart_of(self.placed)
        cells, places = linearised(chart.sites.cells), chart.of(places)
        if is_bent(cells):
            return chart.tree.query(places)[0] <= 2 * cell_extents(cells)[:, 1].max()
        return ~np.isnan(sampled(cells, np.ones(len(cells.types)), False, places))

    def stencil(self, places: np.ndarray) -> Stencil:
        chart = _chart_of(self.placed)
        tree = chart.tree
        places, sizes = chart.of(places).clip(tree.mins, tree.maxes), tree.maxes - tree.mins
        spanned = sizes > FLAT * sizes.max()
        count = min(_NEIGHBOURS[max(spanned.sum(), 1)] + 1, tree.n)
        distances, points = tree.query(places, np.arange(count) + 1)
        reach = 1.001 * distances[:, -1:] + 1e-300
        weights = ((reach - distances) / (distances + 1e-4 * reach)) ** 2
        offsets = (tree.data[points] - places[:, None])[..., spanned] / reach[..., None]
        basis = np.insert(offsets, 0, 1, axis=2)
        weighted = basis * weights[..., None]
        normal = weighted.mT @ basis + _RIDGE * np.diag([0, *[1] * spanned.sum()])
        return Stencil(chart.originals[points], np.linalg.solve(normal, weighted.mT)[:, 0])


@dataclass(frozen=True)
class _Chart:
    """The mesh as it is `given`, in coordinates that have one unit and no seam.

    On the sphere, those are stereographic about the mesh's middle.
    """

    placed: PlacedMesh
    given: Sites

    @cached_property
    def sites(self) -> Sites:
        if self.placed.embedded is self.placed.mesh:
            return self.given
        cells = self.given.cells
        return Sites(cells._replace(points=self.of(cells.points)), self.given.at_points)

    @cached_property
    def _frame(self) -> np.ndarray:
        """The direction of the middle, and two across it."""
        points = self.placed.system.embedded(self.given.cells.points * self.placed.scales)
        middle = points.mean(0) + 1e-6 * abs(points).max() * np.array([0.3, 0.5, 0.8])
        return np.vstack([middle / np.linalg.norm(middle), np.linalg.svd(middle[None])[2][1:]])

    def of(self, places: np.ndarray) -> np.ndarray:
        places, system = places * self.placed.scales, self.placed.system
        if not isinstance(system, Spherical):
            low, periods = self.given.bounds[:, 0], self.given.periods
            return places - periods * ((places - low) // np.where(periods, periods, np.inf))
        points = system.embedded(places) @ self._frame.T
        radii, out = np.linalg.norm(points, axis=1, keepdims=True), np.zeros(places.shape)
        out[:, :2] = 2 * points[:, 1:] / (radii + points[:, :1]).clip(1e-3 * radii)
        if system.vertical is not None:
            out[:, 2:] = np.log(radii)
        return out

    @cached_property
    def _images(self) -> tuple[np.ndarray, np.ndarray]:
        """The sites' indices and positions, with those near a periodic seam on both its sides."""
        indices, positions = np.arange(len(self.sites.positions)), self.sites.positions
        for axis in self.given.periodic:
            (low, high), reach = self.given.bounds[axis], cell_extents(self.given.cells)[axis, 1]
            x = positions[:, axis]
            shifts = (high - low) * ((x < low + 2 * reach) * 1 - (x > high - 2 * reach))
            near = np.flatnonzero(shifts)
            images = positions[near] + shifts[near, None] * np.eye(3)[axis]
            indices, positions = np.append(indices, indices[near]), np.vstack([positions, images])
        return indices, positions

    @property
    def originals(self) -> np.ndarray:
        """The site that each of the tree's points is."""
        return self._images[0]

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self._images[1])


@lru_cache(1)
def _chart_of(placed: PlacedMesh) -> _Chart:
    return _Chart(placed, placed.mesh.sites())
