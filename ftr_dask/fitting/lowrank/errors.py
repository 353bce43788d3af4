"""The one pass that measures errors on the data: of a model, of POD and of the level set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.reduction import Extremes, combined, combined_by
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.lowrank.svd import project, root_weights, weighed
from ftr_dask.form.base import Form
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.residuals import ResidualSums, squared_norms, truncation_residuals
from ftr_dask.settings import Norm

GRAM_BYTES = 2**25  # spectral norms are exact while the residuals' Gram matrices fit in this
# Subspace iteration on a block converges also where the largest singular values lie close together.
_BLOCK, _MAX_PASSES = 8, 30
_VALUES_AT_ONCE = 2**19  # enough for the form's fast path, and few for the weights to be repeated


@dataclass(frozen=True)
class Approximation:
    """The `form` of `coefficients` (times, n) and `modes`, and each of its n truncations.

    With no `modes`, those are the data's projection on the orthonormal `coefficients`. With no
    `coefficients`, the `modes` are the level set of one front, and nothing is truncated.
    """

    form: Form
    coefficients: np.ndarray | None
    modes: Matrix | None

    @property
    def count(self) -> int:
        return 1 if self.coefficients is None else self.coefficients.shape[1]

    def modes_in(self, slab: int, q: np.ndarray) -> np.ndarray:
        if self.modes is not None:
            return self.modes.read(slab)
        assert self.coefficients is not None
        return project(self.coefficients, q)

    def values(self, modes: np.ndarray, rank: int) -> np.ndarray:
        if self.coefficients is None:
            assert isinstance(self.form, OneFront)
            return self.form.front(modes)
        if rank == self.count:
            return self.form.values(self.coefficients, modes)
        return self.form.values(self.coefficients[:, :rank], modes[:rank])


@dataclass(frozen=True)
class Errors:
    """The relative `errors` (n,) of each truncation, for data whose norm is `size`.

    `in_time` (times, n) and `sizes` (times,) are the squared norms of each snapshot's residuals and
    values. The whole approximation lies within `range`. `worst_slabs` says where each truncation
    has its largest error, if it has n entries.
    """

    errors: np.ndarray
    size: float
    in_time: np.ndarray
    sizes: np.ndarray
    range: np.ndarray
    worst_slabs: np.ndarray


@dataclass(frozen=True)
class _Located:
    """A `misfit`, and as `worst` (2, n) its largest squares and their slabs."""

    misfit: ResidualSums
    worst: np.ndarray = combined_by(lambda one, other: np.where(one[0] >= other[0], one, other))


def measure_errors(
    q: Matrix,
    reference: float,
    approximation: Approximation,
    norm: Norm = "frobenius",
    label: str = "",
) -> Errors:
    """‖q − q̂_k‖ / ‖q − q₀‖ for each truncation q̂_k of the `approximation`; q₀ is `reference`."""
    located = run(label, partial(_located, q, reference, approximation), q.layout.slabs)
    found, worst = located.misfit, located.worst[1].astype(int)
    size, errors = np.sqrt(found.sizes.sum()), np.sqrt(found.squares.sum(0))
    if norm == "spectral":
        norms = spectral_norms(q, reference, approximation, label)
        size, errors = norms[0], norms[1:]
    span = np.array([found.low, found.high])
    return Errors(errors / (size or 1), size, found.squares, found.sizes, span, worst)


def _located(q: Matrix, reference: float, approximation: Approximation, slab: int) -> _Located:
    values, form, a = q.read(slab), approximation.form, approximation.coefficients
    assert a is not None
    modes = approximation.modes_in(slab, values)
    found = truncation_residuals(form, values, a, modes, q.weights(slab))
    if reference:
        found = replace(found, sizes=squared_norms(values, reference, q.weights(slab)))
    return _Located(found, np.stack(np.broadcast_arrays(found.largest, slab)))


def level_set_error(q: Matrix, form: OneFront, phi: Matrix, norm: Norm) -> float:
    """‖q − f(φ)‖, with nothing truncated."""
    label = "Front error"
    if norm == "spectral":
        return spectral_norms(q, 0.0, Approximation(form, None, phi), label)[-1]
    return np.sqrt(run(label, partial(_level_set_squares, q, form, phi), q.layout.slabs))


def _level_set_squares(q: Matrix, form: OneFront, phi: Matrix, slab: int) -> float:
    """Several snapshots at a time stand as a single one, whose φ is its only mode."""
    values, levels, weights = q.read(slab), phi.read(slab), q.weights(slab)
    parts, total = min(max(values.size // _VALUES_AT_ONCE, 1), len(values)), 0.0
    for rows, modes in zip(np.array_split(values, parts), np.array_split(levels, parts)):
        each = None if weights is None else np.tile(weights, len(rows))
        flat = rows.reshape(1, -1), np.ones((1, 1)), modes.reshape(1, -1)
        total += truncation_residuals(form, *flat, each).squares.sum()
    return total


def range_of_projection(q: Matrix, vectors: np.ndarray, label: str) -> np.ndarray:
    """The least and the greatest value of AAᵀq, for the orthonormal `vectors` A (times, n)."""
    found = run(label, partial(_slab_range, q, vectors.astype(q.dtype)), q.layout.slabs)
    return np.array([found.low, found.high], float)


def _slab_range(q: Matrix, vectors: np.ndarray, slab: int) -> Extremes:
    values = q.read(slab)
    parts = (vectors @ (vectors.T @ values[:, strip]) for strip in strips(values))
    return combined(Extremes(part.min(initial=np.inf), part.max(initial=-np.inf)) for part in parts)


def _residuals(
    q: Matrix, reference: float, approximation: Approximation, slab: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Weighted columns of the data, numbered 0, and of each truncation's residual."""
    values, roots = q.read(slab), root_weights(q, slab)
    modes = approximation.modes_in(slab, values)
    for strip in strips(values):
        yield (
            0,
            weighed(
                values[:, strip] - np.float64(reference), roots if roots is None else roots[strip]
            ),
        )
        for rank in range(1, approximation.count + 1):
            residual = values[:, strip] - approximation.values(modes[:, strip], rank)
            yield rank, residual if roots is None else residual * roots[strip]


def spectral_passes(count: int, times: int) -> int:
    """The most passes that the spectral norms of `count` residuals take; one, if they are exact."""
    return 1 if 8 * count * times**2 <= GRAM_BYTES or times <= _BLOCK else _MAX_PASSES


def spectral_norms(
    q: Matrix, reference: float, approximation: Approximation, label: str
) -> np.ndarray:
    """The largest singular value of each matrix R of the `_residuals`.

    It comes from RRᵀ where those fit in memory, and else from subspace iteration.
    """
    times, slabs, count = q.height, q.layout.slabs, approximation.count + 1
    work = partial(_products, q, reference, approximation)
    if spectral_passes(count, times) == 1:
        grams = run(label, partial(work, None), slabs)
        return np.sqrt(np.linalg.eigvalsh(grams)[:, -1].clip(0))
    products = np.random.default_rng(0).standard_normal((count, times, _BLOCK))
    norms = np.zeros(count)
    for _ in range(_MAX_PASSES):
        bases, before = np.linalg.qr(products)[0], norms
        products = run(label, partial(work, bases), slabs)
        norms = np.sqrt(np.linalg.eigvalsh(bases.mT @ products)[:, -1].clip(0))
        if np.allclose(norms, before, rtol=1e-5, atol=1e-13 * norms.max()):
            break
    return norms


def _products(
    q: Matrix,
    reference: float,
    approximation: Approximation,
    bases: np.ndarray | None,
    slab: int,
) -> np.ndarray:
    width = q.height if bases is None else _BLOCK
    products = np.zeros((approximation.count + 1, q.height, width))
    for k, part in _residuals(q, reference, approximation, slab):
        products[k] += part @ (part.T if bases is None else part.T @ bases[k])
    return products
