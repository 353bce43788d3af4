"""Axes and their labels, from names that users' files supply."""

import numpy as np
import xarray as xr

from ftr_dask.field import clock
from ftr_dask.messages import number_text
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.settings import RUN


def literal(text: object, at_most: int = 48) -> str:
    """Text that matplotlib draws as it stands, and never as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    return (shown if len(shown) <= at_most else shown[: at_most - 1] + "…").replace("$", r"\$")


def unescaped(label: str) -> str:
    """A `literal` for other uses than matplotlib."""
    return label.replace(r"\$", "$")


def labelled(name: object, attrs: dict) -> str:
    units = attrs.get("units")
    return literal(name) + (f" [{literal(units, 28)}]" if units not in (None, "", "1") else "")


def field_label(variable: Variable) -> str:
    return labelled(variable.label, dict(variable.attrs))


def axis_of(array: xr.DataArray, dim: object) -> tuple[np.ndarray, str]:
    """Positions along a dimension that can be plotted in order, and their label."""
    values = array[dim].values
    if dim in array.coords and clock.is_measurable(values):
        x = clock.as_numbers(values, values[0])
        label = labelled(dim, array[dim].attrs)
        if values.dtype.kind in "mMO":
            unit, seconds = ("days", 86400) if np.ptp(x) > 2e5 else ("hours", 3600)
            unit, seconds = (unit, seconds) if np.ptp(x) > 7200 else ("seconds", 1)
            x, label = x / seconds, f"{unit} since {literal(clock.text(values[0]))}"
        if (np.diff(x) > 0).all() or (np.diff(x) < 0).all():
            return x, label
    return np.arange(len(values)), f"{literal(dim)} (index)"


def position(array: xr.DataArray, dim: object, index: int) -> str:
    """Name one place along a dimension."""
    if dim not in array.coords:
        return f"{literal(dim)} index {index}"
    values = array[dim].values
    text = clock.text(values[index])
    if values.dtype.kind == "f":
        text = number_text(values[index], np.ptp(values))
    return f"{literal(dim)} = {literal(text)}{units_of(array[dim])}"


def units_of(coordinate: xr.DataArray) -> str:
    """What follows one of its values."""
    units = coordinate.attrs.get("units")
    has_units = coordinate.dtype.kind in "iuf" and units not in (None, "", "1")
    return f" {literal(units, 28)}" if has_units else ""


def moment(model: ReducedModel, row: int) -> str:
    """Name a snapshot."""
    known = model.coefficient_array
    run = f"run {known[RUN].values[row] + 1}, " if model.runs else ""
    return run + position(known, model.labels.time, row)
