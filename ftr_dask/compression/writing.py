"""Put the windows, the coordinates and any mesh into one file. A worker copies them there."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask import __version__
from ftr_dask.archive import container, exact
from ftr_dask.archive.header import MAX_EXACT_VALUES, Coded, Exact, Header, StoredMesh
from ftr_dask.engine.location import Location
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.field.mesh import mesh_of, without_mesh
from ftr_dask.field.plain import as_json
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.messages import warn
from ftr_dask.settings import CompressSettings


class CodedVariable(NamedTuple):
    """Its windows are in `folder`, and their parts have the `lengths`."""

    name: str
    entry: Coded
    folder: Folder
    lengths: np.ndarray


class _Saved(NamedTuple):
    """The file of parts called `name` in a `folder`."""

    folder: Folder
    name: object


def save_parts(folder: Folder, name: object, parts: list[bytes]) -> np.ndarray:
    """Keep `parts` in scratch, and give their lengths."""
    lengths = np.array([len(part) for part in parts], np.int64)
    folder.save_arrays(
        name, [("lengths", lengths), ("bytes", np.frombuffer(b"".join(parts), "u1"))]
    )
    return lengths


def _parts(files: list[_Saved]) -> Iterator[bytes]:
    for folder, name in files:
        lengths, data = folder.load_arrays(name, "lengths", "bytes")
        yield from (part.tobytes() for part in np.split(data, lengths.cumsum())[:-1])


def write_file(
    path: Location,
    variables: list[CodedVariable],
    labels: xr.Dataset,
    settings: CompressSettings,
    scratch: Folder,
) -> None:
    folder, mesh = scratch.child("labels"), mesh_of(labels)
    arrays = _encoded(without_mesh(labels))
    kept = {
        name: _described(array, number, name in labels.coords)
        for number, (name, array) in enumerate(arrays.items())
    }
    lengths = save_parts(folder, "labels", [exact.pack(a.values) for a in arrays.values()]).tolist()
    files, stored_mesh, entries = [_Saved(folder, "labels")], None, {}
    if mesh:
        described, part_lengths = mesh.ask(partial(_save_mesh, folder, len(lengths)))
        about = {"location": mesh.location, **mesh.geometry._asdict()}
        stored_mesh = StoredMesh.model_validate(about | {"arrays": described})
        lengths += part_lengths.tolist()
        files.append(_Saved(folder, "mesh"))
    for name, entry, place, part_lengths in variables:
        entries[name] = entry.model_copy(update={"first": len(lengths)})
        lengths += part_lengths.tolist()
        files += [_Saved(place, window) for window in range(len(entry.windows))]
    header = Header(
        ftr_dask_version=__version__,
        variables=entries,
        exact=kept,
        mesh=stored_mesh,
        attrs=as_json(labels.attrs),
        parts=lengths,
        **settings.model_dump(),
    )
    run("", partial(_write, path, header, files), 1)


def _write(path: Location, header: Header, files: list[_Saved], _: int) -> None:
    with path.storage.streaming(str(path)) as file:
        container.write(file, header.model_dump(exclude_defaults=True), header.parts, _parts(files))


def _save_mesh(folder: Folder, first: int, sites: Sites) -> tuple[list[Exact], np.ndarray]:
    described = [
        Exact(dims=[], shape=list(array.shape), dtype=array.dtype.str[1:], part=number)
        for number, array in enumerate(sites.cells, first)
    ]
    return described, save_parts(folder, "mesh", [exact.pack(array) for array in sites.cells])


def _encoded(labels: xr.Dataset) -> dict[str, xr.Variable]:
    """Dates and durations as numbers with units, and all else as it is."""
    arrays = {}
    for name, given in labels.variables.items():
        if given.size > MAX_EXACT_VALUES or given.dtype.kind == "c":
            warn(f"'{name}' is left out: a coordinate is kept up to 2²⁴ real values or texts.")
            continue
        values, attrs = given.values, as_json(given.attrs)
        is_time = values.dtype.kind in "mM" or hasattr(
            values.flat[0] if values.size else 0, "calendar"
        )
        if is_time:
            encoding = {k: v for k, v in given.encoding.items() if k in ("units", "calendar")}
            attrs = {k: v for k, v in attrs.items() if k not in ("units", "calendar", "dtype")}
            with warnings.catch_warnings(action="ignore"):  # of units that it refines
                array = xr.conventions.encode_cf_variable(
                    xr.Variable(given.dims, values, attrs, encoding | {"_FillValue": None})
                )
        else:
            if " since " in str(attrs.get("units")):
                attrs["source_units"] = attrs.pop("units")
            array = xr.Variable(given.dims, values, attrs)
        arrays[str(name)] = array
    return arrays


def _described(array: xr.Variable, part: int, coordinate: bool) -> Exact:
    kind = array.dtype.kind
    return Exact(
        dims=[*map(str, array.dims)],
        shape=list(array.shape),
        dtype=array.dtype.str[1:] if kind in "biuf" else kind if kind in "SU" else "O",
        part=part,
        attrs=as_json(array.attrs),
        coordinate=coordinate,
    )
