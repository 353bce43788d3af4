"""What to compress and where to put it, and the plan for that."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.archive import sz3
from ftr_dask.archive.container import SIGNATURE
from ftr_dask.archive.header import MAX_WINDOW_POINTS, MAX_WINDOW_TIMES, MAX_WINDOW_VALUES
from ftr_dask.cluster.workers import IDLE_BYTES, Resources
from ftr_dask.engine.layout import Regions, even_step
from ftr_dask.engine.location import Location
from ftr_dask.field.cell_bounds import rest_of_file, with_cell_bounds
from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import Field, as_field
from ftr_dask.field.mesh import mesh_of
from ftr_dask.field.origin import paths_behind
from ftr_dask.field.vectors import in_components
from ftr_dask.fitting.jobs.job import Destination, demands_of
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.jobs.plan import Plan, make_plan, requests_line
from ftr_dask.fitting.jobs.room import check_room
from ftr_dask.messages import InputError, size_text
from ftr_dask.resampling.arrays import RESAMPLED, UNASKED_CHANGE
from ftr_dask.settings import CompressSettings, FitSettings, GridSettings
from ftr_dask.store.remote_outputs import AnyOutput, output_at, refuse_to_replace_inputs

_BYTES_A_VALUE, _MIN_WINDOW = 60, 2**18  # that the task of a window takes; in values
_MESH_POINTS = 2**16  # in a window, whose modes have a value at each
# Long windows share their modes; short pieces let a snapshot decode quickly.
_TIMES, _MIN_SPAN, _PIECE_VALUES = 256, 16, 2**21
_REQUESTS_A_WINDOWS_SLAB = 4  # its values are read twice and its distances once, and a code is kept
_SMALL_VALUES = 2**16  # up to here, a variable on other dimensions is kept as it is


class InputVariable(NamedTuple):
    """A `field` under its `name`, whose dimensions came in that `order`."""

    name: str
    field: Field
    order: list[str]
    metric: Metric


class Cuts(NamedTuple):
    """A variable's `tiles` as a fit has them, its `windows`, and the snapshots in a piece."""

    tiles: Plan
    windows: Regions
    span: int


@dataclass(frozen=True)
class CompressionPlan:
    """The `cuts` of each variable."""

    cuts: list[Cuts]
    method = "compress"

    @property
    def peak_bytes(self) -> int:
        return max(
            max(cut.tiles.peak_bytes, _BYTES_A_VALUE * math.prod(cut.windows.step))
            for cut in self.cuts
        )

    @property
    def data_bytes(self) -> int:
        return sum(cut.tiles.data_bytes for cut in self.cuts)

    @property
    def scratch_bytes(self) -> int:
        """The values, their distances, and the windows' codes, were those no smaller."""
        copies = 2 if self.requests else 1  # by block and by slab
        return (2 * copies + 1) * self.data_bytes

    @property
    def requests(self) -> int:
        """About how many the scratch takes, if it lies in an object store."""
        reads = 0
        for tiles, windows, _ in self.cuts:
            if not tiles.demands.in_object_store:
                return 0
            last = np.ravel_multi_index([n - 1 for n in windows.step[1:]], windows.shape[1:])
            slabs = len(tiles.layout.slabs_in(0, int(last) + 1))
            reads += tiles.requests + len(windows) * _REQUESTS_A_WINDOWS_SLAB * (slabs + 1)
        return reads

    def facts(self) -> dict[str, object]:
        return {
            "requests": self.requests,
            "window": list(self.cuts[0].windows.step),
            "windows": sum(len(cut.windows) for cut in self.cuts),
            "peak_task_bytes": self.peak_bytes,
            "scratch_bytes": self.scratch_bytes,
        }

    def lines(self) -> dict[str, str]:
        first = self.cuts[0]
        return {
            "workers": first.tiles.lines()["workers"],
            "windows": f"{self.facts()['windows']} of {' × '.join(map(str, first.windows.step))}",
            "passes": "read 1, distance 1, shares of the error 1, windows 1",
            "peak memory": f"{size_text(self.peak_bytes)} for a task",
            "scratch space": f"{size_text(self.scratch_bytes)} at most",
        } | requests_line(self.requests)

    def check_disk(self, scratch: Location, store: Location) -> None:
        """How small the file gets is not known yet, so only its scratch must have room."""
        check_room(scratch, 2 * self.data_bytes, store, 0)


@dataclass(frozen=True)
class CompressionJob:
    """The `variables` to code, and the `labels`: all else of the data, which is kept as it is."""

    variables: list[InputVariable]
    labels: xr.Dataset
    settings: CompressSettings
    output: AnyOutput
    scratch: Location | None

    @property
    def fields(self) -> list[Field]:
        return [variable.field for variable in self.variables]

    def plan(self, resources: Resources) -> CompressionPlan:
        return CompressionPlan([_cuts(self, variable, resources) for variable in self.variables])


def prepare(
    q: xr.DataArray | xr.Dataset,
    settings: CompressSettings,
    destination: Destination,
    time_dim: str | None = None,
) -> CompressionJob:
    """Refuse all that can be refused without reading the data."""
    assert destination.store is not None
    sz3.codec()
    output = output_at(destination.store, "compressed run", _is_archive, destination.overwrite)
    given, q = q, in_components(q)
    if isinstance(q, xr.Dataset) and q.data_vars:
        largest = max(q.data_vars.values(), key=lambda array: array.size)
        arrays = [a for a in q.data_vars.values() if _is_field_like(a, largest)]
        labels = q.drop_vars([array.name for array in arrays])
    else:
        arrays, labels = [q], xr.Dataset()  # type: ignore[list-item]
    for array in arrays:
        _refuse_lossy_resampling(array, settings)
    variables = [_variable(array, time_dim) for array in arrays]
    refuse_to_replace_inputs(output, paths_behind(given))
    output.check()
    # A field's own coordinates are those that `as_field` has made plain.
    labels = labels.drop_vars([n for v in variables for n in v.field.array.coords], errors="ignore")
    for variable in variables:
        labels = labels.assign_coords(variable.field.array.coords)
    rest = rest_of_file(arrays[0])
    labels = with_cell_bounds(labels.assign_attrs(rest.attrs | labels.attrs), rest)
    place = (
        None
        if destination.scratch is None
        else Location.for_writing(destination.scratch, "scratch")
    )
    return CompressionJob(variables, labels, settings, output, place)


def _refuse_lossy_resampling(q: xr.DataArray, settings: CompressSettings) -> None:
    """The limit is to hold against the user's files. The change is known only from a sample."""
    change = getattr(q, "encoding", {}).get(UNASKED_CHANGE)
    if change is not None and (settings.tol is None or change > settings.tol):
        limit = "--max-error" if settings.tol is None else "--tol"
        raise InputError(
            f"{limit} cannot hold against the files: their mesh changes or has levels, so "
            f"'{q.name}' is first resampled {q.attrs[RESAMPLED]}. To have it hold against "
            "resampled values, choose their spacing with --resample, and keep the originals."
        )


def _is_archive(place: Location) -> bool:
    return place.is_file() and place.read_bytes(len(SIGNATURE)) == SIGNATURE


def _is_field_like(array: xr.DataArray, largest: xr.DataArray) -> bool:
    return set(array.dims) == set(largest.dims) or (
        array.size > _SMALL_VALUES and array.ndim > 1 and largest.dims[0] in array.dims
    )


def _variable(array: xr.DataArray, time_dim: str | None) -> InputVariable:
    field = as_field(array, time_dim)
    name = field.name + "_" * (field.name in (*field.array.coords, *field.array.dims))
    # Wavelets count in cells, so on a grid the distance does too.
    settings = GridSettings() if mesh_of(field.array) else GridSettings(spacing=[1.0])
    return InputVariable(name, field, [*map(str, array.dims)], domain_of(field, settings).metric)


def _cuts(job: CompressionJob, variable: InputVariable, resources: Resources) -> Cuts:
    field = variable.field
    demands = demands_of([field], variable.metric, job.output, job.scratch)
    tiles = make_plan(
        field.array.shape, field.dtype, Method.DISTANCE, FitSettings(rank=1), resources, demands
    )
    room = resources.task_bytes - demands.resident_bytes / resources.threads
    if room < _BYTES_A_VALUE * _MIN_WINDOW:
        need = IDLE_BYTES + demands.resident_bytes
        need += resources.threads * _BYTES_A_VALUE * _MIN_WINDOW
        raise InputError(
            f"The job does not fit in a worker's memory of {size_text(resources.memory)}. To run "
            f"it, raise --memory-limit to {size_text(1.02 * need / 0.8)}."
        )
    values = min(MAX_WINDOW_VALUES, 2 ** int(math.log2(room / _BYTES_A_VALUE)))
    points = math.prod(field.shape)
    times = even_step(field.times, int(np.clip(2**20 // points, _TIMES, MAX_WINDOW_TIMES)))
    at_most = min(
        values // max(times, 32), _MESH_POINTS if mesh_of(field.array) else MAX_WINDOW_POINTS
    )
    windows = Regions(field.array.shape, (times, *_box(field.shape, at_most)))
    return Cuts(tiles, windows, even_step(times, max(_MIN_SPAN, _PIECE_VALUES // points)))


def _box(shape: tuple[int, ...], at_most: int) -> tuple[int, ...]:
    """Of `at_most` points: compact, but longer along the last axis, which is read whole."""
    counts = [1] * len(shape)
    while math.prod(box := [-(-n // count) for n, count in zip(shape, counts)]) > at_most:
        lengths = [*box[:-1], box[-1] / 3]
        axis = max(range(len(box)), key=lambda axis: lengths[axis] * (box[axis] > 1))
        counts[axis] += 1 + counts[axis] // 16
    return tuple(box)
