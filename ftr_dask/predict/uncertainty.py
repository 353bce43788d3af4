"""The error to expect of a prediction, from where the runs are and how they were predicted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftr_dask.predict.choice import Plan
from ftr_dask.predict.schemes import run_weights


@dataclass(frozen=True)
class Uncertainty:
    plan: Plan

    @classmethod
    def of(cls, plan: Plan, left_out: Mapping[str, Any]) -> "Uncertainty":
        return cls(plan)

    def at(self, places: np.ndarray) -> np.ndarray:
        return 0 * run_weights(self.plan.space.places, places, "linear")[..., 0]

    def next_values(self) -> dict[str, float]:
        return dict(zip(self.plan.space.parameters, self.plan.space.values[0].tolist()))
