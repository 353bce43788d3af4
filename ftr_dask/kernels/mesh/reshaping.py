"""The same mesh in another form: joined, welded, extended, or cut into linear cells."""

from collections.abc import Sequence

import numpy as np

from ftr_dask.kernels.mesh.cells import (
    DIMENSION,
    LINE,
    LINEAR,
    TETRA,
    TRIANGLE,
    Cells,
    uniform_cells,
)
from ftr_dask.kernels.mesh.measures import cell_bounds
from ftr_dask.kernels.vectors import bounds_of


def joined_cells(pieces: Sequence[Cells]) -> Cells:
    """The `pieces` one after another, each with its own points."""
    if len(pieces) == 1:
        return pieces[0]
    points = np.concatenate([piece.points for piece in pieces])
    firsts = np.cumsum([0, *[len(piece.points) for piece in pieces]])
    moved = [
        p.renumbered(points, first + np.arange(len(p.points))) for p, first in zip(pieces, firsts)
    ]
    offsets = np.append(0, np.cumsum(np.concatenate([np.diff(piece.offsets) for piece in pieces])))
    types = np.concatenate([piece.types for piece in pieces])
    return Cells(points, types, offsets, np.concatenate([piece.connectivity for piece in moved]))


def welded(cells: Cells, copies: np.ndarray | None = None) -> tuple[Cells, np.ndarray]:
    """With one point for those in the same place, and the old index of each point.

    That is the first of them which is not marked among the `copies`.
    """
    points = cells.points
    # Blocks and partitions compute their common points separately, so round-off is ignored.
    step, key = 1e-9 * np.diff(bounds_of(points)).max() or 1, np.zeros(len(points), np.uint64)
    for column in points.T:
        whole = np.floor((column - column.min()) / step + 0.318).astype(np.uint64)
        key = (key ^ (key >> np.uint64(29)) ^ whole) * np.uint64(0x9E3779B97F4A7C15)
    ordered = np.sort(key)
    if (ordered[1:] != ordered[:-1]).all():
        return cells, np.arange(len(points))
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    if copies is not None and copies.any():
        owners = np.flatnonzero(~copies)
        owned, first_owner = np.unique(group[owners], return_index=True)
        first[owned] = owners[first_owner]
    kept = np.sort(first)
    return cells.renumbered(points[kept], np.searchsorted(kept, first)[group]), kept


def without_loose_points(cells: Cells) -> tuple[Cells, np.ndarray]:
    """With only the points that some cell has, and the old index of each."""
    used = np.zeros(len(cells.points), bool)
    used[cells.connectivity[cells.is_point()]] = True
    return cells.renumbered(cells.points[used], np.cumsum(used) - 1), np.flatnonzero(used)


def with_ghost_layers(cells: Cells, periodic: Sequence[int]) -> tuple[Cells, np.ndarray]:
    """With the first cells along each `periodic` axis again after the last, and each's original."""
    originals = np.arange(len(cells.types))
    for axis in periodic:
        ends = cell_bounds(cells)[:, axis]
        low, period = ends.min(), np.ptp(ends)
        first = np.flatnonzero(ends[:, 0] - low < 1e-3 * np.ptp(ends, axis=1))
        layer = without_loose_points(cells.take(first))[0]
        layer.points[:, axis] += period
        cells, originals = joined_cells([cells, layer]), np.append(originals, originals[first])
    return welded(cells)[0], originals


def linearised(cells: Cells) -> Cells:
    """With each cell of higher order cut into simplices through all of its points."""
    higher = LINEAR[cells.types] != cells.types
    if not higher.any():
        return cells
    lengths, parts = np.diff(cells.offsets), [cells.take(np.flatnonzero(~higher))]
    for kind, length in np.unique(np.stack([cells.types, lengths], 1)[higher], axis=0):
        chosen = np.flatnonzero((cells.types == kind) & (lengths == length))
        nodes = cells.take(chosen).connectivity.reshape(-1, length)
        pattern = _simplices(cells.points[nodes[len(nodes) // 2]], DIMENSION[kind])
        simplex = (LINE, TRIANGLE, TETRA)[DIMENSION[kind] - 1]
        parts.append(
            uniform_cells(cells.points, simplex, nodes[:, pattern].reshape(-1, len(pattern[0])))
        )
    offsets = np.append(0, np.cumsum(np.concatenate([np.diff(part.offsets) for part in parts])))
    types = np.concatenate([part.types for part in parts])
    return Cells(
        cells.points, types, offsets, np.concatenate([part.connectivity for part in parts])
    )


def _simplices(nodes: np.ndarray, dimension: int) -> np.ndarray:
    """The Delaunay simplices of one cell's nodes, once it is stretched to be round."""
    from scipy.spatial import Delaunay  # slow to import

    round_nodes = np.linalg.svd(nodes - nodes.mean(0), full_matrices=False)[0][:, :dimension]
    if dimension == 1:
        order = np.argsort(round_nodes[:, 0])
        return np.stack([order[:-1], order[1:]], 1)
    simplices = Delaunay(round_nodes, qhull_options="QJ").simplices
    sizes = abs(np.linalg.det(round_nodes[simplices[:, 1:]] - round_nodes[simplices[:, :1]]))
    return simplices[sizes > 1e-6 * sizes.max()]
