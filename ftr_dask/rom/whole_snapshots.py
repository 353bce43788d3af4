"""A variable whose value rests on other points than its own, and so is made by whole snapshots."""

from abc import ABC, abstractmethod

import dask.array as da
import numpy as np


class WholeSnapshots(ABC):
    """At some times. A subclass is a dataclass with an `offset`, which is added last."""

    offset: float

    @property
    @abstractmethod
    def batch(self) -> int:
        """How many snapshots a task makes."""

    @abstractmethod
    def lazy(self, shape: tuple[int, ...], dtype: str) -> da.Array:
        """(times, *shape)."""

    @abstractmethod
    def at(self, points: np.ndarray) -> np.ndarray:
        """(times, points)."""
