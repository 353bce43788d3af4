"""A model's small arrays and attributes, as `Model` gives them and as the store keeps them."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field.plain import as_json
from ftr_dask.form.base import NO_LIMITS
from ftr_dask.form.transport import Transport
from ftr_dask.kernels.front import Front
from ftr_dask.rom.model import ReducedModel, Variable

# What a mode is to a variable, by the name of its block, in q = L + (R − L) f(φ). 0 is nothing.
_ROLES = {"phi": 1, "q": 2, "left": 2, "right": 3}
_KEYFRAME = 4
_NO_FRONT = Front(np.array([-1.0, 1.0]), np.zeros(2))


def fronts(model: ReducedModel) -> xr.DataArray:
    """Each variable's f, on one support that has the knots of all. Without a front, f = 0."""
    each = [form.fronts.get("front", _NO_FRONT) for form in model.forms]
    support = reduce(np.union1d, [front.support for front in each])
    values = [np.interp(support, front.support, front.values) for front in each]
    return _by_variable(model, values, "phi").assign_coords(phi=support).rename("front")


def roles(model: ReducedModel) -> xr.DataArray:
    """What each mode is to each variable."""
    table = np.zeros((len(model.variables), model.modes.height), "i1")
    for row, form in zip(table, model.forms):
        for name, block in form.blocks.items():
            row[block.within(len(row))] = (
                _KEYFRAME if isinstance(form, Transport) else _ROLES.get(name, 0)
            )
    return _by_variable(model, list(table), "mode")


def errors(model: ReducedModel) -> xr.Dataset:
    found = {
        "ftr": _by_variable(model, [v.errors for v in model.variables], "rank"),
        "pod": _by_variable(model, [v.pod_errors for v in model.variables], "rank"),
        "level_set": xr.DataArray(model.level_set_errors, dims="rank")
        if not model.is_pod
        else None,
    }
    shown = {**model.provenance, **model.lead.scores}
    return xr.Dataset(
        {"pod": found["pod"]} if model.is_pod else found,
        {"rank": np.arange(1, model.rank + 1)},
        {key: shown[key] for key in ("norm", "front_error") if key in shown},
    )


def singular_values(model: ReducedModel) -> xr.Dataset:
    each = [variable.diagnostics.arrays["singular_q"].values for variable in model.variables]
    out = xr.Dataset({"q": _by_variable(model, each, "index")})
    if not model.is_pod:
        out["level_set"] = model.lead.diagnostics.arrays["singular_level_set"]
    return out


def _by_variable(model: ReducedModel, rows: Sequence[np.ndarray], dim: str) -> xr.DataArray:
    """Along `dim`, and for a Dataset's model along ``variable`` too."""
    if not model.labels.is_dataset:
        return xr.DataArray(np.array(rows[0]), dims=dim)
    return xr.DataArray(np.array(rows), {"variable": model.names}, ("variable", dim))


def attributes(model: ReducedModel) -> dict[str, Any]:
    """Those of docs/format.md. The lead's own stand at the top, beside the model's."""
    labels, grid = model.labels, model.grid
    found = {
        **model.provenance,
        "rank": model.rank,
        "time_dim": labels.time,
        "dims": labels.given_dims,
        "shape": model.shape,
        "masked_points": labels.masked,
        "periodic": grid.periodic,
        "spacing": grid.spacing,
    }
    optional = {
        "threshold": model.threshold,
        "positions": grid.coordinates or None,
        "modes_by_rank": model.modes_by_rank,
        "family": model.runs and _without_none(asdict(model.runs)),
        "mesh_location": labels.mesh and labels.mesh.location,
        "law": model.law,
        "axisymmetric": grid.axisymmetric,
        "planar_distances": model.planar_distances or None,
    }
    if labels.mesh:
        optional |= {f"mesh_{key}": v for key, v in labels.mesh.geometry._asdict().items()}
    found |= _without_none(optional) | variable_attributes(model.lead)
    if labels.is_dataset:
        found["variables"] = {v.label: variable_attributes(v) for v in model.variables}
    return as_json(found)


def variable_attributes(variable: Variable) -> dict[str, Any]:
    form = variable.form
    offsets = {name: block.offset for name, block in form.blocks.items() if block.offset}
    limits = None if form.profile or form.value_range == NO_LIMITS else form.value_range
    keyframes = (
        {"times": form.times, "parents": form.parents} if isinstance(form, Transport) else None
    )
    return {
        **variable.scores,
        **_without_none({"offsets": offsets or None, "limits": limits, "keyframes": keyframes}),
        **_without_none({"through": variable.interpolation, "monotony": variable.monotony}),
        "form": variable.form.name,
        "variable": variable.name,
        "variable_attrs": dict(variable.attrs),
        "variable_dtype": variable.dtype,
        "data_range": variable.bounds,
        "error_reference": variable.reference,
    }


def _without_none(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value is not None}
