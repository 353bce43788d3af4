"""How far a predicted front lies from the true one.

Near the front, both values are taken back through its tanh, which gives their distances from it.
Where the prediction is on the wrong side altogether, the true distance is the least that it missed.
"""

from dataclasses import dataclass

import numpy as np

from ftr_dask.engine.reduction import maximised
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import tanh_like

_NEAR, _SATURATED = 0.8, 0.995  # of the tanh; beyond the second, a value tells no distance


@dataclass(frozen=True)
class Displacement:
    """The weighted `total` over the points near the front, their `weight`, and the `worst`."""

    total: np.ndarray
    weight: np.ndarray
    worst: np.ndarray = maximised()

    def only(self, prediction: int) -> "Displacement":
        return Displacement(self.total[prediction], self.weight[prediction], self.worst[prediction])

    def attrs(self) -> dict[str, float] | None:
        if not self.weight:
            return None
        return {"typical": float(self.total / self.weight), "worst": float(self.worst)}


def displacement(
    front: Front,
    q: np.ndarray,
    distance: np.ndarray,
    fitted: np.ndarray,
    weights: np.ndarray | None,
) -> Displacement:
    """For `q` (times, points), its signed `distance` and `front`, and `fitted` (…, like q)."""
    step = tanh_like(front)
    middle, half_jump = (step.above + step.below) / 2, (step.above - step.below) / 2 or 1
    true, ours = (q - middle) / half_jump, (fitted - middle) / half_jump
    near = (abs(true) < _NEAR) & (abs(distance - step.centre) < 3 * step.half_width)
    each = np.broadcast_to(1.0 if weights is None else weights, q.shape)[near]
    logits = np.arctanh(ours[..., near].clip(-_SATURATED, _SATURATED))
    gaps = step.half_width * abs(logits - np.arctanh(true[near]))
    missed = np.where(true * ours < 0, abs(distance - step.centre), 0).max((-2, -1), initial=0)
    worst = np.maximum(missed, gaps.max(-1, initial=0))
    return Displacement(gaps @ each, np.full(np.shape(worst), each.sum()), worst)
