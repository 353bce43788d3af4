"""Whether a place lies in a cell, and what each of the cell's points adds to a value there.

Only the first `dimension` coordinates count.
"""

import numpy as np

from ftr_dask.kernels.jit import helper
from ftr_dask.kernels.mesh.cells import (
    HEXAHEDRON,
    LINE,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    WEDGE,
    Cells,
)
from ftr_dask.kernels.vectors import Vector, cross, dot, minus, row_of, scaled

# The corner at each vertex of the unit cube, by its bits. A wedge and a pyramid are collapsed ones.
_CUBE = np.full((256, 8), -1)
_CUBE[LINE], _CUBE[QUAD] = [0, 1] * 4, [0, 1, 3, 2] * 2
_CUBE[HEXAHEDRON], _CUBE[WEDGE] = [0, 1, 3, 2, 4, 5, 7, 6], [0, 1, 2, 2, 3, 4, 5, 5]
_CUBE[PYRAMID] = [0, 1, 3, 2, 4, 4, 4, 4]
_SLACK = 1e-5  # of a cell, so that a place on a face is in one of its two cells despite round-off
_NEWTON_STEPS, _CONVERGED = 12, 1e-20  # it takes three or four in a valid cell


@helper
def _solved(u: Vector, v: Vector, w: Vector, gap: Vector, dimension: int) -> Vector:
    """The factors of u, v and w that give the `gap`, by Cramer's rule; huge if there are none."""
    if dimension < 3:
        u, v, w, gap = (u[0], u[1], 0.0), (v[0], v[1], 0.0), (0.0, 0.0, 1.0), (gap[0], gap[1], 0.0)
    if dimension < 2:
        u, v, gap = (u[0], 0.0, 0.0), (0.0, 1.0, 0.0), (gap[0], 0.0, 0.0)
    volume = dot(u, cross(v, w))
    if volume == 0:
        return 1e9, 1e9, 1e9
    parts = dot(gap, cross(v, w)), dot(u, cross(gap, w)), dot(u, cross(v, gap))
    return scaled(parts, 1 / volume)


@helper
def _in_simplex(shares: Vector) -> bool:
    return min(shares[0], shares[1], shares[2], 1 - shares[0] - shares[1] - shares[2]) >= -_SLACK


@helper
def shares_at(
    cells: Cells,
    cell: int,
    dimension: int,
    place: Vector,
    stream: np.ndarray,
    points: np.ndarray,
    shares: np.ndarray,
) -> int:
    """Write the `points` and their `shares`, and give their number; 0 if the `place` is outside.

    `stream` has the faces of a polygon or a polyhedron.
    """
    kind, start = cells.types[cell], cells.offsets[cell]
    if _CUBE[kind, 0] >= 0:
        for k in range(8):
            points[k] = cells.connectivity[start + _CUBE[kind, k]]
        return _multilinear(cells.points, dimension, place, points, shares)
    if kind != TRIANGLE and kind != TETRA:
        return _by_simplices(cells.points, dimension, place, stream, points, shares)
    for k in range(4):
        points[k] = cells.connectivity[start + min(k, dimension)]
    origin = row_of(cells.points, points[0])
    u, v = minus(row_of(cells.points, points[1]), origin), row_of(cells.points, points[2])
    w = minus(row_of(cells.points, points[3]), origin)
    found = _solved(u, minus(v, origin), w, minus(place, origin), dimension)
    shares[0], shares[1] = 1 - found[0] - found[1] - found[2], found[0]
    shares[2], shares[3] = found[1], found[2]
    return 4 * _in_simplex(found)


@helper
def _multilinear(
    positions: np.ndarray, dimension: int, place: Vector, points: np.ndarray, shares: np.ndarray
) -> int:
    """Newton's method for the place in the unit cube."""
    r, s, t, is_converged = 0.5, 0.5, 0.5, False
    for _ in range(_NEWTON_STEPS):
        gap, u, v, w = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        for k in range(8):
            a, b, c = r if k & 1 else 1 - r, s if k & 2 else 1 - s, t if k & 4 else 1 - t
            corner, shares[k] = minus(row_of(positions, points[k]), place), a * b * c
            gap = minus(gap, scaled(corner, shares[k]))
            u = minus(u, scaled(corner, -b * c if k & 1 else b * c))
            v = minus(v, scaled(corner, -a * c if k & 2 else a * c))
            w = minus(w, scaled(corner, -a * b if k & 4 else a * b))
        step = _solved(u, v, w, gap, dimension)
        is_converged = dot(step, step) < _CONVERGED
        # On a collapsed edge the place is found, though its coordinates are not.
        if is_converged or dot(gap, gap) < _CONVERGED * (dot(u, u) + dot(v, v) + dot(w, w)):
            return 8 * (min(r, s, t) >= -_SLACK and max(r, s, t) <= 1 + _SLACK)
        r, s, t = r + step[0], s + step[1], t + step[2]
        if max(abs(r), abs(s), abs(t)) > 1e3:
            break
    return 0


@helper
def _by_simplices(
    positions: np.ndarray,
    dimension: int,
    place: Vector,
    stream: np.ndarray,
    points: np.ndarray,
    shares: np.ndarray,
) -> int:
    """Linear in the simplices from the cell's middle over each face's to each edge."""
    count, at, middle = 0, 1, (0.0, 0.0, 0.0)
    for _ in range(stream[0]):
        for k in range(stream[at]):
            points[count] = stream[at + 1 + k]
            middle = minus(middle, minus(place, row_of(positions, points[count])))
            count += 1
        at += 1 + stream[at]
    middle, first, at = scaled(middle, 1 / count), 0, 1  # from the place, as all that follows
    for _ in range(stream[0]):
        n, face = stream[at], (0.0, 0.0, 0.0)
        for k in range(first, first + n):
            face = minus(face, scaled(minus(place, row_of(positions, points[k])), 1 / n))
        for k in range(n if dimension == 3 else 1):
            one, other = first + k, first + (k + 1) % n
            u = minus(minus(row_of(positions, points[one]), place), middle)
            v = minus(minus(row_of(positions, points[other]), place), middle)
            found = _solved(u, v, minus(face, middle), scaled(middle, -1.0), dimension)
            if _in_simplex(found):
                for j in range(count):
                    shares[j] = (1 - found[0] - found[1] - found[2]) / count
                    shares[j] += found[2] / n * (first <= j < first + n)
                shares[one] += found[0]
                shares[other] += found[1]
                return count
        first, at = first + n, at + 1 + n
    return 0
