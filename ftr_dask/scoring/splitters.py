"""Which snapshots are left out. Each splitter gives `Split`s of rows, as scikit-learn's do."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

MIN_SNAPSHOTS = 5  # for cross-validation in time, so that the four of a cubic remain
_START_UP = 4  # snapshots, at most, that always stay: a run's first steps are unlike the rest


class Split(NamedTuple):
    """The rows to `train` on, and those to `test` on."""

    train: np.ndarray
    test: np.ndarray

    @classmethod
    def without(cls, test: np.ndarray, count: int) -> "Split":
        return cls(np.setdiff1d(np.arange(count), test), test)


class Splitter(Protocol):
    def split(self, times: np.ndarray) -> list[Split]:
        """For snapshots at these `times`, which ascend within each run."""


@dataclass(frozen=True)
class Interleaved:
    """Two splits, which leave out the `candidates` by turns, so that each one's neighbours stay."""

    candidates: np.ndarray

    def split(self, times: np.ndarray) -> list[Split]:
        tests = [self.candidates[k::2] for k in (1, 0)]
        return [Split.without(test, len(times)) for test in tests if len(test)]


def first_testable(count: int) -> int:
    return int(np.clip(count // MIN_SNAPSHOTS, 1, _START_UP))


class EveryFifth:
    """One split, without every fifth snapshot, and never the first or the last."""

    def split(self, times: np.ndarray) -> list[Split]:
        count = len(times)
        return [Split.without(np.arange(min(2, count - 2), count - 1, 5), count)]


@dataclass(frozen=True)
class LastPart:
    """A split for each of the `shares` of the span, which is left out at its end."""

    shares: tuple[float, ...]

    def split(self, times: np.ndarray) -> list[Split]:
        ends = times[-1] - np.ptp(times) * (np.array(self.shares) - 1e-6)
        starts = np.searchsorted(times, ends).clip(min(2, len(times) - 1), len(times) - 1)
        return [Split(np.arange(k), np.arange(k, len(times))) for k in dict.fromkeys(starts)]


@dataclass(frozen=True)
class LeaveRunsOut:
    """A split without each of the `groups` of runs. `run_numbers` has each snapshot's run."""

    run_numbers: np.ndarray
    groups: list[np.ndarray]

    def split(self, times: np.ndarray) -> list[Split]:
        tests = [np.flatnonzero(np.isin(self.run_numbers, group)) for group in self.groups]
        return [Split.without(test, len(times)) for test in tests if len(test)]


def spread(values: np.ndarray, at_most: int) -> np.ndarray:
    """`at_most` so many of the `values`, evenly from the first to the last."""
    return values[np.linspace(0, len(values) - 1, min(at_most, len(values))).round().astype(int)]
