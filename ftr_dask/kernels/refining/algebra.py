"""Small products and linear systems, for eight points at once. Arrays of lanes are (rows, 8)."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import has_wide_registers, helper, routine, uint64
from ftr_dask.kernels.lanes import WIDTH, Lanes, most, read, root, splat, write

# Sums of lanes that fit in the registers, with room to spare: 32 of AVX-512, or a quarter as much.
BLOCK = 10 if has_wide_registers() else 5


class Rows(NamedTuple):
    """The `values` of a matrix, whose rows are filled up to whole blocks. `every` lists them."""

    values: np.ndarray
    every: np.ndarray


def rows_of(matrix: np.ndarray) -> Rows:
    padded = np.zeros((len(matrix), in_blocks(matrix.shape[1])))
    padded[:, : matrix.shape[1]] = matrix
    return Rows(padded, np.arange(len(matrix)))


def in_blocks(length: int) -> int:
    return -(-length // BLOCK) * BLOCK


@helper
def _added(
    a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, x: Lanes, m: np.ndarray, at: int
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    a, b, c = a + splat(m, at) * x, b + splat(m, at + 1) * x, c + splat(m, at + 2) * x
    return a, b, c, d + splat(m, at + 3) * x, e + splat(m, at + 4) * x


@routine
def multiply(
    out: np.ndarray,
    base: np.ndarray,
    factor: Lanes,
    lanes: np.ndarray,
    matrix: Rows,
    listed: np.ndarray,
    count: int,
) -> None:
    """out[k] = `factor`·`base`[k] + Σ_j M[j, k]·`lanes`[j], over the first `count` `listed` j.

    `BLOCK` sums are kept going, which the processor needs to be busy.
    """
    m = matrix.values
    for k in range(0, len(base), BLOCK):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = 0.0 * factor
        for entry in range(count):
            row = listed[uint64(entry)]
            x, at = read(lanes, row * WIDTH), row * m.shape[1] + k
            s0, s1, s2, s3, s4 = _added(s0, s1, s2, s3, s4, x, m, at)
            if BLOCK > 5:
                s5, s6, s7, s8, s9 = _added(s5, s6, s7, s8, s9, x, m, at + 5)
        at = k * WIDTH
        for total in (s0, s1, s2, s3, s4):
            write(out, at, total + factor * read(base, at))
            at += WIDTH
        if BLOCK > 5:
            for total in (s5, s6, s7, s8, s9):
                write(out, at, total + factor * read(base, at))
                at += WIDTH


@helper
def solve(normal: np.ndarray, load: np.ndarray, rank: int) -> None:
    """Turn `load` into the solution, and the packed `normal` into its Cholesky factor.

    The factor's diagonal is kept inverted.
    """
    for i in range(rank):
        row, rest = i * (i + 1) // 2 * WIDTH, read(load, i * WIDTH)
        for j in range(i + 1):
            other = j * (j + 1) // 2 * WIDTH
            total = entry = read(normal, row + j * WIDTH)
            for k in range(j):
                total -= read(normal, row + k * WIDTH) * read(normal, other + k * WIDTH)
            if j < i:
                total *= read(normal, other + j * WIDTH)
                rest -= total * read(load, j * WIDTH)
            else:  # round-off may leave a pivot at or below zero
                total = 1.0 / root(most(total, 1e-14 * entry + 1e-300))
                write(load, i * WIDTH, rest * total)
            write(normal, row + j * WIDTH, total)
    for i in range(rank - 1, -1, -1):
        total = read(load, i * WIDTH)
        for k in range(i + 1, rank):
            total -= read(normal, (k * (k + 1) // 2 + i) * WIDTH) * read(load, k * WIDTH)
        write(load, i * WIDTH, total * read(normal, i * (i + 3) // 2 * WIDTH))
