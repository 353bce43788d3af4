"""A law across one gap between snapshots, with what it misses at the end spread over the gap."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftr_dask.law.rollouts import FittedLaw
from ftr_dask.law.runs import Stretch, TrainingRuns
from ftr_dask.law.stepping import Stepper, initial_state

_FADING = 4  # a power; what f leaves of each end stays in place, and so is only kept near that end


class Bridge(NamedTuple):
    """For one `variable`, which the `law` alone brings to the `gap`'s end with that `error`."""

    training: TrainingRuns
    law: FittedLaw
    gap: Stretch
    variable: int
    error: float

    def snapshots(self, ages: np.ndarray) -> np.ndarray:
        """(ages, points), which at the gap's ends are its snapshots. In a task."""
        variable = self.variable
        own, front = self.training.runs[self.gap.run], self.law.fronts[variable]
        rows, order = [self.gap.first, self.gap.last], np.argsort(ages)
        (first, last), ends = own.ages[rows], own.read(variable, rows)
        start, *path, reached = self._level_sets(rows[0], [first, *ages[order], last])
        (target,) = self._level_sets(rows[1], [last])
        shares = (ages[:, None] - first) / (last - first)
        # Where a piece has vanished in only one of them, their difference means nothing.
        missed = target - reached
        on_the_front = abs(missed[abs(target) < self.training.grid.cell])
        limit = 2 * np.quantile(on_the_front, 0.75) if on_the_front.size else 0
        values = front(np.array(path)[order.argsort()] + shares * missed.clip(-limit, limit))
        rests = ends - front(np.array([start, target]))
        values += np.hstack([1 - shares, shares]) ** _FADING @ rests
        return values.clip(*self.training.bounds[variable])

    def _level_sets(self, row: int, ages: list[float]) -> Iterator[np.ndarray]:
        """At the domain's points, from the snapshot in that `row`, which is at the first age."""
        training, speed, grid = self.training, self.law.speed, self.training.grid
        state = initial_state(speed, grid, training.lead(self.gap.run, row), training.threshold)
        stepper = Stepper(speed, grid, training.runs[self.gap.run].conditions, state)
        for before, age in zip([ages[0], *ages], ages):
            stepper.advance(before, age)
            yield grid.to_points(stepper.level_set())
