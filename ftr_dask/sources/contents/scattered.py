"""A matrix of points and times, with each point's position beside it, as a field on a mesh."""

import math

import numpy as np

from ftr_dask.field import roles
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.cells import TETRA, TRIANGLE, Cells, structured_cells, uniform_cells
from ftr_dask.messages import InputError, listing, warn
from ftr_dask.sources.contents.neighbours import Placed

_SPANNING = 4  # times the spacing at its corners: a longer edge spans a hole or a bay


def scattered_mesh(placed: Placed) -> tuple[Mesh, str] | None:
    """The mesh through the points, and the dimension that runs over them."""
    long = {dim: n for dim, n in placed.sizes.items() if n > 1}
    if len(long) > 2 or not all(map(roles.is_anonymous, long)):
        return None
    for dim, count in long.items():
        columns = {
            direction: vector.labels().ravel().astype(float)
            for name, (vector, along) in placed.neighbours.items()
            if (direction := roles.compass(name)) and dim in along and vector.is_number
        }
        points = np.stack([columns.get(axis, np.zeros(count)) for axis in "xyz"], 1)
        if np.isfinite(points).all() and np.linalg.matrix_rank(points - points[0], rtol=1e-5) > 1:
            if list(long.values()).count(count) > 1:
                return None  # they may be the axes of a square grid
            return Mesh.of(_cells_through(placed.field.name, points), "point"), dim
        _refuse_flattened_grid(placed, count)
    return None


def _refuse_flattened_grid(placed: Placed, count: int) -> None:
    grids = [
        name
        for name, v in placed.group.variables.items()
        if roles.compass(name) and v.size == count and sum(n > 1 for n in v.shape) > 1
    ]
    vectors = {
        name: n.variable.size for name, n in placed.neighbours.items() if roles.compass(name)
    }
    is_product = len(vectors) > 1 and math.prod(vectors.values()) == count > max(vectors.values())
    if len(grids) > 1 or is_product:
        raise InputError(
            f"'{placed.field.name}' has a value for each point of the grid "
            f"{listing(grids or vectors)}, but nothing says in which order. Reshape it, or save an "
            "x and a y for each point."
        )


def _cells_through(name: str, points: np.ndarray) -> Cells:
    axes, indices = zip(*[np.unique(column, return_inverse=True) for column in points.T])
    shape = [*map(len, axes)]
    if math.prod(shape) == len(points):
        places, order = np.unique(np.ravel_multi_index(indices, shape), return_index=True)
        if len(places) == len(points):
            return structured_cells(points[order].reshape(*shape, 3)).renumbered(points, order)
    from scipy.spatial import Delaunay, KDTree  # slow to import

    spanned = points[:, np.greater(shape, 1)]
    corners = Delaunay(spanned).simplices
    spacing = KDTree(spanned).query(spanned, [2 * spanned.shape[1] + 1])[0][:, 0]
    longest = np.linalg.norm(np.ptp(spanned[corners], axis=1), axis=1)
    warn(
        f"'{name}' has a position for each point and no cells, so the points are joined by a "
        "triangulation. For the true outline, write the run with its mesh, as VTK or XDMF."
    )
    kind = TRIANGLE if spanned.shape[1] == 2 else TETRA
    return uniform_cells(points, kind, corners[longest < _SPANNING * spacing[corners].max(1)])
