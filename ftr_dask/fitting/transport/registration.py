"""Choose a series' keyframes, and find the flows between them.

A straight path between keyframes that are h apart leaves squared errors that add up to about c h⁵.
So the keyframes are moved until each interval has the same fifth root of those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.matrix import Derived, Matrix
from ftr_dask.fitting.jobs.job import RunDesign
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.training import Iterate, TrainingData
from ftr_dask.fitting.transport.series import Link, Series
from ftr_dask.form.transport import Transport, coefficients_for
from ftr_dask.rom.assembly import LowRank, Part
from ftr_dask.scoring.splitters import spread

_ROUNDS, _ORDER = 4, 5
_FEW = 6  # keyframes of a run; so few lie too far apart for that rule, and are also moved by trial
_FLOOR = 0.01  # of the median interval's squares, so that one with none does not grow without bound
_MIN_LEVELS = 3  # of a family's run; rather than have fewer, some runs go without keyframes


@dataclass(frozen=True)
class Registration:
    """The estimator of a `Transport`. It needs whole snapshots, so a sample will not do."""

    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        assert isinstance(data, Problem)
        series, design = Series.of(data), data.snapshots.work.job.design
        yield Iterate([registered(series, design, np.arange(series.q.height), rank)])


class _KeyRuns(NamedTuple):
    """The `numbers` of the runs that get keyframes, and each one's parent among those before it."""

    numbers: list[int]
    parents: list[int]


def registered(series: Series, design: RunDesign | None, rows: np.ndarray, rank: int) -> Part:
    """The model of those `rows` alone. Modes that it has no use for are zero."""
    ordered = rows[np.argsort(series.times[rows], kind="stable")]
    by_run = {k: ordered[series.run[ordered] == k] for k in np.unique(series.run[rows]).tolist()}
    shortest = min(map(len, by_run.values()))
    runs = _key_runs(design, [*by_run], max(rank // min(_MIN_LEVELS, shortest), 1))
    first = _levels(series, by_run[runs.numbers[0]], min(rank // len(runs.numbers), shortest))
    keys = np.array([_like(series.times, first, by_run[k]) for k in runs.numbers])
    pairs = [*pairwise(first), *zip(keys[runs.parents[1:]].flat, keys[1:].flat)]
    displacements = series.displacements([Link(int(a), int(b)) for a, b in pairs])
    weights = design.weights(runs.numbers)[series.run[rows]] if design else np.ones((len(rows), 1))
    a = coefficients_for(series.times[keys], series.times[rows], weights)
    modes = Derived(
        series.q, partial(_keyframes, series.q, keys.ravel(), rank), rank, series.q.dtype
    )
    form = Transport(displacements, series.times[keys].tolist(), runs.parents)
    return Part(form, {"q": LowRank(np.pad(a, [(0, 0), (0, rank - keys.size)]), modes)})


def _keyframes(q: Matrix, rows: np.ndarray, rank: int, slab: int) -> np.ndarray:
    values = q.rows_in(slab, rows)
    return np.pad(values[:, ~np.isnan(values[0])], [(0, rank - len(rows)), (0, 0)])


def _key_runs(design: RunDesign | None, numbers: list[int], at_most: int) -> _KeyRuns:
    """Those that lie farthest apart, in a tree of short links that grows from the middle."""
    if not design:
        return _KeyRuns(numbers, [0])
    places = design.places[numbers]
    gaps = np.linalg.norm(places[:, None] - places, axis=2)
    chosen = [int(gaps.sum(1).argmin())]
    while len(chosen) < at_most and gaps[chosen].min(0).any():
        chosen.append(int(gaps[chosen].min(0).argmax()))
    order, parents = chosen[:1], [0]
    while rest := [k for k in chosen if k not in order]:
        parent, child = divmod(int(gaps[np.ix_(order, rest)].argmin()), len(rest))
        order.append(rest[child])
        parents.append(parent)
    return _KeyRuns([numbers[k] for k in order], parents)


def _levels(series: Series, rows: np.ndarray, count: int) -> np.ndarray:
    """So many of one run's `rows`, with its first and its last."""
    places = spread(np.arange(len(rows)), count)
    if not 2 < count < len(rows):
        return rows[places]
    search = _Search(series, rows)
    for _ in range(_ROUNDS):
        (squares,) = search.tried([places])
        marks = np.cumsum([0, *(squares + _FLOOR * np.median(squares) + 1e-300) ** (1 / _ORDER)])
        places = _distinct(np.interp(np.linspace(0, marks[-1], count), marks, places), len(rows))
    for _ in range(_ROUNDS if count <= _FEW else 0):
        search.tried(_neighbours(search.best))
    return rows[search.best]


class _Search:
    """For the best places of keyframes among the `rows` of a run."""

    def __init__(self, series: Series, rows: np.ndarray) -> None:
        self._series, self._rows = series, rows
        self._squares: dict[tuple[int, int], float] = {}
        self._totals: dict[tuple[int, ...], float] = {}

    @property
    def best(self) -> np.ndarray:
        return np.array(min(self._totals, key=self._totals.__getitem__))

    def tried(self, choices: list[np.ndarray]) -> np.ndarray:
        """(choices, intervals): about the sum of the squared errors in each."""
        new = sorted({pair for own in choices for pair in pairwise(own)} - self._squares.keys())
        if new:
            means = self._series.misfits([_link(self._rows[a : b + 1]) for a, b in new])
            self._squares |= {(a, b): mean * (b - a - 1) for (a, b), mean in zip(new, means)}
        found = np.array([[self._squares[pair] for pair in pairwise(own)] for own in choices])
        self._totals |= {tuple(own): squares.sum() for own, squares in zip(choices, found)}
        return found


def _neighbours(places: np.ndarray) -> list[np.ndarray]:
    """With one of the inner `places` a quarter of the way to the one before or after it."""
    found = []
    for k, side in product(range(1, len(places) - 1), (-1, 1)):
        if (gap := abs(places[k + side] - places[k])) > 1:
            found.append(places + side * max(gap // 4, 1) * (np.arange(len(places)) == k))
    return found


def _link(rows: np.ndarray) -> Link:
    """With the quartiles of the `rows` to check it by."""
    inner = np.unique((np.array([0.25, 0.5, 0.75]) * (len(rows) - 1)).round().astype(int))
    between = rows[inner[(inner > 0) & (inner < len(rows) - 1)]]
    return Link(int(rows[0]), int(rows[-1]), tuple(between.tolist()))


def _like(times: np.ndarray, first: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Among another run's `rows`, those at the same shares of its span as the `first` are."""
    shares = (times[first] - times[first[0]]) / (np.ptp(times[first]) or 1)
    wanted = times[rows[0]] + shares * np.ptp(times[rows])
    return rows[_distinct(np.interp(wanted, times[rows], np.arange(len(rows))), len(rows))]


def _distinct(places: np.ndarray, count: int) -> np.ndarray:
    """Whole numbers near the ascending `places`, that rise strictly and stay below `count`."""
    steps = np.arange(len(places))
    slack = np.maximum.accumulate(places.round().astype(int) - steps)
    return slack.clip(max=count - len(places)) + steps
