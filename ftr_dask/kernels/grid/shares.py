"""How much of a grid's cell lies at or above zero, from the values at its corners.

The part above is made of pyramids. Their apex is the mean of the points where the edges cross zero,
and their bases are the parts of the faces that lie above. A face's part is made of triangles
likewise. In 2D that is exactly the area behind the contour's segment.
"""

import numpy as np

from ftr_dask.kernels.jit import helper, kernel


def share_corrections(corners: np.ndarray) -> np.ndarray:
    """For `corners` (cells, 2^d): each cell's share, less the share of its corners at or above 0.

    A corner that is masked takes its neighbour's value, and its part of the cell does not count.
    """
    out = np.empty(len(corners))
    _corrections(corners, np.empty(corners.shape[1]), np.empty(3), out)
    return out


@helper
def _crossing(start: float, stop: float) -> tuple[int, float]:
    """1 and the place along an edge at which it crosses zero, or else 0 and 0."""
    return (1, start / (start - stop)) if (start < 0) != (stop < 0) else (0, 0.0)


@helper
def _of_edge(start: float, stop: float) -> float:
    is_crossed, place = _crossing(start, stop)
    return (1 - place if start < 0 else place) if is_crossed else 1.0 * (start >= 0)


@helper
def _of_face(a: float, b: float, c: float, d: float) -> float:
    """With the corners at (0, 0), (0, 1), (1, 0) and (1, 1)."""
    ab, cd, ac, bd = _crossing(a, b), _crossing(c, d), _crossing(a, c), _crossing(b, d)
    count = max(ab[0] + cd[0] + ac[0] + bd[0], 1)
    x, y = (cd[0] + ac[1] + bd[1]) / count, (bd[0] + ab[1] + cd[1]) / count
    along_x = x * _of_edge(a, b) + (1 - x) * _of_edge(c, d)
    return (along_x + y * _of_edge(a, c) + (1 - y) * _of_edge(b, d)) / 2


@helper
def _of_cube(level: np.ndarray, apex: np.ndarray) -> float:
    """The corner c lies at 1 along the axis k if c has the bit k."""
    count, total, apex[0], apex[1], apex[2] = 0, 0.0, 0.0, 0.0, 0.0
    for axis in range(3):
        for corner in range(8):
            is_crossed, place = _crossing(level[corner], level[corner | 1 << axis])
            count += is_crossed
            for k in range(3):
                apex[k] += place if k == axis else is_crossed * (corner >> k & 1)
    for face in range(6):
        axis, side = face // 2, face % 2
        first, u, v = side << axis, 1 << (axis + 1) % 3, 1 << (axis + 2) % 3
        base = _of_face(level[first], level[first + u], level[first + v], level[first + u + v])
        total += abs(side - apex[axis] / max(count, 1)) * base
    return total / 3


@kernel(exact=True)
def _corrections(corners: np.ndarray, level: np.ndarray, apex: np.ndarray, out: np.ndarray) -> None:
    count = len(level)
    for cell in range(len(corners)):
        above = known = 0
        for corner in range(count):
            level[corner] = corners[cell, corner]
            above += level[corner] >= 0
            known += not np.isnan(level[corner])
        bit = 1
        while known < count and bit < count:
            for corner in range(count):
                if np.isnan(level[corner]):
                    level[corner] = level[corner ^ bit]
            bit *= 2
        if count == 2:
            share = _of_edge(level[0], level[1])
        elif count == 4:
            share = _of_face(level[0], level[1], level[2], level[3])
        else:
            share = _of_cube(level, apex)
        out[cell] = (share * known - above) / count
