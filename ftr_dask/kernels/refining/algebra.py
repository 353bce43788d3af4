"""Small products and linear systems, for eight points at once. Arrays of lanes are (rows, 8)."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import has_wide_registers, helper, routine, uint64
from ftr_dask.kernels.lanes import WIDTH, Lanes, most, read, root, splat, spread, summed, write

# Sums of lanes that fit in the registers, with room to spare: 32 of AVX-512, or a quarter as much.
BLOCK = 10 if has_wide_registers() else 5
_ROWS = 4 if has_wide_registers() else 1  # likewise, of five sums each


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
def _five_more(sums: tuple, x: Lanes, y: tuple) -> tuple:
    a, b, c, d, e = sums
    return a + x * y[0], b + x * y[1], c + x * y[2], d + x * y[3], e + x * y[4]


@routine
def add_products(left: np.ndarray, right: np.ndarray, groups: int, totals: np.ndarray) -> None:
    """totals[t, k] += Σ `left`[t]·`right`[k], over all lanes of the first so many `groups`.

    Both are (rows, groups, 8). `left` has a multiple of four rows, and `right` one of five.
    """
    row, down, across = left.shape[1] * WIDTH, len(left) // _ROWS, len(right) // 5
    for block in range(down * across):
        # The smaller is read again and again, and stays in the cache.
        t, k = divmod(block, across) if len(left) > len(right) else divmod(block, down)[::-1]
        t, k, zero = _ROWS * t, 5 * k, spread(0.0)
        a = b = c = d = (zero, zero, zero, zero, zero)
        for at in range(0, groups * WIDTH, WIDTH):
            x, y = t * row + at, k * row + at
            three = read(right, y), read(right, y + row), read(right, y + 2 * row)
            five = (*three, read(right, y + 3 * row), read(right, y + 4 * row))
            a = _five_more(a, read(left, x), five)
            if _ROWS > 1:
                b = _five_more(b, read(left, x + row), five)
                c = _five_more(c, read(left, x + 2 * row), five)
                d = _five_more(d, read(left, x + 3 * row), five)
        for i in range(_ROWS):
            for j, total in enumerate((a, b, c, d)[i]):
                totals[uint64(t + i), uint64(k + j)] += summed(total)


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
