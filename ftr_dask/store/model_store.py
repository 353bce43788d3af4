"""Open a model store: one zarr group that plain xarray reads. docs/format.md describes it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr
import zarr

from ftr_dask.engine.credentials import is_private, public_name
from ftr_dask.engine.location import Location, is_url
from ftr_dask.field.mesh import MeshGeometry
from ftr_dask.form.base import Block, Form, Limits
from ftr_dask.form.interpolation import Interpolation
from ftr_dask.form.monotone import Monotony
from ftr_dask.form.registry import FORMS
from ftr_dask.kernels.front import Front
from ftr_dask.messages import InputError
from ftr_dask.rom.labels import Labels, clean_coordinates
from ftr_dask.rom.model import LevelSetKind, ReducedModel, Runs, Variable
from ftr_dask.settings import GridSettings
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import anchored, is_web
from ftr_dask.sources.access.zarr_keys import store_of
from ftr_dask.sources.formats.diagnosis import cause_of, safe_cause
from ftr_dask.sources.ftr_outputs import is_model
from ftr_dask.store.migration import migrated
from ftr_dask.store.model_writing import DISTANCE_FRONT, FORMAT_VERSION, MODEL
from ftr_dask.store.remote_outputs import AnyOutput, output_at
from ftr_dask.store.seals import PREFIX, is_sealed_store, zarr_members
from ftr_dask.store.stored_arrays import (
    StoredArray,
    StoredDiagnostics,
    StoredMatrix,
    damaged,
    stored_mesh,
)
from ftr_dask.store.zarr_writing import quiet

# The attributes of a model that are no variable's scores, and that only tell its history.
_PROVENANCE = """format_version ftr_dask_version names method tol svd norm seed sweeps validate
    distances own_level_set own_front weights source start sweep_errors prior stopped_at""".split()  # noqa: SIM905


def model_output(path: str | os.PathLike, overwrite: bool) -> AnyOutput:
    return output_at(path, MODEL, _is_just_a_model, overwrite)


def _is_just_a_model(place: Location) -> bool:
    members = zarr_members(place)
    if any(name.startswith(PREFIX) for name in members):
        return is_sealed_store(members, MODEL)
    # Models from before 0.4 have no seal, but a group, which a copy by xarray would lack.
    groups = [name for name, member in members.items() if member["node_type"] == "group"]
    return any(name.startswith("diagnostics") for name in groups) and is_model(str(place))


def open_model(path: str | os.PathLike) -> ReducedModel:
    """One that has snapshots."""
    if (model := open_store(path)).law:
        raise InputError(
            f"{public_name(str(path))} is a law, and holds no snapshots. First write a field with "
            "`ftr predict --start`."
        )
    return model


def open_store(path: str | os.PathLike) -> ReducedModel:
    """Open a model, after making sure that it is one and that all of it is there."""
    where = _absolute(str(path))
    source, path = Source(where), public_name(str(path))
    try:
        source.system.invalidate_cache()
        if not source.is_zarr:
            source.system.info(source.key)
            raise InputError(f"{path} is not a model. Give the store that `ftr fit` wrote.")
    except InputError:
        raise
    except Exception as error:  # each remote file system has errors of its own
        absent = isinstance(error, FileNotFoundError) and source.is_local
        state = "does not exist" if absent else f"cannot be opened: {cause_of(error)}"
        raise InputError(f"{path} {state}. Give the store that `ftr fit` wrote.") from None
    try:
        with quiet():
            group = zarr.open_group(store_of(source), mode="r")
            _check(path, source, group)
            return _model(where, group)
    except InputError:
        raise
    except Exception as error:  # damage shows in many ways
        raise damaged(path, error) from safe_cause(where, error)


def _model(where: str, group: zarr.Group) -> ReducedModel:
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    root = xr.open_zarr(group.store, chunks=None, decode_timedelta=durations)
    if root.attrs["format_version"] < FORMAT_VERSION:
        root, fronts = migrated(root, group)
    else:
        arrays = cast(zarr.Group, group[root.attrs["names"]["fronts"]]).arrays()
        fronts = {name: np.asarray(array[...]) for name, array in arrays}
    attrs, names = dict(root.attrs), root.attrs["names"]
    ours = {our: root[theirs] for our, theirs in names.items() if theirs in root.variables}
    large = {
        our: StoredArray(where, cast(zarr.Array, group[names[our]]))
        for our in {"modes", "weights"} & ours.keys()
    }
    modes = StoredMatrix(large["modes"], large["modes"].ndim - 1, large.get("weights"))
    provenance = {key: attrs.pop(key) for key in _PROVENANCE if key in attrs}
    labels = _labels(root, attrs)
    if location := attrs.pop("mesh_location", None):
        mesh = stored_mesh(where, group, names["mesh"], location, large["modes"].shape[1])
        keys = [key for key in MeshGeometry._fields if f"mesh_{key}" in attrs]
        geometry = MeshGeometry(**{key: attrs.pop(f"mesh_{key}") for key in keys})
        geometry = geometry._replace(periodic=tuple(geometry.periodic))
        labels = replace(labels, mesh=replace(mesh, geometry=geometry))
    if (bounds := names.get("cell_bounds")) and bounds in group:
        labels = replace(labels, cell_bounds=xr.open_zarr(group.store, group=bounds).load())
    grid = {key: attrs.pop(key, None) for key in ("periodic", "spacing", "axisymmetric")}
    family, each = attrs.pop("family", None), attrs.pop("variables", None)
    model = ReducedModel(
        ours["coefficients"].values,
        modes,
        [],
        modes_by_rank=attrs.pop("modes_by_rank", None),
        level_set=_level_set_kind(provenance),
        threshold=attrs.pop("threshold", None),
        grid=GridSettings(**grid, coordinates=attrs.pop("positions", [])),
        planar_distances=attrs.pop("planar_distances", False),
        labels=labels,
        runs=family and Runs(**family),
        level_set_errors=ours["errors_level_set"].values if "errors_ftr" in ours else None,
        provenance=provenance,
        law=attrs.pop("law", None),
        location=where,
    )
    del attrs["rank"], attrs["shape"]  # what is left belongs to the lead
    order = ours["variable"].values.tolist() if each else [attrs["variable"]]
    variables = []
    for k, name in enumerate(order):
        own = dict(each[name]) if each else attrs.copy()
        if "keyframes" in own:
            array = StoredArray(where, cast(zarr.Array, group[f"{names['displacements']}_{k}"]))
            own["keyframes"] = own["keyframes"] | {"displacements": array}
        variables.append(_variable(where, own, k, ours, fronts))
    return replace(model, variables=variables, lead_index=order.index(attrs["variable"]))


def _labels(root: xr.Dataset, attrs: dict[Any, Any]) -> Labels:
    """It takes its entries out of the `attrs`."""
    names, time = root.attrs["names"], attrs.pop("time_dim")
    theirs = {k: v for k, v in root.coords.variables.items() if k not in names.values()}
    coords = clean_coordinates(theirs, time)
    for coord in coords.values():
        if "source_units" in coord.attrs:
            coord.attrs["units"] = coord.attrs.pop("source_units")
    return Labels(
        (time, *map(str, root[names["modes"]].dims[1:])),
        coords,
        given_dims=tuple(attrs.pop("dims")),
        is_dataset="variables" in attrs,
        masked=attrs.pop("masked_points"),
    )


def _level_set_kind(provenance: dict[str, Any]) -> LevelSetKind:
    if provenance["method"] == "distance":
        return LevelSetKind.GIVEN if provenance["own_level_set"] else LevelSetKind.DISTANCE
    return LevelSetKind.NONE if provenance["method"] == "pod" else LevelSetKind.REFINED


def _variable(
    where: str,
    attrs: dict[str, Any],
    k: int,
    ours: dict[str, xr.DataArray],
    fronts: dict[str, np.ndarray],
) -> Variable:
    """The `k`th, with these `attrs`, of which all that have no other place are its scores."""
    own = {n.partition(".")[2]: Front(*f) for n, f in fronts.items() if n.startswith(f"{k}.")}
    distance_front = own.pop(DISTANCE_FRONT, None)
    through, monotony = attrs.pop("through", None), attrs.pop("monotony", None)
    return Variable(
        _form(where, attrs, ours["block"].values, own),
        attrs.pop("variable"),
        attrs.pop("variable_attrs"),
        attrs.pop("variable_dtype"),
        tuple(attrs.pop("data_range")),
        attrs.pop("error_reference", 0.0),
        Interpolation(through) if through else None,
        distance_front,
        Monotony(*monotony) if monotony else None,
        errors=np.atleast_2d(ours.get("errors_ftr", ours["errors_pod"]).values)[k],
        pod_errors=np.atleast_2d(ours["errors_pod"].values)[k],
        diagnostics=StoredDiagnostics(where, attrs.pop("diagnostics")),
        scores=attrs,
    )


def _form(where: str, attrs: dict[str, Any], numbers: np.ndarray, fronts: dict[str, Front]) -> Form:
    """It takes its entries out of the variable's `attrs`. `numbers` has each mode's block."""
    if (name := attrs.pop("form")) not in FORMS:
        raise InputError(
            f"{public_name(where)} has the form '{name}', which this ftr_dask does not know. "
            "Upgrade ftr_dask."
        )
    parts: dict[str, Any] = {"limits": Limits(*attrs.pop("limits"))} if "limits" in attrs else {}
    offsets = attrs.pop("offsets", {})
    for part, number in attrs.pop("blocks").items():
        block, is_member = Block(offset=offsets.get(part, 0.0)), numbers == number
        parts[part] = block if is_member.all() else block.at(np.flatnonzero(is_member))
    return FORMS[name](**fronts, **parts, **attrs.pop("keyframes", {}))


def _absolute(path: str) -> str:
    if not is_url(path):
        return str(Path(path).expanduser().resolve())
    return anchored(path)


def _check(path: object, source: Source, group: zarr.Group) -> None:
    version = group.attrs.get("format_version")
    if not isinstance(version, int) or "names" not in group.attrs:
        raise InputError(f"{path} is a zarr store but no model. Give one that `ftr fit` wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this ftr_dask reads up to "
            f"{FORMAT_VERSION}. Upgrade ftr_dask."
        )
    system, root = source.system, source.key
    # A web server lists nothing, so there each is asked for.
    listed = None if is_web(system) else {n[len(root) :].lstrip("/") for n in system.find(root)}
    for name, member in group.members(max_depth=None):
        keys = _chunk_keys(member) if isinstance(member, zarr.Array) else []
        found = [system.exists(f"{root}/{k}") if listed is None else k in listed for k in keys]
        if not all(found):
            raise damaged(path, f"{found.count(False)} chunk(s) of '{name}' are missing")


def _chunk_keys(array: zarr.Array) -> list[str]:
    places = np.ndindex(array.cdata_shape) if array.size else ()
    return [f"{array.path}/{array.metadata.encode_chunk_key(place)}" for place in places]


def stored_bytes(path: str) -> int:
    """0 where the store cannot be listed."""
    location = Location(path)
    return sum(location.sizes().values()) if location.is_writable and not is_private(path) else 0
