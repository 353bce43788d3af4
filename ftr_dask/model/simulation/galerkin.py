"""ȧ = argmin ‖J(a) ȧ − rhs(t, q(a))‖, with J the form's Jacobian.

This is the manifold Galerkin projection of Lee and Carlberg (2020), which Krah, Büchholz, Häringer
and Reiss (2023) apply to FTR. For POD it is the usual one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ftr_dask.form.base import Form
from ftr_dask.messages import InputError

_DAMPING = 1e-6  # of JᵀJ's mean diagonal; it only holds the modes that the front does not see


class GalerkinSystem(NamedTuple):
    """The `jacobian` (rows, n) and the `change` (rows,) that it should follow, both weighted."""

    jacobian: np.ndarray
    change: np.ndarray

    def rate(self) -> np.ndarray:
        """ȧ, by damped least squares."""
        normal = self.jacobian.T @ self.jacobian
        if not (scale := normal.trace() / len(normal)):
            return np.zeros(len(normal))
        damped = normal + _DAMPING * scale * np.eye(len(normal))
        return np.linalg.solve(damped, self.jacobian.T @ self.change)

    def missed(self) -> np.ndarray:
        """rhs − J ȧ."""
        return self.change - self.jacobian @ self.rate()


class Balance(NamedTuple):
    """The norms of the right-hand side, as `whole`, and of what the model has `missed` of it."""

    whole: float
    missed: float


class Dynamics(Protocol):
    """An equation on a model, at the time t and the coefficients a (n,)."""

    def balance(self, t: float, a: np.ndarray) -> Balance:
        """Also over the points that the model cannot change."""

    def rate(self, t: float, a: np.ndarray) -> np.ndarray:
        """ȧ."""


class Unknown(NamedTuple):
    """A variable of the equation: its `name`, its `form`, and the factors (points,) of its rows."""

    name: str
    form: Form
    factors: np.ndarray


@dataclass(frozen=True)
class OnAllPoints:
    """A user's `rhs`, with the `modes` (n, points) where the space `is_valid`.

    Its balance is smoothed over the `blur`, in cells along each axis.
    """

    rhs: Callable[[float, Any], Any]
    variables: Sequence[Unknown]
    modes: np.ndarray
    is_valid: np.ndarray
    by_name: bool
    blur: Sequence[int]

    def rate(self, t: float, a: np.ndarray) -> np.ndarray:
        return self._system(t, a).rate()

    def balance(self, t: float, a: np.ndarray) -> Balance:
        system = self._system(t, a)
        return Balance(self._smooth_norm(system.change), self._smooth_norm(system.missed()))

    def _smooth_norm(self, rows: np.ndarray) -> float:
        from scipy.ndimage import gaussian_filter  # slow to import

        fields = np.zeros((len(self.variables), *self.is_valid.shape))
        fields[:, self.is_valid] = rows.reshape(len(fields), -1)
        return float(np.linalg.norm(gaussian_filter(fields, [0, *self.blur])))

    def _system(self, t: float, a: np.ndarray) -> GalerkinSystem:
        fields = {name: self._field(form, a) for name, form, _ in self.variables}
        found = self.rhs(t, fields if self.by_name else next(iter(fields.values())))
        jacobians, changes = [], []
        for name, form, factors in self.variables:
            jacobians.append(form.jacobian(a, self.modes) * factors[:, None])
            changes.append(self._change(found, name) * factors)
        return GalerkinSystem(np.vstack(jacobians), np.concatenate(changes))

    def _field(self, form: Form, a: np.ndarray) -> np.ndarray:
        out = np.full(self.is_valid.shape, np.nan)
        out[self.is_valid] = form.values(a[None], self.modes)[0]
        return out

    def _change(self, found: Any, name: str) -> np.ndarray:
        if self.by_name and not (hasattr(found, "keys") and name in found):
            raise InputError(f"rhs gave no '{name}'. Return a dict with the keys that it is given.")
        change = np.asarray(found[name] if self.by_name else found)
        if change.shape != self.is_valid.shape:
            raise InputError(
                f"rhs gave the shape {change.shape}. Return ∂q/∂t in the shape of the field, "
                f"{self.is_valid.shape}."
            )
        return change[self.is_valid]
