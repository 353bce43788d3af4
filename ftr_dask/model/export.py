"""Write a model's field to a file, with neither memory nor graph growing with its size."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.config
import numpy as np

from ftr_dask.cluster.connect import connected
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.workers import check_workers
from ftr_dask.engine.layout import Regions
from ftr_dask.engine.tasks import run
from ftr_dask.kernels.front import Front
from ftr_dask.messages import log
from ftr_dask.model.model import Model
from ftr_dask.model.transform import expanded
from ftr_dask.store.export import Writer, is_netcdf, netcdf_writer, zarr_writer
from ftr_dask.store.model_store import StoredModes
from ftr_dask.store.outputs import Output

_ZARR_VALUES, _NETCDF_VALUES = 2**22, 2**20  # in a chunk; each of zarr's has a file to pay for
_CHUNKS_AN_ITEM = 32  # that share one read of the modes
_NETCDF_THREADS = 2  # writing takes about half of the time, so more would queue for the file


@dataclass(frozen=True)
class _Chunks:
    """f(`weights` · `modes`) in chunks of `batch` snapshots of a region, with axes in `order`."""

    weights: np.ndarray
    modes: StoredModes
    front: Front | None
    dtype: str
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
            values = expanded(self.front, self.dtype, self.weights[key[0]], modes)
            writer(tuple(key[axis] for axis in self.order), values.transpose(self.order))


def export(
    model: Model,
    output: Output,
    rank: int | None = None,
    times: Any = None,
    cluster: ClusterSettings | None = None,
) -> None:
    """Write ``model.reconstruct(rank, times)``; zarr on `cluster` or the current client."""
    weights = model._weights(rank, times)
    field, modes = model.inverse_transform(weights), model._stored.modes
    regions = Regions(modes.shape[1:], modes.chunks[1:])
    values = _NETCDF_VALUES if is_netcdf(output.path) else _ZARR_VALUES
    batch = min(len(weights), max(1, values // math.prod(regions.step)))
    dims = [weights.dims[0], *model.modes.dims[1:]]
    order = [dims.index(dim) for dim in field.dims]
    chunks = _Chunks(weights.values, modes, model._front, field.dtype.name, regions, batch, order)
    label = "Writing the reconstruction"
    with output.claimed(), output.draft() as path:
        if is_netcdf(output.path):
            if cluster:
                log.info("One process must write a netCDF file. To use the cluster, write .zarr.")
            with dask.config.set(num_workers=_NETCDF_THREADS), netcdf_writer(field, path) as writer:
                run(label, partial(chunks.write, writer), chunks.items, local=True)
        else:
            with connected(cluster) if cluster else nullcontext():
                check_workers([modes.path] * ("://" not in modes.path), [str(path.parent)])
                writer = zarr_writer(field, path, chunks.shape)
                run(label, partial(chunks.write, writer), chunks.items)
