"""Write what a compressed file holds in another format, a chunk at a time."""

from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from ftr_dask.archive.dataset import as_dataset
from ftr_dask.archive.reading import Archive
from ftr_dask.cluster.connect import connected
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.watch import checked_workers
from ftr_dask.engine.layout import Regions, contiguous_shape
from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import mesh_of
from ftr_dask.messages import InputError, listing
from ftr_dask.settings import GridSettings
from ftr_dask.store.export import is_zarr_name, local_writer
from ftr_dask.store.exports.frame import Writer, frame_of
from ftr_dask.store.exports.zarr_export import zarr_writer
from ftr_dask.store.remote_outputs import AnyOutput

_CHUNK_VALUES = 2**23  # a whole window, so that none is decoded twice


def decompress(archive: Archive, output: AnyOutput, cluster: ClusterSettings | None = None) -> None:
    """Zarr is written on `cluster`, and the other formats by this process."""
    entries, is_zarr = archive.header.variables, is_zarr_name(output.location)
    first, data = next(iter(entries.values())), as_dataset(archive)
    if len({tuple(entry.order or entry.dims) for entry in entries.values()}) > 1:
        raise InputError(
            f"The variables {listing(entries)} lie on different dimensions. Open the file with "
            "xarray.open_dataset, and write it from there."
        )
    data = data.set_coords(list(archive.header.exact))
    frame = frame_of(data, first.dims[0], mesh_of(data), output.location.suffix)
    if output.companion and not frame.mesh:
        field = Field(frame.first.transpose(frame.time_dim, ...), None)
        frame = replace(frame, mesh=domain_of(field, GridSettings()).mesh)
    space = contiguous_shape(tuple(first.shape[1:]), _CHUNK_VALUES // first.span)
    steps = dict(zip(first.dims, (first.span, *space)))
    chunks = Regions(frame.first.shape, tuple(steps[str(dim)] for dim in frame.first.dims))
    names = dict(zip(archive.header.members, map(str, frame.data.data_vars)))
    with output.claimed(), output.draft() as path, ExitStack() as stack:
        if is_zarr:
            stack.enter_context(connected(cluster) if cluster else nullcontext())
            stack.enter_context(checked_workers([], [path.parent]))
            writer = zarr_writer(frame, path, chunks.step)
        else:
            writer = stack.enter_context(local_writer(frame, output, path))
        work = partial(_write, archive, names, chunks, writer)
        run("Writing the reconstruction", work, len(chunks), local=not is_zarr)


def _write(
    archive: Archive, names: dict[str, str], chunks: Regions, writer: Writer, chunk: int
) -> None:
    for name, written in names.items():
        parts = [archive.outer(own, chunks.box(chunk)) for own in archive.header.members[name]]
        writer(written, chunks.box(chunk), np.stack(parts, -1) if len(parts) > 1 else parts[0])
