"""What the CF conventions ask of a file, beyond what its data came with."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ftr_dask import __version__
from ftr_dask.field import roles
from ftr_dask.settings import OUR_MARK

_VERSION = "CF-1.11"  # the types that xarray writes are allowed since 1.9


def cf_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A file's own `attrs`, with its conventions and our line in its history."""
    others = re.sub(r"CF-[\d.]+,? *", "", str(attrs.get("Conventions", "")))
    history = [str(attrs.get("history", "")), f"Written by ftr_dask {__version__}"]
    return {
        **attrs,
        "Conventions": f"{_VERSION} {others}".strip(),
        "history": "\n".join(filter(None, history)),
        OUR_MARK: __version__,
    }


def with_cf_names(data: xr.Dataset) -> xr.Dataset:
    """With a name for each variable, no range that a model's values may leave, and full axes."""
    data = data.copy()
    bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
    for name, variable in data.variables.items():
        if name in data.coords:
            variable.encoding["_FillValue"] = None
        else:
            variable.attrs.pop("actual_range", None)
        if name in bounds:
            continue
        if standard := name in data.coords and _standard_name(name, variable):
            variable.attrs.setdefault("standard_name", standard)
        if not variable.attrs.keys() & {"standard_name", "long_name"}:
            variable.attrs["long_name"] = str(name)
    return data


def _standard_name(name: object, coordinate: xr.Variable) -> str | None:
    if coordinate.dims == (name,) and (
        coordinate.dtype.kind == "M" or "calendar" in coordinate.encoding
    ):
        return "time"
    for word, test in (("longitude", roles.is_longitude), ("latitude", roles.is_latitude)):
        if test("", coordinate.attrs):
            return word
    return None
