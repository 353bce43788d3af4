"""A mesh in a coordinate system: its distances and the sizes of its cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import dask.array as da
import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.field.domains.domain import ROUGH_POINTS, Lengths, Metric
from ftr_dask.field.domains.systems import CoordinateSystem, Spherical
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.cells import Cells, structured_cells
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.settings import GridSettings

_BYTES_A_SITE = 100  # its position, its place in the tree, and the arrays of one distance
_BYTES_A_NODE = 70  # of a structured mesh: its position and one cell


@dataclass(frozen=True)
class PlacedMesh:
    """A `mesh` whose points, times the `scales`, are coordinates of the `system`."""

    mesh: Mesh
    system: CoordinateSystem
    scales: tuple[float, ...] = (1.0, 1.0, 1.0)

    @cached_property
    def embedded(self) -> Mesh:
        """The same mesh in a space where straight lines have their lengths."""
        if not isinstance(self.system, Spherical) and set(self.scales) == {1}:
            return self.mesh
        load = partial(_embedded, self.mesh.load, self.system, self.scales)
        return replace(self.mesh, key=digest(self.mesh.key, self.system, self.scales), load=load)

    def metric(self, settled: GridSettings, description: str) -> Metric:
        mesh = self.embedded
        key = digest(mesh.key, mesh.geometry.periodic)
        exact = Metric(
            partial(self.distance, is_rough=False),
            partial(mesh.ask, _lengths),
            key,
            settled,
            description,
            resident_bytes=mesh.nbytes + _BYTES_A_SITE * mesh.count,
            unit=self.system.unit,
        )
        rough = replace(exact, distance=partial(self.distance, is_rough=True), key=f"{key}-rough")
        return replace(exact, rough=rough) if mesh.count >= ROUGH_POINTS else exact

    def distance(self, snapshot: np.ndarray, threshold: float, is_rough: bool) -> np.ndarray:
        found = self.embedded.sites().distance(snapshot, threshold, is_rough)
        return self.system.along_the_surface(found) if isinstance(self.system, Spherical) else found

    def volumes(self) -> da.Array:
        return self.embedded.lazy(lambda sites: sites.shared(self._cell_volumes(sites)))

    def unevenness(self) -> float:
        def ratio(sites: Sites) -> float:
            sizes = self._cell_volumes(sites)
            return float(sizes.max() / sizes.min(where=sizes > 0, initial=np.inf))

        return self.embedded.ask(ratio)

    def _cell_volumes(self, sites: Sites) -> np.ndarray:
        return sites.measures.volumes * self.system.girth(sites.measures.centres)


def _embedded(
    load: Callable[[], Cells], system: CoordinateSystem, scales: Sequence[float]
) -> Cells:
    cells = load()
    return cells._replace(points=system.embedded(cells.points * scales))


def _lengths(sites: Sites) -> Lengths:
    return Lengths(sites.unit, sites.frontless)


def structured_mesh(columns: Sequence[np.ndarray], paths: Sequence[np.ndarray]) -> Mesh:
    """The mesh through a grid's points, which is built only where it is needed.

    The `columns` of their positions broadcast to the grid's shape. Along each axis, cells join the
    indices that follow each other in its path.
    """
    count = int(np.prod(np.broadcast_shapes(*[column.shape for column in columns])))
    load = partial(_structured, columns, paths)
    return Mesh("point", count, digest(*columns, *paths), _BYTES_A_NODE * count, load)


def _structured(columns: Sequence[np.ndarray], paths: Sequence[np.ndarray]) -> Cells:
    return structured_cells(np.stack(np.broadcast_arrays(*columns), -1), paths)
