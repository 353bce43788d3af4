"""netCDF files and zarr stores with a field's labels, whose values are written box by box."""

import json
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ftr_dask import __version__
from ftr_dask.messages import InputError
from ftr_dask.settings import OUR_MARK
from ftr_dask.sources.formats.registry import open_file
from ftr_dask.store.outputs import Output, local_path
from ftr_dask.store.zarr_writing import marked_attrs, write_chunk, write_zarr

Writer = Callable[[tuple[slice, ...], np.ndarray], None]
_RESERVED = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")
_ATTRS = {OUR_MARK: __version__, "title": "Reconstruction from a reduced model"}


def is_netcdf(path: Path) -> bool:
    return path.suffix.lower() in (".nc", ".nc4", ".cdf", ".netcdf")


def reconstruction_output(path: str | os.PathLike, overwrite: bool) -> Output:
    """The place for a reconstruction, whose suffix gives its format."""
    output = Output(local_path(path, "reconstruction"), "reconstruction", _is_ours, overwrite)
    if not is_netcdf(output.path) and output.path.suffix.lower() != ".zarr":
        raise InputError(f"The format of {path} is not clear. End its name in .nc or .zarr.")
    return output


def _is_ours(path: Path) -> bool:
    if path.is_dir():
        return marked_attrs(path).get("title") == _ATTRS["title"]
    try:
        with open_file(str(path)) as root:
            return OUR_MARK in root.attrs
    except InputError:
        return False


def _name(field: xr.DataArray) -> str:
    name = "q" if field.name is None else str(field.name).replace("/", "_")
    return f"{name}_" if name in field.coords or name in field.dims else name


def zarr_writer(field: xr.DataArray, path: Path, chunks: tuple[int, ...]) -> Writer:
    """Store all of `field` but its values. Any process may then write those, in whole `chunks`."""
    frame = field.copy(data=da.empty(field.shape, chunks=-1, dtype=field.dtype))
    frame.encoding = {"fill_value": np.nan, "chunks": chunks}
    write_zarr(frame.to_dataset(name=_name(field)).assign_attrs(_ATTRS), path, compute=False)
    return partial(write_chunk, str(path / _name(field)))


def _netcdf_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    def storable(value: Any) -> bool:
        items = value if isinstance(value, list) else [value]
        kinds = set(map(type, items))
        return kinds == {str} or kinds <= {int, float}

    # HDF5 and zarr allow names that netCDF does not.
    legal = {re.sub(r"[/\x00-\x1f]", "_", key).strip(): value for key, value in attrs.items()}
    kept = {
        key: value for key, value in legal.items() if key[:1].isalnum() and key not in _RESERVED
    }
    return {key: value if storable(value) else json.dumps(value) for key, value in kept.items()}


@contextmanager
def netcdf_writer(field: xr.DataArray, path: Path) -> Iterator[Writer]:
    """Store all of `field` but its values. This process's threads may then write those."""
    frame = field.coords.to_dataset().reset_coords().copy().assign_attrs(_ATTRS)
    for variable in frame.variables.values():
        variable.attrs = _netcdf_attrs(variable.attrs)
        variable.encoding.setdefault("_FillValue", None)
    # xarray refines time units that are too coarse, and says so.
    with warnings.catch_warnings(action="ignore"):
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
        target = file.createVariable(_name(field), field.dtype, dims, fill_value=np.nan)
        target.setncatts(attrs)
        target.set_auto_maskandscale(False)

    def write(box: tuple[slice, ...], values: np.ndarray) -> None:
        with NETCDF4_PYTHON_LOCK:
            if not file.isopen():  # tasks that are running outlive an interruption
                raise OSError(f"{path} is closed")
            target[box] = values

    try:
        yield write
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()
