"""Modes as sums of CDF 9/7 wavelets, which are nearly orthonormal. Part of the file format.

Amplitudes lie in one array (*knots, n): along each axis a level's smooth half comes first, and its
details follow. The `depth` finest levels have no details, so there is a knot every 2**depth cells.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ftr_dask.kernels.jit import kernel, uint64

# Daubechies and Sweldens, "Factoring wavelet transforms into lifting steps" (1998).
_LIFTS, _GAIN = (-1.586134342, -0.05298011854, 0.8829110762, 0.4435068522), 1.149604398
_SHORTEST = 5  # axis that is split


def _lift(length: int, parity: int, factor: float) -> sparse.csr_array:
    """Add to each entry of one parity its two neighbours, which go on linearly past the ends."""
    padded = sparse.eye_array(length + 2, length, k=-1, format="lil")
    padded[0, [1, 3]] = padded[length + 1, [length - 2, length - 4]] = 2, -1
    rows = sparse.diags_array(factor * (np.arange(length) % 2 == parity))
    return sparse.csr_array(sparse.eye_array(length) + rows @ (padded[:-2] + padded[2:]))


@lru_cache(256)
def _level(length: int, inverse: bool = False) -> sparse.csr_array:
    """The matrix from (smooth half, details) to values, or its `inverse`."""
    order = np.append(np.arange(0, length, 2), np.arange(1, length, 2))
    gains = np.where(order % 2, _GAIN, 1 / _GAIN) ** (-1 if inverse else 1)
    matrix = sparse.csr_array((gains, (order, np.arange(length))))
    matrix = matrix.T if inverse else matrix
    for k, factor in reversed(list(enumerate(_LIFTS))):
        step = _lift(length, 1 - k % 2, factor if inverse else -factor)
        matrix = matrix @ step if inverse else step @ matrix
    return sparse.csr_array(matrix)


def _half(length: int) -> int:
    return (length + 1) // 2 if length >= _SHORTEST else length


@lru_cache(256)
def _expansion(length: int, depth: int, stride: int, transposed: bool = False) -> sparse.csr_array:
    """From the knots to every `stride`-th cell."""
    matrix = sparse.eye_array(length, format="csr")[::stride]
    for _ in range(depth):
        if _half(length) < length:
            matrix = matrix @ _level(length)[:, : _half(length)]
        length = _half(length)
    return sparse.csr_array(matrix.T if transposed else matrix)


@lru_cache(256)
def _transposed(length: int, power: int) -> sparse.csr_array:
    return sparse.csr_array(_level(length).power(power).T)


def along(matrix: sparse.csr_array, values: np.ndarray, axis: int) -> np.ndarray:
    """`matrix` times each line of `values` along an `axis`."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    lines = np.ascontiguousarray(values, float).reshape(math.prod(before), -1, math.prod(after))
    out = np.zeros((len(lines), matrix.shape[0], lines.shape[2]))
    starts, columns = (np.asarray(part, np.int64) for part in (matrix.indptr, matrix.indices))
    _multiply(starts, columns, matrix.data, lines, out)
    return out.reshape(*before, -1, *after)


@kernel()
def _multiply(
    starts: np.ndarray, columns: np.ndarray, factors: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for line in range(uint64(len(x))):
        for row in range(uint64(out.shape[1])):
            for entry in range(uint64(starts[row]), uint64(starts[row + uint64(1)])):
                column, factor = uint64(columns[entry]), factors[entry]
                for k in range(uint64(x.shape[2])):
                    out[line, row, k] += factor * x[line, column, k]


class Wavelets:
    """The basis on a box of that `shape`. If `plain`, the amplitudes are the values themselves."""

    def __init__(self, shape: tuple[int, ...], depth: int = 0, plain: bool = False) -> None:
        sizes = [shape]
        while not plain and (coarser := tuple(map(_half, sizes[-1]))) != sizes[-1]:
            sizes.append(coarser)
        self.shape, self.plain, self.depth = shape, plain, min(depth, len(sizes) - 1)
        self._sizes = sizes[self.depth :]

    @property
    def knots(self) -> tuple[int, ...]:
        return self._sizes[0]

    @cached_property
    def spacings(self) -> tuple[int, ...]:
        """The cells from one knot to the next."""
        return tuple(2 ** round(math.log2(n / m)) for n, m in zip(self.shape, self.knots))

    @cached_property
    def levels(self) -> np.ndarray:
        """Each amplitude's level, with 0 for the coarsest."""
        out = np.empty(self.knots, np.intp)
        for k, size in enumerate(self._sizes):
            out[tuple(map(slice, size))] = len(self._sizes) - 1 - k
        return out

    @property
    def level_count(self) -> int:
        return len(self._sizes)

    def values(self, amplitudes: np.ndarray, strides: tuple[int, ...] | None = None) -> np.ndarray:
        """The modes (points, n), at every point or at those that the `strides` take."""
        out = amplitudes.astype(float)
        for size in self._sizes[-2::-1]:
            out = self._transform(out, size, _level)
        for axis in reversed(range(len(self.shape))):
            stride = strides[axis] if strides else 1
            if stride > 1 or self.depth:
                out = along(_expansion(self.shape[axis], self.depth, stride), out, axis)
        return out.reshape(-1, out.shape[-1])

    def adjoint(self, values: np.ndarray, strides: tuple[int, ...]) -> np.ndarray:
        """The transpose of `values`."""
        out = values.reshape(*[-(-n // s) for n, s in zip(self.shape, strides)], -1).copy()
        for axis, stride in enumerate(strides):
            if stride > 1 or self.depth:
                out = along(_expansion(self.shape[axis], self.depth, stride, True), out, axis)
        for size in self._sizes[:-1]:
            out = self._transform(out, size, lambda length: _transposed(length, 1))
        return out

    def through(self, values: np.ndarray) -> np.ndarray:
        """Amplitudes whose modes come near the `values` (*knots, n) at the knots."""
        out = values * math.sqrt(math.prod(self.spacings))
        for size in self._sizes[:-1]:
            out = self._transform(out, size, lambda length: _level(length, True))
        return out

    def nearest_knots(self, strides: tuple[int, ...]) -> np.ndarray:
        """The flat index of the knot nearest to each point that the `strides` take."""
        places = [
            np.minimum((np.arange(0, n, stride) + spacing // 2) // spacing, m - 1)
            for n, m, stride, spacing in zip(self.shape, self.knots, strides, self.spacings)
        ]
        return np.ravel_multi_index(np.ix_(*places), self.knots).ravel()

    def squared_means(self, sums: np.ndarray) -> np.ndarray:
        """About Σ ψ(x)² h(x) for each wavelet ψ, from the `sums` (*knots, m) of h by knot."""
        out = sums / math.prod(self.spacings)
        for axis, (m, spacing) in enumerate(zip(self.knots, self.spacings)):
            if spacing > 1:
                blur = sparse.diags_array([0.1, 0.8, 0.1], offsets=[-1, 0, 1], shape=(m, m))
                out = along(blur.tocsr(), out, axis)
        for size in self._sizes[:-1]:
            out = self._transform(out, size, lambda length: _transposed(length, 2))
        return out

    @staticmethod
    def _transform(array: np.ndarray, size: tuple[int, ...], matrix_of: Callable) -> np.ndarray:
        box = tuple(map(slice, size))
        part = array[box]
        for axis, length in enumerate(size):
            if _half(length) < length:
                part = along(matrix_of(length), part, axis)
        if part.shape == array.shape:
            return part
        array[box] = part
        return array
