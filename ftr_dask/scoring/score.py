"""The relative error of a prediction, ‖q − q̂‖ / ‖q − q₀‖, as sums that add up over any parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ftr_dask.form.residuals import misfit, squared_norms


@dataclass(frozen=True)
class Score:
    """Σ w (q − q̂)² as `squares` (…, variables), and Σ w (q − q₀)² as `norms` (variables,)."""

    squares: np.ndarray
    norms: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.squares / np.where(self.norms, self.norms, 1))


def score(
    truths: Sequence[np.ndarray],
    predictions: Sequence[Sequence[np.ndarray]],
    references: Sequence[float],
    weights: np.ndarray | None,
) -> Score:
    """With `squares` (predictions, variables). Each field is (times, points), with no NaN."""
    squares = [
        [misfit(q, field, weights).squares.sum() for q, field in zip(truths, fields)]
        for fields in predictions
    ]
    norms = [squared_norms(q, q0, weights).sum() for q, q0 in zip(truths, references)]
    return Score(np.array(squares).reshape(len(predictions), -1), np.array(norms))


def drift(truth: np.ndarray, prediction: np.ndarray, weights: np.ndarray | None) -> float:
    """|∫ q̂ − ∫ q| / ∫ |q|, of one snapshot."""
    each = 1.0 if weights is None else weights
    whole = np.sum(each * abs(truth), dtype=float)
    return float(abs(np.sum(each * (prediction - truth), dtype=float)) / (whole or 1))
