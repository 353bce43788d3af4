"""The start of a law's prediction, as a user gives it: a snapshot, a mask or a picture."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from PIL import Image

from ftr_dask.engine.tasks import computed, run
from ftr_dask.field import roles
from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.law.prediction import Start
from ftr_dask.messages import InputError
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.observations import by_variables, snapshots_of
from ftr_dask.rom.model import ReducedModel


def start_of(rom: ReducedModel, grid: EvenGrid, given: Any, time: float) -> Start:
    """Whatever has only two values is a mask, in which the higher stands for the high state."""
    assert rom.threshold is not None
    if is_picture := isinstance(given, Image.Image):
        values = _stretched(given, grid)
    else:
        values = _on_the_points(rom, given, time)
    if rom.labels.masked:
        values = da.where(da.isnan(rom.mode_array.data[0]).ravel(), np.nan, values)
    values = values.rechunk(-1)
    low, high, has_between = computed(values.map_blocks(_levels, chunks=(3,), dtype=float))
    is_mask = is_picture or not has_between
    threshold = (low + high) / 2 if is_mask else rom.threshold
    if np.isinf([low, high]).any():
        raise InputError("The start is infinite in places. Give finite values.")
    if not low < threshold <= high:
        raise InputError(
            f"The start has no front: its values run from {low:g} to {high:g}, and the front is at "
            f"{rom.threshold:g}. Give a snapshot with both states, or a mask that is true in part."
        )
    return Start(values, threshold, is_mask)


def _levels(values: np.ndarray) -> np.ndarray:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return np.array([low, high, ((values > low) & (values < high)).any()])


def _on_the_points(rom: ReducedModel, given: Any, time: float) -> da.Array:
    if isinstance(given, np.ndarray):
        dims = [dim for dim in rom.labels.given_dims if dim in rom.labels.space]
        if given.shape != (shape := tuple(rom.mode_array.sizes[dim] for dim in dims)):
            raise InputError(f"The start has the shape {given.shape}. Give one of {shape}.")
        given = xr.DataArray(given, dims=dims)
    if (lead := by_variables(rom, given).get(rom.lead_index)) is None:
        raise InputError(f"The start lacks '{rom.lead.name}', which has the front. Give that.")
    snapshots = snapshots_of(rom, rom.lead_index, lead, "The start")
    if len(snapshots) == 1:
        return snapshots.data.ravel()
    times = FittedTimes.of(rom.coefficient_array).parse(snapshots[snapshots.dims[0]]).numbers
    if abs(times - time).min() > 1e-6 * np.ptp(times):
        raise InputError(
            f"The start has {len(snapshots)} snapshots, and none at the first of the times. Give "
            "one snapshot, or begin the times at one."
        )
    return snapshots.data[abs(times - time).argmin()].ravel()


def _stretched(picture: Image.Image, grid: EvenGrid) -> da.Array:
    """Over the domain's box, with x to the right and y up."""
    if len(grid.shape) != 2:
        raise InputError(f"A picture cannot start a front in {len(grid.shape)}D. Give a snapshot.")
    first, second = map(roles.compass, grid.names)
    is_across_first = bool(first and second and first < second)
    size = grid.shape if is_across_first else grid.shape[::-1]
    pixels = np.asarray(picture.convert("F").resize(size, Image.Resampling.BILINEAR), float)[::-1]
    on_nodes = np.ascontiguousarray(pixels.T if is_across_first else pixels)
    return da.from_array(run("", lambda _: grid.to_points(on_nodes), 1))
