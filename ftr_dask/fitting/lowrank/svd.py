"""Singular values and time vectors of a snapshot matrix X (times × points), by slabs.

With weights W, they are those of X·√W, so the modes AᵀX are orthogonal in the weighted product.
"""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import computed, one_blas_thread, run

POWER_PASSES = 3  # the spectra of fronts fall slowly, so one pass is too few


@dataclass(frozen=True)
class Spectrum:
    """Descending singular `values` (k,), and orthonormal left singular `vectors` (times, k)."""

    values: np.ndarray
    vectors: np.ndarray


def sketch_width(rank: int, times: int) -> int:
    """How many directions the randomized SVD follows for `rank` modes."""
    return min(times, rank + max(10, rank // 2))


def spectrum(matrix: Matrix, rank: int, svd: str, seed: int, folder: Folder, name: str) -> Spectrum:
    """At least the leading `rank` singular pairs; all of them if `svd` is "exact"."""
    label = f"SVD of {name}"
    if svd == "exact":
        return folder.remember(f"exact-{name}", Spectrum, partial(exact, matrix, label))
    compute = partial(_randomized, matrix, rank, seed, label)
    return folder.remember(f"randomized-{name}-{rank}", Spectrum, compute)


def exact(matrix: Matrix, label: str) -> Spectrum:
    """The whole spectrum, from the eigenvectors of the float64 Gram matrix XXᵀ.

    This is the method of snapshots (Sirovich, 1987).

    It loses singular values below 1e-8 of the first, which float64 data can hold. Then a second
    pass takes the Gram matrix of X in the basis just found. Its rows now differ in scale rather
    than nearly cancel, so the small ones keep their digits.
    """
    gram = run(label, partial(_gram, matrix, None), matrix.layout.slabs)
    squares, vectors = np.linalg.eigh(gram)
    values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1].copy()
    if matrix.dtype == np.float32 or values[-1] > 1e-4 * values[0]:
        return Spectrum(values, vectors)
    gram = run(label, partial(_gram, matrix, vectors), matrix.layout.slabs)
    norms = np.sqrt(gram.diagonal())
    scale = np.where(norms > 0, norms, 1)
    squares, turn = np.linalg.eigh(gram / scale / scale[:, None])
    rotation, values, _ = np.linalg.svd(norms[:, None] * turn * np.sqrt(squares.clip(0)))
    return Spectrum(values, vectors @ rotation)


def _gram(matrix: Matrix, basis: np.ndarray | None, slab: int) -> np.ndarray:
    values, roots = matrix.read(slab), root_weights(matrix, slab)
    gram = np.zeros((len(values), len(values)))
    # Within the cache, yet wide enough that the product outweighs the sum.
    step = max(min(2 * len(values), 512), 2**17 // len(values))
    for start in range(0, values.shape[1], step):
        part = weighed(values, roots, slice(start, start + step))
        part = part if basis is None else basis.T @ part
        gram += part @ part.T
    return gram


def _randomized(matrix: Matrix, rank: int, seed: int, label: str) -> Spectrum:
    """Subspace iteration Q ← qr(XXᵀQ), then the SVD of the tall and skinny XᵀQ by TSQR.

    See Halko, Martinsson and Tropp (2011), and for TSQR Benson, Gleich and Demmel (2013).
    `dask.array.linalg.svd_compressed` is the same method, but reads X twice a step and keeps
    a points × width matrix in memory.
    """
    layout, width = matrix.layout, sketch_width(rank, matrix.height)
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((matrix.height, width)))[0]
    for _ in range(POWER_PASSES):
        basis = np.linalg.qr(run(label, partial(_power, matrix, basis), layout.slabs))[0]
    factors = da.map_blocks(
        partial(_slab_factor, matrix, basis),
        chunks=((width,) * layout.slabs, (width,)),
        meta=np.empty((0, 0)),
    )
    with one_blas_thread():
        triangle = computed(da.linalg.tsqr(factors)[1])
    _, values, rotation = np.linalg.svd(triangle)
    return Spectrum(values, basis @ rotation.T)


def _power(matrix: Matrix, basis: np.ndarray, slab: int) -> np.ndarray:
    values, total = matrix.read(slab), np.zeros(basis.shape)
    roots = root_weights(matrix, slab)
    for strip in strips(values):
        part = weighed(values, roots, strip)
        total += part @ (part.T @ basis)
    return total


def _slab_factor(matrix: Matrix, basis: np.ndarray, block_id: tuple[int, int]) -> np.ndarray:
    """The triangular factor of a slab's rows of XᵀQ. TSQR's own first level would form Q too."""
    width = basis.shape[1]
    slab = block_id[0]
    rows = weighed(project(basis, matrix.read(slab)), root_weights(matrix, slab)).T
    return np.asarray(np.linalg.qr(np.concatenate([rows, np.zeros((width, width))]), mode="r"))


def root_weights(matrix: Matrix, slab: int) -> np.ndarray | None:
    weights = matrix.weights(slab)
    return None if weights is None else np.sqrt(weights)


def weighed(values: np.ndarray, roots: np.ndarray | None, strip: slice = slice(None)) -> np.ndarray:
    """A float64 copy of some columns, each times the root of its weight."""
    return values[:, strip].astype(float) if roots is None else values[:, strip] * roots[strip]


def project(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """basisᵀ·values in float64, with no float64 copy of the whole of `values`."""
    return np.concatenate([basis.T @ values[:, strip].astype(float) for strip in strips(values)], 1)
