"""Step a level set φ by a law of its normal speed, V = S − b κ, in a narrow band:

    φ_t = V |∇φ| + γ (φ_nn − (2/w) tanh(φ/w) (|∇φ|² − m²)).

The second term draws |∇φ| to m, so φ is never reinitialised (Sun and Beckermann 2007). With
γ = b it is a phase field's equation for tanh(φ/w) (Glasner 2001), whose fronts feel each other
as they merge. Slopes are limited, with local Lax–Friedrichs fluxes (Osher and Shu 1991).
φ is positive inside, n = −∇φ/|∇φ| points out, and κ = ∇·n.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import greater, helper, kernel, lesser, uint64


class Response(IntEnum):
    """How a term of V depends on the front, and on a vector U."""

    NORMAL = 0  # Π n_i^p_i, which with no powers is 1
    CURVATURE = 1  # −κ
    ALONG = 2  # U·n
    DOWNWIND = 3  # max(U·n, 0)
    SQUARED = 4  # (U·n)²


class Terms(NamedTuple):
    """V = Σ weight · scale · response, with `scales` (fields, nodes) and `vectors` (…, nodes, d).

    The `table` has a row for each term: its `Response`, the numbers of its scale and its vector or
    −1, and its powers.
    """

    table: np.ndarray
    weights: np.ndarray
    scales: np.ndarray
    vectors: np.ndarray


class Band(NamedTuple):
    """φ is held within ±`reach`, and w is the `width`.

    The front `is_diffuse` if γ = b. With a `usual_speed`, m is the speed's ratio to that.
    """

    width: float
    reach: float
    is_diffuse: bool
    usual_speed: float


_RELAXATION = 0.25  # the least γ, in speeds times cells; φ is then repaired as fast as it moves
_SAFETY, _ADVECTION = 0.9, 1.5  # Euler's step; the second keeps a front within a third of a cell
_STEPS_A_BAND = 3  # before the band is laid anew, by when no front has left it
# Nodes go in blocks, through short loops that vectorise. These are the rows of a block's work.
_BLOCK = 128
_Y, _Z, _PHI, _LAPLACIAN, _ALONG, _JUMPS, _LENGTH, _EVEN, _DIRECTED, _BOUND, _MOBILITY = (
    np.uint64(_BLOCK * row) for row in range(1, 12)
)


@helper
def _response(terms: Terms, k: int, normal: tuple, node: int) -> tuple[float, float]:
    """Of any term but the curvature's, for a `normal` of three; and about its greatest size."""
    table, vectors = terms.table, terms.vectors
    if table[k, 0] == 0:
        value = 1.0
        for axis in range(3):
            for _ in range(table[k, 3 + axis]):
                value *= normal[axis]
        return value, 1.0
    along, squares = 0.0, 0.0
    for axis in range(vectors.shape[2]):
        part = vectors[table[k, 2], node, axis]
        along += part * (normal[0] if axis == 0 else normal[1] if axis == 1 else normal[2])
        squares += part * part
    if table[k, 0] == 4:
        return along * along, squares
    return along if table[k, 0] == 2 else greater(along, 0.0), math.sqrt(squares)


@helper
def _size(terms: Terms, k: int, node: int) -> float:
    return terms.weights[k] * (
        terms.scales[terms.table[k, 1], node] if terms.table[k, 1] >= 0 else 1.0
    )


@kernel()
def term_values(terms: Terms, normals: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """(nodes, terms), for `normals` (nodes, 3) that are padded with zeros."""
    out = np.empty((len(normals), len(terms.table)))
    for node in range(len(normals)):
        normal = normals[node, 0], normals[node, 1], normals[node, 2]
        for k in range(len(terms.table)):
            is_curvature = terms.table[k, 0] == 1
            value = -curvatures[node] if is_curvature else _response(terms, k, normal, node)[0]
            out[node, k] = _size(terms, k, node) * value
    return out


def neighbours_of(is_masked: np.ndarray, wrap: tuple[bool, ...]) -> np.ndarray:
    """(nodes, 2d): before and after each node, by axis. A wall or the mask is a mirror."""
    own = np.arange(is_masked.size, dtype=np.uint32).reshape(is_masked.shape)
    columns = []
    for axis, wraps in enumerate(wrap):
        sides, absent = [], []
        for shift, end in ((1, 0), (-1, -1)):
            sides.append(np.roll(own, shift, axis))
            absent.append(np.roll(is_masked, shift, axis))
            np.moveaxis(absent[-1], axis, 0)[end] |= not wraps
        for k in (0, 1):
            mirrored = np.where(absent[1 - k], own, sides[1 - k])
            columns.append(np.where(is_masked, own, np.where(absent[k], mirrored, sides[k])))
    return np.stack(columns, -1).reshape(own.size, -1)


@helper
def _limited(own: float, upwind: float) -> float:
    """Of two second differences, the blend of third order, unless φ has a kink (Koren 1993)."""
    low, high, blend = 2 * lesser(own, upwind), 2 * greater(own, upwind), (2 * own + upwind) / 3
    return greater(lesser(blend, low), lesser(greater(blend, high), 0.0))


@helper
def _tanh(x: float) -> float:
    """Padé's, within 1e-4 up to 4.5."""
    s = x * x
    return x * (135135 + s * (17325 + s * (378 + s))) / (135135 + s * (62370 + s * (3150 + 28 * s)))


@helper
def _along_axis(
    phi: np.ndarray, around: np.ndarray, node: int, axis: int, r: float
) -> tuple[float, float, float]:
    """The slope, half its jump at the node, and the second derivative. `r` is 1/h."""
    centre, left, right = phi[node], around[node, 2 * axis], around[node, 2 * axis + 1]
    bend = phi[left] - 2 * centre + phi[right]
    before = _limited(bend, phi[around[left, 2 * axis]] - 2 * phi[left] + centre)
    after = _limited(bend, centre - 2 * phi[right] + phi[around[right, 2 * axis + 1]])
    slope = 0.5 * r * (phi[right] - phi[left] + 0.5 * (before - after))
    return slope, 0.5 * r * (bend - 0.5 * (before + after)), bend * r * r


@helper
def _mixed(phi: np.ndarray, around: np.ndarray, node: int, a: int, b: int) -> float:
    """Twice the mixed second difference."""
    left, right = around[node, 2 * a], around[node, 2 * a + 1]
    after = phi[around[right, 2 * b + 1]] - phi[around[right, 2 * b]]
    return 0.5 * (after - phi[around[left, 2 * b + 1]] + phi[around[left, 2 * b]])


@helper
def _derivatives(phi: np.ndarray, around: np.ndarray, inverse: tuple, node: int) -> tuple:
    """∇φ as three numbers, Δφ, φ_nn |∇φ|², and the sum of the slopes' half jumps."""
    x, jumps, laplacian = _along_axis(phi, around, node, 0, inverse[0])
    y, z, along = 0.0, 0.0, laplacian * x * x
    if len(inverse) > 1:
        r = inverse[1 % len(inverse)]
        y, jump, bend = _along_axis(phi, around, node, 1, r)
        along += y * (bend * y + _mixed(phi, around, node, 1, 0) * r * inverse[0] * x)
        jumps, laplacian = jumps + jump, laplacian + bend
    if len(inverse) > 2:
        z, jump, bend = _along_axis(phi, around, node, 2, inverse[-1])
        across = _mixed(phi, around, node, 2, 0) * inverse[0] * x
        across += _mixed(phi, around, node, 2, 1) * inverse[1 % len(inverse)] * y
        along += z * (bend * z + across * inverse[-1])
        jumps, laplacian = jumps + jump, laplacian + bend
    return x, y, z, laplacian, along, jumps


@helper
def _geometry(
    phi: np.ndarray, around: np.ndarray, inverse: tuple, nodes: np.ndarray, work: np.ndarray
) -> None:
    """Fill the rows of the `work` up to `_LENGTH`, for a block of `nodes`."""
    for k in range(uint64(len(nodes))):
        x, y, z, laplacian, along, jumps = _derivatives(phi, around, inverse, nodes[k])
        work[k], work[_Y + k], work[_Z + k], work[_PHI + k] = x, y, z, phi[nodes[k]]
        work[_LAPLACIAN + k], work[_ALONG + k], work[_JUMPS + k] = laplacian, along, jumps
    for k in range(uint64(_BLOCK)):
        squares = work[k] ** 2 + work[_Y + k] ** 2 + work[_Z + k] ** 2 + 1e-12
        factor = -1 / math.sqrt(squares)
        work[k], work[_Y + k], work[_Z + k] = (
            work[k] * factor,
            work[_Y + k] * factor,
            work[_Z + k] * factor,
        )
        work[_ALONG + k], work[_LENGTH + k] = work[_ALONG + k] * factor**2, -squares * factor


@helper
def _speeds(terms: Terms, nodes: np.ndarray, work: np.ndarray) -> None:
    """Add up V's parts: even in all directions, directed, the latter's bound, and the mobility."""
    table = terms.table
    for k in range(uint64(4 * _BLOCK)):
        work[_EVEN + k] = 0.0
    for term in range(uint64(len(table))):
        is_even = table[term, 0] + table[term, 3] + table[term, 4] + table[term, 5] == 0
        if is_even or table[term, 0] == 1:
            row = _EVEN if is_even else _MOBILITY
            for k in range(uint64(len(nodes))):
                work[row + k] += _size(terms, term, nodes[k])
            continue
        for k in range(uint64(len(nodes))):
            value, bound = _response(terms, term, (work[k], work[_Y + k], work[_Z + k]), nodes[k])
            size = _size(terms, term, nodes[k])
            work[_DIRECTED + k] += size * value
            work[_BOUND + k] += abs(size) * bound


@helper
def _rates(inverse: tuple, band: Band, work: np.ndarray) -> None:
    """Put φ_t into the first row, and the inverse of the longest stable step into the second."""
    coarsest, sum_1, sum_2 = inverse[0], 0.0, 0.0
    for r in inverse:
        coarsest, sum_1, sum_2 = lesser(coarsest, r), sum_1 + r, sum_2 + r * r
    per_width, is_diffuse = 1 / band.width, 1.0 * band.is_diffuse
    per_speed, plain = (1 / band.usual_speed, 0.0) if band.usual_speed else (0.0, 1.0)
    for k in range(uint64(_BLOCK)):
        even, length, along = work[_EVEN + k], work[_LENGTH + k], work[_ALONG + k]
        mobility, bound = greater(work[_MOBILITY + k], 0.0), work[_BOUND + k] + abs(even)
        gamma = greater(mobility * is_diffuse, _RELAXATION / coarsest * bound)
        m, pull = lesser(greater(even * per_speed + plain, 0.5), 1.5), 2 * gamma * per_width
        # So much of a diffuse front's speed is a reaction. More would ignite the state ahead.
        reaction = is_diffuse * lesser(greater(even, -0.98 * pull * m), 0.98 * pull * m)
        phi, speed = work[_PHI + k], even + work[_DIRECTED + k]
        rate = (speed - reaction) * length + reaction * m + gamma * along
        rate -= pull * _tanh(phi * per_width) * (length * length - m * m)
        # The relaxation carries φ outwards too, and γ alone damps that only on a fine grid.
        bound += greater(2 * pull * m - 2 * gamma * coarsest, 0.0) - abs(reaction)
        rate += bound * work[_JUMPS + k]
        # Damping alone would erase a spark of one cell, which by its law grows.
        is_erased = (phi * speed > 0) & (phi * rate < 0) & (abs(phi) * coarsest < 1 - is_diffuse)
        work[k] = (0.0 if is_erased else rate) + mobility * (work[_LAPLACIAN + k] - along)
        work[_Y + k] = 2 * greater(mobility, gamma) * sum_2 + _ADVECTION * bound * sum_1


@helper
def _widened(
    phi: np.ndarray,
    around: np.ndarray,
    reach: float,
    nodes: np.ndarray,
    to: np.ndarray,
    marks: np.ndarray,
) -> int:
    """Put those of the `nodes` that lie within the band, and their neighbours, into `to`."""
    count = 0
    for node in nodes:
        if abs(phi[node]) < reach:
            for k in range(-1, around.shape[1]):
                other = around[node, k] if k >= 0 else node
                if not marks[other]:
                    marks[other], to[count] = True, other
                    count += 1
    for k in range(count):
        marks[to[k]] = False
    return count


@kernel()
def advance(
    phi: np.ndarray,
    around: np.ndarray,
    inverse: tuple,
    terms: Terms,
    band: Band,
    nodes: np.ndarray,
    duration: float,
    max_steps: int,
) -> bool:
    """Step the flat `phi` in place, from the `nodes` in the band. False if it takes too many."""
    listed, spare = np.empty(len(phi), np.uint32), np.empty(len(phi), np.uint32)
    marks, rates = np.zeros(len(phi), np.bool_), np.empty(len(phi))
    work = np.zeros(12 * _BLOCK)
    count = _widened(phi, around, band.reach, nodes, listed, marks)
    for step in range(max_steps):
        fastest = 1e-300
        for first in range(0, count, _BLOCK):
            block = listed[first : min(first + _BLOCK, count)]
            _geometry(phi, around, inverse, block, work)
            _speeds(terms, block, work)
            _rates(inverse, band, work)
            for k in range(uint64(len(block))):
                rates[uint64(first) + k], fastest = work[k], greater(fastest, work[_Y + k])
        needed = duration * fastest / _SAFETY
        if needed > 2 * max_steps:
            return False
        dt = duration / math.ceil(max(needed, 1.0))
        for k in range(uint64(count)):
            phi[listed[k]] = lesser(
                greater(phi[listed[k]] + dt * rates[k], -band.reach), band.reach
            )
        if needed <= 1:
            return True
        duration -= dt
        if (step + 1) % _STEPS_A_BAND == 0:
            count = _widened(phi, around, band.reach, listed[:count], spare, marks)
            listed, spare = spare, listed
    return False
