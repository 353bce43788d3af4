"""How far a form is from snapshots `q` (times, points), with any `weights` w (points,). No NaN.

These work for every form through its protocol. A form may register a fast path beside itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.reduction import combined, maximised, minimised
from ftr_dask.form.base import Form
from ftr_dask.kernels.residuals import summed_squares


@dataclass(frozen=True)
class ResidualSums:
    """Σ_x w (q − q̂)² as `squares` (times, truncations), and Σ_x w q² as `sizes` (times,).

    The last truncation is the whole model, whose q̂ lies within `low` and `high`. The
    `largest` (q − q̂)² is of each, or of the last alone.
    """

    squares: np.ndarray
    sizes: np.ndarray
    low: float = minimised()
    high: float = maximised()
    largest: np.ndarray = maximised()

    @property
    def error(self) -> float:
        """‖q − q̂‖/‖q‖ in the Frobenius norm."""
        return float(np.sqrt(self.squares[:, -1].sum() / (self.sizes.sum() or 1)))


def misfit(q: np.ndarray, fitted: np.ndarray, weights: np.ndarray | None) -> ResidualSums:
    """Of the field `fitted`, which has the shape of `q`."""
    squares, sizes, low, high, largest = summed_squares(q, fitted, weights)
    return ResidualSums(squares[:, None], sizes, low.min(), high.max(), largest.max(keepdims=True))


def squared_norms(q: np.ndarray, reference: float, weights: np.ndarray | None) -> np.ndarray:
    """Σ_x w (q − q₀)² of each snapshot, by which its squared error is made relative."""
    return residuals_by_strips(q, lambda s: np.full(q[:, s].shape, reference), weights).squares[
        :, 0
    ]


def residuals_by_strips(
    q: np.ndarray, fitted: Callable[[slice], np.ndarray], weights: np.ndarray | None
) -> ResidualSums:
    """Of the field whose columns `fitted` gives, a few at a time."""
    return combined(
        misfit(q[:, strip], fitted(strip), None if weights is None else weights[strip])
        for strip in strips(q)
    )


@singledispatch
def truncation_residuals(
    form: Form, q: np.ndarray, a: np.ndarray, modes: np.ndarray, weights: np.ndarray | None
) -> ResidualSums:
    """Of the first k = 1…n coefficients `a` (times, n) and `modes` (n, points)."""

    def of_rank(k: int) -> ResidualSums:
        return residuals_by_strips(
            q, lambda strip: form.values(a[:, :k], modes[:k, strip]), weights
        )

    each = [of_rank(k) for k in range(1, len(modes) + 1)]
    squares, largest = np.hstack([m.squares for m in each]), np.hstack([m.largest for m in each])
    return replace(each[-1], squares=squares, largest=largest)


@dataclass(frozen=True)
class NormalEquations:
    """With r = q − q̂ and J = ∂q̂/∂a: rᵀWr (times,), JᵀWr (times, n) and JᵀWJ (times, n, n)."""

    cost: np.ndarray
    gradient: np.ndarray
    normal: np.ndarray


def normal_equations(
    form: Form, q: np.ndarray, a: np.ndarray, modes: np.ndarray, weights: np.ndarray
) -> NormalEquations:
    """Those of Gauss–Newton for each snapshot's coefficients, at fixed modes. NaN is unseen."""
    times, rank = a.shape
    cost, gradient, normal = np.zeros(times), np.zeros((times, rank)), np.zeros((times, rank, rank))
    for t in range(times):
        residual, jacobian = q[t] - form.values(a[t, None], modes)[0], form.jacobian(a[t], modes)
        seen = weights * ~np.isnan(residual)
        residual, weighted = np.nan_to_num(residual), jacobian.T * seen
        cost[t] = residual**2 @ seen
        gradient[t], normal[t] = weighted @ residual, weighted @ jacobian
    return NormalEquations(cost, gradient, normal)
