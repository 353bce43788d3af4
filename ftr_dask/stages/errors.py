"""Errors of every truncation, measured on the data: of the model, of POD and of the level set."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ftr_dask.io.scratch import Arrays
from ftr_dask.io.tiles import Tiles
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.misfit import linear_misfits, misfit, truncation_misfits
from ftr_dask.stages.modes import Factors
from ftr_dask.stages.start import LevelSet
from ftr_dask.stages.tasks import merge, run, strips

GRAM_BYTES = 2**25  # spectral norms are exact while the residuals' Gram matrices fit in this
_BLOCK, _MOST_PASSES = 8, 30
Residuals = Callable[[int], Iterator[tuple[int, np.ndarray]]]


def linear_errors(x: Tiles, vectors: np.ndarray, norm: str, label: str) -> Arrays:
    """‖X − A_k A_kᵀ X‖ / ‖X‖ for the first k = 1…n of the orthonormal time `vectors` A.

    Returns them as ``errors``, with ‖X‖ as ``size``. For rank n it also gives each snapshot's
    squared residual and norm (``in_time``, ``sizes``) and the reconstruction's ``range``.
    """
    found = run(label, partial(_linear, x, vectors), x.layout.slabs)
    # The measured residual plus the later modes' energy: no small difference of large sums.
    later = np.append(np.cumsum(found["energy"][::-1])[::-1][1:], 0)
    size, errors = np.sqrt(found["sizes"].sum()), np.sqrt(found["in_time"].sum() + later)
    if norm == "spectral":
        residuals = partial(_linear_residuals, x, vectors)
        size, *rest = _spectral_norms(residuals, vectors.shape[1] + 1, x, label)
        errors = np.array(rest)
    return {
        "errors": errors / size,
        "size": size,
        "in_time": found["in_time"],
        "sizes": found["sizes"],
        "range": np.array([found["min_fitted"].min(), found["max_fitted"].max()]),
    }


def _linear(x: Tiles, vectors: np.ndarray, slab: int) -> Arrays:
    values, keys = x.read(slab), ("in_time", "sizes", "min_fitted", "max_fitted")
    total: Arrays = {}
    for strip in strips(values):
        part = values[:, strip].astype(float)
        rows = vectors.T @ part
        found = dict(zip(keys, linear_misfits(part, vectors @ rows)))
        total = merge(total, found | {"energy": np.einsum("kp,kp->k", rows, rows)})
    return total


def model_errors(q: Tiles, factors: Factors, front: Front, norm: str, size: float) -> Arrays:
    """‖q − f(φ_k)‖ / `size` for k = 1…n as ``errors``, and each snapshot's squared residual.

    The latter is ``in_time`` (times, n).
    """
    found = run("Errors", partial(_model, q, factors, front), q.layout.slabs)
    errors = np.sqrt(found["in_time"].sum(0))
    if norm == "spectral":
        residuals = partial(_model_residuals, q, factors, front)
        errors = _spectral_norms(residuals, factors.height, q, "Errors")
    return found | {"errors": errors / size}


def _model(q: Tiles, factors: Factors, front: Front, slab: int) -> Arrays:
    modes = factors.read(slab)
    return {"in_time": truncation_misfits(q.read(slab), factors.coefficients, modes, front)}


def front_error(q: Tiles, level: LevelSet, norm: str, size: float) -> float:
    """Δf = ‖q − f(φ)‖ / `size`: what remains when φ is not truncated at all."""
    label, inputs = "Front error", (q, level.tiles, level.front)
    if norm == "spectral":
        error = _spectral_norms(partial(_front_residuals, *inputs), 1, q, label)[0]
    elif level.misfit is not None:
        error = np.sqrt(level.misfit)
    else:
        error = np.sqrt(run(label, partial(_front, *inputs), q.layout.slabs)["squares"])
    return float(error / size)


def _front(q: Tiles, phi: Tiles, front: Front, slab: int) -> Arrays:
    return {"squares": misfit(q.read(slab), phi.read(slab), front)}


def _linear_residuals(x: Tiles, vectors: np.ndarray, slab: int) -> Iterator[tuple[int, np.ndarray]]:
    values = x.read(slab)
    for strip in strips(values):
        residual = values[:, strip].astype(float)
        yield 0, residual
        for k, vector in enumerate(vectors.T, 1):
            residual -= np.outer(vector, vector @ residual)
            yield k, residual


def _model_residuals(
    q: Tiles, factors: Factors, front: Front, slab: int
) -> Iterator[tuple[int, np.ndarray]]:
    values, modes = q.read(slab), factors.read(slab)
    for strip in strips(values):
        phi = np.zeros(values[:, strip].shape)
        for k, mode in enumerate(modes):
            phi += np.outer(factors.coefficients[:, k], mode[strip])
            yield k, values[:, strip] - front(phi)


def _front_residuals(
    q: Tiles, phi: Tiles, front: Front, slab: int
) -> Iterator[tuple[int, np.ndarray]]:
    values, level = q.read(slab), phi.read(slab)
    return ((0, values[:, strip] - front(level[:, strip])) for strip in strips(values))


def spectral_passes(count: int, times: int) -> int:
    """The most passes that the spectral norms of `count` residuals take; one, if they are exact."""
    return 1 if 8 * count * times**2 <= GRAM_BYTES or times <= _BLOCK else _MOST_PASSES


def _spectral_norms(residuals: Residuals, count: int, x: Tiles, label: str) -> np.ndarray:
    """The largest singular value of each of `count` matrices R, given as (index, columns).

    It comes from RRᵀ where those fit in memory, and else from subspace iteration.
    """
    times, slabs = x.height, x.layout.slabs
    if spectral_passes(count, times) == 1:
        grams = run(label, partial(_products, residuals, (count, times, times), None), slabs)
        return np.sqrt(np.linalg.eigvalsh(grams["products"])[:, -1].clip(0))
    products = np.random.default_rng(0).standard_normal((count, times, _BLOCK))
    norms = np.zeros(count)
    for _ in range(_MOST_PASSES):
        bases, before = np.linalg.qr(products)[0], norms
        products = run(label, partial(_products, residuals, bases.shape, bases), slabs)["products"]
        norms = np.sqrt(np.linalg.eigvalsh(bases.mT @ products)[:, -1].clip(0))
        if np.allclose(norms, before, rtol=1e-5, atol=1e-13 * norms.max()):
            break
    return norms


def _products(
    residuals: Residuals, shape: tuple[int, ...], bases: np.ndarray | None, slab: int
) -> Arrays:
    products = np.zeros(shape)
    for k, part in residuals(slab):
        products[k] += part @ (part.T if bases is None else part.T @ bases[k])
    return {"products": products}
