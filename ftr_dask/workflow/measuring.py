"""Measure a family's front for the sets of parameters that a command or a workflow names."""

import math
from pathlib import Path
from typing import Any

import xarray as xr

from ftr_dask import progress
from ftr_dask.field import clock
from ftr_dask.measuring.description import SAMPLE
from ftr_dask.measuring.statistics import LEVELS, quantiles_of
from ftr_dask.messages import InputError
from ftr_dask.predict.family import Family
from ftr_dask.rom.model import ReducedModel
from ftr_dask.store.outputs import Output
from ftr_dask.workflow.answers import write_table
from ftr_dask.workflow.definition import Measure
from ftr_dask.workflow.given_tables import columns_in
from ftr_dask.workflow.netcdf_table import MASK, refuse_beyond_the_disk


def parameter_sets(rom: ReducedModel, at: dict[str, Any], samples: str | None) -> dict[str, Any]:
    """Those in the table `samples`, with the values `at` that are the same in all."""
    if not rom.runs:
        raise InputError(
            f"{rom.location} is the model of one run. Fit a family, as with "
            "ftr fit 'phi_{ratio}'."
        )
    names = list(rom.runs.parameters)
    if not (at or samples):
        raise InputError(f"Give the family's parameters, as in --at {names[0]}=VALUE.")
    return (columns_in(samples, names) if samples else {}) | at


@progress.stage("Measuring")
def write_quantities(rom: ReducedModel, wanted: Measure, output: Output) -> xr.Dataset:
    """With samples, a netCDF file has their statistics too."""
    sets = parameter_sets(rom, wanted.at, wanted.samples)
    if wanted.samples and output.location.suffix.lower() == ".nc":
        count = max(getattr(column, "size", 1) for column in sets.values())
        refuse_beyond_the_disk(count, math.prod(rom.shape[1:]), Path(output.location))
    found = Family(rom).front_quantities(
        sets, wanted.times or None, wanted.threshold, wanted.variable
    )
    if not wanted.samples:
        found = found.squeeze(SAMPLE, drop=True)
    else:
        found.coords[MASK] = rom.mode_array.variable[0].isnull()
    write_table(found, output)
    return found


def summary_of_fronts(found: xr.Dataset) -> tuple[str, dict[str, Any], dict[str, str]]:
    """A title, the facts for JSON, and a line for each main quantity at the last time."""
    time, count = found["volume"].dims[-1], found.sizes.get(SAMPLE)
    title = f"The front at {time} = {clock.text(found[time].values[-1])}"
    last, facts, lines = found.isel({time: [-1]}), {}, {}
    quantiles = quantiles_of(last) if count else None
    for name in ("volume", "area", "speed"):
        own = last[name] if quantiles is None else quantiles[f"{name}_quantiles"]
        values, units = own.values.ravel().tolist(), own.attrs.get("units", "")
        facts[name] = [value if math.isfinite(value) else None for value in values]
        text = f"{values[len(values) // 2]:.4g} {units}".strip()
        if count:
            text += f", and from {values[0]:.4g} to {values[-1]:.4g} in 90% of the sets"
        if f"{name}_error" in last and (bars := last[f"{name}_error"]).notnull().any():
            text += f"; the model's own error bar is ±{float(bars.median()):.2g}"
        lines[last[name].attrs["long_name"]] = text
    if not count:
        return title, {name: values[0] for name, values in facts.items()}, lines
    return f"{title}, over {count:,} sets", facts | {"sets": count, "quantiles": LEVELS}, lines
