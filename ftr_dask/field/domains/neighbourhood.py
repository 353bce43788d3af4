"""Which points of a snapshot are next to each other, and which of some points is the nearest."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from ftr_dask.field.mesh import Mesh

BYTES_A_POINT = 120  # of the table of neighbours, and of the arrays of one search


class Neighbourhood(Protocol):
    """Points are flat indices. Call it in a task, as its arrays are as large as some modes."""

    def neighbours(self) -> np.ndarray:
        """(k, points): each point itself, and those next to it."""

    def nearest(self, chosen: np.ndarray) -> np.ndarray:
        """For each point, the place in the ascending `chosen` of the one that is nearest."""


@dataclass(frozen=True)
class GridNeighbourhood:
    """Counted in cells."""

    shape: tuple[int, ...]

    def neighbours(self) -> np.ndarray:
        return _grid_neighbours(self.shape)

    def nearest(self, chosen: np.ndarray) -> np.ndarray:
        from scipy.ndimage import distance_transform_edt  # slow to import

        places = np.full(self.shape, -1, np.int32)
        places.flat[chosen] = np.arange(len(chosen))
        found = distance_transform_edt(places < 0, return_distances=False, return_indices=True)
        return places[tuple(found)].ravel()


@dataclass(frozen=True)
class MeshNeighbourhood:
    """The nearest sites stand for the neighbours, two for each dimension."""

    mesh: Mesh

    def neighbours(self) -> np.ndarray:
        return _mesh_neighbours(self.mesh)

    def nearest(self, chosen: np.ndarray) -> np.ndarray:
        from scipy.spatial import KDTree

        positions = self.mesh.sites().positions
        # Far from a curved front, many of its points are about as near, and any will do.
        return KDTree(positions[chosen]).query(positions, eps=0.1)[1]


@lru_cache(1)
def _grid_neighbours(shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape)
    points = np.arange(size, dtype=np.min_scalar_type(-size)).reshape(shape)
    shifted = [
        points.take(np.arange(length) + step, axis, mode="clip")
        for axis, length in enumerate(shape)
        for step in (-1, 1)
    ]
    return np.reshape([points, *shifted], (-1, size))


@lru_cache(1)
def _mesh_neighbours(mesh: Mesh) -> np.ndarray:
    from scipy.spatial import KDTree

    positions, count = mesh.sites().positions, 2 * mesh.sites().simple.dimension + 1
    found = KDTree(positions).query(positions, np.arange(min(count, mesh.count)) + 1)[1]
    return np.ascontiguousarray(found.T, np.int32)
