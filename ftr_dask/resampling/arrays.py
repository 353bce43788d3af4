"""Resample an array that lies on one fixed mesh or grid."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field import roles
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import Mesh, MeshGeometry, mesh_of, with_mesh, without_mesh
from ftr_dask.field.vectors import component_dim
from ftr_dask.kernels.mesh.cells import Cells, structured_cells
from ftr_dask.messages import InputError
from ftr_dask.resampling.planning import Resampling, Wanted, plan_resampling, target_like
from ftr_dask.resampling.target import Snapshot, Target, TargetAxis

# Attributes of a field that was resampled: what was done, and whether its values are cells' means.
RESAMPLED, CELL_METHODS, MEANS = "resampled", "cell_methods", "area: mean"
MOVING_OUTLINE = "moving_outline"  # likewise, if values are missing where the mesh has moved away
# In the encoding of a field that was resampled by default: the relative change of its values.
UNASKED_CHANGE = "unasked_resampling"


def marks(resampling: Resampling, at_points: bool) -> dict[str, str]:
    found = {RESAMPLED: resampling.text, CELL_METHODS: "" if at_points else MEANS}
    found[MOVING_OUTLINE] = "true" * resampling.outline_moves
    return {key: text for key, text in found.items() if text}


def resampled(q: xr.DataArray, wanted: Wanted, fill: float | None = None) -> xr.DataArray:
    """`q` (time, *space), which may have components last, lazily on another grid or mesh."""
    last = [dim] if (dim := component_dim(q)) else []
    space = [dim for dim in q.dims[1:] if dim not in last]
    if mesh := mesh_of(q):
        load, at_points = partial(_cells_of, mesh), mesh.location == "point"
    else:
        axes, at_points = target_like(q[0]).axes, q.attrs.get(CELL_METHODS) != MEANS
        q = q.sortby([dim for dim in space if dim in q.coords])
        load = partial(_grid_cells, axes, at_points)
    if len(space) != (1 if mesh else len(axes)):
        raise InputError(
            f"'{q.name}' has further dimensions. Pick one entry of each with --select."
        )
    data = Field(q.transpose(q.dims[0], *space, *last), None).lazy()
    data = data.rechunk(dict.fromkeys(range(1, data.ndim), -1), method="tasks")
    as_snapshot = partial(_as_snapshot, load, at_points, len(space))

    def probes(question: Callable[[Snapshot], Any]) -> Any:
        middle = data[len(data) // 2, None]
        return run_on_chunks("", lambda _, chunk: question(as_snapshot(chunk)), middle)

    plan = plan_resampling(
        probes, at_points, mesh.geometry if mesh else MeshGeometry(), wanted, fill is not None
    )
    target, width = plan.target, data.shape[1 + len(space) :]
    batch = max(1, CHUNK_VALUES // int(np.prod(target.shape)))
    data = data.rechunk({0: min(batch, data.chunksize[0])}, method="tasks")
    shape, indices = (*target.shape, *width), "abcd"[: len(target.shape) + len(width)]
    values = da.blockwise(
        partial(_chunk, target, as_snapshot, shape, fill),
        "t" + indices,
        data,
        "t" + "wxyz"[: data.ndim - 1],
        new_axes=dict(zip(indices, shape)),
        concatenate=True,
        meta=np.empty((0,) * (1 + len(shape)), data.dtype),
    )
    kept = {k: v.variable for k, v in without_mesh(q).coords.items() if not {*v.dims} & {*space}}
    dims = [target.mesh.location] if target.mesh else [axis.name for axis in target.axes]
    coords = {k: v for k, v in kept.items() if k not in ("x", "y", "z")}
    own = {} if mesh else {roles.compass(dim): q[dim].attrs for dim in space}
    for name, nodes in target.axes:
        coords[name] = xr.Variable(name, nodes, own.get(name, target.attrs[name]))
    attrs = q.attrs | marks(plan, at_points)
    out = xr.DataArray(values, coords, (q.dims[0], *dims, *last), q.name, attrs)
    out.encoding = {key: q.encoding[key] for key in ("source",) if key in q.encoding}
    return with_mesh(out, target.mesh) if target.mesh else out


def _cells_of(mesh: Mesh) -> Cells:
    return mesh.sites().cells


def _grid_cells(axes: Sequence[TargetAxis], at_points: bool) -> Cells:
    lines = np.meshgrid(*[np.sort(x.nodes) if at_points else x.edges for x in axes], indexing="ij")
    positions = np.zeros((*lines[0].shape, 3))
    for axis, line in zip(axes, lines):
        positions[..., "xyz".index(axis.name)] = line
    return structured_cells(positions)


def _as_snapshot(
    load: Callable[[], Cells], at_points: bool, dimensions: int, chunk: np.ndarray
) -> Snapshot:
    """The snapshots of a `chunk` as columns, so that one walk over the cells serves all."""
    sites = int(np.prod(chunk.shape[1 : 1 + dimensions]))
    return Snapshot.of(load(), np.moveaxis(chunk, 0, -1).reshape(sites, -1), at_points)


def _chunk(
    target: Target,
    as_snapshot: Callable[[np.ndarray], Snapshot],
    shape: tuple[int, ...],
    fill: float | None,
    chunk: np.ndarray,
) -> np.ndarray:
    found = target.resampled(as_snapshot(chunk)).reshape(*shape, len(chunk))
    found = found if fill is None else np.where(np.isnan(found), fill, found)
    return np.ascontiguousarray(np.moveaxis(found, -1, 0), chunk.dtype)
