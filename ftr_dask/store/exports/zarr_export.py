"""A zarr store, which any process may write to."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.location import Location
from ftr_dask.store.exports.frame import RECONSTRUCTION, Frame, Writer
from ftr_dask.store.seals import zarr_seal
from ftr_dask.store.zarr_writing import consolidated, encoded, write_chunk


def zarr_writer(frame: Frame, path: Location, chunks: tuple[int, ...]) -> Writer:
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
    files = encoded(data.assign_attrs(frame.attrs))
    files |= zarr_seal(files, RECONSTRUCTION)
    path.write_all(files | consolidated(files))
    return partial(_write, path)


def _write(path: Location, name: str, box: tuple[slice, ...], values: np.ndarray) -> None:
    write_chunk(path / name, box, values)
