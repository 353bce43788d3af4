"""The model store: one zarr group that plain xarray reads. docs/format.md describes it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from ftr_dask import __version__
from ftr_dask.engine.layout import CHUNK_VALUES, Regions, contiguous_shape
from ftr_dask.messages import InputError
from ftr_dask.settings import OUR_MARK
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import anchored, is_url, without_query
from ftr_dask.sources.access.zarr_keys import store_of, stored_chunks
from ftr_dask.sources.formats.diagnosis import cause_of
from ftr_dask.store.outputs import Output, local_path
from ftr_dask.store.zarr_writing import marked_attrs, plain, quiet, write_zarr

FORMAT_VERSION = 1
_OURS = ["modes", "coefficients", "front", "errors_ftr", "errors_pod", "errors_level_set"]
_OURS += ["mode", "rank", "phi", "diagnostics"]
_MOST_COORDINATE_VALUES = 2**24


@dataclass(frozen=True)
class Stored:
    """An open store. `names` maps our names to the stored ones, which avoid the source's."""

    path: str
    root: xr.Dataset
    names: dict[str, str]
    modes: "StoredModes"

    def __contains__(self, name: str) -> bool:
        return self.names[name] in self.root

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.root[self.names[name]]

    def diagnostics(self) -> xr.Dataset:
        with quiet():
            return xr.open_zarr(
                store_of(Source(self.path)), group=self.names["diagnostics"], chunks=None
            ).load()


def model_output(path: str | os.PathLike, overwrite: bool) -> Output:
    def is_model(path: Path) -> bool:
        return "format_version" in marked_attrs(path)

    return Output(local_path(path, "model"), "model", is_model, overwrite)


def clean_coordinates(q: xr.DataArray) -> dict[Any, xr.Variable]:
    """The coordinates of `q` (time, *space) that a model keeps, with no stale encoding."""
    coords = {}
    for name, coord in q.coords.items():
        if (q.dims[0] in coord.dims and coord.ndim > 1) or coord.size > _MOST_COORDINATE_VALUES:
            continue
        keys = ("units", "calendar") if coord.dtype.kind in "MO" else ()
        encoding = {key: coord.encoding[key] for key in keys if key in coord.encoding}
        attrs = {
            k: v
            for k, v in plain(coord.attrs).items()
            if k not in ("bounds", "_FillValue", *encoding)
        }
        values = (
            coord.values.astype(coord.dtype.newbyteorder("="))
            if coord.dtype.kind in "iuf"
            else coord.values
        )
        coords[name] = xr.Variable(coord.dims, values, attrs, encoding)
    return coords


class EmptyModes(NamedTuple):
    """The path of the modes' zarr array, and its chunks in space."""

    array: str
    regions: Regions


def create(
    path: Path,
    q: xr.DataArray,
    dtype: np.dtype,
    small: dict[str, xr.Variable],
    attrs: dict[str, Any],
    diagnostics: xr.Dataset,
) -> EmptyModes:
    """Write all but the modes' values.

    `small` has the other arrays under our names; ``time`` stands for the source's dimension.
    """
    taken = {*map(str, q.dims), *map(str, q.coords)}
    names = {
        name: next(n for k in range(9) if (n := name + "_" * k) not in taken) for name in _OURS
    }
    rank, shape = attrs["rank"], q.shape[1:]
    regions = Regions(shape, contiguous_shape(shape, max(CHUNK_VALUES // rank, 1)))
    modes = da.empty((rank, *shape), chunks=(rank, *regions.step), dtype=dtype)
    variables = {names["modes"]: xr.Variable((names["mode"], *q.dims[1:]), modes)}
    variables[names["modes"]].encoding["fill_value"] = np.nan
    for name, v in small.items():
        variables[names[name]] = xr.Variable(
            [names.get(str(d), q.dims[0]) for d in v.dims], v.values
        )
    coords = clean_coordinates(q)
    for coord in coords.values():
        # xarray refuses to open a store in which such units do not decode.
        if coord.dtype.kind in "iuf" and " since " in str(coord.attrs.get("units")):
            coord.attrs["source_units"] = coord.attrs.pop("units")
    ours = {"format_version": FORMAT_VERSION, OUR_MARK: __version__, "names": names}
    write_zarr(xr.Dataset(variables, coords, plain(ours | attrs)), path, compute=False)
    write_zarr(diagnostics, path, group=names["diagnostics"], mode="a")
    return EmptyModes(str(path / names["modes"]), regions)


class StoredModes:
    """The stored modes, which raise an error rather than give another model's, or damage."""

    def __init__(self, path: str, array: zarr.Array) -> None:
        self.path, self.array = path, array
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype
        self.chunks, self.written = array.chunks, self._written()

    def _written(self) -> float:
        return 0 if "://" in self.path else os.path.getmtime(f"{self.path}/zarr.json")

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            if self._written() == self.written:
                return np.asarray(self.array[key])
        except (OSError, ValueError, RuntimeError) as error:
            raise damaged(self.path, error) from error
        raise InputError(f"The model {self.path} was replaced since it was loaded. Load it again.")


def open_store(path: str | os.PathLike) -> Stored:
    """Open a model, after making sure that it is one and that all of it is there."""
    where = _absolute(str(path))
    source, path = Source(where), without_query(str(path))
    try:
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
            modes = StoredModes(where, cast(zarr.Array, group[names["modes"]]))
            for name, variable in root.variables.items():
                if name == names["modes"]:
                    meta = np.empty((0,) * modes.ndim, modes.dtype)
                    variable.data = da.from_array(modes, modes.chunks, False, meta=meta)
                else:
                    variable.load()
                if "source_units" in variable.attrs:
                    variable.attrs["units"] = variable.attrs.pop("source_units")
    except InputError:
        raise
    except Exception as error:  # damage shows in many ways
        raise damaged(path, error) from error
    return Stored(where, root, names, modes)


def _absolute(path: str) -> str:
    if not is_url(path):
        return str(Path(path).expanduser().resolve())
    return anchored(without_query(path).rstrip("/") + path[len(without_query(path)) :])


def damaged(path: object, cause: object) -> InputError:
    return InputError(
        f"The model {without_query(str(path))} is damaged: {cause}. Copy it again, or fit it again."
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
    for name, member in group.members(max_depth=None):
        if isinstance(member, zarr.Array) and member.size:
            found = stored_chunks(source, member)
            if found is None:  # a web server lists nothing, so each is asked for
                found = np.array([system.exists(f"{root}/{key}") for key in _chunk_keys(member)])
            if not found.all():
                raise damaged(path, f"{(~found).sum()} chunk(s) of '{name}' are missing")


def _chunk_keys(array: zarr.Array) -> list[str]:
    places = np.ndindex(array.cdata_shape) if array.size else ()
    return [f"{array.path}/{array.metadata.encode_chunk_key(place)}" for place in places]


def download(url: str, target: Path) -> None:
    """Copy a model by the names that its metadata gives, as not every server lists them."""
    source, keys = Source(url), ["zarr.json"]
    with quiet():
        for name, member in zarr.open_group(store_of(source), mode="r").members(max_depth=None):
            keys += [
                f"{name}/zarr.json",
                *(_chunk_keys(member) if isinstance(member, zarr.Array) else ()),
            ]
    system, root = source.location
    for key in keys:
        if not (target / key).resolve().is_relative_to(target.resolve()):
            raise damaged(url, f"it names '{key}', which lies outside it")
        (target / key).parent.mkdir(parents=True, exist_ok=True)
        (target / key).write_bytes(system.cat_file(f"{root}/{key}"))


def size_on_disk(path: str) -> int:
    return sum(file.stat().st_size for file in Path(path).rglob("*") if file.is_file())
