"""Open a stored model, which plain xarray reads too. docs/format.md describes it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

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
from ftr_dask.sources.access.source import HDF5_SIGNATURE, Source
from ftr_dask.sources.access.urls import anchored
from ftr_dask.sources.formats.diagnosis import cause_of, safe_cause
from ftr_dask.sources.ftr_outputs import is_model
from ftr_dask.store.containers import Container, NetcdfContainer, ZarrContainer
from ftr_dask.store.migration import migrated
from ftr_dask.store.model_writing import DISTANCE_FRONT, FORMAT_VERSION, MODEL
from ftr_dask.store.names import NETCDF
from ftr_dask.store.one_file import OneFileOutput
from ftr_dask.store.outputs import local_location
from ftr_dask.store.remote_outputs import AnyOutput, output_at
from ftr_dask.store.seals import PREFIX, is_sealed_file, is_sealed_store, zarr_members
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
    distances own_level_set own_front own_threshold weights source
    start sweep_errors prior stopped_at length_units cell_size""".split()  # noqa: SIM905


def model_output(path: str | os.PathLike, overwrite: bool) -> AnyOutput:
    """One netCDF file if its name says so, and else a zarr store."""
    if Location(str(path)).suffix.lower() in NETCDF:
        place = local_location(path, "model as one file")
        return OneFileOutput(place, MODEL, _is_just_a_model, overwrite)
    return output_at(path, MODEL, _is_just_a_model, overwrite)


def _is_just_a_model(place: Location) -> bool:
    if place.is_local and place.is_file():
        return is_sealed_file(place, MODEL)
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
        is_a_file = not source.is_zarr and source.system.info(source.key)["type"] == "file"
        if not (source.is_zarr or (is_a_file and source.head.startswith(HDF5_SIGNATURE))):
            raise InputError(f"{path} is not a model. Give the store that `ftr fit` wrote.")
    except InputError:
        raise
    except Exception as error:  # each remote file system has errors of its own
        absent = isinstance(error, FileNotFoundError) and source.is_local
        state = "does not exist" if absent else f"cannot be opened: {cause_of(error)}"
        raise InputError(f"{path} {state}. Give the store that `ftr fit` wrote.") from None
    try:
        with quiet():
            container = NetcdfContainer(source) if is_a_file else ZarrContainer(source)
            _check(path, container)
            return _model(container)
    except InputError:
        raise
    except Exception as error:  # damage shows in many ways
        raise damaged(path, error) from safe_cause(where, error)


def _model(container: Container) -> ReducedModel:
    where, attrs = container.source.path, container.attrs
    names = attrs["names"]
    large = {
        our: names[our] for our in ("modes", "weights") if our in names and names[our] in container
    }
    flows = [f"{names.get('displacements')}_{k}" for k in range(len(attrs.get("variables", "q")))]
    root = container.dataset(None, (*large.values(), *flows))
    if attrs["format_version"] < FORMAT_VERSION:
        root, fronts = migrated(root, container)
    else:
        fronts = {str(name): f.values for name, f in container.dataset(names["fronts"]).items()}
    attrs, names = dict(root.attrs), root.attrs["names"]
    ours = {our: root[theirs] for our, theirs in names.items() if theirs in root.variables}
    arrays = {our: StoredArray(container, name) for our, name in large.items()}
    space = container.dims(names["modes"])[1:]
    modes = StoredMatrix(arrays["modes"], len(space), arrays.get("weights"))
    provenance = {key: attrs.pop(key) for key in _PROVENANCE if key in attrs}
    labels = _labels(root, attrs, space)
    if location := attrs.pop("mesh_location", None):
        mesh = stored_mesh(container, names["mesh"], location, arrays["modes"].shape[1])
        keys = [key for key in MeshGeometry._fields if f"mesh_{key}" in attrs]
        geometry = MeshGeometry(**{key: attrs.pop(f"mesh_{key}") for key in keys})
        geometry = geometry._replace(periodic=tuple(geometry.periodic))
        labels = replace(labels, mesh=replace(mesh, geometry=geometry))
    if (bounds := names.get("cell_bounds")) and bounds in container:
        labels = replace(labels, cell_bounds=container.dataset(bounds))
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
            own["keyframes"] = own["keyframes"] | {
                "displacements": StoredArray(container, flows[k])
            }
        variables.append(_variable(container, own, k, ours, fronts))
    return replace(model, variables=variables, lead_index=order.index(attrs["variable"]))


def _labels(root: xr.Dataset, attrs: dict[Any, Any], space: tuple[str, ...]) -> Labels:
    """It takes its entries out of the `attrs`."""
    names, time = root.attrs["names"], attrs.pop("time_dim")
    theirs = {k: v for k, v in root.variables.items() if k not in names.values()}
    coords = clean_coordinates(theirs, time)
    for coord in coords.values():
        if "source_units" in coord.attrs:
            coord.attrs["units"] = coord.attrs.pop("source_units")
    return Labels(
        (time, *space),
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
    container: Container,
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
        _form(container.source.path, attrs, ours["block"].values, own),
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
        diagnostics=StoredDiagnostics(container, attrs.pop("diagnostics")),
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


def _check(path: object, container: Container) -> None:
    version = (attrs := container.attrs).get("format_version")
    if not isinstance(version, int) or "names" not in attrs:
        kind = "a zarr store but no model" if container.source.is_zarr else "not a model"
        raise InputError(f"{path} is {kind}. Give one that `ftr fit` wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this ftr_dask reads up to "
            f"{FORMAT_VERSION}. Upgrade ftr_dask."
        )
    if cause := container.damage():
        raise damaged(path, cause)


def stored_bytes(path: str) -> int:
    """0 where the store cannot be listed."""
    location = Location(path)
    if location.is_local and location.is_file():
        return os.path.getsize(path)
    return sum(location.sizes().values()) if location.is_writable and not is_private(path) else 0
