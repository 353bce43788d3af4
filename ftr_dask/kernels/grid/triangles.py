"""Distance from the nodes of a 3D grid to a set of triangles.

The boxes of `segments` are walked with the triangles' *vertices* as candidates, which are few and
cheap to test. If a triangle of enclosing radius ρ is at distance d, one of its vertices is within
√(d² + ρ²). So only triangles at vertices within √(D² + ρ²) can beat the nearest vertex's distance
D, and those are measured exactly. Beyond `band` D itself is taken: it is at most ρ²/2d too large.

Candidates are dropped in float32, with a margin for its round-off; distances are float64.
"""

import numpy as np
from numba import float32

from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    any_of,
    broadcast,
    maximum,
    minimum,
    read,
    where,
    write,
)
from ftr_dask.kernels.vectors import (
    Vector,
    cross,
    dot,
    enclosing_radius_squared,
    minus,
    row_of,
    scaled,
)

_LEAF = 2  # nodes along a leaf's side; in larger boxes too many candidates survive
_LANES = 16  # lists are padded to a multiple of this, so that loops have no scalar remainder
_FAR = 1e15  # where the padding sits


def lower_to_triangles(
    triangles: np.ndarray, axes: list[np.ndarray], squared: np.ndarray, band: float
) -> None:
    """Lower `squared` (nx, ny, nz) to the squared distance to `triangles` (count, 3, 3).

    A triangle with no vertex within `band` of a node counts there by its vertices alone.
    """
    corners = triangles.reshape(-1, 3)
    # Both arrays have room for the worst case; only the pages that are used become memory.
    vertices = np.empty((len(corners), 5))
    following = np.empty(len(corners), np.int32)
    count = _merge_vertices(corners, corners.view(np.uint64), vertices, following)
    depth = int(max(squared.shape)).bit_length() + 2
    pool = np.empty((5, (count + _LANES) * depth), np.float32)
    index = pool[4].view(np.uint32)
    _walk(corners, vertices[:count], following, *pool[:4], index, *axes, squared, band, depth)


@kernel()
def _merge_vertices(
    corners: np.ndarray, bits: np.ndarray, vertices: np.ndarray, following: np.ndarray
) -> int:
    """List each vertex as (x, y, z, largest ρ², first corner); `following` chains its corners.

    The table that finds repeats is small and forgetful: a vertex listed twice costs only time.
    """
    recent = np.zeros(2**17, np.int32)
    count = 0
    for triangle in range(0, len(corners), 3):
        radius = enclosing_radius_squared(
            row_of(corners, triangle), row_of(corners, triangle + 1), row_of(corners, triangle + 2)
        )
        for corner in range(triangle, triangle + 3):
            key = uint64(0)
            for axis in range(3):
                key = (key ^ (key >> uint64(32)) ^ bits[corner, axis]) * uint64(0x9E3779B97F4A7C15)
            slot = key >> uint64(47)
            vertex = recent[slot]
            if count and row_of(vertices, vertex) == row_of(corners, corner):
                following[corner] = vertices[vertex, 4]
                vertices[vertex, 3] = greater(vertices[vertex, 3], radius)
            else:
                vertex = recent[slot] = count
                count += 1
                following[corner] = -1
                for axis in range(3):
                    vertices[vertex, axis] = corners[corner, axis]
                vertices[vertex, 3] = radius
            vertices[vertex, 4] = corner
    return count


@helper
def _split(start: int, stop: int, longest: int) -> int:
    if 2 * (stop - start) <= longest:
        return stop
    return min(start + (stop - start + 2 * _LEAF - 1) // (2 * _LEAF) * _LEAF, stop)


@helper
def _padded(count: int) -> np.uint64:
    return uint64((np.int64(count) + _LANES - 1) & -_LANES)


@helper
def _corners_of(low: Vector, high: Vector, work: np.ndarray) -> Vector:
    """The eight nodes of a leaf, as lanes."""
    for node in range(WIDTH):
        work[0, node] = high[0] if node & 4 else low[0]
        work[1, node] = high[1] if node & 2 else low[1]
        work[2, node] = high[2] if node & 1 else low[2]
    return read(work, 0), read(work, WIDTH), read(work, 2 * WIDTH)


@helper
def _to_edge(ray: Vector, edge: Vector, along: Lanes) -> Lanes:
    share = minimum(maximum(along * (1.0 / greater(dot(edge, edge), 1e-100)), 0.0), 1.0)
    rest = minus(ray, scaled(edge, share))
    return dot(rest, rest)


@helper
def _to_triangle(points: Vector, a: Vector, b: Vector, c: Vector, limit: float) -> Lanes:
    """Squared distances; but none from points that are over √`limit` from all three corners."""
    u, v, w, ray, second = minus(b, a), minus(c, a), minus(c, b), minus(points, a), minus(points, b)
    along_u, along_v = dot(ray, u), dot(ray, v)
    found = minimum(_to_edge(ray, u, along_u), _to_edge(ray, v, along_v))
    found = minimum(found, _to_edge(second, w, dot(second, w)))
    normal, uu, vv = cross(u, v), dot(u, u), dot(v, v)
    area = dot(normal, normal)
    # A sliver's normal is round-off: it has no interior, and its edges stand for it.
    if area > 1e-14 * (uu + vv) * (uu + vv) + 1e-100:
        s, t = dot(ray, cross(v, normal)), dot(ray, cross(normal, u))
        height = dot(ray, normal)
        found = where(
            minimum(minimum(s, t), area - s - t) >= 0.0, height * height * (1 / area), found
        )
    if any_of(found > 0.9 * limit - 2 * (uu + vv)):
        nearest = dot(ray, ray) + minimum(minimum(uu - 2 * along_u, vv - 2 * along_v), 0.0)
        found = where(nearest > limit, 1e300, found)
    return found


@kernel()
def _walk(
    corners: np.ndarray,
    vertices: np.ndarray,
    following: np.ndarray,
    vx: np.ndarray,
    vy: np.ndarray,
    vz: np.ndarray,
    slack: np.ndarray,
    index: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    squared: np.ndarray,
    band: float,
    depth: int,
) -> None:
    total = np.int64(_padded(len(vertices)))
    largest = max(abs(x[0]), abs(x[-1]), abs(y[0]), abs(y[-1]), abs(z[0]), abs(z[-1]))
    radius = 0.0
    for v in range(total):
        at = row_of(vertices, v) if v < len(vertices) else (_FAR, _FAR, _FAR)
        vx[v], vy[v], vz[v], slack[v], index[v] = at[0], at[1], at[2], 0, v
        if v < len(vertices):
            slack[v] = vertices[v, 3]
            radius = greater(radius, vertices[v, 3])
            largest = max(largest, abs(at[0]), abs(at[1]), abs(at[2]))
    radius = np.sqrt(radius)
    blur = 4e-7 * largest  # how far float32 can move a point, with room to spare
    score = np.empty(total, np.float32)
    kept = np.empty(total + 1, np.uint32)
    close = np.empty(total + 1, np.uint32)
    apart, leaf = np.empty((total, WIDTH)), np.empty((3, WIDTH))
    listed = np.empty(len(corners) // 3 + 1, np.uint32)
    seen = np.zeros(len(corners) // 3, np.uint32)
    visit = np.uint32(0)

    stack = np.zeros((8 * depth, 8), np.int64)
    stack[0, 1], stack[0, 3], stack[0, 5], stack[0, 7] = len(x), len(y), len(z), total
    top = 1
    while top:
        top -= 1
        i0, i1, j0, j1 = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        k0, k1 = stack[top, 4], stack[top, 5]
        first, count = uint64(stack[top, 6]), uint64(stack[top, 7])
        low, high = (x[i0], y[j0], z[k0]), (x[i1 - 1], y[j1 - 1], z[k1 - 1])
        centre = (
            float32(0.5 * (low[0] + high[0])),
            float32(0.5 * (low[1] + high[1])),
            float32(0.5 * (low[2] + high[2])),
        )
        extent = minus(high, low)
        width = float32(abs(extent[0])), float32(abs(extent[1])), float32(abs(extent[2]))

        lowest = np.int64(2**63 - 1)
        for s in range(count):
            offset = minus((vx[first + s], vy[first + s], vz[first + s]), centre)
            ordered = np.int64(np.float32(dot(offset, offset)).view(np.int32))
            lowest = min(lowest, ordered << 32 | np.int64(s))
        nearest = first + uint64(lowest & (2**32 - 1))
        reference = minus((vx[nearest], vy[nearest], vz[nearest]), centre)
        distance, diagonal = np.sqrt(dot(reference, reference)), np.sqrt(dot(extent, extent))
        if distance > 1.001 * (np.sqrt(squared[i0, j0, k0]) + 1.5 * diagonal + radius) + 4 * blur:
            continue  # triangles from an earlier call are nearer everywhere in this box

        in_band = distance - 0.5 * diagonal - 4 * blur < band
        weight = float32(in_band)
        for s in range(count):
            offset = minus((vx[first + s], vy[first + s], vz[first + s]), centre)
            gap = minus(offset, reference)
            gain = dot(width, (abs(gap[0]), abs(gap[1]), abs(gap[2])))
            score[s] = dot(offset, offset) - gain - weight * slack[first + s]
        reach = distance + diagonal + radius + blur
        bound = float32(distance**2 + reach * (8 * blur + 2e-6 * reach))
        n = uint64(0)
        for s in range(count):
            kept[n] = first + s
            n += uint64(score[s] <= bound)
        padded = _padded(n)

        side = max(i1 - i0, j1 - j0, k1 - k0)
        if side > _LEAF:
            free = first + count
            for s in range(n):
                source = kept[s]
                vx[free + s], vy[free + s], vz[free + s] = vx[source], vy[source], vz[source]
                slack[free + s], index[free + s] = slack[source], index[source]
            for s in range(free + n, free + padded):
                vx[s], vy[s], vz[s], slack[s] = _FAR, _FAR, _FAR, 0
            im, jm, km = _split(i0, i1, side), _split(j0, j1, side), _split(k0, k1, side)
            for child in range(8):
                ia, ib = (i0, im) if child & 4 else (im, i1)
                ja, jb = (j0, jm) if child & 2 else (jm, j1)
                ka, kb = (k0, km) if child & 1 else (km, k1)
                stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = ia, ib, ja, jb
                stack[top, 4], stack[top, 5], stack[top, 6], stack[top, 7] = ka, kb, free, padded
                top += ia < ib and ja < jb and ka < kb
            continue

        points, best = _corners_of(low, high, leaf), broadcast(1e300)
        for s in range(n):
            source = kept[s] = index[kept[s]]
            ray = minus(points, row_of(vertices, source))
            write(apart, s * uint64(WIDTH), dot(ray, ray))
            best = minimum(best, dot(ray, ray))
        visit, found = np.uint32(visit + 1), uint64(0)
        for s in range(n):
            within = minimum(best + vertices[kept[s], 3], band * band)
            close[found] = kept[s]
            found += uint64(any_of(read(apart, s * uint64(WIDTH)) <= within))
        waiting = uint64(0)
        for s in range(found):
            corner = np.int64(vertices[close[s], 4])
            while corner >= 0:
                triangle = listed[waiting] = uint64(corner) // uint64(3)
                waiting += uint64(seen[triangle] != visit)
                seen[triangle], corner = visit, following[uint64(corner)]
        for s in range(waiting):
            row = 3 * np.int64(listed[s])
            a, b, c = row_of(corners, row), row_of(corners, row + 1), row_of(corners, row + 2)
            best = minimum(best, _to_triangle(points, a, b, c, band * band))
        write(leaf, 0, best)
        for node in range(8):
            i = uint64(i1 - 1 if node & 4 else i0)
            j = uint64(j1 - 1 if node & 2 else j0)
            k = uint64(k1 - 1 if node & 1 else k0)
            squared[i, j, k] = lesser(squared[i, j, k], leaf[0, node])
