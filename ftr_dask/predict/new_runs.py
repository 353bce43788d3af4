"""Runs that are to be added to a model, on its points and in its units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.field.alignment import on_grid
from ftr_dask.field.field import Field
from ftr_dask.field.units import conversion, units_of
from ftr_dask.field.vectors import in_components
from ftr_dask.fitting.jobs.variables import fields_of, within_fixed_outline
from ftr_dask.messages import InputError, listing
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.observations import by_variables
from ftr_dask.predict.stacking import with_time
from ftr_dask.resampling.arrays import RESAMPLED, resampled
from ftr_dask.rom.model import ReducedModel


class Series(NamedTuple):
    """Snapshots at `times` like a model's, with the `values` (times, *space) of each variable."""

    times: np.ndarray
    values: Sequence[da.Array]

    def labelled(self, rom: ReducedModel) -> Any:
        """As the model's own snapshots were. They are no longer its store's."""
        time = rom.coefficient_array[rom.labels.time].variable
        coords = {rom.labels.time: xr.Variable(time.dims, self.times, time.attrs, time.encoding)}
        rows = xr.DataArray(np.zeros((len(self.times), 1)), coords, rom.coefficient_array.dims)
        found = Expansion(rows).field(rom, self.values)
        for array in found.values() if isinstance(found, xr.Dataset) else [found]:
            array.variable.encoding.pop("source", None)
        return found


def aligned(rom: ReducedModel, run: Any, label: str, time_dim: str | None) -> Series:
    """Snapshots with no times follow those of a model that has none, or else are refused."""
    if not isinstance(run, xr.DataArray | xr.Dataset):
        raise InputError(f"{label} is a {type(run).__name__}. Give a DataArray or a Dataset.")
    time = rom.labels.time
    if time in run.coords and not run[time].ndim:
        run = run.expand_dims(time)
    given = by_variables(rom, run if time_dim or time in run.dims else with_time(run))
    if absent := [name for k, name in enumerate(rom.names) if k not in given]:
        raise InputError(f"{label} lacks {listing(absent)}. Give all the model's variables.")
    together = in_components(xr.Dataset({name: given[k] for k, name in enumerate(rom.names)}))
    fields = within_fixed_outline(
        fields_of(together, None, time_dim or (time if time in together.dims else None))
    )
    by_name = {field.name: field for field in fields}
    values = [_on_the_points(rom, k, by_name[name], label) for k, name in enumerate(rom.names)]
    return Series(_times(rom, fields[0], label), values)


def _on_the_points(rom: ReducedModel, k: int, field: Field, label: str) -> da.Array:
    """What is resampled anyway, as an adaptive mesh is, goes onto the model's points."""
    variable, modes, q = rom.variables[k], rom.mode_array, field.array.copy(data=field.lazy())
    what = f"{label}, on the model's points,"
    try:
        values = on_grid(q, modes, what, modes.dims[0]).data
    except InputError:
        if RESAMPLED not in q.attrs and RESAMPLED not in variable.attrs:
            raise
        values = on_grid(resampled(q, modes), modes, what, modes.dims[0]).data
    if rom.labels.masked:
        values = da.where(da.isnan(modes.data[0]), np.nan, values)
    converted = conversion(units_of(q), variable.units, f"'{variable.label}' in {label}")
    return converted(values).astype(variable.dtype)


def _times(rom: ReducedModel, field: Field, label: str) -> np.ndarray:
    own, given = FittedTimes.of(rom.coefficient_array, repeats=True), field.array[field.time_dim]
    if rom.runs and not np.ptp(own.numbers):  # a steady solver's last time counts its iterations
        return own.axis.values[:1].repeat(field.times)
    if field.time_dim in field.array.coords:
        return own.parse(given).coordinate.values
    if rom.runs or rom.law:
        return given.values
    if rom.labels.time in rom.labels.coords:
        raise InputError(f"{label} has no times. Give it the coordinate '{rom.labels.time}'.")
    return given.values + rom.shape[0]
