"""Write a model's field to a file, with neither memory nor graph growing with its size."""

import math
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import dask.config
import numpy as np
import xarray as xr
import zarr

from ftr_dask.cluster.connect import connected
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.watch import checked_workers
from ftr_dask.engine.credentials import is_private
from ftr_dask.engine.layout import Regions
from ftr_dask.engine.location import Location, is_url
from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.tasks import run, run_on_chunks
from ftr_dask.field.mesh import mesh_of
from ftr_dask.field.vectors import by_variable, in_components
from ftr_dask.form.base import Evaluator
from ftr_dask.model.expansion import Expansion, expanded
from ftr_dask.model.interpolation import reconstruction
from ftr_dask.model.model import Model, rom_of
from ftr_dask.model.quantities import level_set_of
from ftr_dask.rom.model import ReducedModel
from ftr_dask.rom.whole_snapshots import WholeSnapshots
from ftr_dask.store.export import is_zarr_name, local_writer
from ftr_dask.store.exports.frame import Writer, frame_of
from ftr_dask.store.exports.zarr_export import zarr_writer
from ftr_dask.store.remote_outputs import AnyOutput
from ftr_dask.store.zarr_writing import write_chunk

_ZARR_VALUES, _FILE_VALUES = 2**22, 2**20  # in a chunk; each of zarr's has a file to pay for
_CHUNKS_AN_ITEM = 32  # that share one read of the modes
_FILE_THREADS = 2  # writing takes about half of the time, so more would queue for the file


@dataclass(frozen=True)
class _Chunks:
    """Each variable's field, in chunks of `batch` snapshots of a region.

    `forms` and `dtypes` are by name, with a form for each component of a vector. The axes
    are written in `order`. A transported variable has been kept whole beforehand.
    """

    coefficients: np.ndarray
    modes: "Matrix | _Kept"
    rank: int
    forms: dict[str, list["Evaluator | _Kept"]]
    dtypes: dict[str, str]
    regions: Regions
    batch: int
    order: list[int]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.batch, *self.regions.step)[axis] for axis in self.order)

    @property
    def items(self) -> int:
        return len(self.regions) * -(-len(self.coefficients) // (self.batch * _CHUNKS_AN_ITEM))

    def write(self, writer: Writer, item: int) -> None:
        span, region = divmod(item, len(self.regions))
        box, times = self.regions.box(region), len(self.coefficients)
        modes = self.modes.read_box(box)[: self.rank]
        starts = range(0, times, self.batch)[span * _CHUNKS_AN_ITEM :][:_CHUNKS_AN_ITEM]
        for start in starts:
            key = (slice(start, min(start + self.batch, times)), *box)
            for name, forms in self.forms.items():
                a, dtype = self.coefficients[key[0]], self.dtypes[name]
                parts = [
                    form.read(key) if isinstance(form, _Kept) else expanded(form, dtype, a, modes)
                    for form in forms
                ]
                parts = [part.transpose(self.order) for part in parts]
                values = np.stack(parts, -1) if len(parts) > 1 else parts[0]
                writer(name, tuple(key[axis] for axis in self.order), values)


def export(
    model: Model,
    output: AnyOutput,
    rank: int | None = None,
    times: Any = None,
    cluster: ClusterSettings | None = None,
    through: str | None = None,
) -> None:
    """Write ``model.reconstruct(rank, times)``; zarr on `cluster` or the current client."""
    rom = rom_of(model)
    write_field(rom, reconstruction(rom, rank, times, through), output, cluster)


def write_field(
    rom: ReducedModel,
    expansion: Expansion,
    output: AnyOutput,
    cluster: ClusterSettings | None = None,
    with_level_set: bool = False,
) -> None:
    """Write the field that an `expansion` makes of the model `rom`, and perhaps its φ."""
    is_zarr, coefficients = is_zarr_name(output.location), expansion.coefficients
    field = expansion.field(rom)
    forms = _forms_by_variable(rom, expansion)
    if with_level_set:
        field = _with_room_for_phi(field)
        forms.append([level_set_of(rom, expansion)])
    mesh, time = rom.domain.mesh if output.companion else mesh_of(field), str(coefficients.dims[0])
    frame = frame_of(field, time, mesh, output.location.suffix, rom.labels.cell_bounds)
    names, dims = (
        [*map(str, frame.data.data_vars)],
        [coefficients.dims[0], *rom.mode_array.dims[1:]],
    )
    with output.claimed(), output.draft() as path, ExitStack() as stack:
        if is_zarr:
            stack.enter_context(connected(cluster) if cluster else nullcontext())
            readable = [place for place in [rom.location] if place and not is_url(place)]
            stack.enter_context(checked_workers(readable, [path.parent]))
        modes = (
            rom.modes if expansion.modes is None else _kept(expansion.modes, "modes", path, stack)
        )
        regions = modes.regions
        batch = max(1, (_ZARR_VALUES if is_zarr else _FILE_VALUES) // math.prod(regions.step))
        dtypes = {name: frame.data[name].dtype.name for name in names}
        readers: dict[str, list[Evaluator | _Kept]] = {name: [] for name in names}
        for k, (name, form) in enumerate((n, f) for n, own in zip(names, forms) for f in own):
            if isinstance(form, WholeSnapshots):
                lazy = form.lazy(rom.shape[1:], dtypes[name]).rechunk(
                    (form.batch, *regions.step), method="tasks"
                )
                form = _kept(lazy, f"moved-{k}", path, stack)
            readers[name].append(form)
        chunks = _Chunks(
            coefficients.values,
            modes,
            expansion.mode_count,
            readers,
            dtypes,
            regions,
            min(len(coefficients), batch),
            [dims.index(dim) for dim in frame.first.dims],
        )
        if is_zarr:
            writer = zarr_writer(frame, path, chunks.shape)
        else:
            stack.enter_context(dask.config.set(num_workers=_FILE_THREADS))
            writer = stack.enter_context(local_writer(frame, output, path))
        run(
            "Writing the reconstruction",
            partial(chunks.write, writer),
            chunks.items,
            local=not is_zarr or is_private(rom.location or ""),
        )


def _forms_by_variable(rom: ReducedModel, expansion: Expansion) -> list[list[Any]]:
    forms = dict(zip(rom.names, expansion.evaluators(rom)))
    members = by_variable({variable.label: variable.attrs for variable in rom.variables})
    return [[forms[name] for name in names] for names in members.values()]


def _with_room_for_phi(field: xr.DataArray | xr.Dataset) -> xr.Dataset:
    data = field.to_dataset(name=field.name or "q") if isinstance(field, xr.DataArray) else field
    like, name = next(iter(in_components(data).values())), "phi"
    while name in data.variables:
        name += "_"
    about = {"long_name": "level set, which is zero on the front"}
    return data.assign({name: (like.dims, like.data, about)})


@dataclass(frozen=True)
class _Kept:
    """A zarr array by its `place`. An open one would take the store's keys into each task."""

    place: Location
    chunks: Regions

    @property
    def regions(self) -> Regions:
        """The chunks of space."""
        return Regions(self.chunks.shape[1:], self.chunks.step[1:])

    def read(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(zarr.open_array(str(self.place), mode="r", zarr_format=3)[key])

    def read_box(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.read((slice(None), *box))

    def write(self, chunk: int, values: np.ndarray) -> None:
        write_chunk(self.place, self.chunks.box(chunk), values)


def _kept(array: da.Array, name: str, draft: Location, stack: ExitStack) -> _Kept:
    """A costly `array` in a store beside the `draft`, for as long as the `stack` lasts."""
    place, chunks = draft.with_name(f"{draft.name}-{name}"), tuple(map(int, array.chunksize))
    stack.callback(place.discard)
    zarr.create_array(str(place), shape=array.shape, chunks=chunks, dtype=array.dtype)
    kept = _Kept(place, Regions(array.shape, chunks))
    run_on_chunks("", kept.write, array.rechunk(chunks, method="tasks"))
    return kept
