"""FTR's form, q = f(Σ_k a_k v_k): one front between two constant states.

Krah, Sroka and Reiss, "Model Order Reduction of Combustion Processes with Complex Front Dynamics"
(ENUMATH 2019).
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ftr_dask.form.base import ALL_MODES, Block, Form, Limits, crossings
from ftr_dask.form.residuals import ResidualSums, truncation_residuals
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.residuals import truncation_misfits

_FEW_VALUES = 2**18  # in a slab of small data, for which the fast path is not worth compiling


@dataclass(frozen=True)
class OneFront(Form):
    """`front` is the shape f, and `phi` has the modes of φ."""

    front: Front
    phi: Block = ALL_MODES
    name: ClassVar[str] = "one front"

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.front(self.level_set(a, modes))

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.phi.field(a, modes)

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.phi.jacobian(modes, self.front.slope(self.level_set(a, modes)))

    @property
    def profile(self) -> Front:
        return self.front

    @property
    def value_range(self) -> Limits:
        return Limits(self.front.values.min(), self.front.values.max())

    def contour_level(self, threshold: float) -> float | None:
        levels = crossings(self.front, threshold)
        return float(levels[0]) if len(levels) == 1 else None


@truncation_residuals.register
def _compiled_residuals(
    form: OneFront, q: np.ndarray, a: np.ndarray, modes: np.ndarray, weights: np.ndarray | None
) -> ResidualSums:
    low, high = form.front.values.min(), form.front.values.max()
    if q.size <= _FEW_VALUES or form.phi != ALL_MODES:
        found = truncation_residuals.dispatch(object)(form, q, a, modes, weights)
        return replace(found, low=low, high=high)
    squares, largest, sizes = truncation_misfits(q, a, modes, form.front, weights)
    return ResidualSums(squares, sizes, low, high, largest)
