"""A fit's checked input, and the frame that its stages run in: plan, lock, scratch and store."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from ftr_dask.io.field import Field, as_field, on_grid
from ftr_dask.io.grid import Grid, grid_of
from ftr_dask.io.outputs import Output, folder_for, local_path, remove
from ftr_dask.io.scratch import Arrays, Folder, scratch_path, with_scratch
from ftr_dask.io.store import model_output
from ftr_dask.messages import InputError, listing, warn
from ftr_dask.model import Model, load
from ftr_dask.plan import Plan, Resources, make_plan
from ftr_dask.settings import FitSettings
from ftr_dask.stages.front_shape import OwnFront, own_front
from ftr_dask.stages.ingest import Data, constant_error, ingest
from ftr_dask.stages.tasks import one_blas_thread, run
from ftr_dask.stages.validation import held_out
from ftr_dask.workers import check_workers, current_resources

PathLike = str | os.PathLike


@dataclass(frozen=True)
class Job:
    """What to fit and where to put it. `grid` is None where no distance is needed."""

    field: Field
    dims: list[str]
    method: str
    settings: FitSettings
    grid: Grid | None
    level_set: xr.DataArray | None
    front: OwnFront | None
    output: Output | None
    scratch: Path | None

    def plan(self, resources: Resources) -> Plan:
        field = self.field
        chunk = field.reader.time_chunk if field.reader else 1
        return make_plan(
            field.array.shape, field.dtype, self.method, self.settings, resources, chunk
        )

    def attrs(self, plan: Plan) -> dict[str, object]:
        """The settings as they were applied, for the model's attributes."""
        given = self.settings.model_dump(by_alias=True, exclude={"rank", "threshold"})
        applied = {"method": self.method, "svd": plan.svd, "sweeps": plan.sweeps, "dims": self.dims}
        own = {"own_level_set": self.level_set is not None, "own_front": self.front is not None}
        grid = self.grid and self.grid.settings.model_dump() | {"distances": self.grid.description}
        return given | applied | own | (grid or {})


def prepare(
    q: xr.DataArray,
    settings: FitSettings,
    *,
    method: str | None = None,
    level_set: xr.DataArray | None = None,
    front: OwnFront | None = None,
    time_dim: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    scratch: PathLike | None = None,
) -> Job:
    """Refuse all that can be refused without reading the data."""
    field = as_field(q, time_dim)
    _check_counts(field, settings, field.array.size // field.times)
    output = None if store is None else model_output(store, overwrite)
    place = None if scratch is None else local_path(scratch, "scratch")
    if output:
        output.check()
        if place and place.is_relative_to(output.path):
            raise InputError(f"The scratch {place} lies inside the model. Put it elsewhere.")
    if level_set is not None:
        level_set = on_grid(level_set, field.array, "level_set")
    if front is not None and not callable(front):
        own_front(front, 1.0)
    own = level_set is not None or front is not None
    method = method or settings.method or ("distance" if own else "refined")
    grid = None if method == "pod" or level_set is not None else grid_of(field, settings)
    return Job(field, [*map(str, q.dims)], method, settings, grid, level_set, front, output, place)


def _check_counts(field: Field, settings: FitSettings, points: int) -> None:
    least = 3 if settings.hold_out else 2
    if field.times < least:
        raise InputError(
            f"'{field.name}' has {field.times} snapshot(s) along '{field.time_dim}', and this fit "
            f"needs at least {least}. Give all files of the run, or check --time-dim."
        )
    limits = {"snapshots": field.times, "points with a value": points}
    if settings.hold_out:
        limits["snapshots that --validate leaves"] = field.times - len(held_out(field.times))
    for what, most in limits.items():
        if (settings.rank or 0) > most:
            raise InputError(
                f"The rank {settings.rank} is above the number of {what}, {most}. "
                f"Give a rank of at most {most}."
            )


def execute(job: Job, stages: Callable[[Job, Plan, Folder, Path], None]) -> Model:
    """Call ``stages(job, plan, scratch, path)``, which writes a store at `path`, and open it."""
    plan = job.plan(current_resources())
    output = job.output or _temporary_output(job.scratch)
    place = scratch_path(output.path, job.scratch)

    def work(scratch: Folder) -> None:
        sources = job.field.reader.local_paths() if job.field.reader else []
        check_workers(sources, [str(place), str(output.path.parent)])
        with output.draft() as path, one_blas_thread():
            stages(job, plan, scratch, path)

    with output.claimed():
        plan.check_disk(place, output.path)
        thin_out = partial(_delete_tiles, plan.resources)
        with_scratch(place, work, resumable=job.output is not None, thin_out=thin_out)
    return load(output.path)


def _delete_tiles(resources: Resources, scratch: Path) -> None:
    """Freeing this much space is slow, so the workers share it."""
    names = [str(tile) for tile in scratch.glob("*/*.tile")]
    shares = max(1, min(resources.workers * resources.threads, len(names)))
    run("", partial(_delete, names, shares), shares)


def _delete(names: list[str], shares: int, share: int) -> Arrays:
    for name in names[share::shares]:
        remove(Path(name))
    return {}


def _temporary_output(place: Path | None) -> Output:
    """A store that lasts until Python exits, since lazy arrays may outlive their model."""
    with folder_for((place or Path(tempfile.gettempdir())) / "model"):
        folder = tempfile.mkdtemp(prefix="ftr-model-", dir=place)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.rmdir(folder)  # made again when claimed, and so removed again if the fit fails
    return model_output(Path(folder, "model.zarr"), False)


def read_data(job: Job, plan: Plan, scratch: Folder) -> tuple[Data, Data | None, Plan]:
    """The field and the user's level set in tiles, less any snapshots that have no value."""
    data, level_set = ingest(job.field, plan.layout, scratch, "data"), job.level_set
    if len(data.empty):
        places = listing(map(job.field.place, data.empty), 6)
        warn(f"These snapshots have no value at all and are left out: {places}.")
        kept = np.setdiff1d(np.arange(job.field.times), data.empty)
        field = job.field.only(kept)
        _check_counts(field, job.settings, field.array.size // field.times)
        plan = replace(job, field=field).plan(plan.resources)
        data = ingest(field, plan.layout, scratch, "data-kept")
        level_set = None if level_set is None else level_set[kept]
    if data.bounds[0] == data.bounds[1]:
        raise constant_error(data)
    _check_counts(data.field, job.settings, data.points)
    plan = replace(plan, rank=min(plan.rank, data.points))
    if level_set is None:
        return data, None, plan
    if data.tiles.masked:
        absent = data.field.array.variable[0].chunk().isnull()
        level_set = level_set.copy(data=level_set.variable.chunk().where(~absent).data)
    level = ingest(
        Field(level_set.rename("level_set"), None), plan.layout, scratch, "own-level-set"
    )
    if level.mask != data.mask or len(level.empty):
        raise InputError(
            "level_set is NaN at points where the data has values. Give it values there."
        )
    return data, level, plan
