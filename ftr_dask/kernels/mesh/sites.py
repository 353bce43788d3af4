"""The places on a mesh where a field has its values, and the signed distance there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ftr_dask.kernels.mesh.cells import Cells
from ftr_dask.kernels.mesh.contour import between_cells, through_cells
from ftr_dask.kernels.mesh.faces import Faces, hanging_faces
from ftr_dask.kernels.mesh.footprints import slab_of
from ftr_dask.kernels.mesh.measures import Measures, measures, point_volumes
from ftr_dask.kernels.mesh.nearest import Tree, distances_to, tree_of
from ftr_dask.kernels.mesh.reshaping import linearised, welded, with_ghost_layers
from ftr_dask.kernels.vectors import bounds_of


def round_off(largest: float, cell: float) -> float:
    """How far a point may lie from itself, where coordinates reach `largest`.

    Text commonly has six digits. That counts up to a tenth of the length of a `cell`.
    """
    return float(np.clip(6e-6 * largest, 1e-3 * cell, 0.1 * cell))


@dataclass(frozen=True, eq=False)
class Sites:
    """The centres of the `cells`, or with `at_points` their points. Each part is made once.

    Along the `periodic` axes, the mesh's two ends are joined.
    """

    cells: Cells
    at_points: bool
    periodic: tuple[int, ...] = ()

    @cached_property
    def measures(self) -> Measures:
        return measures(self.cells)

    @cached_property
    def positions(self) -> np.ndarray:
        """(sites, 3)."""
        return self.cells.points if self.at_points else self.measures.centres

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least and the greatest of each coordinate, (3, 2)."""
        return bounds_of(self.cells.points)

    @property
    def periods(self) -> np.ndarray:
        """(3,), with 0 where an axis does not wrap."""
        return np.ptp(self.bounds, axis=1) * np.isin(range(3), self.periodic)

    @property
    def volumes(self) -> np.ndarray:
        """The length, area or volume that each site stands for."""
        return self.shared(self.measures.volumes)

    def shared(self, amounts: np.ndarray) -> np.ndarray:
        """Each site's part of the `amounts` that the cells have."""
        return point_volumes(self.cells, amounts) if self.at_points else amounts

    @cached_property
    def simple(self) -> Cells:
        """The cells that the contour is found in."""
        if self.at_points:
            return linearised(self.cells)
        slab = slab_of(self.cells)
        return welded(slab.cells if slab else self.cells)[0]

    @cached_property
    def hanging(self) -> Faces:
        """Among the cells, or those of a slab's footprint."""
        return hanging_faces(self.cells if self.at_points else self.simple)

    @cached_property
    def unit(self) -> float:
        """The length of a small cell."""
        cells = self.simple
        sizes = measures(
            cells.take(np.arange(0, len(cells.types), len(cells.types) // 2**16 + 1))
        ).volumes
        return (
            float(np.quantile(sizes[sizes > 0], 0.1) ** (1 / cells.dimension))
            if sizes.any()
            else 1.0
        )

    @property
    def round_off(self) -> float:
        return round_off(abs(self.bounds).max(), self.unit)

    @cached_property
    def frontless(self) -> float:
        """|φ| in a snapshot with no front: a quarter of the diagonal, as on a grid."""
        return 0.25 * float(np.linalg.norm(np.diff(bounds_of(self.positions))))

    @cached_property
    def _contour(self) -> Callable[[np.ndarray], np.ndarray]:
        fixed = (self.simple, self.simple.dimension, self.simple.room)
        if self.at_points:
            return partial(through_cells, *fixed)
        if self.periodic:
            cells, originals = with_ghost_layers(self.simple, self.periodic)
            return partial(_on_originals, Sites(cells, False), originals)
        return partial(between_cells, *fixed, centres=self.positions, hanging=self.hanging)

    @cached_property
    def _tree(self) -> Tree:
        return tree_of(self.positions)

    def contour(self, values: np.ndarray, threshold: float) -> np.ndarray:
        """The front of a snapshot, as triangles (count, 3, 3) that may be segments or points."""
        return self._contour(values.ravel() - np.float64(threshold))

    def distance(self, values: np.ndarray, threshold: float, is_rough: bool = False) -> np.ndarray:
        """Signed distance to the `contour`, negative where `values` < `threshold`."""
        front = _with_images(self.contour(values, threshold), self.bounds, self.periodic)
        lengths = (
            distances_to(self._tree, front, is_rough)
            if len(front)
            else np.full(values.size, self.frontless)
        )
        lengths = lengths.astype(values.dtype).reshape(values.shape)
        # Never quite zero below the threshold: φ < 0 must tell the side.
        below = -np.maximum(lengths, values.dtype.type(1e-20 * self.unit))
        return np.where(values < np.float64(threshold), below, lengths) + 0 * values  # keeps NaN


def _on_originals(extended: Sites, originals: np.ndarray, level: np.ndarray) -> np.ndarray:
    return extended.contour(level[originals], 0.0)


def _with_images(front: np.ndarray, bounds: np.ndarray, periodic: tuple[int, ...]) -> np.ndarray:
    """With each half of the `front` again beyond the opposite end of each `periodic` axis."""
    for axis in periodic:
        (low, high), images = bounds[axis], front.copy()
        is_first_half = front[..., axis].mean(1) < (low + high) / 2
        images[..., axis] += np.where(is_first_half, high - low, low - high)[:, None]
        front = np.concatenate([front, images])
    return front
