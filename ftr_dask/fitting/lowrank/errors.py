"""Errors of every truncation, measured on the data: of the model, of POD and of the level set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.reduction import combined, greatest, least
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.lowrank.modes import Factors
from ftr_dask.fitting.lowrank.svd import root_weights, weighed
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.misfit import linear_misfits, misfit, squared_residuals, truncation_misfits
from ftr_dask.settings import Norm

GRAM_BYTES = 2**25  # spectral norms are exact while the residuals' Gram matrices fit in this
_BLOCK, _MOST_PASSES = 8, 30
Residuals = Callable[[int], Iterator[tuple[int, np.ndarray]]]


@dataclass(frozen=True)
class LinearErrors:
    """The relative `errors` (n,) of each truncation of X, whose norm is `size`.

    For rank n: each snapshot's squared residual `in_time` and squared norm `sizes`, and the
    reconstruction's `range`.
    """

    errors: np.ndarray
    size: float
    in_time: np.ndarray
    sizes: np.ndarray
    range: np.ndarray


@dataclass(frozen=True)
class ModelErrors:
    """By truncation: the relative `errors` (n,), and the squared residuals `in_time` (times, n)."""

    errors: np.ndarray
    in_time: np.ndarray


class Worst(NamedTuple):
    """The largest `error` of any one value, and its snapshot and point."""

    error: float
    row: int
    point: int


@dataclass(frozen=True)
class _LinearSums:
    energy: np.ndarray
    in_time: np.ndarray
    sizes: np.ndarray
    low: np.ndarray = least()
    high: np.ndarray = greatest()


def linear_errors(x: SlabMatrix, vectors: np.ndarray, norm: Norm, label: str) -> LinearErrors:
    """‖X − A_k A_kᵀ X‖ / ‖X‖ for the first k = 1…n of the orthonormal time `vectors` A."""
    found = run(label, partial(_linear, x, vectors), x.layout.slabs)
    # The measured residual plus the later modes' energy: no small difference of large sums.
    later = np.append(np.cumsum(found.energy[::-1])[::-1][1:], 0)
    size, errors = np.sqrt(found.sizes.sum()), np.sqrt(found.in_time.sum() + later)
    if norm == "spectral":
        residuals = partial(_linear_residuals, x, vectors)
        size, *rest = _spectral_norms(residuals, vectors.shape[1] + 1, x, label)
        errors = np.array(rest)
    span = np.array([found.low.min(), found.high.max()])
    return LinearErrors(errors / (size or 1), size, found.in_time, found.sizes, span)


def _linear(x: SlabMatrix, vectors: np.ndarray, slab: int) -> _LinearSums:
    def sums(strip: slice) -> _LinearSums:
        part = values[:, strip].astype(float)
        rows = vectors.T @ part
        own = None if weights is None else weights[strip]
        energy = np.einsum("kp,kp->k", rows, rows if own is None else rows * own)
        return _LinearSums(energy, *linear_misfits(part, vectors @ rows, own))

    values, weights = x.read(slab), x.weights(slab)
    return combined(map(sums, strips(values)))


def model_errors(
    q: SlabMatrix, factors: Factors, front: Front, norm: Norm, size: float
) -> ModelErrors:
    """‖q − f(φ_k)‖ / `size` for k = 1…n."""
    in_time = run("Errors", partial(_model, q, factors, front), q.layout.slabs)
    errors = np.sqrt(in_time.sum(0))
    if norm == "spectral":
        residuals = partial(_model_residuals, q, factors, front)
        errors = _spectral_norms(residuals, factors.height, q, "Errors")
    return ModelErrors(errors / (size or 1), in_time)


def least_error(q: SlabMatrix, factors: Factors, front: Front) -> float:
    """A lower bound of the Frobenius ‖q − f(φ_n)‖, from an eighth of the slabs."""
    slabs = range(q.layout.slabs)[min(q.layout.slabs // 2, 4) :: 8]
    return np.sqrt(run("", partial(_last_misfit, q, factors, front, slabs), len(slabs)))


def _last_misfit(q: SlabMatrix, factors: Factors, front: Front, slabs: range, k: int) -> float:
    slab = slabs[k]
    sums = squared_residuals(q.read(slab), factors.coefficients, factors.read(slab), front).sums
    weights = q.weights(slab)
    return sums.sum() if weights is None else sums @ weights


def _model(q: SlabMatrix, factors: Factors, front: Front, slab: int) -> np.ndarray:
    modes = factors.read(slab)
    return truncation_misfits(q.read(slab), factors.coefficients, modes, front, q.weights(slab))


def worst_of(
    values: np.ndarray, coefficients: np.ndarray, modes: np.ndarray, front: Front
) -> Worst:
    """max |`values` − f(`coefficients` · `modes`)|."""
    row = int(squared_residuals(values, coefficients, modes, front).largest.argmax())
    gaps = abs(front(coefficients[row] @ modes) - values[row])
    return Worst(float(gaps.max()), row, int(gaps.argmax()))


def front_residual(q: SlabMatrix, phi: SlabMatrix, front: Front, norm: Norm) -> float:
    """‖q − f(φ)‖: what remains when φ is not truncated at all."""
    if norm == "spectral":
        return _spectral_norms(partial(_front_residuals, q, phi, front), 1, q, "Front error")[0]
    return np.sqrt(run("Front error", partial(_front, q, phi, front), q.layout.slabs))


def _front(q: SlabMatrix, phi: SlabMatrix, front: Front, slab: int) -> float:
    return misfit(q.read(slab), phi.read(slab), front, q.weights(slab))


def _linear_residuals(
    x: SlabMatrix, vectors: np.ndarray, slab: int
) -> Iterator[tuple[int, np.ndarray]]:
    values, roots = x.read(slab), root_weights(x, slab)
    for strip in strips(values):
        residual = weighed(values, roots, strip)
        yield 0, residual
        for k, vector in enumerate(vectors.T, 1):
            residual -= np.outer(vector, vector @ residual)
            yield k, residual


def _model_residuals(
    q: SlabMatrix, factors: Factors, front: Front, slab: int
) -> Iterator[tuple[int, np.ndarray]]:
    values, modes = q.read(slab), factors.read(slab)
    roots = root_weights(q, slab)
    for strip in strips(values):
        phi = np.zeros(values[:, strip].shape)
        for k, mode in enumerate(modes):
            phi += np.outer(factors.coefficients[:, k], mode[strip])
            yield k, _weighed_misfit(values, front(phi), roots, strip)


def _front_residuals(
    q: SlabMatrix, phi: SlabMatrix, front: Front, slab: int
) -> Iterator[tuple[int, np.ndarray]]:
    values, level = q.read(slab), phi.read(slab)
    roots = root_weights(q, slab)
    for strip in strips(values):
        yield 0, _weighed_misfit(values, front(level[:, strip]), roots, strip)


def _weighed_misfit(
    values: np.ndarray, fitted: np.ndarray, roots: np.ndarray | None, strip: slice
) -> np.ndarray:
    misfit = values[:, strip] - fitted
    return misfit if roots is None else misfit * roots[strip]


def spectral_passes(count: int, times: int) -> int:
    """The most passes that the spectral norms of `count` residuals take; one, if they are exact."""
    return 1 if 8 * count * times**2 <= GRAM_BYTES or times <= _BLOCK else _MOST_PASSES


def _spectral_norms(residuals: Residuals, count: int, x: SlabMatrix, label: str) -> np.ndarray:
    """The largest singular value of each of `count` matrices R, given as (index, columns).

    It comes from RRᵀ where those fit in memory, and else from subspace iteration.
    """
    times, slabs = x.height, x.layout.slabs
    if spectral_passes(count, times) == 1:
        grams = run(label, partial(_products, residuals, (count, times, times), None), slabs)
        return np.sqrt(np.linalg.eigvalsh(grams)[:, -1].clip(0))
    products = np.random.default_rng(0).standard_normal((count, times, _BLOCK))
    norms = np.zeros(count)
    for _ in range(_MOST_PASSES):
        bases, before = np.linalg.qr(products)[0], norms
        products = run(label, partial(_products, residuals, bases.shape, bases), slabs)
        norms = np.sqrt(np.linalg.eigvalsh(bases.mT @ products)[:, -1].clip(0))
        if np.allclose(norms, before, rtol=1e-5, atol=1e-13 * norms.max()):
            break
    return norms


def _products(
    residuals: Residuals, shape: tuple[int, ...], bases: np.ndarray | None, slab: int
) -> np.ndarray:
    products = np.zeros(shape)
    for k, part in residuals(slab):
        products[k] += part @ (part.T if bases is None else part.T @ bases[k])
    return products
