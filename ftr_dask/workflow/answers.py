"""Tables of points, parameters and observations in, and a front's quantities or probes out."""

import io
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import xarray as xr

from ftr_dask.engine.location import Location
from ftr_dask.field.mesh import MESH
from ftr_dask.field.plain import as_json
from ftr_dask.field.units import units_of
from ftr_dask.field.vectors import in_components
from ftr_dask.measuring.description import AXIS, AXIS_UNITS, KINDS
from ftr_dask.messages import InputError, listing
from ftr_dask.model.probing import PROBE
from ftr_dask.rom.model import ReducedModel
from ftr_dask.sources.formats.diagnosis import reading
from ftr_dask.sources.ftr_outputs import CSV_MARK, TABLE_MARK
from ftr_dask.store.conventions import cf_attrs, with_cf_names
from ftr_dask.store.outputs import Output, local_location
from ftr_dask.store.remote_outputs import refuse_to_replace_inputs
from ftr_dask.store.seals import is_sealed_file, seal_netcdf
from ftr_dask.workflow.text_file import text_of

TABLE = "table"
_UNITS = "_units"  # ends the name of the column that gives another's units


def read_table(path: str | os.PathLike) -> pd.DataFrame:
    """A CSV file with a header, as spreadsheets save it."""
    lines = [line for line in text_of(Path(path)).splitlines() if line.strip(",;\t ")]
    lines = [line for line in lines if not line.startswith("# ")]
    separator = next((mark for mark in "\t;" if lines and mark in lines[0]), ",")
    is_comma = separator != "," and any("," in line for line in lines[1:])
    with reading(str(path)):
        text = io.StringIO("\n".join(lines))
        table = pd.read_csv(
            text, sep=separator, decimal="," if is_comma else ".", skipinitialspace=True
        )
    table = table.rename(columns=str.strip)
    return table[[name for name in table if name != CSV_MARK and not name.startswith("Unnamed")]]


def columns_in(path: str | os.PathLike, names: list[str]) -> dict[str, xr.Variable]:
    """Those of the `names` that the table has. Its other columns are notes."""
    table = read_table(path)
    if not (
        found := {
            name: xr.Variable("row", table[name], _attrs(table, name))
            for name in names
            if name in table
        }
    ):
        raise InputError(f"{path} needs the columns {listing(names)}; it has {listing(table)}.")
    return found


def _attrs(table: pd.DataFrame, name: str) -> dict[str, str]:
    units = table[name + _UNITS].dropna().unique() if name + _UNITS in table else []
    if len(units) > 1:
        raise InputError(f"The column {name} is in {listing(units)}. Convert it to one unit.")
    return {"units": str(units[0])} if len(units) else {}


def read_observations(path: str | os.PathLike, rom: ReducedModel) -> xr.Dataset:
    """From netCDF, or from a table with a row for each time and point."""
    if not str(path).lower().endswith((".csv", ".txt", ".tsv")):
        with reading(str(path)):
            found = xr.load_dataset(path)
        return found.squeeze("sample", drop=True) if found.sizes.get("sample") == 1 else found
    table, time = read_table(path), rom.labels.time
    axes = [name for name in rom.coordinate_names if name in table]
    names = rom.names
    given = [name for name in names if name in table]
    if not (axes and given and time in table):
        raise InputError(
            f"{path} needs the columns {time}, the coordinates and {' or '.join(names)}; it has "
            f"{listing(table)}."
        )
    probe = table.groupby(axes, sort=False).ngroup().rename(PROBE)
    if table.assign(**{PROBE: probe}).duplicated([time, PROBE]).any():
        raise InputError(f"{path} has several rows for one time and point. Keep one of each.")
    with reading(str(path)):
        values = table[given].astype(float).set_index([table[time], probe]).to_xarray()
    values = values.assign_coords({k: (PROBE, table[k].groupby(probe).first()) for k in axes})
    for name in (time, *axes, *given):
        values[name].attrs = _attrs(table, name)
    return values


def table_output(
    path: str | os.PathLike, overwrite: bool, inputs: Iterable[str | None] = ()
) -> Output:
    """The place for a table that is made from the files `inputs`."""
    if not str(path).lower().endswith((".csv", ".nc")):
        raise InputError(f"The format of {path} is not clear. End its name in .csv or .nc.")
    output = Output(local_location(path, TABLE), TABLE, _is_as_written, overwrite)
    refuse_to_replace_inputs(output, inputs)
    output.check()
    return output


def _is_as_written(path: Location) -> bool:
    if path.suffix.lower() == ".nc" or not path.is_file():
        return is_sealed_file(path, TABLE)
    lines = path.read_bytes().splitlines()
    return bool(lines) and lines == _with_checksums([line.rpartition(b",")[0] for line in lines])


def _with_checksums(lines: list[bytes]) -> list[bytes]:
    """A last column seals a CSV file. Readers would trip over a comment."""
    header, *rows = lines
    return [b"%s,%s" % (header, CSV_MARK.encode()), *[b"%s,%d" % (r, zlib.crc32(r)) for r in rows]]


def write_table(data: xr.DataArray | xr.Dataset, output: Output) -> None:
    """CSV has a row for each entry and a column for each axis, and leaves the ``arrival`` out."""
    data = data.to_dataset(name=data.name or "q") if isinstance(data, xr.DataArray) else data
    data = data.drop_vars(MESH, errors="ignore")
    with output.claimed(), output.draft() as draft:
        if output.location.suffix.lower() == ".nc":
            # CF lets only a record dimension come before those that are not space or time.
            records = next(iter(data.values())).dims[:1]
            _for_netcdf(data).to_netcdf(draft.path, engine="netcdf4", unlimited_dims=records)
            seal_netcdf(Path(draft), TABLE)
            return
        lines = _for_csv(data).to_csv(index=False).encode().splitlines()
        Path(draft).write_bytes(b"\n".join([*_with_checksums(lines), b""]))


def _for_netcdf(data: xr.Dataset) -> xr.Dataset:
    attrs = {"title": "Answers about a front", **as_json(data.attrs), TABLE_MARK: "true"}
    return with_cf_names(data).assign_attrs(cf_attrs(attrs))


def _for_csv(data: xr.Dataset) -> pd.DataFrame:
    """The last columns say the units, and what kind of size a volume is in fewer dimensions."""
    notes = {}
    if "arrival" in data:
        dimension = data.attrs["space_dimensions"]
        if dimension < 3:
            notes = {"volume_kind": KINDS[dimension], "area_kind": KINDS[dimension - 1]}
        space = [dim for dim in data["arrival"].dims if dim not in data["volume"].dims]
        data = _with_a_column_for_each_axis(data.drop_dims(space))
    data = in_components(data)
    table = data.to_dataframe(list(next(iter(data.values())).dims)).reset_index()
    units = {
        f"{k}{_UNITS}": text for k in table if k in data.variables and (text := units_of(data[k]))
    }
    table = table.assign(**{k: v for k, v in (units | notes).items() if k not in table})
    table = table.map(lambda cell: " ".join(cell.splitlines()) if isinstance(cell, str) else cell)
    return table.rename(columns=lambda name: " ".join(str(name).splitlines()))


def _with_a_column_for_each_axis(data: xr.Dataset) -> xr.Dataset:
    columns = {}
    for name, array in data.items():
        for axis in data[AXIS].values if AXIS in array.dims else ():
            column = columns[f"{name}_{axis}"] = array.sel({AXIS: axis}, drop=True)
            if AXIS_UNITS in data.coords:
                column.attrs["units"] = data[AXIS_UNITS].sel({AXIS: axis}).item()
    return data.drop_dims(AXIS).assign(columns)
