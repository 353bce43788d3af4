"""Any array as a plain one: no pint, no special indexes, no names that lead nowhere."""

import re
import sys
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from ftr_dask.field.decoding import Missing, decoding_of
from ftr_dask.messages import listing, warn

_NAMING = ("grid_mapping", "cell_measures", "ancillary_variables", "formula_terms")


def plain_array(q: xr.DataArray) -> xr.DataArray:
    """`q` with bare values and simple coordinates. A quantity's units become an attribute."""
    for dim in q.dims:
        if isinstance(q.indexes.get(dim), pd.MultiIndex):
            q = q.reset_index(dim)
    if _is_quantity(q.variable):
        q = q.copy(deep=False)
        q.variable.data, q.attrs["units"] = _bare(q.variable)
    changed = {
        name: new for name, v in q.coords.items() if (new := _coordinate(v.variable)) is not None
    }
    return q.drop_vars(changed).assign_coords(changed) if changed else q


def _is_quantity(variable: xr.Variable) -> bool:
    if "pint" not in sys.modules:
        return False
    no_values = variable[(slice(0),) * variable.ndim].data  # so that a lazy one is not loaded
    return isinstance(no_values, sys.modules["pint"].Quantity)


def _bare(variable: xr.Variable) -> tuple[Any, str]:
    return variable.data.magnitude, str(variable.data.units)


def _coordinate(variable: xr.Variable) -> xr.Variable | None:
    """The coordinate in a type that a store can hold, or None if it has one."""
    if _is_quantity(variable):
        values, units = _bare(variable)
        return xr.Variable(variable.dims, values, variable.attrs | {"units": units})
    if variable.ndim != 1 or (isinstance(variable.dtype, np.dtype) and variable.dtype.kind != "O"):
        return None
    index = pd.Index(variable.to_index().tolist(), tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.IntervalIndex):
        index = index.mid
    elif index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=True)
    if getattr(index, "tz", None):
        index = index.tz_convert(None)
    values = np.asarray(index)
    if values.dtype.kind == "O":
        if isinstance(values[0], cftime.datetime):
            return None
        values = np.array([*map(str, values)])
    return xr.Variable(variable.dims, values, variable.attrs)


def named_in(attrs: Mapping[Any, Any]) -> list[str]:
    """The variables that attributes such as ``grid_mapping`` name."""
    return [name for key in _NAMING for name in _names(key, attrs.get(key, ""))]


def _names(key: str, text: object) -> list[str]:
    """In ``crs: x y`` all are variables; in ``area: cell_area`` only the last is."""
    words = str(text).replace(":", ": ").split()
    return [word.rstrip(":") for word in words if key == "grid_mapping" or word[-1] != ":"]


def with_valid_references(q: xr.DataArray) -> xr.DataArray:
    """`q` with just those of such attributes whose variables are among its coordinates."""
    q = q.copy(deep=False)
    # xarray moves them to the encoding once it has followed them.
    q.attrs = {key: q.encoding[key] for key in _NAMING if key in q.encoding} | q.attrs
    kept = {k for k, v in q.coords.items() if v.ndim < 2 or q.dims[0] not in v.dims}
    for attrs in (q.attrs, *[v.attrs for v in q.coords.variables.values()]):
        for key in set(_NAMING) & set(attrs):
            attrs[key] = re.sub(r"\S*/", "", str(attrs[key]))
            if lost := set(_names(key, attrs[key])) - kept:
                del attrs[key]
                if key == "grid_mapping":
                    warn(
                        f"The grid_mapping {listing(lost)} is not there, so the output will have "
                        "no projection. With xarray, open the file with decode_coords='all'."
                    )
    return q


def declared_missing(q: xr.DataArray) -> Missing:
    """What the attributes of an array mark as missing, which xarray has left as it is.

    A valid range counts only while the encoding shows that the values are still the file's.
    """
    packing = {k: q.encoding[k] for k in ("scale_factor", "add_offset") if k in q.encoding}
    stored = np.dtype(q.encoding.get("dtype", q.dtype)) if packing else q.dtype
    decoding = decoding_of(str(q.name), q.attrs | packing, stored)
    marks = tuple(mark for mark in decoding.missing.marks if not packing)
    if "dtype" not in q.encoding:
        return Missing(marks)
    rule = decoding.missing
    ends = np.array([rule.low, rule.high], float)
    if packing:
        ends = np.sort(
            (ends + np.array([-0.5, 0.5]) * (stored.kind in "iu")) * decoding.scale
            + decoding.offset
        )
    return Missing(marks, *ends.tolist())


def as_json(value: Any) -> Any:
    """An attribute as JSON can hold it."""
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int | float) else str(value)
