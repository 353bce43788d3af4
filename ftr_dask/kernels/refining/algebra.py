"""Small products and linear systems, for a group of points at once. Arrays are (rows, lanes)."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, routine, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    lane_sum,
    maximum,
    number_at,
    read,
    sqrt,
    write,
)

BLOCK = 5  # sums of lanes that fit in the registers of any processor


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
def _five_more(sums: tuple, x: Lanes, y: tuple) -> tuple:
    a, b, c, d, e = sums
    return a + x * y[0], b + x * y[1], c + x * y[2], d + x * y[3], e + x * y[4]


@helper
def _five_numbers(m: np.ndarray, at: int) -> tuple:
    three = number_at(m, at), number_at(m, at + 1), number_at(m, at + 2)
    return (*three, number_at(m, at + 3), number_at(m, at + 4))


@helper
def _five_lanes(m: np.ndarray, at: int, step: int) -> tuple:
    three = read(m, at), read(m, at + step), read(m, at + 2 * step)
    return (*three, read(m, at + 3 * step), read(m, at + 4 * step))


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
    m, zero = matrix.values, broadcast(0.0)
    for k in range(0, len(base), BLOCK):
        sums = (zero, zero, zero, zero, zero)
        for entry in range(count):
            row = listed[uint64(entry)]
            x, at = read(lanes, row * WIDTH), row * m.shape[1] + k
            sums = _five_more(sums, x, _five_numbers(m, at))
        for j, total in enumerate(sums):
            write(out, (k + j) * WIDTH, total + factor * read(base, (k + j) * WIDTH))


@routine
def add_products(left: np.ndarray, right: np.ndarray, groups: int, totals: np.ndarray) -> None:
    """totals[t, k] += Σ `left`[t]·`right`[k], over all lanes of the first so many `groups`.

    Both are (rows, groups, lanes), with whole blocks of rows.
    """
    row, zero = left.shape[1] * WIDTH, broadcast(0.0)
    down, across = len(left), len(right) // BLOCK
    for block in range(down * across):
        # The smaller is read again and again, and stays in the cache.
        t, k = divmod(block, across) if len(left) > len(right) else divmod(block, down)[::-1]
        k *= BLOCK
        sums = (zero, zero, zero, zero, zero)
        for at in range(0, groups * WIDTH, WIDTH):
            five = _five_lanes(right, k * row + at, row)
            sums = _five_more(sums, read(left, t * row + at), five)
        for j, total in enumerate(sums):
            totals[uint64(t), uint64(k + j)] += lane_sum(total)


@helper
def solve(normal: np.ndarray, rhs: np.ndarray, rank: int) -> None:
    """Turn `rhs` into the solution, and the packed `normal` into its Cholesky factor.

    The factor's diagonal is kept inverted.
    """
    for i in range(rank):
        row, rest = i * (i + 1) // 2 * WIDTH, read(rhs, i * WIDTH)
        for j in range(i + 1):
            other = j * (j + 1) // 2 * WIDTH
            total = entry = read(normal, row + j * WIDTH)
            for k in range(j):
                total -= read(normal, row + k * WIDTH) * read(normal, other + k * WIDTH)
            if j < i:
                total *= read(normal, other + j * WIDTH)
                rest -= total * read(rhs, j * WIDTH)
            else:  # round-off may leave a pivot at or below zero
                total = 1.0 / sqrt(maximum(total, 1e-14 * entry + 1e-300))
                write(rhs, i * WIDTH, rest * total)
            write(normal, row + j * WIDTH, total)
    for i in range(rank - 1, -1, -1):
        total = read(rhs, i * WIDTH)
        for k in range(i + 1, rank):
            total -= read(normal, (k * (k + 1) // 2 + i) * WIDTH) * read(rhs, k * WIDTH)
        write(rhs, i * WIDTH, total * read(normal, i * (i + 3) // 2 * WIDTH))
