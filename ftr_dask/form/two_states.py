"""A front between two states that vary, q = L + (R − L) f(φ), with φ, L and R of low rank.

It is the more general ansatz that Krah, Sroka and Reiss (ENUMATH 2019) ask for.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ftr_dask.form.base import NO_LIMITS, Block, Form, Limits, crossings
from ftr_dask.kernels.front import Front


@dataclass(frozen=True)
class TwoStates(Form):
    """`front` is f, which runs from 0 where φ < 0 to 1. The blocks are those of φ, L and R.

    The field is clipped to the `limits`.
    """

    front: Front
    phi: Block
    left: Block
    right: Block
    limits: Limits = NO_LIMITS
    name: ClassVar[str] = "two states"

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        left, right = self.left.field(a, modes), self.right.field(a, modes)
        return self.limits.clip(left + (right - left) * self.front(self.level_set(a, modes)))

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.phi.field(a, modes)

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        phi, left = self.level_set(a, modes), self.left.field(a, modes)
        jump, share = self.right.field(a, modes) - left, self.front(phi)
        unclipped = left + jump * share
        is_free = self.limits.clip(unclipped) == unclipped
        return (
            self.phi.jacobian(modes, is_free * jump * self.front.slope(phi))
            + self.left.jacobian(modes, is_free * (1 - share))
            + self.right.jacobian(modes, is_free * share)
        )

    @property
    def value_range(self) -> Limits:
        return self.limits

    def within(self, limits: Limits) -> "TwoStates":
        return replace(self, limits=limits)

    def contour_level(self, threshold: float) -> float | None:
        levels = crossings(self.front, 0.5)
        return float(levels[abs(levels).argmin()]) if len(levels) else None
