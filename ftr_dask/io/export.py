"""Write a lazy field to netCDF or zarr, a chunk at a time."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import dask
import netCDF4
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ftr_dask import __version__, progress
from ftr_dask.io.containers import open_group
from ftr_dask.io.outputs import Output, local_path
from ftr_dask.io.snapshots import OUR_MARK
from ftr_dask.io.store import marked_attrs, write_zarr
from ftr_dask.messages import InputError

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_ATTRS = {OUR_MARK: __version__, "title": "Reconstruction from a reduced model"}
_WAVE_BYTES = 2**25


def reconstruction_output(path: str | os.PathLike, overwrite: bool) -> Output:
    """The place for a reconstruction, whose suffix gives its format."""
    output = Output(local_path(path, "reconstruction"), "reconstruction", _is_ours, overwrite)
    if output.path.suffix.lower() not in (*_NETCDF, ".zarr"):
        raise InputError(f"The format of {path} is not clear. End its name in .nc or .zarr.")
    return output


def _is_ours(path: Path) -> bool:
    if path.is_dir():
        return marked_attrs(path).get("title") == _ATTRS["title"]
    try:
        with open_group(str(path), None) as root:
            return OUR_MARK in root.attrs
    except InputError:
        return False


def export(field: xr.DataArray, output: Output) -> None:
    """Write `field`, a reconstruction, to `output`."""
    field = field.rename("q" if field.name is None else str(field.name).replace("/", "_"))
    if field.name in field.coords or field.name in field.dims:
        field = field.rename(f"{field.name}_")
    with output.claimed(), output.draft() as path:
        if output.path.suffix.lower() == ".zarr":
            field.encoding = {"fill_value": np.nan}
            write_zarr(field.to_dataset().assign_attrs(_ATTRS), path)
        else:
            _write_netcdf(field, path)


def _netcdf_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    def storable(value: Any) -> bool:
        items = value if isinstance(value, list) else [value]
        kinds = set(map(type, items))
        return kinds == {str} or kinds <= {int, float}

    kept = {key: value for key, value in attrs.items() if not key.startswith("_")}
    return {key: value if storable(value) else json.dumps(value) for key, value in kept.items()}


def _write_netcdf(field: xr.DataArray, path: Path) -> None:
    """One process must write a netCDF file, so the chunks pass through here, a few at a time."""
    frame = field.coords.to_dataset().reset_coords().copy().assign_attrs(_ATTRS)
    for variable in frame.variables.values():
        variable.attrs = _netcdf_attrs(variable.attrs)
        variable.encoding.setdefault("_FillValue", None)
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # xarray refines time units that are too coarse, and says so
        frame.to_netcdf(path, engine="netcdf4")
    attrs = _netcdf_attrs(field.attrs)
    if auxiliary := [str(name) for name in field.coords if name not in field.dims]:
        attrs["coordinates"] = " ".join(auxiliary)
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "a")
        file.set_fill_off()
        for dim, length in field.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(str(dim), length)
        dims = tuple(map(str, field.dims))
        target = file.createVariable(str(field.name), field.dtype, dims, fill_value=np.nan)
        target.setncatts(attrs)
        target.set_auto_maskandscale(False)
    try:
        _stream(field.data, target)
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()


def _stream(array: Any, target: Any) -> None:
    # Time runs fastest, so that the chunks of a wave share their chunk of the modes.
    keys = np.fromiter(slices_from_chunks(array.chunks), object)
    keys = keys.reshape(array.numblocks).ravel("F")
    chunks = array.to_delayed().ravel("F")
    step = max(1, _WAVE_BYTES // (int(np.prod(array.chunksize)) * array.dtype.itemsize))

    def write(wave: slice) -> None:
        for key, values in zip(keys[wave], dask.compute(*chunks[wave])):
            with NETCDF4_PYTHON_LOCK:
                target[key] = values

    starts = range(0, len(keys), step)
    with progress.track("Writing the reconstruction", len(starts)) as advance:
        for start in starts:
            write(slice(start, start + step))
            advance()
