"""The folds of a cross-validation, and how what each leaves out follows from the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ftr_dask.field import clock
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.kernels.curves import spline_weights
from ftr_dask.scoring.splitters import MIN_SNAPSHOTS, Interleaved, Split, first_testable

MAX_ROWS = 256  # of a fold, which one task holds
_GROUPS, _GROUP = 16, 9  # a long series is tested on so many groups of adjacent snapshots


@dataclass(frozen=True)
class Fold:
    """The test rows of a `split` follow from its training rows by any of the `weights`.

    Those are (schemes, test, train). `spline` has the weights of a plain spline through the data.
    """

    split: Split
    weights: np.ndarray
    spline: np.ndarray


@dataclass(frozen=True)
class Folds:
    """The `rows` of the snapshots that cross-validation takes, and `folds` that count among those.

    With no folds, `obstacle` says why. They leave out single snapshots if `in_time`, or else runs.
    All choices are made on the `folds`. The `independent` ones, on which a model's error is stated,
    leave out other snapshots.
    """

    rows: np.ndarray
    folds: list[Fold]
    obstacle: str | None = None
    in_time: bool = True
    independent: Sequence[Fold] = ()

    def of(self, snapshots: Snapshots) -> "Folds":
        """As a way to split that gives these folds for any `snapshots`."""
        return self


def times_of(snapshots: Snapshots) -> np.ndarray | None:
    """As numbers, if a spline can go through them."""
    field = snapshots.statistics.field
    values = field.array[field.time_dim].values
    if not clock.is_measurable(values):
        return None
    numbers = clock.as_numbers(values, values[0])
    return numbers if (np.diff(np.sort(numbers)) > 0).all() else None


def by_times(snapshots: Snapshots) -> Folds:
    """For one run."""
    count, times = snapshots.q.height, times_of(snapshots)
    places = np.arange(count)
    chosen_on, stated_on = (places[first_testable(count) + k : -1 : 2] for k in (0, 1))
    if count > MAX_ROWS:
        ends = first_testable(count) + _GROUP, count - _GROUP
        centres = np.linspace(*ends, _GROUPS).round().astype(int)
        even = np.linspace(0, count - 1, MAX_ROWS - _GROUPS * _GROUP).round().astype(int)
        places = np.union1d(even, centres[:, None] + np.arange(_GROUP) - _GROUP // 2)
        chosen_on = places.searchsorted(centres[:, None] + [-1, 1]).ravel()
        stated_on = places.searchsorted(centres)
    if times is None:
        return Folds(places, [], "the times are no distinct numbers or dates")
    rows = np.argsort(times)[places]
    if count < MIN_SNAPSHOTS:
        return Folds(rows, [], f"the series is too short: it needs {MIN_SNAPSHOTS} snapshots")
    folds, independent = (
        [_fold(times[rows], split) for split in Interleaved(tested).split(times[rows])]
        for tested in (chosen_on, stated_on)
    )
    return Folds(rows, folds, independent=independent)


def _fold(times: np.ndarray, split: Split) -> Fold:
    weights = spline_weights(times[split.train], times[split.test])
    return Fold(split, weights[None], weights)
