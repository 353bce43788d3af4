"""The front's quantities over time, measured on some of a model's snapshots."""

import math
import warnings

import dask.config
import numpy as np
import xarray as xr

from ftr_dask.messages import FtrWarning, InputError
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.quantities import quantities_of
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.scoring.splitters import spread

# Each snapshot is cut whole and in this process: seconds in all.
_MAX_POINTS, _MAX_VALUES = 2**22, 2**24
_MIN_TIMES, _MAX_TIMES, _MAX_RUNS = 4, 40, 4


def quantities_by_run(model: ReducedModel, variable: Variable) -> dict[str, xr.Dataset]:
    """An `InputError` says why there are none."""
    known, points = model.coefficient_array, math.prod(model.shape[1:])
    if points > _MAX_POINTS:
        raise InputError("The snapshots are too large to measure here. Use `ftr measure`.")
    run = model.run_numbers
    numbers = spread(np.unique(run), _MAX_RUNS)
    count = int(np.clip(_MAX_VALUES // points // len(numbers), _MIN_TIMES, _MAX_TIMES))
    found, threshold = {}, None
    for number in numbers:
        if len(rows := spread(np.flatnonzero(run == number), count)) < 2:
            raise InputError("These runs are steady. `ftr measure` gives their fronts' sizes.")
        with (
            # A cluster may not see the model, or may be waiting for this very report. Threads
            # would each hold a snapshot.
            dask.config.set(scheduler="sync"),
            warnings.catch_warnings(action="ignore", category=FtrWarning),  # the fit has said it
        ):
            found[f"run {number + 1}"] = quantities_of(
                model, Expansion(known[rows]), variable.label, threshold
            )
        threshold = found[f"run {number + 1}"].attrs["threshold"]  # the same for all runs
    return found
