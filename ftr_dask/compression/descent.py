"""Lower ‖q − f(φ)‖² + λ·bits, over the wavelet amplitudes of modes and coefficients.

This is rate–distortion optimisation. Its Lagrange `multiplier` λ is the squared error that rounding
one amplitude adds, and so sets every step: Δ = √(12·λ/h), with h the error's curvature in such
amplitudes. An amplitude c takes about log(1 + c²/c₀²) bits, with c₀ a part of Δ. That is majorised
by a quadratic, so each step is one Gauss–Newton system, which conjugate gradients (Hestenes and
Stiefel, 1952) solve. Amplitudes that gain less than they cost fade to zero.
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
from ftr_dask.kernels import band as kernels
from ftr_dask.kernels.band import Band, BinnedResiduals
from ftr_dask.kernels.coding.wavelets import Wavelets

_SMALL, _BITS = 0.4, 2.0  # c₀/Δ, and the factor of the logarithm
_ROUND_UP = 0.42  # a little below a half, as a zero is cheap
ITERATIONS = 10  # of conjugate gradients; the next linearisation makes up for an inexact step
_DAMPING = 1e-4  # of the bits' curvature at zero; holds the amplitudes that no value sees
_STEP_LENGTHS = (1, 0.4, 0.15, 0.05, 0)  # backtracking, down to no step
_F_STIFFNESS, _F_SHORTNESS = 0.05, 0.1  # of a typical control's curvature; and of that stiffness
_F_STEP = 200  # f's step squared is so many λ a value, as each control moves many values
_PRIOR_AMPLITUDES = 8  # a level with fewer that matter takes its curvature from all levels
_NEIGHBOURS = 0.1  # the share of its neighbours' squares that an amplitude is judged with


class StridedSample(NamedTuple):
    """The values `q` (points, times) at the points that the `strides` take."""

    q: np.ndarray
    strides: tuple[int, ...]

    @property
    def share(self) -> int:
        """How many values each stands for."""
        return math.prod(self.strides)


@dataclass(frozen=True)
class WaveletFactor:
    """The `amplitudes` (*knots, n) of modes or coefficients; their `curvature` is h by level."""

    basis: Wavelets
    amplitudes: np.ndarray
    curvature: np.ndarray | None = None

    def exponents(self, multiplier: float) -> np.ndarray:
        assert self.curvature is not None
        return np.round(STEPS_AN_OCTAVE / 2 * np.log2(12 * multiplier / self.curvature)).astype(int)

    def steps(self, multiplier: float) -> np.ndarray:
        return (2.0 ** (self.exponents(multiplier) / STEPS_AN_OCTAVE))[self.basis.levels]

    def quantised(self, multiplier: float, kept: np.ndarray) -> Quantised:
        sizes = self.amplitudes / self.steps(multiplier)
        numbers = np.trunc(sizes + np.copysign(_ROUND_UP, sizes)).clip(-(2**38), 2**38)
        return Quantised(
            self.basis, numbers[..., kept].astype(int), self.exponents(multiplier)[:, kept]
        )

    def used(self, multiplier: float) -> np.ndarray:
        """Which amplitudes do not round to zero."""
        return abs(self.amplitudes) > (1 - _ROUND_UP) * self.steps(multiplier)


@dataclass(frozen=True)
class Draft:
    """A model before it is rounded. `band` is the number of values near its front."""

    modes: WaveletFactor
    coefficients: WaveletFactor
    controls: np.ndarray
    band: int = 0

    @property
    def rank(self) -> int:
        return self.modes.amplitudes.shape[-1]

    def table(self) -> np.ndarray:
        return (splines() @ self.controls).clip(0, 1)

    def factors(self, sample: StridedSample) -> tuple[np.ndarray, np.ndarray]:
        """v (points, n) and a (times, n)."""
        v, a = self.modes, self.coefficients
        return v.basis.values(v.amplitudes, sample.strides), a.basis.values(a.amplitudes)

    def live(self, multiplier: float) -> np.ndarray:
        """Which modes do not round to zero; or else the first."""
        found = np.asarray(self.modes.used(multiplier).reshape(-1, self.rank).any(0))
        return found if found.any() else np.arange(self.rank) == 0

    def coded(self, multiplier: float) -> CodedFront:
        kept = self.live(multiplier)
        values = math.prod(self.modes.basis.shape) * self.coefficients.basis.shape[0]
        precision = int(np.clip(np.log2(values / (_F_STEP * multiplier)) / 2, 4, 36))
        return CodedFront(
            self.modes.quantised(multiplier, kept),
            self.coefficients.quantised(multiplier, kept),
            np.round(self.controls * 2.0**precision).astype(int),
            precision,
        )


def misfit_of(model: CodedFront, sample: StridedSample, floor: float) -> BinnedResiduals:
    """As it would be over all points."""
    v, a = model.modes, model.coefficients
    modes, coefficients = (
        v.basis.values(v.amplitudes(), sample.strides),
        a.basis.values(a.amplitudes()),
    )
    found = kernels.misfit(sample.q, modes, coefficients, model.table(), floor)
    return BinnedResiduals._make(sample.share * part for part in found)


def improved(draft: Draft, sample: StridedSample, multiplier: float) -> Draft:
    """One step in the modes and the coefficients together, and then one in f."""
    (v, a), table = draft.factors(sample), draft.table()
    band, squares = kernels.linearise(sample.q, v, a, table)
    system = _GaussNewtonSystem(draft, sample, band, v, a, multiplier)
    here, change = system.start, system.solution()
    before = sample.share * squares + system.penalty @ here**2
    for length in _STEP_LENGTHS:
        moved = here + length * change
        trial = system.draft_at(moved)
        found = kernels.misfit(sample.q, *trial.factors(sample), table, np.inf)
        if sample.share * found.squares + system.penalty @ moved**2 < before:
            break
    return replace(trial, controls=_better_controls(draft.controls, found))


def _better_controls(controls: np.ndarray, found: BinnedResiduals) -> np.ndarray:
    basis = splines()
    normal = basis.T @ (found.hits[:, None] * basis)
    # Smooth and short where few values lie, or f would grow steps that trap them.
    rises = np.diff(np.eye(CONTROLS), axis=0)
    stiffness = _F_STIFFNESS * np.median(normal.diagonal()) + 1
    damping = stiffness * (rises.T @ rises + _F_SHORTNESS * np.eye(CONTROLS))
    return (controls + np.linalg.solve(normal + damping, basis.T @ found.residuals)).clip(0, 1)


class _GaussNewtonSystem:
    """(JᵀJ + penalty)·change = Jᵀr − penalty·start, over both factors' amplitudes as one vector."""

    def __init__(
        self,
        draft: Draft,
        sample: StridedSample,
        band: Band,
        v: np.ndarray,
        a: np.ndarray,
        multiplier: float,
    ) -> None:
        self.sample, self.band, self.v, self.a = sample, band, v, a
        rows, columns = np.tril_indices(draft.rank)
        diagonal, factors = np.flatnonzero(rows == columns), (draft.modes, draft.coefficients)
        sums = [np.zeros((math.prod(part.basis.knots), len(rows))) for part in factors]
        knots = draft.modes.basis.nearest_knots(sample.strides)
        kernels.curvatures(band, v, np.ascontiguousarray(a[:, rows] * a[:, columns]), knots, *sums)
        blocks, penalties, dampings, measured = [], [], [], []
        for part, summed in zip(factors, sums):
            summed *= sample.share
            block = part.basis.squared_means(summed.reshape(*part.basis.knots, -1))
            part = replace(part, curvature=_typical(part, block[..., diagonal], multiplier))
            floor = (_SMALL * part.steps(multiplier)) ** 2
            penalties.append(_BITS * multiplier / (floor + _local_squares(part.amplitudes)))
            dampings.append(_DAMPING * multiplier / floor)
            if part.basis is draft.coefficients.basis:  # hold a new mode's until the mode has grown
                new = ~draft.modes.amplitudes.reshape(-1, draft.rank).any(0)
                penalties[-1][..., new], dampings[-1][..., new] = 0, 1
            block[..., diagonal] += penalties[-1] + dampings[-1]
            blocks.append(block.reshape(-1, len(rows)))
            measured.append(part)
        self.draft = Draft(measured[0], measured[1], draft.controls, sample.share * len(band.times))
        self.start = _joined(part.amplitudes for part in factors)
        self.penalty, self.damping = _joined(penalties), _joined(dampings)
        self.blocks = np.concatenate(blocks)
        kernels.factorise(self.blocks)

    def draft_at(self, vector: np.ndarray) -> Draft:
        v, a = self.draft.modes, self.draft.coefficients
        return replace(
            self.draft,
            modes=replace(v, amplitudes=vector[: v.amplitudes.size].reshape(v.amplitudes.shape)),
            coefficients=replace(
                a, amplitudes=vector[v.amplitudes.size :].reshape(a.amplitudes.shape)
            ),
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


def _typical(part: WaveletFactor, diagonal: np.ndarray, multiplier: float) -> np.ndarray:
    """The mean curvature by level and mode, among the amplitudes that matter."""
    gain = diagonal * part.amplitudes**2
    matters = (gain / (gain + 12 * multiplier)).reshape(-1, diagonal.shape[-1]) + 1e-3
    levels, count = part.basis.levels.ravel(), part.basis.level_count
    totals, counts = (
        np.stack([np.bincount(levels, column, count) for column in array.T], 1)
        for array in (matters * diagonal.reshape(matters.shape), matters)
    )
    overall = totals.sum(0) / counts.sum(0)
    pooled = (totals + _PRIOR_AMPLITUDES * overall) / (counts + _PRIOR_AMPLITUDES)
    return pooled + 1e-12 * overall.max() + 1e-30


def _local_squares(amplitudes: np.ndarray) -> np.ndarray:
    """Each square, with some of its neighbours': among large amplitudes, one more is cheap."""
    squares = amplitudes**2
    near = np.zeros(squares.shape)
    for axis in range(squares.ndim - 1):
        ahead, behind = np.moveaxis(near, axis, 0), np.moveaxis(squares, axis, 0)
        ahead[1:] += behind[:-1]
        ahead[:-1] += behind[1:]
    return squares + _NEIGHBOURS * near / (squares.ndim - 1)
