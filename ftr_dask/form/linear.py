"""POD's form, q = Σ_k a_k v_k."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.reduction import combined
from ftr_dask.form.base import ALL_MODES, NO_LIMITS, Block, Form, Limits
from ftr_dask.form.residuals import ResidualSums, misfit, truncation_residuals


@dataclass(frozen=True)
class Linear(Form):
    """The field `q`, clipped to the `limits`. Unclipped, it is its own level set."""

    q: Block = ALL_MODES
    limits: Limits = NO_LIMITS
    name: ClassVar[str] = "linear"

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.limits.clip(self.level_set(a, modes))

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.q.field(a, modes)

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        unclipped = self.level_set(a, modes)
        return self.q.jacobian(modes, self.limits.clip(unclipped) == unclipped)

    @property
    def value_range(self) -> Limits:
        return self.limits

    def within(self, limits: Limits) -> "Linear":
        return replace(self, limits=limits)


@truncation_residuals.register
def _by_inner_products(
    form: Linear, q: np.ndarray, a: np.ndarray, modes: np.ndarray, weights: np.ndarray | None
) -> ResidualSums:
    """With r the whole model's residual, dropping the terms d leaves ‖r‖² + 2 r·d + ‖d‖².

    Where the modes are nearly orthogonal, that takes no small difference of large sums.
    """
    if form != Linear():
        return truncation_residuals.dispatch(object)(form, q, a, modes, weights)
    parts, along, gram = [], np.zeros(a.shape), np.zeros((len(modes), len(modes)))
    for strip in strips(q):
        part, basis = q[:, strip].astype(float), modes[:, strip].astype(float, copy=False)
        weighted = basis if weights is None else basis * weights[strip]
        fitted = form.values(a, basis)
        parts.append(misfit(part, fitted, None if weights is None else weights[strip]))
        part -= fitted
        along += part @ weighted.T
        gram += basis @ weighted.T
    whole = combined(parts)
    rises = a * (2 * along + a * gram.diagonal() + 2 * a @ np.tril(gram, -1))
    squares = np.repeat(whole.squares, len(modes), 1)
    squares[:, :-1] += np.cumsum(rises[:, :0:-1], 1)[:, ::-1]
    return replace(whole, squares=squares.clip(0))
