"""A law's errors when it is rolled out over snapshots that it has not seen."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.front import Front
from ftr_dask.law.runs import Stretch, TrainingRuns
from ftr_dask.law.speed import SpeedLaw
from ftr_dask.law.stepping import Stepper, TooFastError, initial_state
from ftr_dask.scoring.score import Score, score

_SCORED = 8  # snapshots of a rollout; each costs a distance


class FittedLaw(NamedTuple):
    """A `speed`, and for each variable the f with q = f(φ)."""

    speed: SpeedLaw
    fronts: list[Front]

    @property
    def reach(self) -> float:
        """How far from the front φ matters."""
        centre = self.speed.profile.centre
        return max(abs(front.support - centre).max() for front in self.fronts)


@dataclass(frozen=True)
class RolloutErrors:
    """Σ w (q − q̂)² as `squares` (horizons, variables), and likewise for `holding` the start.

    `norms` has the snapshots' own Σ w (q − q₀)².
    """

    horizons: np.ndarray
    squares: np.ndarray
    holding: np.ndarray
    norms: np.ndarray

    @property
    def by_horizon(self) -> np.ndarray:
        """The relative errors (horizons, variables)."""
        return Score(self.squares, self.norms).errors

    def relative(self, squares: np.ndarray) -> np.ndarray:
        """(variables,), over the whole rollout."""
        return np.sqrt(squares.sum(0) / self.norms.sum(0).clip(1e-300))


def scored_rows(stretch: Stretch) -> list[int]:
    """Evenly from its end back."""
    rows = np.linspace(stretch.last, stretch.first, _SCORED, endpoint=False)
    return np.unique(np.ceil(rows)).astype(int).tolist()


def rolled_out(
    training: TrainingRuns, law: FittedLaw, stretch: Stretch, rows: Sequence[int] = ()
) -> RolloutErrors:
    """From the first snapshot of a `stretch`, by default to its `scored_rows`. In a task."""
    own, rows = training.runs[stretch.run], rows or scored_rows(stretch)
    start = [own.read(variable, [stretch.first]) for variable in range(len(law.fronts))]
    points = np.flatnonzero(~np.isnan(start[0][0]))
    weights = training.weights.whole_rows([0])[0, points] if training.weights else None
    horizons, scores = own.ages[[*rows]] - own.ages[stretch.first], []
    try:
        for row, on_nodes in zip(rows, level_sets(training, law, stretch, rows)):
            phi = training.grid.to_points(on_nodes)[None, points]
            truths = [own.read(variable, [row])[:, points] for variable in range(len(start))]
            fields = [[front(phi) for front in law.fronts], [q[:, points] for q in start]]
            scores.append(score(truths, fields, training.references, weights))
    except TooFastError:
        ones = np.ones((len(rows), len(start)))
        return RolloutErrors(horizons, np.inf * ones, ones, ones)
    squares, holding = np.stack([each.squares for each in scores], 1)
    return RolloutErrors(horizons, squares, holding, np.array([each.norms for each in scores]))


def mean_displacement(training: TrainingRuns, law: FittedLaw, stretch: Stretch) -> float:
    """The volume on the wrong side of the front over the true front's area; or 0. In a task."""
    rows, grid, wrong, area = scored_rows(stretch)[1::2] or [stretch.last], training.grid, 0.0, 0.0
    with suppress(TooFastError):
        for row, phi in zip(rows, level_sets(training, law, stretch, rows)):
            true = grid.distance(training.lead(stretch.run, row), training.threshold)
            ours = grid.distance(law.fronts[0](phi).reshape(true.shape), training.threshold)
            sides = [(own / grid.cell).clip(-0.5, 0.5) for own in (true, ours)]
            wrong += np.nansum(abs(sides[0] - sides[1]))
            area += np.count_nonzero(abs(true) < grid.cell / 2)
    return float(grid.cell * wrong / area) if area else 0.0


def level_sets(
    training: TrainingRuns, law: FittedLaw, stretch: Stretch, rows: Sequence[int]
) -> Iterator[np.ndarray]:
    """φ on the grid's nodes, at each of the `rows`."""
    own, grid, q = training.runs[stretch.run], training.grid, training.lead(*stretch[:2])
    state = initial_state(law.speed, grid, q, training.threshold)
    stepper = Stepper(law.speed, grid, own.conditions, state)
    for first, last in pairwise(own.ages[[stretch.first, *rows]]):
        stepper.advance(first, last)
        yield stepper.level_set(law.reach)
