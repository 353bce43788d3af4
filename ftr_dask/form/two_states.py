"""A front between two states that vary, q = L + (R − L) f(φ), with φ, L and R of low rank.

It is the more general ansatz that Krah, Sroka and Reiss (ENUMATH 2019) ask for.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ftr_dask.form.base import Block, Form, crossings
from ftr_dask.kernels.front import Front


@dataclass(frozen=True)
class TwoStates(Form):
    """`front` is f, which runs from 0 where φ < 0 to 1. The blocks are those of φ, L and R."""

    front: Front
    phi: Block
    left: Block
    right: Block
    name: ClassVar[str] = "two states"

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        left, right = self.left.field(a, modes), self.right.field(a, modes)
        return left + (right - left) * self.front(self.level_set(a, modes))

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.phi.field(a, modes)

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        phi, jump = self.level_set(a, modes), self.right.field(a, modes) - self.left.field(a, modes)
        share = self.front(phi)
        return (
            self.phi.jacobian(modes, jump * self.front.slope(phi))
            + self.left.jacobian(modes, 1 - share)
            + self.right.jacobian(modes, share)
        )

    def contour_level(self, threshold: float) -> float | None:
        levels = crossings(self.front, 0.5)
        return float(levels[abs(levels).argmin()]) if len(levels) else None
