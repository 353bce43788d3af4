"""A zarr store, which any process may write to."""

from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.store.exports.frame import Frame, Writer
from ftr_dask.store.zarr_writing import write_chunk, write_zarr


def zarr_writer(frame: Frame, path: Path, chunks: tuple[int, ...]) -> Writer:
    """Store all but the values, which are then written in whole `chunks`."""
    data = frame.data.assign_coords(
        {k: v.variable.compute() for k, v in frame.data.coords.items() if v.chunks}
    )
    for name, field in frame.data.data_vars.items():
        empty = da.empty(field.shape, chunks=-1, dtype=field.dtype)
        data[name] = xr.Variable(
            field.dims,
            empty,
            field.attrs,
            {"fill_value": np.nan, "chunks": (*chunks, *frame.components(name))},
        )
    write_zarr(data.assign_attrs(frame.attrs), path, compute=False)
    return partial(_write, str(path))


def _write(path: str, name: str, box: tuple[slice, ...], values: np.ndarray) -> None:
    write_chunk(f"{path}/{name}", box, values)
