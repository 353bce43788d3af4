"""What a law is learned from: runs on one grid, each under its conditions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.engine.matrix import Matrix
from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.field.domains.raster import filled
from ftr_dask.law.terms import Factor, Origin, Surroundings, mean_power, strength


class Driver(NamedTuple):
    """A scalar, or a vector's component. At each of the `ages`, `values` are flat or uniform."""

    ages: np.ndarray
    values: Any

    def rows_between(self, first: float, last: float) -> slice:
        """Those that it takes to interpolate there."""
        low, high = self.ages.searchsorted(first, "right") - 1, self.ages.searchsorted(last)
        return slice(max(min(low, len(self.ages) - 1), 0), high + 1)


@dataclass(frozen=True)
class Conditions:
    """What is known of a run in advance. A vector has a driver for each of the grid's axes."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    drivers: Mapping[str, Sequence[Driver]] = field(default_factory=dict)


class ConditionsOnNodes:
    """For one task. It keeps the drivers' last snapshots."""

    def __init__(self, conditions: Conditions, grid: EvenGrid, map_: np.ndarray | None) -> None:
        self._conditions, self._grid, self._map = conditions, grid, map_
        self._kept: dict[tuple[str, int], dict[int, Any]] = {}

    def between(self, first: float, last: float) -> Surroundings:
        """In the mean between those ages."""

        def vector(name: str) -> np.ndarray:
            parts = range(len(self._conditions.drivers[name]))
            each = [self._driver(name, k, (first + last) / 2) for k in parts]
            return np.stack(np.broadcast_arrays(*each), -1)

        def value(factor: Factor) -> Any:
            origin, name, power = factor
            if origin is Origin.AGE:
                return mean_power(first, last, power)
            if origin is Origin.PARAMETER:
                return self._conditions.parameters[name] ** power
            if origin is Origin.STRENGTH:
                return strength(vector(name), power)
            return self._map if origin is Origin.MAP else vector(name)[..., 0] ** power

        return Surroundings(self._grid.lattice.size, len(self._grid.shape), value, vector)

    def _driver(self, name: str, part: int, age: float) -> Any:
        driver, before = self._conditions.drivers[name][part], self._kept.get((name, part), {})
        rows = range(len(driver.ages))[driver.rows_between(age, age)]
        kept = {k: before[k] if k in before else self._on_nodes(driver.values[k]) for k in rows}
        self._kept[name, part] = kept
        share = np.interp(age, driver.ages[rows], range(len(rows)))
        return kept[rows[0]] + share * (kept[rows[-1]] - kept[rows[0]])

    def _on_nodes(self, values: np.ndarray) -> Any:
        if np.size(values) == 1:
            return values.item()
        return filled(self._grid.to_nodes(values)).ravel()


def _no_snapshots(variable: int, rows: Sequence[int]) -> np.ndarray:
    raise AssertionError("only the speeds of this run are known")


class Run(NamedTuple):
    """Snapshots at rising `ages`. ``read(variable, rows)`` gives some, flat, in a task."""

    ages: np.ndarray
    read: Callable[[int, Sequence[int]], np.ndarray] = _no_snapshots
    conditions: Conditions = Conditions()

    @property
    def has_snapshots(self) -> bool:
        """The old runs of a law that is updated have none."""
        return self.read is not _no_snapshots


class Stretch(NamedTuple):
    """The snapshots of a `run` from the `first` to the `last`."""

    run: int
    first: int
    last: int


@dataclass(frozen=True)
class TrainingRuns:
    """The front is where variable 0 is at the `threshold`.

    Each variable has its `bounds`, and the value from which its errors count in `references`. The
    drivers with the names `vectors` are such. With `is_private`, only this process can read them.
    """

    runs: Sequence[Run]
    grid: EvenGrid
    threshold: float
    bounds: Sequence[tuple[float, float]]
    references: Sequence[float]
    weights: Matrix | None = None
    vectors: Sequence[str] = ()
    is_private: bool = False

    def lead(self, run: int, row: int) -> np.ndarray:
        """On the grid's nodes. In a task."""
        return self.grid.to_nodes(self.runs[run].read(0, [row])[0])

    @cached_property
    def whole(self) -> list[Stretch]:
        return [Stretch(k, 0, len(run.ages) - 1) for k, run in enumerate(self.runs)]


def is_resolved(distance: np.ndarray, grid: EvenGrid) -> bool:
    """Whether there is a front, and each side of it is somewhere three cells across."""
    return bool(min(np.nanmax(distance), -np.nanmin(distance)) >= 1.5 * grid.cell)
