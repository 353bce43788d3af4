"""Arrays and times as player.js reads them."""

import base64
import zlib
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field.clock import as_numbers
from ftr_dask.model.plots.labels import position, unescaped

Json = dict[str, Any]


def packed(values: Any, dtype: str) -> Json:
    array = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<"))
    return {"type": dtype, "deflated": base64.b64encode(zlib.compress(array.data)).decode()}


def moments(coefficients: xr.DataArray, times: np.ndarray, rows: np.ndarray) -> Json:
    labels = [unescaped(position(coefficients, coefficients.dims[0], row)) for row in rows]
    return {"times": times.tolist(), "labels": labels}


def since(coefficients: xr.DataArray, first: xr.DataArray) -> np.ndarray:
    return as_numbers(coefficients[first.dims[0]].values, first[first.dims[0]].values[0])
