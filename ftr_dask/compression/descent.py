"""Lower ‖q − f(φ)‖² plus the price of the bits, over the wavelet weights of modes and coefficients.

The `price` is the squared error that rounding one weight adds, and so sets every step: Δ =
√(12·price/h), with h the error's curvature in such weights. A weight c takes about log(1 + c²/c₀²)
bits, with c₀ a part of Δ. That is majorised by a quadratic, so each step is one Gauss–Newton
system, which conjugate gradients solve. Weights that gain less than they cost fade to zero.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ftr_dask.archive.coded_front import (
    CONTROLS,
    STEPS_AN_OCTAVE,
    CodedFront,
    Quantised,
    splines,
)
from ftr_dask.kernels.coding import band as kernels
from ftr_dask.kernels.coding.band import Band, Misfit
from ftr_dask.kernels.coding.wavelets import Wavelets

_SMALL, _BITS = 0.4, 2.0  # c₀/Δ, and the weight of the logarithm
_ROUND_UP = 0.42  # a little below a half, as a zero is cheap
ITERATIONS, _DAMPING = 10, 1e-4


class Sample(NamedTuple):
    """The values `q` (points, times) at the points that the `strides` take."""

    q: np.ndarray
    strides: tuple[int, ...]

    @property
    def share(self) -> int:
        """How many values each stands for."""
        return math.prod(self.strides)


@dataclass(frozen=True)
class Factor:
    """The `weights` (*knots, n) of modes or coefficients, with h by level as their `curvature`."""

    basis: Wavelets
    weights: np.ndarray
    curvature: np.ndarray | None = None

    def exponents(self, price: float) -> np.ndarray:
        assert self.curvature is not None
        return np.round(STEPS_AN_OCTAVE / 2 * np.log2(12 * price / self.curvature)).astype(int)

    def steps(self, price: float) -> np.ndarray:
        return (2.0 ** (self.exponents(price) / STEPS_AN_OCTAVE))[self.basis.levels]

    def quantised(self, price: float, kept: np.ndarray) -> Quantised:
        sizes = self.weights / self.steps(price)
        numbers = np.trunc(sizes + np.copysign(_ROUND_UP, sizes)).clip(-(2**38), 2**38)
        return Quantised(self.basis, numbers[..., kept].astype(int), self.exponents(price)[:, kept])

    def used(self, price: float) -> np.ndarray:
        """Which weights do not round to zero."""
        return abs(self.weights) > (1 - _ROUND_UP) * self.steps(price)


@dataclass(frozen=True)
class Draft:
    """A model before it is rounded. `band` is the number of values near its front."""

    modes: Factor
    coefficients: Factor
    controls: np.ndarray
    band: int = 0

    @property
    def rank(self) -> int:
        return self.modes.weights.shape[-1]

    def table(self) -> np.ndarray:
        return (splines() @ self.controls).clip(0, 1)

    def factors(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """v (points, n) and a (times, n)."""
        v, a = self.modes, self.coefficients
        return v.basis.values(v.weights, sample.strides), a.basis.values(a.weights)

    def live(self, price: float) -> np.ndarray:
        """Which modes do not round to zero; or else the first."""
        found = np.asarray(self.modes.used(price).reshape(-1, self.rank).any(0))
        return found if found.any() else np.arange(self.rank) == 0

    def coded(self, price: float) -> CodedFront:
        kept = self.live(price)
        values = math.prod(self.modes.basis.shape) * self.coefficients.basis.shape[0]
        precision = int(np.clip(np.log2(values / (200 * price)) / 2, 4, 36))
        return CodedFront(
            self.modes.quantised(price, kept),
            self.coefficients.quantised(price, kept),
            np.round(self.controls * 2.0**precision).astype(int),
            precision,
        )


def misfit_of(model: CodedFront, sample: Sample, floor: float) -> Misfit:
    """As it would be over all points."""
    v, a = model.modes, model.coefficients
    modes, coefficients = v.basis.values(v.weights(), sample.strides), a.basis.values(a.weights())
    found = kernels.misfit(sample.q, modes, coefficients, model.table(), floor)
    return Misfit._make(sample.share * part for part in found)


def improved(draft: Draft, sample: Sample, price: float) -> Draft:
    """One step in the modes and the coefficients together, and then one in f."""
    (v, a), table = draft.factors(sample), draft.table()
    band, squares = kernels.linearise(sample.q, v, a, table)
    system = _System(draft, sample, band, v, a, price)
    here, change = system.start, system.solution()
    before = sample.share * squares + system.penalty @ here**2
    for length in (1, 0.4, 0.15, 0.05, 0):
        moved = here + length * change
        trial = system.draft_at(moved)
        found = kernels.misfit(sample.q, *trial.factors(sample), table, np.inf)
        if sample.share * found.squares + system.penalty @ moved**2 < before:
            break
    return replace(trial, controls=_better_controls(draft.controls, found))


def _better_controls(controls: np.ndarray, found: Misfit) -> np.ndarray:
    basis = splines()
    normal = basis.T @ (found.hits[:, None] * basis)
    # Smooth and short where few values lie, or f would grow steps that trap them.
    rises = np.diff(np.eye(CONTROLS), axis=0)
    stiffness = 0.05 * np.median(normal.diagonal()) + 1
    damping = stiffness * (rises.T @ rises + 0.1 * np.eye(CONTROLS))
    return (controls + np.linalg.solve(normal + damping, basis.T @ found.residuals)).clip(0, 1)


class _System:
    """(JᵀJ + penalty)·change = Jᵀr − penalty·start, over both factors' weights as one vector."""

    def __init__(
        self, draft: Draft, sample: Sample, band: Band, v: np.ndarray, a: np.ndarray, price: float
    ) -> None:
        self.sample, self.band, self.v, self.a = sample, band, v, a
        rows, columns = np.tril_indices(draft.rank)
        diagonal, factors = np.flatnonzero(rows == columns), (draft.modes, draft.coefficients)
        sums = [np.zeros((math.prod(part.basis.knots), len(rows))) for part in factors]
        knots = draft.modes.basis.nearest_knots(sample.strides)
        kernels.curvatures(band, v, np.ascontiguousarray(a[:, rows] * a[:, columns]), knots, *sums)
        blocks, penalties, dampings, measured = [], [], [], []
        for part, own in zip(factors, sums):
            own *= sample.share
            block = part.basis.squared_means(own.reshape(*part.basis.knots, -1))
            part = replace(part, curvature=_typical(part, block[..., diagonal], price))
            floor = (_SMALL * part.steps(price)) ** 2
            penalties.append(_BITS * price / (floor + _local_squares(part.weights)))
            dampings.append(_DAMPING * price / floor)
            if part.basis is draft.coefficients.basis:  # hold a new mode's until the mode has grown
                new = ~draft.modes.weights.reshape(-1, draft.rank).any(0)
                penalties[-1][..., new], dampings[-1][..., new] = 0, 1
            block[..., diagonal] += penalties[-1] + dampings[-1]
            blocks.append(block.reshape(-1, len(rows)))
            measured.append(part)
        self.draft = Draft(measured[0], measured[1], draft.controls, sample.share * len(band.times))
        self.start = _joined(part.weights for part in factors)
        self.penalty, self.damping = _joined(penalties), _joined(dampings)
        self.blocks = np.concatenate(blocks)
        kernels.factorise(self.blocks)

    def draft_at(self, vector: np.ndarray) -> Draft:
        v, a = self.draft.modes, self.draft.coefficients
        return replace(
            self.draft,
            modes=replace(v, weights=vector[: v.weights.size].reshape(v.weights.shape)),
            coefficients=replace(a, weights=vector[v.weights.size :].reshape(a.weights.shape)),
        )

    def solution(self) -> np.ndarray:
        by_v, by_a = np.zeros(self.v.shape), np.zeros(self.a.shape)
        kernels.gradients(self.band, self.v, self.a, by_v, by_a)
        right = self._in_weights(by_v, by_a) - self.penalty * self.start
        normal, inverse = (
            LinearOperator((len(right),) * 2, action, dtype=float)
            for action in (self._product, self._preconditioned)
        )
        return cg(normal, right, maxiter=ITERATIONS, M=inverse)[0]

    def _in_weights(self, by_v: np.ndarray, by_a: np.ndarray) -> np.ndarray:
        modes = self.draft.modes.basis.adjoint(by_v, self.sample.strides)
        return self.sample.share * _joined(
            [modes, self.draft.coefficients.basis.adjoint(by_a, (1,))]
        )

    def _product(self, change: np.ndarray) -> np.ndarray:
        (dv, da), by_a = self.draft_at(change).factors(self.sample), np.zeros(self.a.shape)
        kernels.normal_product(self.band, self.v, self.a, dv, da, by_a)
        return self._in_weights(dv, by_a) + (self.penalty + self.damping) * change

    def _preconditioned(self, vector: np.ndarray) -> np.ndarray:
        out = vector.reshape(len(self.blocks), -1).copy()
        kernels.solve(self.blocks, out)
        return out.ravel()


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])


def _typical(part: Factor, diagonal: np.ndarray, price: float) -> np.ndarray:
    """The mean curvature by level and mode, among the weights that matter."""
    gain = diagonal * part.weights**2
    matters = (gain / (gain + 12 * price)).reshape(-1, diagonal.shape[-1]) + 1e-3
    levels, count = part.basis.levels.ravel(), part.basis.level_count
    totals, counts = (
        np.stack([np.bincount(levels, column, count) for column in array.T], 1)
        for array in (matters * diagonal.reshape(matters.shape), matters)
    )
    overall = totals.sum(0) / counts.sum(0)
    return (totals + 8 * overall) / (counts + 8) + 1e-12 * overall.max() + 1e-30


def _local_squares(weights: np.ndarray) -> np.ndarray:
    """Each square, with some of its neighbours': among large weights, one more is cheap."""
    squares = weights**2
    near = np.zeros(squares.shape)
    for axis in range(squares.ndim - 1):
        ahead, behind = np.moveaxis(near, axis, 0), np.moveaxis(squares, axis, 0)
        ahead[1:] += behind[:-1]
        ahead[:-1] += behind[1:]
    return squares + 0.1 * near / (squares.ndim - 1)
