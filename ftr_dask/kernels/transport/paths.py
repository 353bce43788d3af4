"""Paths through several images, and the cubic that follows a position or a value along one."""

import numpy as np

from ftr_dask.kernels.jit import kernel
from ftr_dask.kernels.transport.lattice import Lattice, add_vector_at

_MAX_STEPS, _CLOSE = 40, 1e-3  # of an inversion, and in pixels
# Where fronts meet or start, one side's curvature is spurious. So neither may be more than twice
# the other, and one that has no other to check it is damped.
_MAX_RATIO, _UNCHECKED = 2.0, 0.7


@kernel()
def origins(
    nodes: Lattice, shifts: np.ndarray, weights: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The m for which m + s(m) is each of the `places`, and that s. Both are (rows, places, 3).

    s = Σ_j weights[row, j] · shifts[j], with `shifts` (count, *nodes, 3). The steps are those of
    Barzilai and Borwein (1988).
    """
    out, shift = np.empty((len(weights), len(places), 3)), np.empty((len(weights), len(places), 3))
    miss, before = np.zeros(3), np.zeros(3)
    for row, point in np.ndindex(out.shape[:2]):
        m, step = out[row, point], 1.0
        for c in range(3):
            m[c], before[c] = places[point, c], 0
        for steps in range(_MAX_STEPS + 1):
            for c in range(3):
                miss[c] = m[c] - places[point, c]
            for j in range(len(shifts)):
                if weights[row, j]:
                    add_vector_at(nodes, shifts[j], m[0], m[1], m[2], weights[row, j], miss)
            if miss[0] ** 2 + miss[1] ** 2 + miss[2] ** 2 < _CLOSE**2 or steps == _MAX_STEPS:
                break
            along, change = 0.0, 1e-30
            for c in range(3):
                along += step * before[c] * (before[c] - miss[c])
                change += (before[c] - miss[c]) ** 2
            step = min(max(along / change, 0.25), 4.0) if along > 0 else 1.0
            for c in range(3):
                m[c], before[c] = m[c] - step * miss[c], miss[c]
        for c in range(3):
            shift[row, point, c] = miss[c] + places[point, c] - m[c]
    return out, shift


def followed(nodes: Lattice, d: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where the flow `d` takes the `places` (count, 3) of its first image. −d takes them back."""
    _, back = origins(nodes, d[None], np.full((1, 1), -0.5), places)
    return places - 2 * back[0]


def cubic_terms(times: np.ndarray, values: list[np.ndarray], first: int) -> list[np.ndarray]:
    """Four terms, whose sum under `cubic_weights` joins the `values` number `first` and the next.

    They are at up to four `times`, of which any others lie on each side and give the curvature.
    """
    if len(values) == 1:
        return [values[0], *[np.zeros_like(values[0])] * 3]
    slopes = [(b - a) / step for a, b, step in zip(values, values[1:], np.diff(times))]
    squared = (times[first + 1] - times[first]) ** 2
    bends = [
        (b - a) * (squared / span) for a, b, span in zip(slopes, slopes[1:], times[2:] - times[:-2])
    ]
    line = [values[first], values[first + 1] - values[first]]
    if len(bends) < 2:
        return [*line, _UNCHECKED * sum(bends, 0 * line[0]), 0 * line[0]]
    limit = _MAX_RATIO * np.minimum(abs(bends[0]), abs(bends[1]))
    before, after = (bend.clip(-limit, limit) for bend in bends)
    change = (after - before) / (times[3] - times[0])
    return [*line, before + change * (times[1] - times[0]), change * (times[2] - times[1])]


def cubic_weights(shares: np.ndarray) -> np.ndarray:
    """(…, 4), at these `shares` of the way. Beyond its ends, the curve follows its chord."""
    bend = (shares * (shares - 1)).clip(max=0)
    return np.stack([np.ones_like(shares), shares, bend, bend * shares], -1)
