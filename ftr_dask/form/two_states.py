"""A front between two states that vary, q = L + (R − L) f(φ), with φ, L and R of low rank.

It is the more general ansatz that Krah, Sroka and Reiss (ENUMATH 2019) ask for. With no modes for
the states, L = 0 and R = 1, so q = f(φ). With only modes for L, f = 0, and that is POD.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from ftr_dask.kernels.front import Front


class Role(IntEnum):
    """What a mode is to one variable. The value is stored."""

    UNUSED = 0
    LEVEL_SET = 1
    LEFT = 2
    RIGHT = 3


PARTS = (Role.LEVEL_SET, Role.LEFT, Role.RIGHT)
NO_FRONT = Front(np.array([-1.0, 1.0]), np.zeros(2))


@dataclass(frozen=True)
class TwoStates:
    """`front` is f, and `roles` (n,) gives each mode's `Role`. L lies where φ < 0."""

    front: Front
    roles: np.ndarray
    name: ClassVar[str] = "two states"

    @property
    def has_constant_states(self) -> bool:
        return Role.LEFT not in self.roles

    def _columns(self, role: Role, count: int) -> np.ndarray:
        return np.flatnonzero(self.roles[:count] == role)

    def _part(self, role: Role, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        columns = self._columns(role, a.shape[-1])
        if not len(columns):
            return np.multiply.outer(np.zeros(a.shape[:-1]), modes[0])  # NaN on the mask
        return a[..., columns] @ modes[columns]

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        if self.has_constant_states:
            return self.front(self.level_set(a, modes))
        left = self._part(Role.LEFT, a, modes)
        if Role.RIGHT not in self.roles:
            return left
        jump = self._part(Role.RIGHT, a, modes) - left
        return left + jump * self.front(self.level_set(a, modes))

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self._part(Role.LEVEL_SET, a, modes)

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        phi, left, right = (self._part(role, a, modes) for role in PARTS)
        share, jump = self.front(phi), 1 if self.has_constant_states else right - left
        out = np.zeros(modes.shape)
        for role, factor in zip(PARTS, (jump * self.front.slope(phi), 1 - share, share)):
            columns = self._columns(role, len(a))
            out[columns] = modes[columns] * factor
        return out.T

    def arrays(self) -> xr.Dataset:
        arrays = {"front": ("phi", self.front.values), "role": ("mode", self.roles.astype("i1"))}
        return xr.Dataset(arrays, {"phi": self.front.support})

    @classmethod
    def from_arrays(cls, arrays: xr.Dataset) -> Self:
        return cls(Front(arrays["phi"].values, arrays["front"].values), arrays["role"].values)
