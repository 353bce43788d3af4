"""Exact distance from the nodes of a 2D grid to a set of segments.

The grid is split into boxes recursively, and a box passes down only the segments that can be
nearest somewhere in it. Let p be a point of the front near the box's centre, taken as origin, and
h the box's half-widths. A point y is farther than p from the whole box if
|y|² − |p|² − 2 Σ h_i |y_i − p_i| > 0. On a segment that expression is at least its smaller value
at the two ends, less the squared half-length, so the test needs no square root.
"""

import numpy as np

from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64

_LEAF = 8


def lower_to_segments(
    segments: np.ndarray, x: np.ndarray, y: np.ndarray, squared: np.ndarray
) -> None:
    """Lower `squared` (nx, ny) to the squared distance to `segments` (count, 2, 2), in place."""
    depth = int(max(squared.shape)).bit_length() + 2
    # Room for the worst case; only the pages that are used become memory.
    pool = np.empty((4, len(segments) * depth))
    pool[:, : len(segments)] = segments.reshape(-1, 4).T
    _walk(pool[0], pool[1], pool[2], pool[3], len(segments), x, y, squared, depth)


@helper
def _half(start: int, stop: int) -> int:
    """Where to split a range, at a whole number of leaves."""
    return start + (stop - start + 2 * _LEAF - 1) // (2 * _LEAF) * _LEAF


@kernel()
def _walk(
    ax: np.ndarray,
    ay: np.ndarray,
    bx: np.ndarray,
    by: np.ndarray,
    total: int,
    x: np.ndarray,
    y: np.ndarray,
    squared: np.ndarray,
    depth: int,
) -> None:
    score = np.empty(total)
    score_bits = score.view(np.int64)
    kept = np.empty(total + 1, np.uint32)
    px, py, best = np.empty(_LEAF**2), np.empty(_LEAF**2), np.empty(_LEAF**2)
    longest = 0.0
    for s in range(total):
        longest = max(longest, (ax[s] - bx[s]) ** 2 + (ay[s] - by[s]) ** 2)
    longest = np.sqrt(longest)

    stack = np.zeros((4 * depth, 6), np.int64)
    stack[0, 1], stack[0, 3], stack[0, 5] = len(x), len(y), total
    top = 1
    while top:
        top -= 1
        i0, i1, j0, j1 = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        first, count = uint64(stack[top, 4]), uint64(stack[top, 5])
        cx, cy = 0.5 * (x[i0] + x[i1 - 1]), 0.5 * (y[j0] + y[j1 - 1])
        wx, wy = abs(x[i1 - 1] - x[i0]), abs(y[j1 - 1] - y[j0])

        # Positive floats order as their bits do, so an integer minimum also yields the index.
        for s in range(count):
            mx = 0.5 * (ax[first + s] + bx[first + s]) - cx
            my = 0.5 * (ay[first + s] + by[first + s]) - cy
            score[s] = mx * mx + my * my
        least = np.int64(2**63 - 1)
        for s in range(count):
            least = min(least, (score_bits[s] & -(2**28)) | np.int64(s))
        nearest = first + uint64(least & (2**28 - 1))
        rx, ry = 0.5 * (ax[nearest] + bx[nearest]) - cx, 0.5 * (ay[nearest] + by[nearest]) - cy
        reference = rx * rx + ry * ry
        reach = np.sqrt(squared[i0, j0]) + 1.5 * (wx + wy) + longest
        if reference > 1.001 * reach * reach:
            continue  # segments from an earlier call are nearer everywhere in this box

        for s in range(count):
            ux, uy = ax[first + s] - cx, ay[first + s] - cy
            vx, vy = bx[first + s] - cx, by[first + s] - cy
            at_a = ux * ux + uy * uy - wx * abs(ux - rx) - wy * abs(uy - ry)
            at_b = vx * vx + vy * vy - wx * abs(vx - rx) - wy * abs(vy - ry)
            score[s] = lesser(at_a, at_b) - 0.25 * ((ux - vx) ** 2 + (uy - vy) ** 2)
        bound = reference + 1e-12 * (reference + longest * longest + wx * wx + wy * wy)
        n = uint64(0)
        for s in range(count):
            kept[n] = first + s
            n += uint64(score[s] <= bound)

        if i1 - i0 > _LEAF or j1 - j0 > _LEAF:
            free = first + count
            for s in range(n):
                source = kept[s]
                ax[free + s], ay[free + s] = ax[source], ay[source]
                bx[free + s], by[free + s] = bx[source], by[source]
            im = min(_half(i0, i1), i1) if 2 * (i1 - i0) > j1 - j0 else i1
            jm = min(_half(j0, j1), j1) if 2 * (j1 - j0) > i1 - i0 else j1
            for child in range(4):
                stack[top, 0], stack[top, 1] = (i0, im) if child & 2 else (im, i1)
                stack[top, 2], stack[top, 3] = (j0, jm) if child & 1 else (jm, j1)
                stack[top, 4], stack[top, 5] = free, n
                top += stack[top, 0] < stack[top, 1] and stack[top, 2] < stack[top, 3]
            continue

        for i in range(_LEAF):
            for j in range(_LEAF):
                px[i * _LEAF + j] = x[uint64(min(i0 + i, i1 - 1))]
                py[i * _LEAF + j] = y[uint64(min(j0 + j, j1 - 1))]
                best[i * _LEAF + j] = 1e300
        for s in range(n):
            source = kept[s]
            sx, sy = ax[source], ay[source]
            ex, ey = bx[source] - sx, by[source] - sy
            inverse = 1.0 / greater(ex * ex + ey * ey, 1e-200)
            gx, gy = ex * inverse, ey * inverse
            for k in range(len(best)):
                dx, dy = px[k] - sx, py[k] - sy
                along = lesser(greater(dx * gx + dy * gy, 0.0), 1.0)
                dx, dy = dx - along * ex, dy - along * ey
                best[k] = lesser(best[k], dx * dx + dy * dy)
        for i in range(i1 - i0):
            for j in range(j1 - j0):
                row, column = uint64(i0 + i), uint64(j0 + j)
                squared[row, column] = lesser(squared[row, column], best[uint64(i * _LEAF + j)])
