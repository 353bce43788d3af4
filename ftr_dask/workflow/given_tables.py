"""The points, sets of parameters and observations that a user gives in tables."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ftr_dask.field import clock, roles
from ftr_dask.messages import InputError, listing
from ftr_dask.model.probing import PROBE
from ftr_dask.rom.model import ReducedModel
from ftr_dask.sources.formats.diagnosis import reading
from ftr_dask.workflow.table import Table, bare_name, read_table
from ftr_dask.workflow.text_file import is_text


def _read(path: str | os.PathLike, names: Sequence[str]) -> Table:
    known = {name.casefold() for name in (*names, *map(bare_name, names))}
    return read_table(Path(path), lambda name: name.casefold() in known, ",".join(names))


def columns_in(path: str | os.PathLike, names: list[str]) -> dict[str, xr.Variable]:
    """Those of the `names` that the table has. Its other columns are notes."""
    table = _read(path, names)
    if not (found := table.find(names)):
        raise InputError(
            f"{path} needs the columns {listing(names)}; it has {listing(table.names)}."
        )
    return {name: table.variable(column, name) for name, column in found.items()}


def read_observations(path: str | os.PathLike, rom: ReducedModel) -> xr.Dataset:
    """From netCDF, or from a table with a row for each time and point."""
    if not is_text(Path(path)):
        with reading(str(path)):
            seen = xr.load_dataset(path)
        return seen.squeeze("sample", drop=True) if seen.sizes.get("sample") == 1 else seen
    time, names = rom.labels.time, [*rom.coordinate_names, *rom.names]
    table = _read(path, [time, *names])
    found = table.find([time, *names])
    free = [k for k in range(len(table.names)) if k not in found.values()]
    clocks = [k for k in free if roles.is_just_time(bare_name(table.names[k]))]
    if time not in found and len(clocks) == 1:
        found[time] = clocks[0]
    axes = {k: table.variable(found[k], k) for k in rom.coordinate_names if k in found}
    given = {k: table.variable(found[k], k, may_lack=True) for k in rom.names if k in found}
    if not (axes and given and time in found):
        raise InputError(
            f"{path} needs the columns {time}, the coordinates and {' or '.join(rom.names)}; it "
            f"has {listing(table.names)}."
        )
    return _by_time_and_probe(table, time, _times(table, found[time], rom), axes, given)


def _times(table: Table, column: int, rom: ReducedModel) -> xr.Variable:
    """Numbers, or for a model that has dates or durations, perhaps those."""
    fitted, texts = rom.coefficient_array[rom.labels.time].values, table.cells[:, column].tolist()
    if fitted.dtype.kind in "iuf" or not np.isnan(table.parsed(column)).all():
        return table.variable(column, bare_name(table.names[column]))
    for row in (row for row, text in enumerate(texts) if not text):
        raise InputError(f"{table.place(row)}: the time is missing. Write it, or remove the row.")
    rows, distinct = pd.factorize(np.array(texts))
    if fitted.dtype.kind == "M":
        distinct = clock.decode(xr.Variable("row", distinct.astype(str))).values
    return xr.Variable("row", clock.parse(list(distinct), fitted)[rows])


def _by_time_and_probe(
    table: Table,
    time: str,
    times: xr.Variable,
    axes: dict[str, xr.Variable],
    given: dict[str, xr.Variable],
) -> xr.Dataset:
    rows, instants = pd.factorize(times.values, sort=True)
    probes, places = pd.MultiIndex.from_arrays([x.values for x in axes.values()]).factorize()
    for row in np.flatnonzero(pd.Index(rows * len(places) + probes).duplicated())[:1]:
        raise InputError(f"{table.place(row)} repeats a time and a point. Keep one row for each.")
    out = xr.Dataset(coords={time: (time, instants, times.attrs)})
    for k, (name, x) in enumerate(axes.items()):
        out.coords[name] = (PROBE, places.get_level_values(k).to_numpy(), x.attrs)
    for name, column in given.items():
        values = np.full((len(instants), len(places)), np.nan)
        values[rows, probes] = column.values
        out[name] = ((time, PROBE), values, column.attrs)
    return out
