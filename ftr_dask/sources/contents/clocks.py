"""The variables and attributes that may give the times of a field's records."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field import roles
from ftr_dask.sources.contents.choice import FieldInFile
from ftr_dask.sources.contents.neighbours import Placed
from ftr_dask.sources.contents.time_axis import TimeAxis

_STAMPS = ("start_time", "start_date")


def clocks(
    placed: Placed, time: TimeAxis, part: FieldInFile, records: int
) -> dict[str, xr.Variable]:
    """The candidates, best first. Each is as long as in its file, which may not be `records`."""
    ranked: list[tuple[float, str, xr.Variable]] = []

    def merit(name: str, attrs: Mapping[str, Any]) -> float:
        likeness = roles.time_likeness(name, attrs) + roles.is_just_time(name) / 2
        return likeness + 10 * (name == time.dim) + 20 * (name == time.clock)

    for name, (v, along) in placed.neighbours.items():
        count = math.prod(v.label_shape)
        worth = merit(name, v.attrs) + 2 * (not v.is_number and name.lower() == "times")
        lists_steps = records == 1 < count == part.steps and time.dim not in along
        if worth and (time.dim in along or count == records == 1 or lists_steps):
            values = v.labels().ravel()[slice(part.step, part.step + 1) if lists_steps else ...]
            ranked.append((worth, name, xr.Variable("time", values, v.plain_attrs)))
    attrs = placed.group.attrs | placed.field.attrs
    for name, value in attrs.items() if records == 1 else ():
        stamp, worth = np.ravel(value), merit(name, {}) or 0.5 * (name.lower() in _STAMPS)
        if worth and stamp.size == 1 and stamp.dtype.kind in "iufU":
            units = [
                attrs[k] for k in (f"{name}_units", f"{name}_unit", f"{name}Units") if k in attrs
            ]
            clock = xr.Variable("time", stamp, {"units": units[0]} if units else {})
            # Text that is neither a date nor a number says nothing. `date` may be the day of
            # writing.
            if stamp.dtype.kind != "U" or re.search(r"\d", stamp[0]):
                ranked.append((worth - 0.1 - 0.3 * (stamp.dtype.kind == "U"), name, clock))
    found: dict[str, xr.Variable] = {}
    for _, name, clock in sorted(ranked, key=lambda entry: -entry[0]):
        found.setdefault(name, clock)
    return found


def time_bounds(placed: Placed, times: dict[str, xr.Variable]) -> dict[str, xr.DataArray]:
    """For each clock that has them, the start and end of each record, in the clock's units."""
    found = {}
    for name, clock in times.items():
        declared = placed.neighbours[name].variable.attrs if name in placed.neighbours else {}
        bounds = placed.group.find(str(declared.get("bounds", "")))
        if bounds and bounds.is_number and bounds.size == 2 * len(clock):
            values, dims = bounds.labels().reshape(-1, 2), ("time", bounds.dims[-1])
            found[name] = xr.DataArray(values, dims=dims, name=bounds.name, attrs=clock.attrs)
    return found


def unwritten_times(clock: xr.Variable, records: int) -> np.ndarray:
    """Which of the `records` have no time: NaN, past the clock's end, or 0 in a rising series."""
    absent = np.arange(records) >= len(clock)
    values = clock.values[:records]
    if values.dtype.kind in "fiu":
        zero = (values == 0) & (np.fmax.accumulate(values) > 0)
        others = values[~zero & ~np.isnan(values)]
        rising = len(others) > 1 and (np.diff(others) > 0).all()
        absent[: len(values)] = np.isnan(values) | (zero & rising)
    elif values.dtype.kind in "UM":
        absent[: len(values)] = np.isnat(values) if values.dtype.kind == "M" else values == ""
    return absent
