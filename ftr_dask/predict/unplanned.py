"""A model of several runs whose scheme is still to be chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.matrix import Matrix, map_reduce
from ftr_dask.engine.reduction import maximised
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.problem import Problem
from ftr_dask.form.base import Form
from ftr_dask.form.monotone import Monotony, largest_falls
from ftr_dask.model.expansion import Expansion
from ftr_dask.predict import centring
from ftr_dask.predict.choice import PredictionPlan, SampledModes, best_plan, sampled_modes
from ftr_dask.predict.design import SnapshotIndex
from ftr_dask.predict.predictor import Predictor, RowLabels
from ftr_dask.predict.schemes import AT_EQUAL_TIMES, Run
from ftr_dask.rom.model import ReducedModel, Runs, Variable

_NO_RETREAT = 0.05  # of the range; noise and a solver's overshoots fall back by less
Centres = dict[int, np.ndarray]


class Unplanned(NamedTuple):
    """A `rom` of some `rows` of a family's snapshots, with `modes` to compare schemes by.

    Each variable has its own index among the `indices`, as its progress is its own.
    """

    rom: ReducedModel
    indices: Sequence[SnapshotIndex]
    rows: np.ndarray
    modes: SampledModes
    centres: Centres | None

    @classmethod
    def of(
        cls,
        rom: ReducedModel,
        indices: Sequence[SnapshotIndex],
        rows: np.ndarray,
        centres: Centres | None = None,
    ) -> "Unplanned":
        centres = centres and {k: centres[k] for k in np.unique(indices[0].run[rows]).tolist()}
        return cls(rom, indices, rows, sampled_modes(rom, indices[0].space, centres), centres)

    def runs(self, variable: int) -> dict[int, Run]:
        return self.indices[variable].runs(self.rows, self.rom.coefficients)

    def plan(self, must_centre: bool = False) -> PredictionPlan:
        """The lead, with those that share its modes, chooses the scales and any centring."""
        names, separate = self.rom.names, self._separate
        shared = self.modes.only([k for k in range(len(names)) if k not in separate])
        plan = PredictionPlan(self.indices[0].space, AT_EQUAL_TIMES)
        if not self.rom.lead.is_transported:  # whose paths align the runs themselves
            plan = best_plan(plan.space, self.runs(0), shared, must_centre)
        space, is_centred, schemes = replace(plan.space, free=()), plan.scheme.is_centred, {}
        for k in separate:
            if self.rom.variables[k].is_transported:
                schemes[names[k]] = AT_EQUAL_TIMES
                continue
            modes = replace(self.modes.only([k]), moved=self.modes.moved if is_centred else None)
            schemes[names[k]] = best_plan(space, self.runs(k), modes, is_centred).scheme
        return replace(plan, separate=schemes)

    def planned(self, plan: PredictionPlan) -> ReducedModel:
        centres = None
        if plan.scheme.is_centred and self.centres:  # one that this model lacks is never used
            some = next(iter(self.centres.values()))
            centres = [self.centres.get(k, some).tolist() for k in range(len(plan.space.values))]
        progress = [index.progress(self.rows).tolist() for index in self.indices]
        separate = {
            self.rom.names[k]: {
                "scheme": plan.of(self.rom.variables[k]).scheme[:2],
                "progress": progress[k],
            }
            for k in self._separate
        }
        space = plan.space
        runs = Runs(space.parameters, space.scales, plan.scheme[:2], progress[0], centres)
        return replace(self.rom, runs=replace(runs, separate=separate, own_scales=space.given))

    @property
    def _separate(self) -> list[int]:
        return [*map(self.rom.variables.index, self.rom.separate_variables)]

    def predicted(self, plan: PredictionPlan, k: int, times: np.ndarray) -> Expansion:
        """The run `k`, from the others, by the predictor that a user gets."""
        index = self.indices[0]
        numbers = index.run[self.rows]
        predictor = Predictor(self.planned(plan), RowLabels(numbers, index.times[self.rows]), k)
        return predictor.expansion(plan.space.places[k], times)


def centres_of(rom: ReducedModel, problem: Problem, index: SnapshotIndex) -> Centres | None:
    """Of each run's first front. None unless they differ by more than a cell, and can be used."""
    count, size = len(index.space.values), rom.modes.height * rom.modes.layout.edges[-1]
    if not 3 <= count <= centring.MAX_RUNS or size > centring.MAX_MODE_VALUES or rom.has_transport:
        return None
    level_set, q, jump = problem.level_set, problem.snapshots.q, float(np.ptp(rom.lead.bounds))
    locator = rom.locator
    found = centring.first_centres(q, index.run, locator, level_set.threshold, jump)
    if found is None:
        return None
    numbers = np.unique(index.run)
    turns, cell = run("", lambda _: [locator.turns(), locator.cell_sizes()], 1)
    found = centring.unwrapped(found, index.space.places[numbers], turns)
    return dict(zip(numbers.tolist(), found)) if (np.ptp(found, axis=0) > cell).any() else None


def monotony_of(
    rom: ReducedModel, variable: Variable, q: Matrix, runs: np.ndarray
) -> Monotony | None:
    """If the variable only rises or only falls. The slack leaves the fitted runs as they are."""
    if variable.is_transported:
        return None
    work = partial(_falls, variable.form, rom.coefficients, runs)
    true, fitted = map_reduce("", work, q, rom.modes).falls
    side = int(true.argmin())
    is_monotone = true[side] < _NO_RETREAT * np.ptp(variable.bounds) < true[1 - side]
    return Monotony(1 - 2 * side, float(fitted[side])) if is_monotone else None


@dataclass(frozen=True)
class _Falls:
    """The `largest_falls` of the data and of the model, within any one run."""

    falls: np.ndarray = maximised()


def _falls(
    form: Form, a: np.ndarray, runs: np.ndarray, _: object, q: np.ndarray, modes: np.ndarray
) -> _Falls:
    falls = np.zeros((2, 2))
    for rows in np.split(np.arange(len(runs)), np.flatnonzero(np.diff(runs)) + 1):
        for strip in strips(values := q[rows]):
            pair = values[:, strip], form.values(a[rows], modes[:, strip])
            falls = np.maximum(falls, [*map(largest_falls, pair)])
    return _Falls(falls)
