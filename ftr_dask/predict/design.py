"""A family's snapshots as runs, and the folds that leave whole runs out."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.engine.tasks import run
from ftr_dask.field import clock
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.cross_validation.folds import MAX_ROWS, Fold, Folds
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.messages import InputError
from ftr_dask.predict.schemes import (
    AT_EQUAL_TIMES,
    SCHEMES,
    Run,
    predicted,
    rows_covered,
    run_weights,
    runs_of,
)
from ftr_dask.predict.space import Space, by_centrality, near_repeats
from ftr_dask.scoring.splitters import LeaveRunsOut, Split, spread
from ftr_dask.settings import RUN

_MIN_RUNS = 3  # so that two remain to interpolate between
_RUNS_A_FOLD = 8  # one in so many is left out, which leaves the design much as it is
_MAX_A_FOLD = 4  # runs; each costs a prediction by every scheme
_MAX_ROWS = 2 * MAX_ROWS  # the runs share them, and each needs enough to be aligned by
_MIN_ROWS = 4  # of a run, for a cubic


@dataclass(frozen=True)
class CubicDesign:
    """A `RunDesign` of runs at these `places`."""

    places: np.ndarray

    def weights(self, known: list[int]) -> np.ndarray:
        return run_weights(self.places[known], self.places, AT_EQUAL_TIMES.curve)


@dataclass(frozen=True)
class SnapshotIndex:
    """Each snapshot's `run` and time, and the sum of one variable over it."""

    space: Space
    run: np.ndarray
    times: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, space: Space, snapshots: Snapshots, variable: int = 0) -> "SnapshotIndex":
        q, array = snapshots.variables[variable].q, snapshots.statistics.field.array
        numbers, times = array[RUN].values, array[array.dims[0]].values
        # A second fit lacks a run on purpose.
        runs = range(len(space.values)) if q.rows is None else set(numbers)
        at_least = min(2, np.bincount(numbers).max())
        for short in (k for k in runs if (numbers == k).sum() < at_least):
            raise InputError(f"Run {short + 1} has too few valid snapshots. Leave it out.")
        means = run("", partial(_sums, q), q.layout.slabs)
        return cls(space, numbers, clock.as_numbers(times, times[0]), means)

    def progress(self, rows: np.ndarray) -> np.ndarray:
        """The volume swept: the variable's mean, signed so that it rises in these `rows`."""
        means, run = self.means[rows], self.run[rows]
        change = sum(means[run == k][-1] - means[run == k][0] for k in np.unique(run))
        return means * (np.sign(change) or 1) / (np.ptp(means) or 1)

    def runs(self, rows: np.ndarray, coefficients: np.ndarray) -> dict[int, Run]:
        """For the `coefficients` of the `rows`."""
        return runs_of(
            self.space.places, self.run[rows], self.times[rows], self.progress(rows), coefficients
        )


def _sums(q: Points, slab: int) -> np.ndarray:
    values, weights = q.read(slab), q.weights(slab)
    return values.sum(1, dtype=float) if weights is None else values @ weights


def by_runs(space: Space, snapshots: Snapshots) -> Folds:
    """Up to two folds, each without some of the runs that lie between others, if any do."""
    series = SnapshotIndex.of(space, snapshots)
    numbers = np.unique(series.run)
    at_most = max(_MAX_ROWS // len(numbers), _MIN_ROWS)
    rows = np.concatenate([spread(np.flatnonzero(series.run == k), at_most) for k in numbers])
    if len(numbers) < _MIN_RUNS:
        return Folds(rows, [], f"there are too few runs: it needs {_MIN_RUNS}", in_time=False)
    places = np.array([each.place for each in series.runs(rows, rows).values()])
    order, inside = by_centrality(places)
    order, repeats = order[: inside.sum() or len(order)], near_repeats(places)
    eligible = np.array([*dict.fromkeys(repeats[order].tolist())])
    count = int(np.clip(len(numbers) // _RUNS_A_FOLD, 1, _MAX_A_FOLD))
    groups = [numbers[np.isin(repeats, spread(eligible[k::2], count))] for k in (0, 1)]
    splits = LeaveRunsOut(series.run[rows], groups).split(series.times[rows])
    folds = [fold for split in splits if (fold := _fold(series, rows, split))]
    obstacle = None if folds else "no run has a snapshot in the time that the others share"
    return Folds(rows, folds, obstacle, in_time=False)


def _fold(series: SnapshotIndex, rows: np.ndarray, split: Split) -> Fold | None:
    """A prediction is linear in the coefficients, so unit vectors for those give its weights."""
    others = list(series.runs(rows[split.train], np.eye(len(split.train))).values())
    every, tested, weights = series.runs(rows, np.arange(len(rows))), [], []
    for wanted in (every[k] for k in np.unique(series.run[rows[split.test]])):
        if len(covered := rows_covered(wanted, others)):
            tested.append(wanted.coefficients[covered])
            times = wanted.times[covered]
            weights.append([predicted(others, scheme, wanted.place, times) for scheme in SCHEMES])
    if not tested:
        return None
    joined, spline = np.concatenate(weights, 1), SCHEMES.index(AT_EQUAL_TIMES)
    return Fold(Split(split.train, np.concatenate(tested)), joined, joined[spline])
