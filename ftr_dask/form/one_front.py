"""FTR's form, q = f(Σ_k a_k v_k): one front between two constant states.

Krah, Sroka and Reiss, "Model Order Reduction of Combustion Processes with Complex Front Dynamics"
(ENUMATH 2019).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from ftr_dask.form.misfit import Misfit, truncation_misfit
from ftr_dask.form.protocol import Form
from ftr_dask.form.two_states import TwoStates
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.misfit import truncation_misfits

_FEW_VALUES = 2**18  # in a slab of small data, for which the fast path is not worth compiling


@dataclass(frozen=True)
class OneFront:
    """`front` is the shape f."""

    front: Front
    name: ClassVar[str] = "one front"

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.front(self.level_set(a, modes))

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return a @ modes

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return (modes * self.front.slope(self.level_set(a, modes))).T

    def arrays(self) -> xr.Dataset:
        return xr.Dataset({"front": ("phi", self.front.values)}, {"phi": self.front.support})

    @classmethod
    def from_arrays(cls, arrays: xr.Dataset) -> Self:
        return cls(Front(arrays["phi"].values, arrays["front"].values))


def front_of(form: Form) -> Front | None:
    """f, if the field is a function of φ alone, and so stays within its range."""
    if isinstance(form, TwoStates):
        return form.front if form.has_constant_states else None
    return form.front if isinstance(form, OneFront) else None


@truncation_misfit.register
def _compiled_misfit(
    form: OneFront, q: np.ndarray, a: np.ndarray, modes: np.ndarray, weights: np.ndarray | None
) -> Misfit:
    low, high = form.front.values.min(), form.front.values.max()
    if q.size <= _FEW_VALUES:
        found = truncation_misfit.dispatch(object)(form, q, a, modes, weights)
        return replace(found, low=low, high=high)
    squares, largest, sizes = truncation_misfits(q, a, modes, form.front, weights)
    return Misfit(squares, sizes, low, high, largest)
