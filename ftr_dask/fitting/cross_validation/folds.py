"""Which snapshots the trials leave out, and how those follow from the others."""

from dataclasses import dataclass

import numpy as np

from ftr_dask.field import clock
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.kernels.curves import spline_weights

LEAST_SNAPSHOTS = 5  # so that the four of a cubic remain
MOST_ROWS = 256  # of a trial, which one task holds
_PERIOD = 4  # one snapshot in so many is left out, so that its neighbours all stay
_START_UP = 4  # snapshots, at most, that stay: a run's first steps are often unlike the rest
_GROUPS, _GROUP = 16, 9  # a long series is tried on so many groups of adjacent snapshots


@dataclass(frozen=True)
class Fold:
    """The rows `left_out` follow from those `seen`, by any of the `stencils` (left out, seen).

    `baseline` is the stencil of a plain spline through the data.
    """

    seen: np.ndarray
    left_out: np.ndarray
    stencils: np.ndarray
    baseline: np.ndarray


@dataclass(frozen=True)
class Design:
    """The `rows` of the snapshots that trials take, and `folds` that count among those.

    With no folds, `obstacle` says why. A design `in_time` leaves out single snapshots, and any
    other whole runs.
    """

    rows: np.ndarray
    folds: list[Fold]
    obstacle: str | None = None
    in_time: bool = True


def times_of(snapshots: Snapshots) -> np.ndarray | None:
    """As numbers, if a spline can go through them."""
    field = snapshots.survey.field
    values = field.array[field.time_dim].values
    if not clock.is_measurable(values):
        return None
    numbers = clock.as_numbers(values, values[0])
    return numbers if (np.diff(np.sort(numbers)) > 0).all() else None


def by_times(snapshots: Snapshots) -> Design:
    """Two folds, each without every fourth snapshot, and never the first or the last."""
    count, times = snapshots.q.height, times_of(snapshots)
    first = int(np.clip(count // LEAST_SNAPSHOTS, 1, _START_UP))
    places, candidates = np.arange(count), np.arange(first, count - 1, _PERIOD // 2)
    if count > MOST_ROWS:
        centres = np.linspace(first + _GROUP, count - _GROUP, _GROUPS).round().astype(int)
        even = np.linspace(0, count - 1, MOST_ROWS - _GROUPS * _GROUP).round().astype(int)
        places = np.union1d(even, centres[:, None] + np.arange(_GROUP) - _GROUP // 2)
        candidates = places.searchsorted(centres[:, None] + [-1, 1]).ravel()
    if times is None:
        return Design(places, [], "the times are no distinct numbers or dates")
    rows = np.argsort(times)[places]
    if count < LEAST_SNAPSHOTS:
        return Design(rows, [], f"the series is too short: it needs {LEAST_SNAPSHOTS} snapshots")
    return Design(rows, [_fold(times[rows], candidates[k::2]) for k in (1, 0)])


def _fold(times: np.ndarray, left_out: np.ndarray) -> Fold:
    seen = np.setdiff1d(np.arange(len(times)), left_out)
    stencil = spline_weights(times[seen], times[left_out])
    return Fold(seen, left_out, stencil[None], stencil)
