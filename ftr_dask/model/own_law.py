"""The law of motion of a model's own snapshots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.law.learning import Choice, Learner
from ftr_dask.law.prediction import Rollout, Start, rollouts
from ftr_dask.law.runs import Conditions, Run, TrainingRuns
from ftr_dask.law.samples import measured
from ftr_dask.messages import InputError
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.snapshots import snapshot_reader
from ftr_dask.rom.model import ReducedModel

RULE = "the front's law of motion"
_MAX_NODES = 2**21  # at 200 bytes each, these take 0.4 GB of a worker


@dataclass(frozen=True)
class OwnLaw:
    """Ages count from the `origin`. The `learner` has the variables in this `order`."""

    rom: ReducedModel
    learner: Learner
    origin: float
    order: list[int]

    @classmethod
    def of(cls, rom: ReducedModel, carries_on: bool = True) -> "OwnLaw | None":
        """None if there is no front, or the domain is too large or too curved."""
        try:
            grid = rom.domain.even_grid()
        except InputError:
            return None
        if rom.threshold is None or grid.lattice.size > _MAX_NODES:
            return None
        axis = FittedTimes.of(rom.coefficient_array, repeats=True)
        origin = 0.0 if 0 <= axis.numbers[0] <= np.ptp(axis.numbers) else axis.numbers[0]
        order = sorted(range(len(rom.variables)), key=lambda k: k != rom.lead_index)
        variables, runs = [rom.variables[k] for k in order], []
        for number in np.unique(rom.run_numbers).tolist():
            is_own = rom.run_numbers[axis.order] == number
            a = rom.coefficients[axis.order[is_own]]
            read = partial(_read, [snapshot_reader(rom, v.form, a) for v in variables])
            known = rom.runs.parameters if rom.runs else {}
            conditions = Conditions({name: values[number] for name, values in known.items()})
            runs.append(Run(axis.numbers[is_own] - origin, read, conditions))
        training = TrainingRuns(
            runs,
            grid,
            rom.threshold,
            [variable.bounds for variable in variables],
            [variable.reference for variable in variables],
            rom.modes.weight_row(),
            is_private=rom.modes.is_private,
        )
        if not (samples := measured(training)):
            return None
        return cls(rom, Learner(training, samples, carries_on), origin, order)

    def in_the_models_order(self, values: np.ndarray) -> np.ndarray:
        """For `values` (…, variables)."""
        return values[..., np.argsort(self.order)]

    def carried_on(
        self, choice: Choice, start: da.Array, times: np.ndarray, parameters: Mapping[str, float]
    ) -> list[Rollout]:
        """Each variable at the `times` after the first, which is that of the lead's `start`."""
        training, law = self.learner.training, self.learner.fit(choice, self.learner.stretches)
        first, rising = Start(start.ravel(), training.threshold), np.argsort(times[1:])
        ages = np.append(times[0], times[1:][rising]) - self.origin
        found = rollouts(
            law, training.grid, first, Conditions(parameters), ages, training.is_private
        )
        level_sets = found[0].level_sets[rising.argsort()]
        return [Rollout(level_sets, found[k].front) for k in np.argsort(self.order)]


def _read(readers: Sequence[Callable], variable: int, rows: Sequence[int]) -> np.ndarray:
    return readers[variable](rows)
