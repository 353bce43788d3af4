"""Write a front's quantities, probes or a posterior's draws as a table."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import xarray as xr

from ftr_dask.engine.location import Location
from ftr_dask.field.mesh import MESH
from ftr_dask.field.units import units_of
from ftr_dask.field.vectors import in_components
from ftr_dask.measuring.description import AXIS, AXIS_UNITS, KINDS, SAMPLE
from ftr_dask.messages import InputError
from ftr_dask.predict.uncertainty import ERROR_BAR
from ftr_dask.sources.ftr_outputs import CSV_MARK
from ftr_dask.store.outputs import Output, local_location
from ftr_dask.store.remote_outputs import refuse_to_replace_inputs
from ftr_dask.store.seals import is_sealed_file, seal_netcdf
from ftr_dask.workflow.netcdf_table import write_netcdf
from ftr_dask.workflow.table import UNITS

TABLE = "table"
_ROWS = 10_000  # at a time
_FORMULA = ("=", "+", "-", "@")  # a spreadsheet runs text that starts with one of these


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
    bars = [name for name in data.coords if _is_a_bar(data[name])]
    data = data.drop_vars(MESH, errors="ignore").reset_coords(bars)
    with output.claimed(), output.draft() as draft:
        if output.location.suffix.lower() == ".nc":
            write_netcdf(data, Path(draft))
            seal_netcdf(Path(draft), TABLE)
            return
        with open(draft, "wb") as file:
            for k, part in enumerate(_by_samples(data)):
                lines = _with_checksums(_for_csv(part).to_csv(index=False).encode().splitlines())
                file.write(b"\n".join([*lines[bool(k) :], b""]))


def _by_samples(data: xr.Dataset) -> list[xr.Dataset]:
    """In parts, as a table's text takes many times the memory of its numbers."""
    if SAMPLE not in data.dims:
        return [data]
    count, rows = data.sizes[SAMPLE], next(iter(data.values())).size
    numbered, step = data.assign_coords({SAMPLE: range(count)}), max(_ROWS * count // rows, 1)
    return [numbered.isel({SAMPLE: slice(k, k + step)}) for k in range(0, count, step)]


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
        f"{k}{UNITS}": text
        for k in table
        if k in data.variables and not _is_a_bar(data[k]) and (text := units_of(data[k]))
    }
    table = table.assign(**{k: v for k, v in (units | notes).items() if k not in table})
    texts = table.select_dtypes(exclude=["number", "datetime", "timedelta", "bool"])
    table = table.assign(**{k: texts[k].map(_as_text) for k in texts})
    # Python writes its own floats in half the time that NumPy takes.
    return table.astype(dict.fromkeys(table.select_dtypes("float64"), object)).rename(
        columns=_as_text
    )


def _is_a_bar(array: xr.DataArray) -> bool:
    """An error bar has the units of its value."""
    return str(array.attrs.get("long_name")).startswith(ERROR_BAR.format(""))


def _as_text(cell: object) -> object:
    """On one line, and no formula."""
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.splitlines())
    return f"'{text}" if text.lstrip().startswith(_FORMULA) else text


def _with_a_column_for_each_axis(data: xr.Dataset) -> xr.Dataset:
    columns = {}
    for name, array in data.items():
        for axis in data[AXIS].values if AXIS in array.dims else ():
            column = columns[f"{name}_{axis}"] = array.sel({AXIS: axis}, drop=True)
            if AXIS_UNITS in data.coords:
                column.attrs["units"] = data[AXIS_UNITS].sel({AXIS: axis}).item()
    return data.drop_dims(AXIS).assign(columns)
