"""Keep a predicted front from retreating, where it only advances in every run.

A spline through the runs has negative weights, so it can undo what it has done. The prediction is
therefore held at the running maximum of its own earlier snapshots.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftr_dask.form.base import Evaluator
from ftr_dask.kernels.running_peak import hold_at_peak


class Monotony(NamedTuple):
    """At each point, `sign` · q never falls more than `slack` below its running maximum."""

    sign: int
    slack: float

    def enforced(self, values: np.ndarray, is_knot: np.ndarray) -> np.ndarray:
        """For `values` (…, rising times, points), which it may change. Only knots set a maximum."""
        flat = np.ascontiguousarray(values, float).reshape(-1, *values.shape[-2:])
        hold_at_peak(flat, is_knot, float(self.sign), float(self.slack), np.empty(flat.shape[2]))
        return flat.reshape(values.shape)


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
        counts = a[:, -1].astype(int)
        if self.monotony is None or not counts.any():
            return self.form.values(a[:, :-1], modes)
        order = np.argsort(np.append(counts, np.arange(counts.max()) + 0.5))
        values = self.form.values(np.vstack([a[:, :-1], self.earlier])[order], modes)
        return self.monotony.enforced(values, order >= len(a))[order.argsort()[: len(a)]]
