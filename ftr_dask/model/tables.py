"""A model's small arrays, labelled as `Model` gives them and as the plots read them."""

import numpy as np
import xarray as xr

from ftr_dask.store.model_store import Stored


def front(stored: Stored) -> xr.DataArray | None:
    if not stored.method.has_level_set:
        return None
    return _labelled(stored, "front", "phi").assign_coords(phi=stored["phi"].values)


def errors(stored: Stored) -> xr.Dataset:
    kinds = [kind for kind in ("ftr", "pod", "level_set") if f"errors_{kind}" in stored]
    return xr.Dataset(
        {kind: _labelled(stored, f"errors_{kind}", "rank") for kind in kinds},
        {"rank": np.arange(1, stored.attrs["rank"] + 1)},
        {key: value for key, value in stored.attrs.items() if key in ("norm", "front_error")},
    )


def singular_values(stored: Stored) -> xr.Dataset:
    found = stored.diagnostics()
    kinds = [kind for kind in ("q", "level_set") if f"singular_{kind}" in found]
    out = xr.Dataset({kind: found[f"singular_{kind}"] for kind in kinds})
    if views := stored.variables():
        each = [view.diagnostics()["singular_q"] for view in views.values()]
        out["q"] = xr.concat(each, "variable").assign_coords(variable=list(views))
    return out


def _labelled(stored: Stored, name: str, dim: str) -> xr.DataArray:
    """A small stored array along `dim`, and along the variables if there are several."""
    values = stored[name].values.copy()
    if values.ndim == 1:
        return xr.DataArray(values, dims=dim, name=name)
    return xr.DataArray(values, {"variable": stored["variable"].values}, ("variable", dim), name)
