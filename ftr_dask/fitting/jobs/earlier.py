"""What an update takes over from the model whose snapshots stand in for the old data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class EarlierFit:
    """For each row of the job: its `runs` and `times`, and its row in that model or −1 as `rows`.

    By name, the variables had those `scores`, and `squares` has how far each row is off the old
    data, Σ w (q − q̂)². If it `only_extends` the runs, no new snapshot lies in one of their gaps.
    """

    runs: np.ndarray
    times: np.ndarray
    rows: np.ndarray
    squares: Mapping[str, np.ndarray]
    scores: Mapping[str, Mapping[str, Any]]
    prior: Mapping[str, Any] | None
    only_extends: bool
