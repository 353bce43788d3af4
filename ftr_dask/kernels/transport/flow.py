"""The optical flow between two images a and b: the d for which a(m − d/2) ≈ b(m + d/2).

With r their difference and g their mean gradient, it minimises Σ ρ r² + λ Σ |∇d|² by Gauss–Newton,
from coarse to fine. Each node's equations are summed over a window, as in the combined local and
global method of Bruhn, Weickert and Schnörr (2005). The weight ρ = 1 / √(ε² + |g|² + r²) lets weak
waves count beside strong ones, and discounts what cannot be matched.
"""

import math

import numpy as np

from ftr_dask.kernels.jit import helper, kernel
from ftr_dask.kernels.transport.lattice import (
    Lattice,
    add_vector_at,
    cell_at,
    node_at,
    value_at,
    values_at,
    vectors_at,
)

# These were set by the unseen errors of shock tubes, Riemann problems, blasts and a dam break.
STRIDE = 3  # pixels between the nodes of d
_SMOOTHNESS, _FLOOR = 5e-4, 1e-2  # λ, and ε in ranges of the image
_WINDOW = 0.5  # nodes
_WARPS, _SWEEPS, _DAMPING = 4, 10, 0.05
_LAST_WARPS = 2  # on the finest level, which takes most of the time and starts close
_COARSEST = 16  # pixels a side, at most
# A front's height changes as it moves. So on the finest levels, what is broad in r is left out.
_FINE_LEVELS, _BROAD = 4, 3.0


def optical_flow(pixels: Lattice, a: np.ndarray, b: np.ndarray, nodes: Lattice) -> np.ndarray:
    """d (*nodes, 3) in pixels, for finite images (*pixels) of a field at two times."""
    a, b = _normalised(a, b)
    return _coarse_to_fine(pixels, a, b, nodes)


def flow_of_edges(pixels: Lattice, a: np.ndarray, b: np.ndarray, nodes: Lattice) -> np.ndarray:
    """Likewise for images whose plateaus differ, as those of two runs do. It matches √|∇q|."""
    a, b = (pixels.blurred(_root_slopes(pixels, image), 0.7) for image in _normalised(a, b))
    return _coarse_to_fine(pixels, a, b, nodes)


def _normalised(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    low, high = min(a.min(), b.min()), max(a.max(), b.max())
    return [((image - low) / (high - low or 1)).astype(np.float32) for image in (a, b)]


def _coarse_to_fine(
    pixels: Lattice, a: np.ndarray, b: np.ndarray, nodes: Lattice, level: int = 0
) -> np.ndarray:
    d = np.zeros((*nodes.shape, 3))
    if max(pixels.shape) > _COARSEST:
        fewer, sparser = pixels.coarser(2), nodes.coarser(2)
        places = fewer.places()
        halved = [values_at(pixels, pixels.blurred(q, 1), places) for q in (a, b)]
        first, second = (q.reshape(fewer.shape).astype(np.float32) for q in halved)
        d = _coarse_to_fine(fewer, first, second, sparser, level + 1)
        d = vectors_at(sparser, d, nodes.places()).reshape(*nodes.shape, 3)
    for _ in range(_WARPS if level else _LAST_WARPS):
        mean, difference = _warped(pixels, a, b, nodes, d)
        if level < _FINE_LEVELS:
            difference -= pixels.blurred(difference, _BROAD)
        sums = nodes.blurred(_equations(pixels, mean, difference, nodes), _WINDOW)
        d = _relaxed(nodes, sums * (max(pixels.steps) ** 2 * nodes.size / pixels.size), d)
    return d


@kernel()
def _warped(
    pixels: Lattice, a: np.ndarray, b: np.ndarray, nodes: Lattice, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of both images halfway, and their difference. That is 0 where a path leaves."""
    mean, difference, half = np.empty_like(a), np.empty_like(a), np.zeros(3)
    shape, steps, wrap = pixels
    for i, j, k in np.ndindex(shape):
        x, y, z = at = i * steps[0], j * steps[1], k * steps[2]
        half[0] = half[1] = half[2] = 0
        add_vector_at(nodes, d, x, y, z, 0.5, half)
        first = value_at(pixels, a, x - half[0], y - half[1], z - half[2])
        second = value_at(pixels, b, x + half[0], y + half[1], z + half[2])
        mean[i, j, k], difference[i, j, k] = (first + second) / 2, second - first
        for axis in range(3):
            room = min(at[axis], (shape[axis] - 1) * steps[axis] - at[axis]) + steps[axis] / 2
            if abs(half[axis]) > room and not wrap[axis]:
                difference[i, j, k] = 0
    return mean, difference


@helper
def _beside(lattice: Lattice, axis: int, index: int) -> tuple[int, int]:
    count, wraps = lattice.shape[axis], lattice.wrap[axis]
    return node_at(index - 1, count, wraps), node_at(index + 1, count, wraps)


@helper
def _slopes(pixels: Lattice, q: np.ndarray, i: int, j: int, k: int) -> tuple[float, float, float]:
    """Central differences."""
    (i0, i1), (j0, j1), (k0, k1) = (
        _beside(pixels, 0, i),
        _beside(pixels, 1, j),
        _beside(pixels, 2, k),
    )
    return (
        (q[i1, j, k] - q[i0, j, k]) / 2,
        (q[i, j1, k] - q[i, j0, k]) / 2,
        (q[i, j, k1] - q[i, j, k0]) / 2,
    )


@kernel()
def _root_slopes(pixels: Lattice, q: np.ndarray) -> np.ndarray:
    out = np.empty_like(q)
    for i, j, k in np.ndindex(pixels.shape):
        x, y, z = _slopes(pixels, q, i, j, k)
        out[i, j, k] = (x * x + y * y + z * z + _FLOOR**4) ** 0.25
    return out


@kernel()
def _equations(
    pixels: Lattice, mean: np.ndarray, difference: np.ndarray, nodes: Lattice
) -> np.ndarray:
    """(*nodes, 9): the six entries of Σ ρ g gᵀ and the three of Σ ρ g r, under each node's hat."""
    sums, steps = np.zeros((*nodes.shape, 9)), pixels.steps
    for i, j, k in np.ndindex(pixels.shape):
        (x, y, z), r = _slopes(pixels, mean, i, j, k), difference[i, j, k]
        squares = x * x + y * y + z * z
        if squares < _FLOOR**6:
            continue
        weight = 1 / math.sqrt(_FLOOR**2 + squares + r * r)
        x, y, z = x / steps[0], y / steps[1], z / steps[2]
        terms = x * x, y * y, z * z, x * y, x * z, y * z, x * r, y * r, z * r
        i0, i1, u = cell_at(nodes, 0, i * steps[0])
        j0, j1, v = cell_at(nodes, 1, j * steps[1])
        k0, k1, w = cell_at(nodes, 2, k * steps[2])
        for p, along in ((i0, 1 - u), (i1, u)):
            for q, across in ((j0, 1 - v), (j1, v)):
                share = weight * along * across
                if share > 0:
                    for entry in range(9):
                        sums[p, q, k0, entry] += share * (1 - w) * terms[entry]
                        sums[p, q, k1, entry] += share * w * terms[entry]
    return sums


@kernel()
def _relaxed(nodes: Lattice, sums: np.ndarray, start: np.ndarray) -> np.ndarray:
    """d after a step from the `start`, by sweeps of Gauss–Seidel in alternate directions."""
    d, right = start.copy(), np.zeros(3)
    for sweep in range(_SWEEPS):
        for i, j, place in np.ndindex(nodes.shape):
            k = place if sweep % 2 else nodes.shape[2] - 1 - place
            (i0, i1), (j0, j1) = _beside(nodes, 0, i), _beside(nodes, 1, j)
            k0, k1 = _beside(nodes, 2, k)
            flat, straight = i0 == i1 == i, j0 == j1 == j
            count = 6 - 2 * flat - 2 * straight
            for c in range(3):
                around = d[i, j, k0, c] + d[i, j, k1, c]
                around += 0 if straight else d[i, j0, k, c] + d[i, j1, k, c]
                around += 0 if flat else d[i0, j, k, c] + d[i1, j, k, c]
                right[c] = _SMOOTHNESS * (around - count * start[i, j, k, c]) - sums[i, j, k, 6 + c]
            own = sums[i, j, k]
            step = _solved(own, _SMOOTHNESS * count + _DAMPING * (own[0] + own[1] + own[2]), right)
            for c in range(3):
                d[i, j, k, c] = start[i, j, k, c] + step[c]
    return d


@helper
def _solved(sums: np.ndarray, ridge: float, r: np.ndarray) -> tuple[float, float, float]:
    """Of the symmetric 3 × 3 system, by its adjugate."""
    xx, yy, zz, xy, xz, yz = (
        sums[0] + ridge,
        sums[1] + ridge,
        sums[2] + ridge,
        sums[3],
        sums[4],
        sums[5],
    )
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    scale = 1 / (xx * a + xy * b + xz * c)
    return (
        scale * (a * r[0] + b * r[1] + c * r[2]),
        scale * (b * r[0] + d * r[1] + e * r[2]),
        scale * (c * r[0] + e * r[1] + f * r[2]),
    )
