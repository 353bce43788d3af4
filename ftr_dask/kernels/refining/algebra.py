"""Small products and linear systems, for eight points at once. Arrays of lanes are (rows, 8)."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, routine
from ftr_dask.kernels.lanes import WIDTH, Lanes, most, read, root, splat, whole_lanes, write


class Rows(NamedTuple):
    """A matrix M[j, k] = `values`[j·`down` + k·`along`]. `every` lists its rows.

    Its rows are as long as a whole number of lanes.
    """

    values: np.ndarray
    down: int
    along: int
    every: np.ndarray


def rows_of(matrix: np.ndarray) -> Rows:
    padded = whole_lanes(matrix)
    return Rows(padded.ravel(), padded.shape[1], 1, np.arange(len(matrix)))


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

    Eight sums are kept going, which the processor needs to be busy.
    """
    m, down, along, _ = matrix
    for k in range(0, len(base), WIDTH):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0 * factor
        for entry in range(count):
            x, at = read(lanes, listed[entry] * WIDTH), listed[entry] * down + k * along
            s0, s1 = s0 + splat(m, at) * x, s1 + splat(m, at + along) * x
            s2, s3 = s2 + splat(m, at + 2 * along) * x, s3 + splat(m, at + 3 * along) * x
            s4, s5 = s4 + splat(m, at + 4 * along) * x, s5 + splat(m, at + 5 * along) * x
            s6, s7 = s6 + splat(m, at + 6 * along) * x, s7 + splat(m, at + 7 * along) * x
        at = k * WIDTH
        for total in (s0, s1, s2, s3, s4, s5, s6, s7):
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
