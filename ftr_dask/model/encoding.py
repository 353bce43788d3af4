"""`Model.transform`: check other snapshots against a model, and find their coefficients."""

import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.distance.chunked import distances, in_task_chunks
from ftr_dask.field.alignment import on_grid
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import Field
from ftr_dask.field.plain import declared_missing
from ftr_dask.form.linear import Linear
from ftr_dask.messages import InputError
from ftr_dask.model.observations import by_variables, observations_in
from ftr_dask.model.probing import PROBE
from ftr_dask.model.stored_domain import metric_settings, modes_of
from ftr_dask.model.transform import Observation, WeightedModes, nonlinear_fit, projection
from ftr_dask.store.model_store import Stored


def coefficients_of(stored: Stored, q: xr.DataArray | xr.Dataset) -> xr.DataArray:
    modes, attrs, basis = stored["modes"], stored.attrs, modes_of(stored)
    arrays, views = by_variables(stored, q), {v.attrs["variable"]: v for v in stored.each()}
    first, known = next(iter(arrays.values())), stored["coefficients"].values
    if set(getattr(first, "dims", ())) in (set(modes.dims[1:]), {PROBE}):
        return coefficients_of(stored, q.expand_dims(attrs["time_dim"]))[0]
    by_distance = stored.method.keeps_distances and not attrs["own_level_set"]
    if PROBE in getattr(first, "dims", ()):
        seen = observations_in(stored, q)
        basis = WeightedModes(da.from_array(seen.probes.modes(modes.data), -1))
        fields = {name: Field(array.transpose(..., PROBE), None) for name, array in arrays.items()}
    else:
        if by_distance and attrs["variable"] not in arrays:
            raise InputError(
                f"The snapshots lack '{attrs['variable']}'. Give a Dataset that has it."
            )
        fields = {name: _field(array, views[name]) for name, array in arrays.items()}
    lead = fields.get(attrs["variable"]) or next(iter(fields.values()))
    found = np.full((lead.times, known.shape[1]), np.nan)
    if PROBE not in first.dims and isinstance(stored.lead().form, Linear):
        found = projection(lead.lazy(), basis)
    elif PROBE not in first.dims and by_distance:
        metric = domain_of(Field(modes, None)).metric(metric_settings(stored))
        values = da.where(da.isnan(modes.data[0]), np.nan, lead.lazy())
        found = projection(
            distances(in_task_chunks(values, metric), metric, attrs["threshold"]), basis
        )
    if len(rows := np.flatnonzero(np.isnan(found[:, 0]))):  # a projection needs whole snapshots
        given = [
            Observation(field.lazy()[rows], views[name].form, _importance(views[name]))
            for name, field in fields.items()
        ]
        count = math.prod(attrs["shape"][1:]) - attrs["masked_points"]
        found[rows] = nonlinear_fit(given, basis, known, count)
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
