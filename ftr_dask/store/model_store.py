"""Open a model store: one zarr group that plain xarray reads. docs/format.md describes it."""

import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from ftr_dask.engine.object_store import Span
from ftr_dask.engine.places import Place, is_writable_url, parsed
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.storage import storage_of
from ftr_dask.engine.tasks import array_name
from ftr_dask.field.mesh import Mesh, with_mesh
from ftr_dask.field.vectors import by_variable
from ftr_dask.form.linear import Linear
from ftr_dask.form.method import Method
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.protocol import Form
from ftr_dask.form.registry import FORMS
from ftr_dask.kernels.mesh.cells import Cells, checked_cells
from ftr_dask.messages import InputError, suggestion
from ftr_dask.sources.access.credentials import is_private, public_name
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import anchored, is_url, is_web
from ftr_dask.sources.access.zarr_keys import store_of
from ftr_dask.sources.formats.diagnosis import cause_of, safe_cause
from ftr_dask.sources.own_outputs import is_model
from ftr_dask.store.model_writing import FORMAT_VERSION, MODEL
from ftr_dask.store.remote_outputs import AnyOutput, output_at
from ftr_dask.store.seals import PREFIX, is_sealed_store, zarr_members
from ftr_dask.store.zarr_writing import METADATA, quiet


@dataclass(frozen=True)
class Stored:
    """An open store. `names` maps our names to the stored ones, which avoid the source's."""

    path: str
    root: xr.Dataset
    names: dict[str, str]
    modes: "StoredArray"

    def __contains__(self, name: str) -> bool:
        return self.names.get(name) in self.root

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.root[self.names[name]]

    @property
    def attrs(self) -> dict[Any, Any]:
        return self.root.attrs

    @property
    def method(self) -> Method:
        return Method(self.attrs["method"])

    @property
    def is_family(self) -> bool:
        return "family" in self.attrs

    @property
    def form(self) -> Form:
        """That of one variable."""
        # Older stores do not name theirs.
        name = self.attrs.get("form", OneFront.name if "front" in self else Linear.name)
        for kind in (kind for kind in FORMS if kind.name == name):
            ours = {theirs: our for our, theirs in self.names.items() if our in self}
            arrays = {our: self.root.variables[theirs] for theirs, our in ours.items()}
            small = {
                our: ([ours.get(str(dim), dim) for dim in array.dims], array.values)
                for our, array in arrays.items()
                if array.chunks is None and our != "coefficients"
            }
            return kind.from_arrays(xr.Dataset(small))
        raise InputError(
            f"{public_name(self.path)} has the form '{name}', which this ftr_dask does not know. "
            "Upgrade ftr_dask."
        )

    def mode_count(self, rank: int) -> int:
        """How many of the modes it takes for each variable to have its first `rank`."""
        return self.attrs["modes_by_rank"][rank - 1] if "modes_by_rank" in self.attrs else rank

    def variables(self) -> "dict[str, Stored]":
        """Each of several variables as if it were alone, in the user's order; or else nothing."""
        if "variable" not in self:
            return {}
        leads_own = ("variables", "front_displacement")
        shared = {key: value for key, value in self.root.attrs.items() if key not in leads_own}
        views = {}
        for k, name in enumerate(self["variable"].values.tolist()):
            root, attrs = (
                self.root.isel({self.names["variable"]: k}, drop=True),
                self.root.attrs["variables"][name],
            )
            root.attrs = shared | attrs | {"lead": shared["variable"]}
            views[name] = replace(
                self, root=root, names=self.names | {"diagnostics": attrs["diagnostics"]}
            )
        return views

    def each(self) -> "list[Stored]":
        """The `variables`, or the only one."""
        return list(self.variables().values()) or [self]

    def lead(self) -> "Stored":
        return self.variables().get(self.root.attrs["variable"], self)

    def variable(self, name: str | None) -> "Stored":
        """The one of that `name`, or else the lead."""
        views = {view.attrs["variable"]: view for view in self.each()}
        members = by_variable({key: view.attrs["variable_attrs"] for key, view in views.items()})
        name = members[name][0] if name in members else name
        if name is not None and name not in views:
            raise InputError(
                f"The model has no variable '{name}'. {suggestion(name, map(str, views))}"
            )
        return views.get(name) or self.lead()

    def diagnostics(self) -> xr.Dataset:
        return self._group(self.names["diagnostics"])

    def film(self) -> list[xr.Dataset]:
        """For each plane. A model that was stored without a film gives its stills."""
        stills, group = self.diagnostics(), self.names["diagnostics"]
        planes = range(stills.attrs.get("planes", 0))
        film = [self._group(f"{group}/film_{k}") for k in planes]
        if group != (lead := self.root.attrs["names"]["diagnostics"]):  # which alone has the axes
            film = [self._group(f"{lead}/film_{k}").assign(plane) for k, plane in enumerate(film)]
        return film or [stills]

    def _group(self, name: str) -> xr.Dataset:
        with quiet():
            return xr.open_zarr(store_of(Source(self.path)), group=name, chunks=None).load()


def model_output(path: str | os.PathLike, overwrite: bool) -> AnyOutput:
    return output_at(path, MODEL, _is_just_a_model, overwrite)


def _is_just_a_model(place: Place) -> bool:
    members = zarr_members(place)
    if any(name.startswith(PREFIX) for name in members):
        return is_sealed_store(members, MODEL)
    # Models from before 0.4 have no seal, but a group, which a copy by xarray would lack.
    groups = [name for name, member in members.items() if member["node_type"] == "group"]
    return any(name.startswith("diagnostics") for name in groups) and is_model(str(place))


class StoredArray:
    """A large stored array, which raises an error rather than give another model's, or damage."""

    def __init__(self, path: str, array: zarr.Array) -> None:
        self.path, self.array = path, array
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype
        self.chunks, self.written = array.chunks, self._written()

    def _written(self) -> object:
        root = f"{self.path}/{METADATA}"
        if is_writable_url(self.path) and not is_private(self.path):
            return digest(storage_of(parsed(root)).read([Span(root)]))
        return 0 if is_url(self.path) else os.path.getmtime(root)

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            if self._written() == self.written:
                return np.asarray(self.array[key])
        except InputError:
            raise
        except (OSError, ValueError, RuntimeError) as error:
            raise damaged(self.path, error) from safe_cause(self.path, error)
        raise InputError(f"The model {self.path} was replaced since it was loaded. Load it again.")


def open_store(path: str | os.PathLike) -> Stored:
    """Open a model, after making sure that it is one and that all of it is there."""
    where = _absolute(str(path))
    source, path = Source(where), public_name(str(path))
    try:
        source.location.system.invalidate_cache()
        if not source.is_zarr:
            system, name = source.location
            system.info(name)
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
            durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
            root = xr.open_zarr(group.store, chunks=None, decode_timedelta=durations)
            names = root.attrs["names"]
            if source_name := root.attrs.get("source"):  # 0.3.3 kept a URL's login
                root.attrs["source"] = public_name(source_name)
            modes = StoredArray(where, cast(zarr.Array, group[names["modes"]]))
            for name, variable in root.variables.items():
                if name in (names["modes"], names.get("weights")):
                    large = StoredArray(where, cast(zarr.Array, group[str(name)]))
                    meta = np.empty((0,) * large.ndim, large.dtype)
                    key = array_name("stored", local=is_private(where))
                    variable.data = da.from_array(large, large.chunks, key, meta=meta)
                else:
                    variable.load()
                if "source_units" in variable.attrs:
                    variable.attrs["units"] = variable.attrs.pop("source_units")
            if location := root.attrs.get("mesh_location"):
                mesh = _stored_mesh(where, group, names["mesh"], location, modes.shape[1])
                mesh = replace(mesh, in_degrees=root.attrs.get("mesh_in_degrees", False))
                root = root.assign_coords(with_mesh(root[names["modes"]], mesh).coords)
    except InputError:
        raise
    except Exception as error:  # damage shows in many ways
        raise damaged(path, error) from safe_cause(where, error)
    return Stored(where, root, names, modes)


def _stored_mesh(where: str, root: zarr.Group, name: str, location: str, count: int) -> Mesh:
    arrays = [cast(zarr.Array, root[f"{name}/{part}"]) for part in Cells._fields]
    parts = [StoredArray(where, array) for array in arrays]
    key, nbytes = digest(where, parts[0].written), sum(array.nbytes for array in arrays)
    return Mesh(location, count, key, nbytes, partial(_read_cells, where, parts)).held_if_small()


def _read_cells(where: str, parts: list[StoredArray]) -> Cells:
    values = [part[...] for part in parts]
    try:
        return checked_cells(*values)
    except ValueError as error:
        raise damaged(where, f"of its mesh, {error}") from None


def _absolute(path: str) -> str:
    if not is_url(path):
        return str(Path(path).expanduser().resolve())
    return anchored(path)


def damaged(path: object, cause: object) -> InputError:
    return InputError(
        f"The model {public_name(str(path))} is damaged: {cause}. Copy it again, or fit it again."
    )


def _check(path: object, source: Source, group: zarr.Group) -> None:
    version = group.attrs.get("format_version")
    if not isinstance(version, int) or "names" not in group.attrs:
        raise InputError(f"{path} is a zarr store but no model. Give one that `ftr fit` wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this ftr_dask reads up to "
            f"{FORMAT_VERSION}. Upgrade ftr_dask."
        )
    system, root = source.location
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


def copy_model(path: str, target: Place) -> None:
    """Copy a model by the names that its metadata gives, as not every server lists them."""
    source, keys = Source(path), ["zarr.json"]
    with quiet():
        for name, member in zarr.open_group(store_of(source), mode="r").members(max_depth=None):
            keys += [
                f"{name}/zarr.json",
                *(_chunk_keys(member) if isinstance(member, zarr.Array) else ()),
            ]
    system, root = source.location
    for key in keys:
        if ".." in Path(key).parts or Path(key).anchor:
            raise damaged(path, f"it names '{key}', which lies outside it")
        storage_of(target).write_all(str(target), {key: system.cat_file(f"{root}/{key}")})


def stored_bytes(path: str) -> int:
    """0 where the store cannot be listed."""
    can_list = (is_writable_url(path) and not is_private(path)) or not is_url(path)
    return sum(storage_of(parsed(path)).sizes(path).values()) if can_list else 0
