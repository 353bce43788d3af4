"""Write a model store, in the oldest format that can hold the model."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask import __version__
from ftr_dask.engine.layout import CHUNK_VALUES, Regions, contiguous_shape
from ftr_dask.engine.places import Place
from ftr_dask.engine.storage import storage_of
from ftr_dask.field.mesh import Mesh, mesh_of, without_mesh
from ftr_dask.field.vectors import vector_of
from ftr_dask.form.protocol import Form
from ftr_dask.kernels.mesh.cells import Cells
from ftr_dask.settings import OUR_MARK
from ftr_dask.store.seals import zarr_seal
from ftr_dask.store.zarr_writing import (
    METADATA,
    Files,
    consolidated,
    encoded,
    encoded_groups,
    plain,
    without_root,
)

FORMAT_VERSION = 3
MODEL = "model"
_OURS = ["modes", "coefficients", "front", "errors_ftr", "errors_pod", "errors_level_set"]
_OURS += ["mode", "rank", "phi", "diagnostics"]
_OURS_IN_2 = ["variable", "weights", "mesh"]
_MOST_COORDINATE_VALUES = 2**24  # coordinates are loaded whole, by the client


@dataclass(frozen=True)
class VariableContent:
    """What a model holds of one variable."""

    form: Form
    errors: np.ndarray
    pod_errors: np.ndarray
    attrs: dict[str, Any]
    diagnostics: xr.Dataset
    film: list[xr.Dataset]


@dataclass(frozen=True)
class Content:
    """All but the modes and the weights. `q` gives the labels, and the first variable leads.

    `order` names the variables of a Dataset, and is empty for a DataArray.
    """

    q: xr.DataArray
    coefficients: np.ndarray
    level_set_errors: np.ndarray | None
    variables: list[VariableContent]
    order: list[str]
    attrs: dict[str, Any]


class Skeleton(NamedTuple):
    """A store at `path` with its small `files`, whose `modes` and `weights` workers fill.

    Their chunks in space are the `regions`. Each of `groups` writes one, and gives its metadata.
    """

    path: Place
    files: Files
    modes: Place
    weights: Place | None
    regions: Regions
    groups: list[Callable[[], Files]]

    def finish(self, metadata: Files) -> None:
        """With what all of the `groups` gave."""
        seal = zarr_seal(self.files | metadata, MODEL)
        root = consolidated(self.files | metadata | seal)
        storage_of(self.path).write_all(str(self.path), seal | root)


def create(path: Place, content: Content, dtype: np.dtype) -> Skeleton:
    """Write the small arrays of the `content`, with room for modes of that `dtype`."""
    mesh, q, lead = mesh_of(content.q), without_mesh(content.q), content.variables[0]
    attrs, (_, rank) = content.attrs | lead.attrs, content.coefficients.shape
    version = 2 if mesh or content.order or {"weights", "positions", "family"} & set(attrs) else 1
    if "modes_by_rank" in attrs or any(
        vector_of(v.attrs["variable_attrs"]) for v in content.variables
    ):
        version = 3
    family = attrs.get("family", {})
    if "centres" in family or "log" in family.get("scales", {}).values():
        version = 3
    taken = {*map(str, content.q.dims), *map(str, q.coords)}
    small = _small_arrays(content)
    ours = [*_OURS, *_OURS_IN_2 * (version > 1), *map(str, lead.form.arrays().variables)]
    names = {name: next(n for k in range(9) if (n := name + "_" * k) not in taken) for name in ours}

    shape = q.shape[1:]
    regions = Regions(shape, contiguous_shape(shape, max(CHUNK_VALUES // rank, 1)))
    modes = da.empty((rank, *shape), chunks=(rank, *regions.step), dtype=dtype)
    arrays = {names["modes"]: xr.Variable((names["mode"], *q.dims[1:]), modes)}
    if "weights" in attrs:
        arrays[names["weights"]] = xr.Variable(q.dims[1:], da.empty(shape, chunks=regions.step))
    for array in arrays.values():
        array.encoding["fill_value"] = np.nan
    for name, v in small.variables.items():
        arrays[names[str(name)]] = xr.Variable(
            [names.get(str(d), q.dims[0]) for d in v.dims], v.values
        )
    coords = clean_coordinates(q)
    for coord in coords.values():
        # xarray refuses to open a store in which such units do not decode.
        if coord.dtype.kind in "iuf" and " since " in str(coord.attrs.get("units")):
            coord.attrs["source_units"] = coord.attrs.pop("units")
    groups = [names["diagnostics"] + f"_{k}" * bool(k) for k in range(len(content.variables))]
    if content.order:
        each = {
            v.attrs["variable"]: v.attrs | {"diagnostics": g}
            for v, g in zip(content.variables, groups)
        }
        attrs |= {"variables": each}
    if mesh:
        attrs |= {"mesh_location": mesh.location, "mesh_in_degrees": mesh.in_degrees}
    marks = {"format_version": version, OUR_MARK: __version__, "names": names}
    marks["form"] = lead.form.name
    files = encoded(xr.Dataset(arrays, coords, plain(marks | attrs)))
    storage_of(path).write_all(str(path), files)
    writers: list[Callable[[], Files]] = [
        partial(_write_diagnostics, path, group, variable.diagnostics, variable.film)
        for variable, group in zip(content.variables, groups)
    ]
    if mesh:
        writers.append(partial(_write_mesh, path, names["mesh"], mesh))
    weights = path / names["weights"] if "weights" in attrs else None
    return Skeleton(path, files, path / names["modes"], weights, regions, writers)


def _write_diagnostics(
    path: Place, group: str, stills: xr.Dataset, film: list[xr.Dataset]
) -> Files:
    planes = {f"{group}/film_{k}": plane for k, plane in enumerate(film)}
    return _written(path, encoded_groups({group: stills.assign_attrs(planes=len(film))} | planes))


def _written(path: Place, files: Files) -> Files:
    """Write the `files`, and give those that are metadata."""
    storage_of(path).write_all(str(path), files)
    return {name: content for name, content in files.items() if name.endswith(METADATA)}


def _small_arrays(content: Content) -> xr.Dataset:
    """Under our names."""
    counts = {"mode": content.coefficients.shape[1], "rank": content.attrs["rank"]}
    out = xr.Dataset(
        {"coefficients": (("time", "mode"), content.coefficients)},
        {dim: np.arange(1, count + 1) for dim, count in counts.items()},
    )
    variables = content.variables
    out["errors_pod"] = ("variable", "rank"), [v.pod_errors for v in variables]
    out = out.merge(_form_arrays([v.form for v in variables]))
    if content.level_set_errors is not None:
        out["errors_ftr"] = ("variable", "rank"), [v.errors for v in variables]
        out["errors_level_set"] = "rank", content.level_set_errors
    if not content.order:
        return out.isel(variable=0)
    return out.assign_coords(variable=[v.attrs["variable"] for v in variables]).sel(
        variable=content.order
    )


def _form_arrays(forms: list[Form]) -> xr.Dataset:
    """Along ``variable``. Several f are put on one support, which changes none of them."""
    each = [form.arrays() for form in forms]
    for dim in each[0].indexes:
        support = reduce(np.union1d, [arrays[dim].values for arrays in each])
        each = [arrays.map(partial(_on_support, dim, support)) for arrays in each]
    return xr.concat([arrays.expand_dims("variable") for arrays in each], "variable")


def _on_support(dim: Hashable, support: np.ndarray, array: xr.DataArray) -> xr.DataArray:
    if array.dims != (dim,):
        return array
    return xr.DataArray(np.interp(support, array[dim], array), {dim: support}, (dim,))


def _write_mesh(path: Place, group: str, mesh: Mesh) -> Files:
    dims = [("point", "axis"), ("cell",), ("offset",), ("entry",)]
    arrays = {
        name: xr.Variable(dim, values)
        for name, dim, values in zip(Cells._fields, dims, mesh.sites().cells)
    }
    for array in arrays.values():
        array.encoding["chunks"] = (min(len(array), CHUNK_VALUES // 4), *array.shape[1:])
    return _written(path, without_root(encoded(xr.Dataset(arrays), group=group)))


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
