"""A law's prediction as lazy arrays: a chain of tasks, each of which steps on from the last."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.tasks import array_name, computed
from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.kernels.front import Front
from ftr_dask.law.rollouts import FittedLaw
from ftr_dask.law.runs import Conditions, Driver
from ftr_dask.law.stepping import Stepper, initial_state
from ftr_dask.rom.whole_snapshots import WholeSnapshots


class Start(NamedTuple):
    """The flat `values`, with NaN on the mask. If it `is_mask`, they have no profile."""

    values: da.Array
    threshold: float
    is_mask: bool = False


@dataclass(frozen=True)
class Rollout(WholeSnapshots):
    """One variable: its `front` of the `level_sets` (times, points)."""

    level_sets: da.Array
    front: Front
    offset: float = 0.0

    @property
    def batch(self) -> int:
        return int(self.level_sets.chunksize[0])

    def lazy(self, shape: tuple[int, ...], dtype: str) -> da.Array:
        values = self.level_sets.map_blocks(self.front, meta=np.empty((0, 0))) + self.offset
        return values.astype(dtype).reshape(-1, *shape)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.front(computed(self.level_sets[:, points])) + self.offset


def rollouts(
    law: FittedLaw,
    grid: EvenGrid,
    start: Start,
    conditions: Conditions,
    ages: np.ndarray,
    is_private: bool = False,
) -> list[Rollout]:
    """For each variable, at the `ages` after the first, which is the start's.

    The drivers' values are dask arrays, of which each task gets the rows that it needs.
    """
    size, name = start.values.size, array_name("rollout", is_private)
    begin = partial(_first_state, law, grid, start.threshold, start.is_mask)
    state = dask.delayed(begin)(start.values, dask_key_name=f"{name}-start")
    batch, chunks = max(CHUNK_VALUES // size, 1), []
    for first in range(0, len(ages) - 1, batch):
        own = ages[first : first + batch + 1]
        drivers = {
            key: [tuple(_rows(part, own[0], own[-1])) for part in parts]
            for key, parts in conditions.drivers.items()
        }
        work = partial(_stepped, law, grid, replace(conditions, drivers={}), own)
        state, phi = dask.delayed(work, nout=2)(state, drivers, dask_key_name=f"{name}-{first}")
        chunks.append(da.from_delayed(phi, (len(own) - 1, size), float))
    level_sets = da.concatenate(chunks)
    return [Rollout(level_sets, front) for front in law.fronts]


class _State(NamedTuple):
    """φ on the `nodes`, and which of the domain's points are masked."""

    nodes: np.ndarray
    is_masked: np.ndarray


def _rows(driver: Driver, first: float, last: float) -> Driver:
    rows = driver.rows_between(first, last)
    return Driver(driver.ages[rows], driver.values[rows])


def _first_state(
    law: FittedLaw, grid: EvenGrid, threshold: float, is_mask: bool, values: np.ndarray
) -> _State:
    nodes = initial_state(law.speed, grid, grid.to_nodes(values), threshold, is_mask)
    return _State(nodes, np.isnan(values))


def _stepped(
    law: FittedLaw,
    grid: EvenGrid,
    conditions: Conditions,
    ages: np.ndarray,
    state: _State,
    drivers: dict[str, list[tuple]],
) -> tuple[_State, np.ndarray]:
    given = {name: [Driver(*part) for part in parts] for name, parts in drivers.items()}
    stepper = Stepper(law.speed, grid, replace(conditions, drivers=given), state.nodes)
    out = np.empty((len(ages) - 1, len(state.is_masked)))
    for row, first, last in zip(out, ages, ages[1:]):
        stepper.advance(first, last)
        row[:] = grid.to_points(stepper.level_set(law.reach))
    out[:, state.is_masked] = np.nan
    return state._replace(nodes=stepper.state), out
