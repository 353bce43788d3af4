"""The distance from a point to a triangle, in pieces that compile to branch-free code."""

import numpy as np

from ftr_dask.kernels.jit import greater, helper, lesser, uint64

Vector = tuple[float, float, float]


def bounds_of(points: np.ndarray) -> np.ndarray:
    """The least and the greatest of each coordinate, (d, 2). Along axis 0, NumPy is far slower."""
    return np.array([(x.min(), x.max()) for x in points.T])


@helper
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@helper
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def row_of(table: np.ndarray, row: int) -> Vector:
    return table[uint64(row), 0], table[uint64(row), 1], table[uint64(row), 2]


@helper
def _to_edge(start: Vector, edge: Vector) -> float:
    along = dot(start, edge) / greater(dot(edge, edge), 1e-100)
    rest = minus(start, scaled(edge, greater(lesser(along, 0.0), -1.0)))
    return dot(rest, rest)


@helper
def enclosing_radius_squared(a: Vector, b: Vector, c: Vector) -> float:
    """The squared radius of the smallest sphere that holds the triangle."""
    ab, bc, ca = minus(b, a), minus(c, b), minus(a, c)
    p, q, r = dot(ab, ab), dot(bc, bc), dot(ca, ca)
    longest = greater(greater(p, q), r)
    normal = cross(ab, bc)
    circumscribed = lesser(p * q * r / greater(4 * dot(normal, normal), 1e-200), longest / 3)
    return longest / 4 if 2 * longest >= p + q + r else circumscribed


@helper
def to_triangle_squared(a: Vector, b: Vector, c: Vector) -> float:
    """The squared distance from the origin to the triangle."""
    u, v, w = minus(b, a), minus(c, a), minus(c, b)
    to_edges = lesser(lesser(_to_edge(a, u), _to_edge(a, v)), _to_edge(b, w))
    normal = cross(u, v)
    area, size = dot(normal, normal), dot(u, u) + dot(v, v)
    # A sliver's normal is round-off: it has no interior, and its edges stand for it.
    limit = area if area > 1e-14 * size * size + 1e-100 else -1.0
    turned = cross(a, normal)
    along_u, along_v = dot(turned, v), -dot(turned, u)
    height = dot(a, normal)
    to_plane = height * height / greater(area, 1e-100)
    inside = lesser(lesser(along_u, along_v), limit - along_u - along_v) >= 0
    return to_plane if inside else to_edges
