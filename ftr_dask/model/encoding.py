"""`Model.transform`: check other snapshots against a model, and find their coefficients."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.distance.chunked import distances, in_task_chunks
from ftr_dask.field.alignment import on_grid
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.field import Field
from ftr_dask.field.plain import declared_missing
from ftr_dask.field.vectors import in_components, vector_of
from ftr_dask.form.linear import Linear
from ftr_dask.messages import InputError
from ftr_dask.model.transform import Observation, WeightedModes, nonlinear_fit, projection
from ftr_dask.settings import GridSettings
from ftr_dask.store.model_store import Stored


def modes_of(stored: Stored) -> WeightedModes:
    return WeightedModes(
        stored["modes"].data, stored["weights"].data if "weights" in stored else None
    )


def metric_settings(stored: Stored) -> GridSettings:
    attrs = stored.attrs
    return GridSettings(
        periodic=attrs["periodic"], spacing=attrs["spacing"], coordinates=attrs.get("positions", [])
    )


def locator_for(stored: Stored) -> Locator:
    settings = metric_settings(stored)
    return domain_of(Field(stored["modes"], None)).locator(settings)


def coefficients_of(stored: Stored, q: xr.DataArray | xr.Dataset) -> xr.DataArray:
    modes, attrs, basis = stored["modes"], stored.attrs, modes_of(stored)
    given = stored.attrs["variable_attrs"]
    if isinstance(q, xr.DataArray) and (vector := vector_of(given)) and vector.is_alone:
        q = q.rename(vector.name)
    q = in_components(q)
    if set(getattr(q, "dims", ())) == set(modes.dims[1:]):
        return coefficients_of(stored, q.expand_dims(attrs["time_dim"]))[0]
    views = stored.variables() or {attrs["variable"]: stored}
    if isinstance(q, xr.Dataset):
        arrays = {name: q[name] for name in views if name in q.data_vars}
    else:
        named = str(getattr(q, "name", None))
        arrays = {named if named in views else attrs["variable"]: q}
    by_distance = stored.method.keeps_distances and not attrs["own_level_set"]
    if not arrays or (by_distance and attrs["variable"] not in arrays):
        raise InputError(f"The snapshots lack '{attrs['variable']}'. Give a Dataset that has it.")
    fields = {name: _field(array, views[name]) for name, array in arrays.items()}
    lead = fields.get(attrs["variable"]) or next(iter(fields.values()))
    if isinstance(stored.lead().form, Linear):
        found = projection(lead.lazy(), basis)
    elif by_distance:
        metric = domain_of(Field(modes, None)).metric(metric_settings(stored))
        values = da.where(da.isnan(modes.data[0]), np.nan, lead.lazy())
        found = projection(
            distances(in_task_chunks(values, metric), metric, attrs["threshold"]), basis
        )
    else:
        given = [
            Observation(
                field.lazy(), views[name].form, _importance(views[name]) if len(fields) > 1 else 1
            )
            for name, field in fields.items()
        ]
        found = nonlinear_fit(given, basis, stored["coefficients"].values)
    coords = {k: v.variable for k, v in lead.array.coords.items() if v.dims == (lead.time_dim,)}
    coords[modes.dims[0]] = modes[modes.dims[0]].variable
    return xr.DataArray(found, coords, (lead.time_dim, modes.dims[0]), "coefficients")


def _field(q: Any, view: Stored) -> Field:
    modes, units = view["modes"], view.attrs["variable_attrs"].get("units")
    q = on_grid(q, modes, "The field to transform", modes.dims[0], units)
    if not len(q):
        raise InputError("The field to transform has no snapshots. Give at least one.")
    return Field(q, None, declared_missing(q))


def _importance(view: Stored) -> float:
    """As in the fit, a variable counts by how closely the model follows it."""
    found = view.diagnostics()
    return 1 / (float(found.get("squares_ftr", found["squares_pod"]).sum()) or np.inf)
