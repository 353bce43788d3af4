"""Write a model's field to a file, with neither memory nor graph growing with its size."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.config
import numpy as np
import xarray as xr

from ftr_dask.cluster.connect import connected
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.workers import check_workers
from ftr_dask.engine.layout import Regions
from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.unstructured import curvilinear
from ftr_dask.field.mesh import mesh_of
from ftr_dask.kernels.front import Front
from ftr_dask.messages import log
from ftr_dask.model.encoding import metric_settings
from ftr_dask.model.expansion import expanded
from ftr_dask.model.model import Model
from ftr_dask.sources.access.urls import is_url
from ftr_dask.store.export import is_zarr_name, local_writer
from ftr_dask.store.exports.frame import Writer, frame_of
from ftr_dask.store.exports.zarr_export import zarr_writer
from ftr_dask.store.model_store import StoredArray
from ftr_dask.store.outputs import Output

_ZARR_VALUES, _FILE_VALUES = 2**22, 2**20  # in a chunk; each of zarr's has a file to pay for
_CHUNKS_AN_ITEM = 32  # that share one read of the modes
_FILE_THREADS = 2  # writing takes about half of the time, so more would queue for the file


@dataclass(frozen=True)
class _Chunks:
    """Each variable's f(`weights` · `modes`) in chunks of `batch` snapshots of a region.

    `fronts` and `dtypes` are by name, and the axes are written in `order`.
    """

    weights: np.ndarray
    modes: StoredArray
    fronts: dict[str, Front | None]
    dtypes: dict[str, str]
    regions: Regions
    batch: int
    order: list[int]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.batch, *self.regions.step)[axis] for axis in self.order)

    @property
    def items(self) -> int:
        return len(self.regions) * -(-len(self.weights) // (self.batch * _CHUNKS_AN_ITEM))

    def write(self, writer: Writer, item: int) -> None:
        span, region = divmod(item, len(self.regions))
        box, times = self.regions.box(region), len(self.weights)
        modes = self.modes[(slice(self.weights.shape[1]), *box)]
        starts = range(0, times, self.batch)[span * _CHUNKS_AN_ITEM :][:_CHUNKS_AN_ITEM]
        for start in starts:
            key = (slice(start, min(start + self.batch, times)), *box)
            for name, front in self.fronts.items():
                values = expanded(front, self.dtypes[name], self.weights[key[0]], modes)
                writer(name, tuple(key[axis] for axis in self.order), values.transpose(self.order))


def export(
    model: Model,
    output: Output,
    rank: int | None = None,
    times: Any = None,
    cluster: ClusterSettings | None = None,
) -> None:
    """Write ``model.reconstruct(rank, times)``; zarr on `cluster` or the current client."""
    write_field(model, model._weights(rank, times), output, cluster)


def write_field(
    model: Model, weights: xr.DataArray, output: Output, cluster: ClusterSettings | None = None
) -> None:
    """Write the field of the coefficients `weights` (time, mode)."""
    stored, is_zarr = model._stored, is_zarr_name(output.path)
    field, modes = model.inverse_transform(weights), stored.modes
    mesh, settings = mesh_of(field), metric_settings(stored)
    if settings.coordinates and output.companion:
        mesh = curvilinear(model.modes[0], settings)
    frame = frame_of(field, str(weights.dims[0]), mesh)
    views = dict(zip(map(str, frame.data.data_vars), stored.variables().values() or [stored]))
    regions = Regions(modes.shape[1:], modes.chunks[1:])
    batch = min(
        len(weights), max(1, (_ZARR_VALUES if is_zarr else _FILE_VALUES) // math.prod(regions.step))
    )
    dims = [weights.dims[0], *model.modes.dims[1:]]
    chunks = _Chunks(
        weights.values,
        modes,
        {name: view.front for name, view in views.items()},
        {name: view.root.attrs["variable_dtype"] for name, view in views.items()},
        regions,
        batch,
        [dims.index(dim) for dim in frame.first.dims],
    )
    label = "Writing the reconstruction"
    with output.claimed(), output.draft() as path:
        if is_zarr:
            with connected(cluster) if cluster else nullcontext():
                check_workers([modes.path] * (not is_url(modes.path)), [str(path.parent)])
                run(
                    label,
                    partial(chunks.write, zarr_writer(frame, path, chunks.shape)),
                    chunks.items,
                )
            return
        if cluster:
            log.info("One process must write this format. To use the cluster, write .zarr.")
        with (
            dask.config.set(num_workers=_FILE_THREADS),
            local_writer(frame, output, path) as writer,
        ):
            run(label, partial(chunks.write, writer), chunks.items, local=True)
