"""Orthonormal, ordered modes and their coefficients. The modes stay in scratch, by slab."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ftr_dask.engine.matrix import Derived, Matrix
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.lowrank.svd import Spectrum, exact, project, root_weights, weighed
from ftr_dask.rom.assembly import LowRank

_WELL_POSED = 1e-6  # down to this singular value, a float64 mix of the rows is exact in float32


@dataclass(frozen=True)
class Factors:
    """φ_n = `coefficients` (times, n) · modes, where modes = `mix` · the rows saved in `folder`.

    They have the columns of `points`.
    """

    coefficients: np.ndarray
    mix: np.ndarray
    folder: Folder
    points: Matrix
    dtype: np.dtype

    @property
    def modes(self) -> Matrix:
        """Rounded as they will be stored."""
        return Derived(self.points, self._read, len(self.mix), self.dtype)

    @property
    def low_rank(self) -> LowRank:
        return LowRank(self.coefficients, self.modes)

    def _read(self, slab: int) -> np.ndarray:
        return project(self.mix.T, load_rows(self.folder, slab)).astype(self.dtype)


@dataclass(frozen=True)
class _Gram:
    gram: np.ndarray


def save_rows(folder: Folder, slab: int, rows: np.ndarray) -> None:
    folder.save_arrays(slab, [("rows", rows)])


def load_rows(folder: Folder, slab: int) -> np.ndarray:
    return folder.load_arrays(slab, "rows")[0]


def leading_modes(
    matrix: Matrix, spectrum: Spectrum, rank: int, seed: int, folder: Folder
) -> Factors:
    """The truncated SVD of `matrix`: modes AᵀX for its time vectors A, made orthonormal.

    Past the matrix's own rank there is nothing to normalise. Those modes are seeded noise, and
    their coefficients are zero.
    """
    floor = 1e-7 if matrix.dtype == np.float32 else 1e-14
    values = spectrum.values[:rank]
    real = values > floor * values[0]
    vectors = spectrum.vectors[:, :rank] * real
    scale = np.where(real, values, 1)
    work = partial(_projected, matrix, vectors / scale, ~real, seed, folder)
    gram = folder.remember("gram", _Gram, partial(run, "Modes", work, matrix.layout.slabs)).gram
    lower = np.linalg.cholesky(gram)
    mix = solve_triangular(lower, np.eye(rank), lower=True)
    return _signed(Factors(vectors * scale @ lower, mix, folder, matrix, matrix.dtype))


def orthonormalised(factors: Factors, seed: int, folder: Folder) -> Factors:
    """The same product, written as its SVD."""
    basis, triangle = np.linalg.qr(factors.coefficients)
    small = replace(factors, mix=triangle @ factors.mix, dtype=np.dtype(float))
    found = folder.remember("spectrum", Spectrum, partial(exact, small.modes, "Modes"))
    if factors.dtype == np.float32 and found.values[-1] > _WELL_POSED * found.values[0]:
        mix = (found.vectors / found.values).T @ small.mix
        ordered = replace(small, coefficients=found.vectors * found.values, mix=mix)
    else:
        ordered = leading_modes(small.modes, found, len(small.mix), seed, folder)
    return _signed(
        replace(
            ordered,
            coefficients=basis @ ordered.coefficients,
            points=factors.points,
            dtype=factors.dtype,
        )
    )


def _projected(
    matrix: Matrix, weights: np.ndarray, null: np.ndarray, seed: int, folder: Folder, slab: int
) -> _Gram:
    rows = project(weights, matrix.read(slab))
    rows[null] = np.random.default_rng([seed, slab]).standard_normal((null.sum(), rows.shape[1]))
    rounded = rows.astype(matrix.dtype)
    save_rows(folder, slab, rounded)
    rows = weighed(rounded, root_weights(matrix, slab))
    return _Gram(rows @ rows.T)


def _signed(factors: Factors) -> Factors:
    """Make each mode's largest coefficient positive; the first of them, if several nearly tie."""
    size = abs(factors.coefficients)
    largest = np.argmax(size >= (1 - 1e-3) * size.max(0), axis=0)
    signs = np.where(factors.coefficients[largest, range(len(factors.mix))] < 0, -1.0, 1.0)
    return replace(
        factors, coefficients=factors.coefficients * signs, mix=factors.mix * signs[:, None]
    )
