"""What to compress and where to put it, and the plan for that."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.archive import sz3
from ftr_dask.archive.container import is_archive
from ftr_dask.archive.header import MOST_WINDOW_POINTS, MOST_WINDOW_TIMES, MOST_WINDOW_VALUES
from ftr_dask.cluster.workers import IDLE_BYTES, Resources
from ftr_dask.engine.layout import Regions, even_step
from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import Field, as_field
from ftr_dask.field.mesh import mesh_of
from ftr_dask.field.origin import REST_OF_FILE
from ftr_dask.field.vectors import in_components
from ftr_dask.fitting.jobs.job import Destination, demands_of
from ftr_dask.fitting.jobs.plan import Plan, check_room, make_plan
from ftr_dask.form.method import Method
from ftr_dask.messages import InputError, size_text
from ftr_dask.settings import CompressSettings, FitSettings, GridSettings
from ftr_dask.store.outputs import Output, local_path

_BYTES_A_VALUE, _LEAST_WINDOW = 60, 2**18  # that the task of a window takes; in values
_MESH_POINTS = 2**16  # in a window, whose modes have a value at each
# Long windows share their modes; short pieces let a snapshot decode quickly.
_TIMES, _LEAST_SPAN, _PIECE_VALUES = 256, 16, 2**21
_SMALL_VALUES = 2**16  # up to here, a variable on other dimensions is kept as it is


class Variable(NamedTuple):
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
        return 3 * self.data_bytes

    def facts(self) -> dict[str, object]:
        return {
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
        }

    def check_disk(self, scratch: Path, store: Path) -> None:
        """How small the file gets is not known yet, so only its scratch must have room."""
        check_room(scratch, 2 * self.data_bytes, store, 0)


@dataclass(frozen=True)
class CompressionJob:
    """The `variables` to code, and the `labels`: all else of the data, which is kept as it is."""

    variables: list[Variable]
    labels: xr.Dataset
    settings: CompressSettings
    output: Output
    scratch: Path | None

    @property
    def fields(self) -> list[Field]:
        return [variable.field for variable in self.variables]

    def plan(self, resources: Resources) -> CompressionPlan:
        return CompressionPlan([_cuts(variable, resources) for variable in self.variables])


def prepare(
    q: xr.DataArray | xr.Dataset,
    settings: CompressSettings,
    destination: Destination,
    time_dim: str | None = None,
) -> CompressionJob:
    """Refuse all that can be refused without reading the data."""
    assert destination.store is not None
    sz3.codec()
    kind = "compressed run"
    output = Output(local_path(destination.store, kind), kind, is_archive, destination.overwrite)
    output.check()
    q = in_components(q)
    if isinstance(q, xr.Dataset) and q.data_vars:
        largest = max(q.data_vars.values(), key=lambda array: array.size)
        arrays = [a for a in q.data_vars.values() if _is_field_like(a, largest)]
        labels = q.drop_vars([array.name for array in arrays])
    else:
        arrays, labels = [q], xr.Dataset()  # type: ignore[list-item]
    variables = [_variable(array, time_dim) for array in arrays]
    # A field's own coordinates are those that `as_field` has made plain.
    labels = labels.drop_vars([n for v in variables for n in v.field.array.coords], errors="ignore")
    for variable in variables:
        labels = labels.assign_coords(variable.field.array.coords)
    labels = _with_rest_of_file(labels, arrays[0])
    place = None if destination.scratch is None else local_path(destination.scratch, "scratch")
    return CompressionJob(variables, labels, settings, output, place)


def _with_rest_of_file(labels: xr.Dataset, q: xr.DataArray) -> xr.Dataset:
    """With the attributes and the time bounds of the file that `q` was opened from."""
    rest = q.encoding.get(REST_OF_FILE, xr.Dataset())
    labels = labels.copy().assign_attrs(rest.attrs | labels.attrs)
    for name, bounds in rest.data_vars.items():
        dim = bounds.dims[0]
        if dim in labels.indexes and bounds.indexes[dim].is_unique:
            rows = bounds.indexes[dim].get_indexer(labels.indexes[dim])
            if rows.min() >= 0 and labels.sizes.get(bounds.dims[1], 2) == 2:
                labels[name] = bounds.variable[rows]
                labels[dim].attrs["bounds"] = name
    return labels


def _is_field_like(array: xr.DataArray, largest: xr.DataArray) -> bool:
    return set(array.dims) == set(largest.dims) or (
        array.size > _SMALL_VALUES and array.ndim > 1 and largest.dims[0] in array.dims
    )


def _variable(array: xr.DataArray, time_dim: str | None) -> Variable:
    field = as_field(array, time_dim)
    name = field.name + "_" * (field.name in (*field.array.coords, *field.array.dims))
    # Wavelets count in cells, so on a grid the distance does too.
    settings = GridSettings() if mesh_of(field.array) else GridSettings(spacing=[1.0])
    return Variable(name, field, [*map(str, array.dims)], domain_of(field).metric(settings))


def _cuts(variable: Variable, resources: Resources) -> Cuts:
    field, demands = variable.field, demands_of([variable.field], variable.metric)
    tiles = make_plan(
        field.array.shape, field.dtype, Method.DISTANCE, FitSettings(rank=1), resources, demands
    )
    room = resources.task_bytes - demands.resident_bytes / resources.threads
    if room < _BYTES_A_VALUE * _LEAST_WINDOW:
        need = IDLE_BYTES + demands.resident_bytes
        need += resources.threads * _BYTES_A_VALUE * _LEAST_WINDOW
        raise InputError(
            f"The job does not fit in a worker's memory of {size_text(resources.memory)}. To run "
            f"it, raise --memory-limit to {size_text(1.02 * need / 0.8)}."
        )
    values = min(MOST_WINDOW_VALUES, 2 ** int(math.log2(room / _BYTES_A_VALUE)))
    points = math.prod(field.shape)
    times = even_step(field.times, int(np.clip(2**20 // points, _TIMES, MOST_WINDOW_TIMES)))
    most = min(
        values // max(times, 32), _MESH_POINTS if mesh_of(field.array) else MOST_WINDOW_POINTS
    )
    windows = Regions(field.array.shape, (times, *_box(field.shape, most)))
    return Cuts(tiles, windows, even_step(times, max(_LEAST_SPAN, _PIECE_VALUES // points)))


def _box(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Of at most `most` points: compact, but longer along the last axis, which is read whole."""
    counts = [1] * len(shape)
    while math.prod(box := [-(-n // count) for n, count in zip(shape, counts)]) > most:
        lengths = [*box[:-1], box[-1] / 3]
        axis = max(range(len(box)), key=lambda axis: lengths[axis] * (box[axis] > 1))
        counts[axis] += 1 + counts[axis] // 16
    return tuple(box)
