"""Several runs as one series of snapshots, after checking that they can be."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.field import clock, roles
from ftr_dask.field.alignment import on_grid
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import mesh_of
from ftr_dask.field.units import conversion, units_of
from ftr_dask.field.vectors import in_components
from ftr_dask.fitting.jobs.variables import fields_of
from ftr_dask.messages import InputError, listing, warn
from ftr_dask.model.drivers import by_name
from ftr_dask.predict.space import Parameters
from ftr_dask.resampling.arrays import RESAMPLED, resampled
from ftr_dask.settings import RUN

_MAX_PARAMETERS = 12  # more cannot be sampled by runs, and point to a table that was misread


@dataclass(frozen=True)
class GivenRuns:
    """As `learn` takes them, with the `labels` by which messages call the runs."""

    runs: Sequence[Any]
    labels: Sequence[str]
    parameters: Any = None
    drivers: Any = None

    @classmethod
    def of(cls, runs: Any, parameters: Any = None, drivers: Any = None) -> "GivenRuns":
        """One run or a list, from Python."""
        each = [runs] if isinstance(runs, xr.DataArray | xr.Dataset | np.ndarray) else list(runs)
        return cls(each, [f"run {k + 1}" for k in range(len(each))], parameters, drivers)

    def drivers_by_run(self) -> list[Mapping[Any, xr.DataArray]]:
        given = [self.drivers] if isinstance(self.drivers, str) else self.drivers
        if not isinstance(given, list | tuple):
            return [by_name(given)] * len(self.runs)
        if all(isinstance(name, str) for name in given):
            for name in given:
                for run, label in zip(self.runs, self.labels):
                    if not isinstance(run, xr.Dataset) or name not in run:
                        raise InputError(f"The driver '{name}' is missing in {label}. Give it.")
            return [{name: run[name] for name in given} for run in self.runs]
        if len(given) != len(self.runs):
            raise InputError(
                f"There are {len(given)} sets of drivers for {len(self.runs)} runs. Give one each."
            )
        return [*map(by_name, given)]


def checked_values(given: Any, count: int, labels: Sequence[str]) -> Parameters:
    """For each parameter, one finite number for each of the runs."""
    if not hasattr(given, "items") or not 1 <= len(dict(given.items())) <= _MAX_PARAMETERS:
        raise InputError(
            f"Give 1 to {_MAX_PARAMETERS} parameters, each with its value in each run: "
            f"{{'a': [1, 2, 3]}}."
        )
    parameters = {}
    for name, values in given.items():
        try:
            numbers = np.array(list(values), float)
        except (TypeError, ValueError):
            raise InputError(f"The values of '{name}' must be a list of numbers.") from None
        if numbers.shape != (count,):
            raise InputError(
                f"'{name}' has {numbers.size} values for {count} runs. Give one for each."
            )
        for k in np.flatnonzero(~np.isfinite(numbers)).tolist():
            raise InputError(f"The value of '{name}' is missing for {labels[k]}. Give a number.")
        parameters[str(name)] = numbers.tolist()
    return parameters


def checked_parameters(given: Any, count: int, labels: Sequence[str]) -> Parameters:
    """Those of a family, in which no two runs are alike."""
    if count < 2:
        raise InputError(f"A family needs at least 2 runs, not {count}. For one, use fit.")
    parameters, seen = checked_values(given, count, labels), dict[tuple, int]()
    for k, values in enumerate(zip(*parameters.values())):
        if seen.setdefault(values, k) != k:
            at = listing(f"{name}={value:g}" for name, value in zip(parameters, values))
            raise InputError(
                f"{labels[seen[values]]} and {labels[k]} repeat the values {at}. Keep one."
            )
    return parameters


def with_time(run: Any) -> Any:
    """A steady run may have only the dimensions of space."""
    if not isinstance(run, xr.DataArray | xr.Dataset):
        return run
    mesh = mesh_of(run)
    named = [d for d in run.dims if d not in ("component", mesh and mesh.location)]
    if not all(roles.compass(dim) and roles.is_space(dim, {}) for dim in named):
        return run
    return run.drop_vars("time", errors="ignore").expand_dims("time")


def _times_in(like: xr.DataArray, field: Field, label: str) -> np.ndarray:
    """The times of a run's `field`, in the units of the first run's."""
    times = field.array[field.time_dim]
    if times.dtype.kind not in "iuf":
        return times.values
    return conversion(units_of(times), units_of(like), f"The time of {label}")(times.values)


def _on_one_domain(runs: list[list[Field]], labels: Sequence[str]) -> list[list[Field]]:
    """Runs on different meshes go onto the one with the most points, where all of them lie."""
    leads = [fields[0].array for fields in runs]
    finest = max(range(len(runs)), key=lambda k: leads[k][0].size)

    def is_alike(lead: xr.DataArray) -> bool:
        try:
            on_grid(lead, leads[finest], "", leads[finest].dims[0])
        except InputError:
            return False
        return True

    are_alike = [*map(is_alike, leads)]
    if all(are_alike) or not all(mesh_of(q) or RESAMPLED in q.attrs for q in leads):
        return runs
    moved = [
        [field.array if alike else resampled(field.array, leads[finest]) for field in fields]
        for fields, alike in zip(runs, are_alike)
    ]
    text = moved[are_alike.index(False)][0].attrs[RESAMPLED]
    warn(f"The runs' meshes differ, so all take that of {labels[finest]}. One went {text}.")
    inside = reduce(operator.and_, [arrays[0].variable[0].notnull() for arrays in moved])
    moved = [[q.transpose(..., *inside.dims).where(inside) for q in arrays] for arrays in moved]
    return [[Field(q, None) for q in arrays] for arrays in moved]


def stacked(
    runs: Sequence[Any],
    labels: Sequence[str],
    lead: str | None,
    time_dim: str | None,
    in_one_span: bool = True,
) -> xr.DataArray | xr.Dataset:
    """The `runs` one after another in time, lazily. `RUN` says whose each snapshot is."""
    runs = [in_components(run if time_dim else with_time(run)) for run in runs]
    each = [fields_of(run, lead, time_dim) for run in runs]
    each = _on_one_domain(each, labels)
    first = {field.name: field for field in each[0]}
    like, dim = each[0][0].array, each[0][0].time_dim
    parts: dict[str, list[da.Array]] = {name: [] for name in first}
    clocks, is_steady = [], all(fields[0].times == 1 for fields in each)
    for fields, label in zip(each, labels):
        named = (
            {field.name: field for field in fields}
            if isinstance(runs[0], xr.Dataset)
            else dict(zip(first, fields))
        )
        if named.keys() != first.keys():
            raise InputError(
                f"{label} has the variables {listing(named)}, and {labels[0]} "
                f"{listing(first)}. Give each the same."
            )
        # A steady solver's last time only counts its iterations.
        times = np.zeros(1) if is_steady else _times_in(like[dim], fields[0], label)
        if (len(times) < 2 and not is_steady) or not clock.is_measurable(times):
            raise InputError(
                f"{label} needs at least 2 snapshots, at times that are numbers or dates. For "
                "steady runs, give one snapshot of each, as with --select time=-1."
            )
        numbers = clock.as_numbers(times, times[0])
        order = np.argsort(numbers)
        if not (np.diff(numbers[order]) > 0).all():
            raise InputError(f"The times of {label} repeat. Give each snapshot its own.")
        clocks.append(times[order])
        for name, field in named.items():
            units = units_of(field.array), units_of(first[name].array)
            converted = conversion(*units, f"'{name}' in {label}")
            aligned = on_grid(field.array, like, f"{label}, on the points of {labels[0]},", dim)
            values = converted(replace(field, array=aligned).lazy())
            parts[name].append(values if (np.diff(order) == 1).all() else values[order])
    if len({times.dtype.kind in "iuf" for times in clocks}) > 1:
        raise InputError(
            "Some runs have dates and others numbers for their times. Give all the same."
        )
    spans = [clock.as_numbers(times[[0, -1]], clocks[0][0]) for times in clocks]
    if (
        in_one_span
        and not is_steady
        and max(span[0] for span in spans) >= min(span[1] for span in spans)
    ):
        raise InputError(
            "The runs share no span of time. Count each one's time from its own start."
        )
    coords = {k: v.variable for k, v in like.coords.items() if dim not in v.dims}
    coords[dim] = xr.Variable(dim, np.concatenate(clocks), like[dim].attrs)
    coords[RUN] = xr.Variable(dim, np.repeat(range(len(runs)), [*map(len, clocks)]))
    arrays = {
        name: xr.DataArray(
            da.concatenate(parts[name]), coords, like.dims, field.array.name, field.array.attrs
        )
        for name, field in first.items()
    }
    if isinstance(runs[0], xr.Dataset):
        return xr.Dataset({name: arrays[str(name)] for name in runs[0].data_vars})
    (array,) = arrays.values()
    array.name = runs[0].name if runs[0].name is None else array.name  # not dask's name for it
    return array
