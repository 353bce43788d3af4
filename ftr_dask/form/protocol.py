"""What a form must do."""

from typing import ClassVar, Protocol, Self

import numpy as np
import xarray as xr


class Evaluator(Protocol):
    """What gives a field from coefficients `a` (times, k) and `modes` (n, points)."""

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """The field (times, points)."""


class Form(Evaluator, Protocol):
    """The map from coefficients `a` (times, n) and `modes` (n, points) to one variable.

    A point's values rest on that point's modes alone, and are NaN where those are. The first k
    coefficients and modes are a model too. `name` is the form's key in a store.
    """

    name: ClassVar[str]

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """φ (times, points), of which the front is a contour."""

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """∂ values / ∂ a as (points, n), for the coefficients `a` (n,) of one snapshot."""

    def arrays(self) -> xr.Dataset:
        """What the store keeps. An array along a coordinate is taken as piecewise linear in it."""

    @classmethod
    def from_arrays(cls, arrays: xr.Dataset) -> Self:
        """The reverse of `arrays`."""
