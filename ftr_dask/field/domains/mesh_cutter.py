"""A mesh's front, and the volume behind it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ftr_dask.field.domains.domain import Cut
from ftr_dask.field.domains.placed_mesh import PlacedMesh
from ftr_dask.field.domains.systems import Axisymmetric, CoordinateSystem, Spherical
from ftr_dask.kernels.mesh.contour import through_cells
from ftr_dask.kernels.mesh.cutting import shares_of
from ftr_dask.kernels.mesh.faces import conforming
from ftr_dask.kernels.mesh.footprints import slab_of, wedge_of
from ftr_dask.kernels.mesh.measures import cell_bounds
from ftr_dask.kernels.mesh.reshaping import linearised, welded
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.kernels.mesh.slopes import corners_of, slopes_of

_NEAR = 2  # diagonals of a cell: within that, it or a cell at one of its corners may be cut


@dataclass(frozen=True)
class MeshCutter:
    """The front runs through values at the cells' corners, so that it reaches the walls.

    A slab is cut on its footprint, and a wedge as the section of a body of revolution. `west` is
    where a sphere's longitudes start.
    """

    placed: PlacedMesh
    names: list[str]
    west: float = -180.0

    def cut(self, snapshots: np.ndarray, threshold: float) -> Cut:
        each = [self._cut(snapshot, threshold) for snapshot in snapshots]
        return each[0]._replace(
            volume=np.hstack([cut.volume for cut in each]),
            whole=np.hstack([cut.whole for cut in each]),
            elements=np.concatenate([cut.elements for cut in each]),
            snapshots=np.hstack([cut.snapshots + k for k, cut in enumerate(each)]),
        )

    def _cut(self, snapshot: np.ndarray, threshold: float) -> Cut:
        section = _section_of(self.placed)
        cells, system, periods = section.sites.cells, section.system, section.sites.periods
        if self.placed.mesh.location == "point":
            level = snapshot.ravel()[section.points] - np.float64(threshold)
            is_known = np.ones(len(cells.types), bool)
        else:
            phi = self.placed.distance(snapshot, threshold, is_rough=False).ravel().astype(float)
            level, is_known = section.at_points(phi), ~np.isnan(phi)
        level = conforming(cells, section.sites.hanging, level[section.twins])
        known = cells if is_known.all() else cells.take(np.flatnonzero(is_known))
        shares, volumes = shares_of(known, level), section.volumes[is_known]
        elements = through_cells(known, cells.dimension, cells.room, level)
        is_one_piece = not (len(section.sites.hanging.first) or periods.any())
        tolerance = 0.0 if is_one_piece else section.sites.round_off
        if isinstance(system, Spherical):
            first = system.coordinates(elements[:, :1], self.west)[..., system.longitude]
            elements, tolerance = system.coordinates(elements, first - 180), 0.0
            periods = 360.0 * (np.arange(3) == system.longitude)
        above, whole = (volumes @ part for part in shares)
        return Cut(
            above,
            whole,
            elements,
            np.zeros(len(elements), int),
            cells.dimension,
            system,
            periods,
            tolerance,
        )


@dataclass(frozen=True)
class _Section:
    """The `sites` of the cells that are cut, in a `system`, on these of the mesh's `points`."""

    sites: Sites
    points: np.ndarray
    system: CoordinateSystem

    @cached_property
    def volumes(self) -> np.ndarray:
        volumes, centres = self.sites.measures
        return volumes * self.system.girth(centres)

    @cached_property
    def _diagonals(self) -> np.ndarray:
        return np.linalg.norm(np.ptp(cell_bounds(self.sites.cells), axis=2), axis=1)

    def at_points(self, phi: np.ndarray) -> np.ndarray:
        """From the signed distance in the cells. Near the front, each goes on along its slope."""
        cells, centres = self.sites.cells, self.sites.measures.centres
        corners, out = corners_of(cells), np.full(len(cells.points), np.nan)
        is_known = ~np.isnan(phi[corners.cells])
        out[self.twins[corners.points[is_known]]] = phi[corners.cells[is_known]]
        near = np.flatnonzero(abs(phi) < _NEAR * self._diagonals)
        if not len(near):
            return out
        band, phi, centres = cells.take(near), phi[near], centres[near]
        joined = band.renumbered(band.points, self.twins)
        slopes = slopes_of(joined, centres, phi[:, None], self.sites.periods).gradients[:, 0]
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(1)
        owners, points = corners_of(band)
        steps = cells.points[points] - centres[owners]
        weights = 1 / np.linalg.norm(steps, axis=1).clip(1e-300)
        extended = phi[owners] + np.einsum("ij,ij->i", slopes[owners], steps)
        points, point = np.unique(self.twins[points], return_inverse=True)
        found = np.bincount(point, weights * extended) / np.bincount(point, weights)
        # Among cells of one sign, the other sign would add a piece.
        is_among_one = np.isin(np.bincount(point, phi[owners] < 0) / np.bincount(point), [0, 1])
        is_flipped = is_among_one & ((found < 0) != (out[points] < 0))
        out[points] = np.where(is_flipped, 1e-3 * out[points], found)
        return out

    @cached_property
    def twins(self) -> np.ndarray:
        """For each point, itself; or at the end of a periodic axis, the same point at its start."""
        from scipy.spatial import KDTree  # slow to import

        sites, points = self.sites, self.sites.cells.points
        found = np.arange(len(points))
        for axis in sites.periodic:
            gaps = abs(points[:, axis] - sites.bounds[axis, :, None])
            first, last = map(np.flatnonzero, gaps <= sites.round_off)
            across = np.delete(points, axis, 1)
            gaps, nearest = KDTree(across[first]).query(across[last])
            found[last[gaps <= sites.round_off]] = found[first[nearest[gaps <= sites.round_off]]]
        return found


@lru_cache(1)
def _section_of(placed: PlacedMesh) -> _Section:
    whole, system = placed.embedded.sites(), placed.system
    cells = linearised(whole.cells) if whole.at_points else whole.cells
    points = np.arange(len(cells.points))
    if footprint := slab_of(cells) or wedge_of(cells):
        cells, points = footprint.cells, footprint.points
        if footprint.radial is not None:
            system = Axisymmetric(system.unit, footprint.radial)
    if not whole.at_points:
        cells = welded(cells)[0]
    periodic = tuple(axis for axis in whole.periodic if np.ptp(cells.points[:, axis]))
    return _Section(Sites(cells, True, periodic), points, system)
