"""Snapshots that have been worked out in full, where a pass expects a form and its modes."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ftr_dask.form.base import Form
from ftr_dask.form.residuals import ResidualSums, misfit, truncation_residuals


@dataclass(frozen=True)
class Tabulated(Form):
    """The modes are the snapshots, and the one coefficient is a snapshot's number."""

    name: ClassVar[str] = "tabulated"

    @staticmethod
    def coefficients(count: int) -> np.ndarray:
        return np.arange(count)[:, None]

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return modes[a[:, 0]]

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.values(a, modes)

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return np.zeros((modes.shape[1], 1))


@truncation_residuals.register
def _whole(
    form: Tabulated, q: np.ndarray, a: np.ndarray, modes: np.ndarray, weights: np.ndarray | None
) -> ResidualSums:
    return misfit(q, form.values(a, modes), weights)
