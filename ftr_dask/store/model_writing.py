"""Write a model in the current format. Workers write its large arrays, a chunk each."""

from collections.abc import Callable
from functools import partial

import dask.array as da
import dask.config
import numpy as np
import xarray as xr

from ftr_dask import __version__
from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.location import Location
from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.tasks import run
from ftr_dask.field.mesh import Mesh
from ftr_dask.form.transport import Displacements, Transport
from ftr_dask.kernels.mesh.cells import Cells
from ftr_dask.rom import tables
from ftr_dask.rom.labels import clean_coordinates
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.settings import OUR_MARK
from ftr_dask.store.seals import zarr_seal
from ftr_dask.store.zarr_writing import (
    METADATA,
    Files,
    consolidated,
    encoded,
    encoded_groups,
    without_root,
    write_chunk,
)

FORMAT_VERSION = 4
MODEL = "model"
DISTANCE_FRONT = "distance"  # the name of a variable's f of the signed distance, among its fronts
_NAMES = ["modes", "coefficients", "block", "weights", "front", "role", "mesh"]
_NAMES += ["errors_ftr", "errors_pod", "errors_level_set", "diagnostics", "fronts", "cell_bounds"]
_NAMES += ["mode", "rank", "phi", "variable", "displacements"]
# The film travels with the tasks. It may just pass the 10 MB at which dask warns of a graph.
_WITH_A_FILM = {"distributed.admin.large-graph-warning-threshold": "64MB"}


def write_model(model: ReducedModel, place: Location, *, local: bool = False) -> None:
    """At a `place` that is free. With `local`, no cluster is used."""
    names = {name: model.labels.free(name) for name in _NAMES}
    groups = [names["diagnostics"] + f"_{k}" * bool(k) for k in range(len(model.variables))]
    files = encoded(_root(model, names, groups)) | _fronts(model, names["fronts"])
    if model.labels.cell_bounds:
        files |= without_root(encoded(model.labels.cell_bounds, group=names["cell_bounds"]))
    place.write_all(files)
    writers: list[Callable[[], Files]] = [
        partial(_write_groups, place, _diagnostics(variable, group))
        for variable, group in zip(model.variables, groups)
    ]
    for name, each in _displacements(model).items():
        writers += [partial(_write_link, place / name, each, k) for k in range(each.shape[0])]
    if model.labels.mesh:
        writers.append(partial(_write_mesh, place, names["mesh"], model.labels.mesh))
    work = partial(
        _write_part, writers, model.modes, place / names["modes"], place / names["weights"]
    )
    with dask.config.set(_WITH_A_FILM):
        written = run(
            "Writing the model", work, len(writers) + len(model.modes.regions), local=local
        )
    for metadata in written:
        files |= metadata
    seal = zarr_seal(files, MODEL)
    place.write_all(seal | consolidated(files | seal))


def _write_part(
    writers: list[Callable[[], Files]],
    modes: Matrix,
    to_modes: Location,
    to_weights: Location,
    part: int,
) -> list[Files]:
    """One of the groups, whose metadata it gives; or after those, one chunk of space."""
    if part < len(writers):
        return [writers[part]()]
    box = modes.regions.box(part - len(writers))
    write_chunk(to_modes, (slice(None), *box), modes.read_box(box))
    if weights := modes.weight_row():
        write_chunk(to_weights, box, weights.read_box(box)[0])
    return []


def _root(model: ReducedModel, names: dict[str, str], groups: list[str]) -> xr.Dataset:
    """The small arrays, the attributes, and room for the large arrays."""
    labels, modes = model.labels, model.modes
    numbers, blocks = _numbered_blocks(model)
    small = xr.Dataset(
        {"coefficients": (("time", "mode"), model.coefficients), "block": ("mode", numbers)},
        {"mode": np.arange(1, modes.height + 1)},
    )
    small = small.assign({f"errors_{kind}": own for kind, own in tables.errors(model).items()})
    if not model.is_pod or model.modes_by_rank:
        small["front"] = tables.fronts(model)
        small["role"] = tables.roles(model)
    arrays = {
        names[str(name)]: xr.Variable([names.get(str(d), labels.time) for d in v.dims], v.values)
        for name, v in small.variables.items()
    }
    step, shape = modes.regions.step, model.shape[1:]
    empty = da.empty((modes.height, *shape), chunks=(modes.height, *step), dtype=modes.dtype)
    large = {"modes": xr.Variable((names["mode"], *labels.space), empty)}
    if modes.is_weighted:
        large["weights"] = xr.Variable(labels.space, da.empty(shape, chunks=step))
    for name, array in large.items():
        array.encoding["fill_value"] = np.nan
        arrays[names[name]] = array
    for name, each in _displacements(model).items():
        empty = da.empty(each.shape, chunks=(1, *each.shape[1:]), dtype=np.float32)
        arrays[name] = xr.Variable([f"{name}_{axis}" for axis in range(empty.ndim)], empty)
    coords = clean_coordinates(labels.coords, labels.time)
    for coord in coords.values():
        # xarray refuses to open a store in which such units do not decode.
        if coord.dtype.kind in "iuf" and " since " in str(coord.attrs.get("units")):
            coord.attrs["source_units"] = coord.attrs.pop("units")
    attrs = tables.attributes(model)
    for k, (own, group) in enumerate(zip(blocks, groups)):
        where = {"blocks": own, "diagnostics": group}
        attrs.get("variables", {}).get(model.names[k], {}).update(where)
        attrs |= where if k == model.lead_index else {}
    attrs |= {"format_version": FORMAT_VERSION, OUR_MARK: __version__, "names": names}
    return xr.Dataset(arrays, coords, attrs)


def _displacements(model: ReducedModel) -> dict[str, Displacements]:
    """By the names of their arrays."""
    return {
        f"{model.labels.free('displacements')}_{k}": form.displacements
        for k, form in enumerate(model.forms)
        if isinstance(form, Transport)
    }


def _write_link(array: Location, displacements: Displacements, link: int) -> Files:
    write_chunk(array, (slice(link, link + 1),), displacements[link][None])
    return {}


def _numbered_blocks(model: ReducedModel) -> tuple[np.ndarray, list[dict[str, int | None]]]:
    """The block of each mode, and for each variable the numbers of its blocks by their names."""
    count = model.modes.height
    numbers, known, each = np.zeros(count, "i4"), list[tuple[int, ...]](), []
    for form in model.forms:
        own: dict[str, int | None] = dict.fromkeys(form.blocks)
        for name, block in form.blocks.items():
            if columns := tuple(block.within(count).tolist()):
                known += [columns] * (columns not in known)
                own[name] = numbers[list(columns)] = known.index(columns)
        each.append(own)
    return numbers, each


def _fronts(model: ReducedModel, group: str) -> Files:
    """Each f on its own support, as an array ``K.NAME`` for the Kth variable."""
    arrays = {}
    for k, variable in enumerate(model.variables):
        fronts = variable.form.fronts | {DISTANCE_FRONT: variable.distance_front}
        for name, front in fronts.items():
            if front:
                arrays[f"{k}.{name}"] = ("row", f"knot_{k}.{name}"), [front.support, front.values]
    return encoded_groups({group: xr.Dataset(arrays)})


def _diagnostics(variable: Variable, group: str) -> dict[str, xr.Dataset]:
    film = {f"{group}/film_{k}": plane for k, plane in enumerate(variable.diagnostics.film)}
    return {group: variable.diagnostics.arrays.assign_attrs(planes=len(film))} | film


def _write_groups(place: Location, groups: dict[str, xr.Dataset]) -> Files:
    return _written(place, encoded_groups(groups))


def _write_mesh(place: Location, group: str, mesh: Mesh) -> Files:
    dims = [("point", "axis"), ("cell",), ("offset",), ("entry",)]
    arrays = {
        name: xr.Variable(dim, values)
        for name, dim, values in zip(Cells._fields, dims, mesh.sites().cells)
    }
    for array in arrays.values():
        array.encoding["chunks"] = (min(len(array), CHUNK_VALUES // 4), *array.shape[1:])
    return _written(place, without_root(encoded(xr.Dataset(arrays), group=group)))


def _written(place: Location, files: Files) -> Files:
    """Write the `files`, and give those that are metadata."""
    place.write_all(files)
    return {name: content for name, content in files.items() if name.endswith(METADATA)}
