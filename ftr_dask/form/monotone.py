"""Keep a predicted front from retreating, where it only advances in every run.

A spline through the runs has negative weights, so it can undo what it has done. The prediction is
therefore held at the running maximum of its own earlier snapshots.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftr_dask.form.base import Evaluator


class Monotony(NamedTuple):
    """At each point, `sign` · q never falls more than `slack` below its running maximum."""

    sign: int
    slack: float

    def enforced(self, values: np.ndarray, earlier: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For `values` (…, times, points), each after so many of the snapshots `earlier`."""
        peaks = np.maximum.accumulate(self.sign * earlier, axis=-2)
        floors = np.where(counts[:, None] > 0, peaks[..., counts - 1, :] - self.slack, -np.inf)
        return self.sign * np.maximum(self.sign * values, floors)


def largest_falls(q: np.ndarray) -> np.ndarray:
    """How far q (times, points) falls below its running maximum, and how far −q does."""
    return np.array([(np.maximum.accumulate(v) - v).max(initial=0) for v in (q, -q)], float)


@dataclass(frozen=True)
class Monotone:
    """A `form` that keeps to a `monotony`, after its snapshots with the coefficients `earlier`.

    The last of its own coefficients counts those snapshots that have gone before.
    """

    form: Evaluator
    monotony: Monotony | None
    earlier: np.ndarray

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        values, counts = self.form.values(a[:, :-1], modes), a[:, -1].astype(int)
        if self.monotony is None or not counts.any():
            return values
        earlier = self.form.values(self.earlier[: counts.max()], modes)
        return self.monotony.enforced(values, earlier, counts)
