"""A model as one netCDF file. Workers write a zarr store, which this process then copies over."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr
import zarr

from ftr_dask.engine.files import remove
from ftr_dask.engine.hdf5_lock import hdf5_writing
from ftr_dask.engine.location import Location
from ftr_dask.store.containers import IN_JSON
from ftr_dask.store.model_writing import MODEL
from ftr_dask.store.names import check_names
from ftr_dask.store.outputs import Output
from ftr_dask.store.seals import PREFIX, seal_netcdf
from ftr_dask.store.zarr_writing import quiet

_PLAIN_NAME = re.compile(r"[a-z]\w*")  # netCDF reserves some others


class OneFileOutput(Output):
    """Its draft is a zarr store beside it."""

    @contextmanager
    def draft(self) -> Iterator[Location]:
        with super().draft() as file:
            store = file.with_name(f"{file.name}.zarr")
            try:
                yield store
                _copy_store(Path(store), Path(file))
            finally:
                remove(Path(store))


def _copy_store(store: Path, path: Path) -> None:
    import netCDF4  # 11 MB, which no worker needs

    with quiet(), hdf5_writing():
        with netCDF4.Dataset(path, "w") as file:
            _copy_group(zarr.open_group(store, mode="r"), file)
        seal_netcdf(path, MODEL)


def _copy_group(group: zarr.Group, target: Any) -> None:
    raw = xr.open_zarr(group.store, group=group.path, chunks=None, decode_cf=False)
    check_names([*raw.dims, *raw.variables], ".nc")
    target.setncatts(_storable(raw.attrs))
    for dim, length in raw.sizes.items():
        target.createDimension(dim, length)
    for name, variable in raw.variables.items():
        _copy_array(variable, cast(zarr.Array, group[str(name)]).chunks, str(name), target)
    for name, child in group.groups():
        if not name.startswith(PREFIX):
            _copy_group(child, target.createGroup(name))


def _copy_array(variable: xr.Variable, chunks: tuple[int, ...], name: str, target: Any) -> None:
    """A chunk at a time, each with a checksum."""
    attrs, kind = dict(variable.attrs), variable.dtype.kind
    if kind == "b":  # as xarray writes it
        attrs["dtype"] = "bool"
    is_text, options = kind in "OSTU", {}
    if not is_text and variable.ndim and variable.size:
        options = {"chunksizes": np.minimum(chunks, variable.shape), "fletcher32": True}
        options |= {"compression": "zlib", "complevel": 1}
    dtype = str if is_text else np.int8 if kind == "b" else np.dtype(variable.dtype.name)
    fill = attrs.pop("_FillValue", None)
    array = target.createVariable(name, dtype, variable.dims, fill_value=fill, **options)
    array.set_auto_maskandscale(False)
    array.setncatts(_storable(attrs))
    for place in np.ndindex(*[-(-n // step) for n, step in zip(variable.shape, chunks)]):
        box = tuple(slice(k * step, (k + 1) * step) for k, step in zip(place, chunks))
        values = variable[box].values
        array[box or ...] = values.astype(str).astype(object) if is_text else values.astype(dtype)


def _storable(attrs: dict[str, Any]) -> dict[str, Any]:
    plain = {
        key: value
        for key, value in attrs.items()
        if _PLAIN_NAME.fullmatch(key) and key != IN_JSON and _is_plain(value)
    }
    others = {key: value for key, value in attrs.items() if key not in plain}
    return plain | ({IN_JSON: json.dumps(others)} if others else {})


def _is_plain(value: object) -> bool:
    if isinstance(value, str):
        return value.isprintable() and bool(value)
    return type(value) is float or (type(value) is int and abs(value) < 2**63)
