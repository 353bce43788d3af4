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

from ftr_dask.kernels.jit import helper, kernel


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
_STEPS_A_BAND = 2  # before the band is laid anew, by when no front has left it


@helper
def _response(row: np.ndarray, normal: np.ndarray, vectors: np.ndarray, node: int) -> float:
    """Of any term but the curvature's."""
    if row[0] == 0:
        value = 1.0
        for axis in range(len(normal)):
            for _ in range(row[3 + axis]):
                value *= normal[axis]
        return value
    along = 0.0
    for axis in range(len(normal)):
        along += vectors[row[2], node, axis] * normal[axis]
    return along if row[0] == 2 else max(along, 0.0) if row[0] == 3 else along * along


@kernel()
def term_values(terms: Terms, normals: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """(nodes, terms), for `normals` (nodes, d)."""
    table, weights, scales, vectors = terms
    out = np.empty((len(normals), len(table)))
    for node in range(len(normals)):
        for k in range(len(table)):
            row = table[k]
            value = (
                -curvatures[node] if row[0] == 1 else _response(row, normals[node], vectors, node)
            )
            out[node, k] = weights[k] * value * (scales[row[1], node] if row[1] >= 0 else 1.0)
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
    blend = (2 * own + upwind) / 3
    return max(min(blend, 2 * own, 2 * upwind), min(max(blend, 2 * own, 2 * upwind), 0.0))


@helper
def _tanh(x: float) -> float:
    """Padé's, within 1e-4 up to 4.5."""
    s = x * x
    return x * (135135 + s * (17325 + s * (378 + s))) / (135135 + s * (62370 + s * (3150 + 28 * s)))


@helper
def _rate(
    phi: np.ndarray,
    around: np.ndarray,
    inverse: tuple,
    terms: Terms,
    band: Band,
    node: int,
    work: np.ndarray,
) -> tuple[float, float]:
    """φ_t, and the inverse of the longest stable step. `inverse` has 1/h for each axis."""
    centre, slope, normal = phi[node], work[0], work[1]
    squares, laplacian, along, jumps, widest, sum_1, sum_2 = 1e-12, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for a in range(len(inverse)):
        left, right, r = around[node, 2 * a], around[node, 2 * a + 1], inverse[a]
        bend = phi[left] - 2 * centre + phi[right]
        before = _limited(bend, phi[around[left, 2 * a]] - 2 * phi[left] + centre)
        after = _limited(bend, centre - 2 * phi[right] + phi[around[right, 2 * a + 1]])
        slope[a] = 0.5 * r * (phi[right] - phi[left] + 0.5 * (before - after))
        jumps += 0.5 * r * (bend - 0.5 * (before + after))
        squares += slope[a] ** 2
        laplacian += bend * r * r
        along += bend * r * r * slope[a] ** 2
        for b in range(a):
            cross = phi[around[right, 2 * b + 1]] - phi[around[right, 2 * b]]
            cross -= phi[around[left, 2 * b + 1]] - phi[around[left, 2 * b]]
            along += 0.5 * cross * r * inverse[b] * slope[a] * slope[b]
        widest, sum_1, sum_2 = max(widest, 1 / r), sum_1 + r, sum_2 + r * r
    length, along = math.sqrt(squares), along / squares
    for a in range(len(inverse)):
        normal[a] = -slope[a] / length

    table, weights, scales, vectors = terms
    even, directed, mobility, bound = 0.0, 0.0, 0.0, 0.0
    for k in range(len(table)):
        row = table[k]
        size = weights[k] * (scales[row[1], node] if row[1] >= 0 else 1.0)
        degree = row[3] + row[4] + row[5]
        if row[0] == 1:
            mobility += size
        elif row[0] == 0 and degree == 0:
            even += size
        else:
            directed += size * _response(row, normal, vectors, node)
            strength = 0.0
            for a in range(len(inverse) * (row[0] != 0)):
                strength += vectors[row[2], node, a] ** 2
            bound += abs(size) * (strength if row[0] == 4 else math.sqrt(strength) + (degree > 0))

    width, _, is_diffuse, usual_speed = band
    mobility, bound = max(mobility, 0.0), bound + abs(even)
    gamma = max(mobility if is_diffuse else 0.0, _RELAXATION * bound * widest)
    m = min(max(even / usual_speed, 0.5), 1.5) if usual_speed else 1.0
    pull = 2 * gamma / width
    # In a diffuse front that much of the speed is a reaction. More would ignite the state ahead.
    reaction = min(max(even, -0.98 * pull * m), 0.98 * pull * m) if is_diffuse else 0.0
    rate = (even - reaction + directed) * length + reaction * m + mobility * (laplacian - along)
    rate += gamma * along - pull * _tanh(centre / width) * (squares - m * m)
    # The relaxation carries φ outwards too, and γ alone damps that only on a fine grid.
    bound += max(2 * pull * max(length, m) - 2 * gamma / widest, 0.0) - abs(reaction)
    return rate + bound * jumps, 2 * max(mobility, gamma) * sum_2 + _ADVECTION * bound * sum_1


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
    marks, rates, work = (
        np.zeros(len(phi), np.bool_),
        np.empty(len(phi)),
        np.empty((2, len(inverse))),
    )
    count = _widened(phi, around, band.reach, nodes, listed, marks)
    for step in range(max_steps):
        fastest = 1e-300
        for k in range(count):
            rates[k], pace = _rate(phi, around, inverse, terms, band, listed[k], work)
            fastest = max(fastest, pace)
        needed = duration * fastest / _SAFETY
        if needed > 2 * max_steps:
            return False
        dt = duration / math.ceil(max(needed, 1.0))
        for k in range(count):
            phi[listed[k]] = min(max(phi[listed[k]] + dt * rates[k], -band.reach), band.reach)
        if needed <= 1:
            return True
        duration -= dt
        if step % _STEPS_A_BAND:
            count = _widened(phi, around, band.reach, listed[:count], spare, marks)
            listed, spare = spare, listed
    return False
