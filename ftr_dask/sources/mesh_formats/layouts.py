"""How one snapshot's values lie in its files, and whether two snapshots lie on one mesh.

A restart may cut a mesh into other pieces, list them in another order, or write its points in
another precision. It is still the same mesh if its sites are in the same places.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ftr_dask.field.mesh import MeshGeometry
from ftr_dask.kernels.mesh.cells import Cells
from ftr_dask.kernels.mesh.reshaping import joined_cells, welded, without_loose_points
from ftr_dask.kernels.mesh.sites import Sites, round_off
from ftr_dask.sources.formats.diagnosis import reading


class MeshPiece(NamedTuple):
    """Some `cells`. Those marked in `ghost_cells` are hidden, or are copies of another piece's."""

    cells: Cells
    ghost_cells: np.ndarray | None = None
    ghost_points: np.ndarray | None = None


class Assembled(NamedTuple):
    """One mesh from several pieces, and which of all their sites it has `kept`, unless all."""

    cells: Cells
    kept: np.ndarray | None


class MeshLayout(ABC):
    """The pieces of a mesh in or under `path`, whose files list so many `values`.

    Those lie at each ``"cell"`` or ``"point"``, by `location`. Layouts with one `key` are equal,
    and their cells take about `nbytes`.
    """

    has_levels = False  # of refinement, as patches that are no mesh of their own

    def __init__(self, path: str, location: str, key: str, values: int, nbytes: int) -> None:
        self.path, self.location, self.key = path, location, key
        self.values, self.nbytes = values, nbytes

    @abstractmethod
    def assemble(self) -> Assembled: ...

    @abstractmethod
    def kept(self) -> np.ndarray | None:
        """As in `assemble`, which is not called where that can be avoided."""

    def axes(self) -> list[np.ndarray] | None:
        """x, y and z of the nodes, if it is one rectilinear grid."""
        return None

    def geometry(self) -> MeshGeometry:
        return MeshGeometry()

    def is_copy_of(self, other: "MeshLayout") -> bool:
        """Whether the `kept` sites are known to be those of `other`, without assembling either."""
        return False

    def count(self) -> int:
        kept = self.kept()
        return self.values if kept is None else len(kept)

    def cells(self) -> Cells:
        with reading(self.path):
            return self.assemble().cells

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeshLayout) and (self.key, self.location) == (
            other.key,
            other.location,
        )

    def __hash__(self) -> int:
        return hash(self.key)


class OtherMeshError(Exception):
    """Two layouts are not of one mesh."""


def assembled(pieces: Sequence[MeshPiece], location: str) -> Assembled:
    """Without the ghosts, and with the owner's point where pieces meet."""
    cells = joined_cells([piece.cells for piece in pieces])
    ghosts = np.concatenate([_marks(p.ghost_cells, len(p.cells.types)) for p in pieces])
    points = np.arange(len(cells.points))
    if len(pieces) > 1:
        copies = np.concatenate([_marks(p.ghost_points, len(p.cells.points)) for p in pieces])
        cells, points = welded(cells, copies)
    own = np.flatnonzero(~ghosts)
    if ghosts.any():
        cells, used = without_loose_points(cells.take(own))
        points = points[used]
    elif location == "cell" or len(pieces) == 1:
        return Assembled(cells, None)
    return Assembled(cells, own if location == "cell" else points)


def _marks(marked: np.ndarray | None, count: int) -> np.ndarray:
    return np.zeros(count, bool) if marked is None else marked


@lru_cache(2)
def kept_of(layout: MeshLayout) -> np.ndarray | None:
    """`MeshLayout.kept`, by assembling it."""
    return layout.assemble().kept


@lru_cache(4)
def placement(first: MeshLayout, other: MeshLayout) -> np.ndarray | None:
    """Which of the values of `other` lie at the sites of `first`, unless all do, in their order."""
    if other == first or other.is_copy_of(first):
        return other.kept()
    if (ours := first.axes()) is not None and (theirs := other.axes()) is not None:
        if len(ours) != len(theirs) or not all(map(_same_axis, ours, theirs)):
            raise OtherMeshError
        return None
    if other.location != first.location or other.values < first.count():
        raise OtherMeshError
    cells, kept = other.assemble()
    at_points = first.location == "point"
    order = _order(Sites(first.assemble().cells, at_points), Sites(cells, at_points).positions)
    return kept if order is None else order if kept is None else kept[order]


def _same_axis(ours: np.ndarray, theirs: np.ndarray) -> bool:
    step = abs(np.diff(ours)).min(initial=np.inf)
    # Across a flat grid, its place says nothing.
    return len(ours) == len(theirs) and (
        len(ours) == 1 or abs(ours - theirs).max() <= round_off(abs(ours).max(), step)
    )


def _order(sites: Sites, positions: np.ndarray) -> np.ndarray | None:
    from scipy.spatial import KDTree  # slow to import

    if len(positions) != len(sites.positions):
        raise OtherMeshError
    if abs(positions - sites.positions).max() <= sites.round_off:
        return None
    gaps, order = KDTree(positions).query(sites.positions, p=np.inf)
    if gaps.max() > sites.round_off or len(np.unique(order)) < len(order):
        raise OtherMeshError
    return order
