"""The front on a mesh, as triangles (count, 3, 3). Segments and points repeat a vertex.

As on a grid, it crosses the line between two neighbouring values where their linear interpolant
meets the threshold. Each function takes the field less the threshold, with NaN on the mask.
"""

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, uint64
from ftr_dask.kernels.mesh.cells import DIMENSION, POLYHEDRON, Cells, faces_of, points_of
from ftr_dask.kernels.mesh.faces import Faces, faces_among
from ftr_dask.kernels.vectors import row_of, scaled

_BELOW, _ABOVE, _BOTH, _MASKED = 1, 2, 3, 4


def _sides(level: np.ndarray) -> np.ndarray:
    return (level < 0) * np.uint8(_BELOW) + (level >= 0) * np.uint8(_ABOVE)


def through_cells(cells: Cells, dimension: int, room: int, level: np.ndarray) -> np.ndarray:
    """For values at the points: the crossings on edges, joined by face and then by cell."""
    stream, marks = np.empty(room, np.int32), _sides(level) + np.isnan(level) * np.uint8(_MASKED)
    found = np.empty(len(cells.types), np.uint8)
    _marks_of_cells(cells, dimension, marks, stream, found)
    mixed = np.flatnonzero(found & _BOTH == _BOTH)
    # Room for the worst case; only the pages that are used become memory.
    out = np.empty((3 * int((cells.offsets[mixed + 1] - cells.offsets[mixed]).sum()), 3, 3))
    count = _march(cells, mixed, found[mixed] >= _MASKED, dimension, level, stream, out)
    return out[:count]


@kernel()
def _marks_of_cells(
    cells: Cells, dimension: int, marks: np.ndarray, listed: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(cells.types)):
        found = 0
        if cells.types[cell] == POLYHEDRON:
            for k in range(points_of(cells, cell, listed)):
                found |= marks[listed[k]]
        elif DIMENSION[cells.types[cell]] == dimension:
            for k in range(uint64(cells.offsets[cell]), uint64(cells.offsets[cell + 1])):
                found |= marks[uint64(cells.connectivity[k])]
        out[cell] = found


@kernel(exact=True)
def _march(
    cells: Cells,
    mixed: np.ndarray,
    masked: np.ndarray,
    dimension: int,
    level: np.ndarray,
    stream: np.ndarray,
    out: np.ndarray,
) -> int:
    count, points = 0, cells.points
    ring, cuts = np.empty(len(stream), np.int32), np.empty((len(stream), 3))
    for which, cell in enumerate(mixed):
        faces_of(cells, cell, stream)
        first, at = count, 1
        for _ in range(stream[0] if dimension == 3 else 1):
            n = stream[at] if dimension == 3 else stream[0]
            total, found = 0.0, 0
            for k in range(n):
                ring[k] = stream[at + 1 + k if dimension == 3 else (dimension + 1) * k + 2]
                total += level[ring[k]]
            for k in range(n if dimension > 1 else 1):
                # In a fixed order, so that both faces at an edge find the very same point.
                a, b = min(ring[k], ring[(k + 1) % n]), max(ring[k], ring[(k + 1) % n])
                if level[a] < 0 <= level[b] or level[b] < 0 <= level[a]:
                    share = level[a] / (level[a] - level[b])
                    for axis in range(3):
                        cuts[found, axis] = points[a, axis] + share * (
                            points[b, axis] - points[a, axis]
                        )
                    found += 1
            # In a saddle, the mean of the corners decides the centre.
            turn, single = int((level[ring[0]] < 0) != (total < 0)), masked[which] or dimension == 1
            for k in range(found if single else found // 2):
                start = k if single else 2 * k + turn
                out[count, 0] = cuts[start]
                out[count, 1] = out[count, 2] = cuts[start if single else (start + 1) % found]
                count += 1
            at += 1 + n
        if dimension == 3 and not masked[which]:
            count = _fan(out, first, count)
    return count


@helper
def _fan(out: np.ndarray, first: int, stop: int) -> int:
    """Span a cell's segments: a short loop from one of its own points, any other from its mean."""
    a, short, count = row_of(out[first], 0), stop - first <= 4, first
    x = y = z = 0.0
    for k in range(first, stop):
        x, y, z = (
            x + out[k, 0, 0] + out[k, 1, 0],
            y + out[k, 0, 1] + out[k, 1, 1],
            z + out[k, 0, 2] + out[k, 1, 2],
        )
    apex = a if short else scaled((x, y, z), 0.5 / (stop - first))
    for k in range(first, stop):
        touches = short and (row_of(out[k], 0) == a or row_of(out[k], 1) == a)
        if not touches or (k == stop - 1 and count == first):
            for axis in range(3):
                out[count, 0, axis], out[count, 1, axis] = out[k, 0, axis], out[k, 1, axis]
                out[count, 2, axis] = apex[axis]
            count += 1
    return count


def between_cells(
    cells: Cells, dimension: int, room: int, level: np.ndarray, centres: np.ndarray, hanging: Faces
) -> np.ndarray:
    """For values in the cells: the crossings between the centres on both sides of each face.

    Each is joined to the mean of the crossings around each corner of its face. In 2D that is the
    contour of the dual mesh, and for a linear field it is exact in any dimension.
    """
    stream, sides = np.empty(room, np.int32), _sides(level)
    touched, found = np.zeros(len(cells.points), np.uint8), np.empty(len(sides), np.uint8)
    _marks_of_points(cells, dimension, sides, stream, touched)
    _marks_of_cells(cells, dimension, (touched == _BOTH).view(np.uint8), stream, found)
    shared = faces_among(cells, np.flatnonzero(found * sides), touched == _BOTH)
    faces = Faces(*map(np.concatenate, zip(shared.take(shared.second >= 0), hanging)))
    a, b, length, corners = faces.take(sides[faces.first] | sides[faces.second] == _BOTH)
    crossings = centres[a] + (level[a] / (level[a] - level[b]))[:, None] * (centres[b] - centres[a])
    face = np.repeat(np.arange(len(a)), length)
    within = np.arange(len(face)) - np.repeat(np.cumsum(length) - length, length)
    _, corner = np.unique(corners, return_inverse=True)
    sums = np.stack([np.bincount(corner, crossings[face, axis]) for axis in range(3)], 1)
    means = sums / np.bincount(corner)[:, None]
    following = corner[np.arange(len(face)) - within + (within + 1) % length[face]]
    return np.stack(
        [crossings[face], means[corner], means[following if dimension == 3 else corner]], 1
    )


@kernel()
def _marks_of_points(
    cells: Cells, dimension: int, marks: np.ndarray, listed: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(cells.types)):
        if cells.types[cell] == POLYHEDRON:
            for k in range(points_of(cells, cell, listed)):
                out[listed[k]] |= marks[cell]
        elif DIMENSION[cells.types[cell]] == dimension:
            for k in range(uint64(cells.offsets[cell]), uint64(cells.offsets[cell + 1])):
                out[uint64(cells.connectivity[k])] |= marks[cell]
