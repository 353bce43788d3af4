"""`signed_distance`: the level set of each snapshot as a lazy array."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.io.field import as_field
from ftr_dask.io.grid import grid_of
from ftr_dask.io.layout import Regions, box_shape
from ftr_dask.io.snapshots import snapshot_chunks
from ftr_dask.kernels.distance import Piece, distance_in_box, front_elements, snapshot_distance
from ftr_dask.kernels.geometry import Box, Geometry
from ftr_dask.messages import InputError
from ftr_dask.settings import FitSettings, checked
from ftr_dask.stages.level_set import MOST_ELEMENTS

Periodic = str | Sequence[str] | Mapping[str, float | None] | None
Spacing = float | Sequence[float] | Mapping[str, float] | None


def signed_distance(
    q: xr.DataArray,
    threshold: float,
    *,
    periodic: Periodic = None,
    spacing: Spacing = None,
    time_dim: str | None = None,
) -> xr.DataArray:
    """The signed distance φ to the contour q = `threshold` in each snapshot.

    The contour crosses grid lines where linear interpolation puts it. The crossings are joined into
    segments in 2D and triangles in 3D, and |φ| is the distance to the nearest. That is exact,
    except in 3D beyond 8 cells, where it is within 0.05 cell. In a snapshot with no contour, |φ|
    is a quarter of the domain's diagonal.

    Parameters
    ----------
    q
        Snapshots (time, *space), with 1 to 3 dimensions of space. NaN marks a mask, which makes
        no contour.
    threshold
        φ is negative where q is below it.
    periodic
        The dimensions that wrap, or a mapping from them to their periods.
    spacing
        The size of a cell, for all dimensions or by name, in place of the coordinates.
    time_dim
        The time dimension, if it is not the first.

    Returns
    -------
    xarray.DataArray
        Lazy, with the dimensions and coordinates of `q`, in the units of the coordinates.
    """
    given = {"threshold": threshold, "periodic": periodic, "spacing": spacing}
    settings = checked(FitSettings, given)
    if settings.threshold is None:
        raise InputError("signed_distance needs a threshold: the value of q on the front.")
    field = as_field(q, time_dim)
    geometry = grid_of(field, settings).geometry
    values = field.lazy()
    phi = lazy_distance(values, geometry, settings.threshold)
    attrs = {"long_name": "signed distance to the front", "threshold": settings.threshold}
    return xr.DataArray(phi, field.array.coords, field.array.dims, "phi", attrs).transpose(*q.dims)


def lazy_distance(values: da.Array, geometry: Geometry, threshold: float) -> da.Array:
    """The distance for an array (time, *space), by whole snapshots unless they are too large."""
    chunks = snapshot_chunks(values.shape)
    if chunks[1:] == values.shape[1:]:
        whole = values.rechunk((min(chunks[0], values.chunksize[0]), *chunks[1:]))
        return whole.map_blocks(partial(_snapshots, geometry, threshold), meta=values._meta)
    regions = Regions(values.shape[1:], chunks[1:])
    return da.stack(
        [_by_boxes(one, regions, geometry, threshold) for one in values.rechunk(chunks)]
    )


def _snapshots(geometry: Geometry, threshold: float, block: np.ndarray) -> np.ndarray:
    _refuse_infinity(block)
    out = [snapshot_distance(values, geometry, threshold) for values in block]
    return out[0][None] if len(out) == 1 else np.stack(out)


def _refuse_infinity(values: np.ndarray) -> None:
    if np.isinf(values).any():
        raise InputError("The snapshots hold infinite values. Leave those snapshots out.")


def _by_boxes(values: da.Array, regions: Regions, geometry: Geometry, threshold: float) -> da.Array:
    boxes = [regions.box(region) for region in range(len(regions))]
    surveys = []
    for box in boxes:
        nodes = values
        for axis, part in enumerate(box):
            index = geometry.with_next(axis, part)[0]
            runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
            lead = (slice(None),) * axis
            nodes = da.concatenate([nodes[(*lead, slice(r[0], r[-1] + 1))] for r in runs], axis)
        chunk = nodes.rechunk(-1).to_delayed(optimize_graph=False).item()
        surveys.append(dask.delayed(partial(_survey, geometry, box, threshold))(chunk))
    front = dask.delayed(sum)([survey[0] for survey in surveys], [])
    blocks = np.empty(len(boxes), object)
    for region, (box, survey) in enumerate(zip(boxes, surveys)):
        phi = dask.delayed(partial(_box_distance, geometry, box, values.dtype))(survey[1], front)
        blocks[region] = da.from_delayed(phi, box_shape(box), values.dtype)
    return da.block(blocks.reshape(regions.counts).tolist())


def _survey(
    geometry: Geometry, box: Box, threshold: float, nodes: np.ndarray
) -> tuple[list[Piece], np.ndarray]:
    """A box's part of the front, and the two bits a point that wait until the front is whole."""
    _refuse_infinity(nodes)
    own = nodes[tuple(map(slice, box_shape(box)))]
    bits = np.packbits([own < np.float64(threshold), np.isnan(own)])
    return [*map(Piece.of, front_elements(nodes, geometry, box, threshold))], bits


def _box_distance(
    geometry: Geometry, box: Box, dtype: np.dtype, bits: np.ndarray, front: list[Piece]
) -> np.ndarray:
    shape = (2, *box_shape(box))
    below, masked = np.unpackbits(bits, count=math.prod(shape)).view(bool).reshape(shape)
    sides = np.where(masked, dtype.type(np.nan), -below.astype(dtype))
    return distance_in_box(sides, front, geometry, box, -0.5, MOST_ELEMENTS)
