"""A mesh as arrays, with VTK's types of cells, and the faces of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, uint64

LINE, TRIANGLE, POLYGON, QUAD, TETRA, HEXAHEDRON, WEDGE, PYRAMID = 3, 5, 7, 9, 10, 12, 13, 14
POLYHEDRON = 42
_VERTEX, _PIXEL, _VOXEL = 1, 8, 11
_FACES = {
    LINE: "0 1",
    TRIANGLE: "01 12 20",
    QUAD: "01 12 23 30",
    TETRA: "013 123 203 021",
    HEXAHEDRON: "0473 1265 0154 3762 0321 4567",
    WEDGE: "012 354 0341 1452 2530",
    PYRAMID: "0321 014 124 234 304",
    15: "04321 56789 0165 1276 2387 3498 4059",
    16: "054321 6789ab 0176 1287 2398 34a9 45ba 506b",
}
# Quadratic, Lagrange and Bézier cells list the corners of one of those first.
_HIGHER = {
    LINE: (21, 35, 68, 75),
    TRIANGLE: (22, 34, 69, 76),
    QUAD: (23, 28, 30, 70, 77),
    TETRA: (24, 71, 78),
    HEXAHEDRON: (25, 29, 33, 72, 79),
    WEDGE: (26, 31, 32, 73, 80),
    PYRAMID: (27, 37, 74, 81),
}

# By type: the linear type of its corners, their number, its dimension (−1 if unknown), its faces.
LINEAR, CORNERS, DIMENSION = np.arange(256), np.zeros(256, int), np.full(256, -1)
_STREAMS, _IS_CORNER = np.zeros((256, 48), np.int8), np.zeros((256, 48), bool)
_STREAM_LENGTHS = np.ones(256, np.uint8)
for _kind, _text in _FACES.items():
    _faces = [[int(corner, 16) for corner in face] for face in _text.split()]
    _stream = [len(_faces), *[k for face in _faces for k in (len(face), *face)]]
    _same = [_kind, *_HIGHER.get(_kind, ())]
    LINEAR[_same], CORNERS[_same] = _kind, max(map(max, _faces)) + 1
    DIMENSION[_same], _STREAMS[_same, : len(_stream)] = min(len(_faces[0]), 3), _stream
    _STREAM_LENGTHS[_same] = len(_stream)
    _IS_CORNER[_same, 1 : len(_stream)] = [k > 0 for face in _faces for k in range(len(face) + 1)]
DIMENSION[[0, _VERTEX, 2, POLYGON, POLYHEDRON]] = 0, 0, 0, 2, 3


class Cells(NamedTuple):
    """Cell c has the points ``connectivity[offsets[c]:offsets[c + 1]]`` among `points` (n, 3).

    A polyhedron has a *stream* there: its number of faces, then each face's length and points.
    """

    points: np.ndarray
    types: np.ndarray
    offsets: np.ndarray
    connectivity: np.ndarray

    @property
    def dimension(self) -> int:
        return int(DIMENSION[np.flatnonzero(np.bincount(self.types))].max(initial=0))

    @property
    def room(self) -> int:
        """The most that `faces_of` writes."""
        return int(3 * np.diff(self.offsets).max(initial=0) + _STREAMS.shape[1])

    def is_point(self) -> np.ndarray:
        """Which entries of `connectivity` are points, and no lengths. Raises if a stream is cut."""
        found = np.ones(len(self.connectivity), bool)
        if POLYHEDRON in self.types and not _unmark_lengths(self, found):
            raise ValueError("the faces of a polyhedron do not add up")
        return found

    def renumbered(self, points: np.ndarray, new: np.ndarray) -> "Cells":
        """On other `points`, of which the old point k is number ``new[k]``."""
        connectivity, is_point = self.connectivity.copy(), self.is_point()
        connectivity[is_point] = new.astype(connectivity.dtype)[connectivity[is_point]]
        return Cells(points, self.types, self.offsets, connectivity)

    def take(self, chosen: np.ndarray) -> "Cells":
        """The cells with these indices, in their order."""
        lengths = np.diff(self.offsets)[chosen]
        offsets = np.append(0, np.cumsum(lengths))
        connectivity = np.empty(offsets[-1], self.connectivity.dtype)
        _gather(self.connectivity, self.offsets[chosen], offsets, connectivity)
        return Cells(self.points, self.types[chosen], offsets, connectivity)


def checked_cells(
    points: np.ndarray, types: np.ndarray, offsets: np.ndarray, connectivity: np.ndarray
) -> Cells:
    """Cells that the kernels can trust, as those check no index. Raises ValueError otherwise."""
    points = np.asarray(points, float)
    if points.ndim != 2 or points.shape[1] > 3 or not np.isfinite(points).all():
        raise ValueError("its points are not finite positions")
    if points.shape[1] < 3:
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    if not len(types):
        raise ValueError("it has no cells")
    types, offsets = np.array(types, np.uint8), np.array(offsets, np.int64)
    lengths = np.diff(offsets)
    if (
        len(lengths) != len(types)
        or offsets[0]
        or offsets[-1] != len(connectivity)
        or lengths.min() < 0
    ):
        raise ValueError("its cells do not match their connectivity")
    if len(connectivity) and not 0 <= connectivity.min() <= connectivity.max() < 2**31:
        raise ValueError("its cells name points that it lacks")
    cells = Cells(
        np.require(points, requirements=["C", "W"]),
        types,
        offsets,
        np.require(connectivity, np.int32, ["C", "W"]),
    )
    for kind, plain in ((_PIXEL, QUAD), (_VOXEL, HEXAHEDRON)):
        starts = offsets[:-1][(types == kind) & (lengths == CORNERS[plain])]
        for third in range(2, CORNERS[plain], 4):
            pair = cells.connectivity[starts + third], cells.connectivity[starts + third + 1]
            cells.connectivity[starts + third + 1], cells.connectivity[starts + third] = pair
        types[types == kind] = plain
    kinds = np.flatnonzero(np.bincount(types)).tolist()
    for kind in (kind for kind in kinds if DIMENSION[kind] < 0):
        raise ValueError(f"it has cells of VTK's type {kind}; triangulate them first")
    for kind in kinds:
        if lengths[types == kind].min() < CORNERS[kind]:
            raise ValueError("some of its cells have too few points")
        types[(types == kind) & (lengths == CORNERS[kind])] = LINEAR[kind]
    if cells.connectivity.max(where=cells.is_point(), initial=0) >= len(points):
        raise ValueError("its cells name points that it lacks")
    if not cells.dimension:
        raise ValueError("it has only single points, and no cells that join them")
    return cells


def uniform_cells(points: np.ndarray, kind: int, corners: np.ndarray) -> Cells:
    """Cells of one `kind`, from their `corners` (cells, k)."""
    offsets = np.arange(len(corners) + 1) * corners.shape[1]
    return checked_cells(points, np.full(len(corners), kind, np.uint8), offsets, corners.ravel())


def structured_cells(positions: np.ndarray, paths: Sequence[np.ndarray] = ()) -> Cells:
    """The cells between the nodes of a grid, whose `positions` are (*shape, d).

    By default, the indices along each axis follow each other in order, and else as in its path.
    """
    index = np.arange(positions[..., 0].size, dtype=np.int32).reshape(positions.shape[:-1])
    index = (index[np.ix_(*paths)] if paths else index).squeeze()
    ring = [(0, 0, 0), (0, 0, 1), (0, 1, 1), (0, 1, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1), (1, 1, 0)]
    ends = (slice(-1), slice(1, None))
    corners = [
        index[tuple(ends[k] for k in at[-index.ndim :])].ravel() for at in ring[: 2**index.ndim]
    ]
    kind = (LINE, QUAD, HEXAHEDRON)[index.ndim - 1]
    return uniform_cells(positions.reshape(-1, positions.shape[-1]), kind, np.stack(corners, 1))


@helper
def faces_of(cells: Cells, cell: int, out: np.ndarray) -> None:
    """Write a cell's stream. The faces of a polygon are its edges, and those of a line its ends."""
    kind, start, stop = cells.types[cell], cells.offsets[cell], cells.offsets[cell + 1]
    corners = cells.connectivity
    if kind == POLYHEDRON:
        for k in range(stop - start):
            out[k] = corners[start + k]
    elif kind == POLYGON:
        out[0] = stop - start
        for k in range(stop - start):
            out[3 * k + 1], out[3 * k + 2] = 2, corners[start + k]
            out[3 * k + 3] = corners[start + (k + 1) % (stop - start)]
    else:
        for k in range(uint64(_STREAM_LENGTHS[kind])):
            entry = _STREAMS[kind, k]
            out[k] = corners[uint64(start + entry)] if _IS_CORNER[kind, k] else entry


@helper
def points_of(cells: Cells, cell: int, out: np.ndarray) -> int:
    """Write a cell's points, a polyhedron's once for each face, and give their number."""
    start, stop, count = cells.offsets[cell], cells.offsets[cell + 1], 0
    length = start + 1 if cells.types[cell] == POLYHEDRON else -1
    for k in range(max(start, length), stop):
        if k == length:
            length += 1 + cells.connectivity[k]
        else:
            out[count] = cells.connectivity[k]
            count += 1
    return count


@kernel()
def _unmark_lengths(cells: Cells, is_point: np.ndarray) -> bool:
    for cell in np.flatnonzero(cells.types == POLYHEDRON):
        at, stop = cells.offsets[cell], cells.offsets[cell + 1]
        if at == stop:
            return False
        is_point[at], faces = False, cells.connectivity[at]
        at += 1
        while at < stop and cells.connectivity[at]:
            is_point[at], faces = False, faces - 1
            at += 1 + cells.connectivity[at]
        if at != stop or faces:
            return False
    return True


@kernel()
def _gather(source: np.ndarray, starts: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(starts)):
        for k in range(offsets[cell + 1] - offsets[cell]):
            out[offsets[cell] + k] = source[starts[cell] + k]
