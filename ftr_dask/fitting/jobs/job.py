"""What to fit and where to put it, with all that can be refused before the data is read."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from ftr_dask.cluster.workers import Resources
from ftr_dask.field.alignment import on_grid
from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.grid import domain_of
from ftr_dask.field.field import Field, as_field
from ftr_dask.fitting.jobs.plan import Plan, make_plan
from ftr_dask.kernels.front import Front, tabulate
from ftr_dask.messages import InputError
from ftr_dask.settings import FitSettings
from ftr_dask.store.model_store import model_output
from ftr_dask.store.outputs import Output, local_path

OwnFront = Callable[[np.ndarray], np.ndarray] | xr.DataArray


def own_front(front: OwnFront, reach: float) -> Front:
    """The user's f as a table. A function is sampled for |φ| up to `reach`."""
    remedy = "Give a function of a NumPy array, or a 1D DataArray of f with φ as its coordinate."
    if isinstance(front, xr.DataArray):
        if front.ndim != 1 or front.size < 2 or front.dims[0] not in front.coords:
            raise InputError(f"front does not list f over its support points. {remedy}")
        front = front.sortby(front.dims[0])
        table = Front(front[front.dims[0]].values.astype(float), front.values.astype(float))
    elif callable(front):
        try:
            with np.errstate(all="ignore"):
                table = tabulate(front, -reach, reach)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(f"front fails on an array of φ ({error}). {remedy}") from error
    else:
        raise InputError(f"front is a {type(front).__name__}. {remedy}")
    if not (np.isfinite(table.values).all() and (np.diff(table.support) > 0).all()):
        raise InputError(
            f"front must give one finite value for each φ from {-reach:g} to {reach:g}. "
            "Clip its argument where it overflows."
        )
    return table


PathLike = str | os.PathLike


@dataclass(frozen=True)
class Destination:
    """Where the model and the working files go, as `fit` takes them."""

    store: PathLike | None = None
    overwrite: bool = False
    scratch: PathLike | None = None


@dataclass(frozen=True)
class Job:
    """What to fit and where to put it. `metric` is None where no distance is needed."""

    field: Field
    dims: list[str]
    method: str
    settings: FitSettings
    metric: Metric | None
    level_set: xr.DataArray | None
    front: OwnFront | None
    output: Output | None
    scratch: Path | None

    def plan(self, resources: Resources) -> Plan:
        field = self.field
        chunk = field.origin.time_chunk if field.origin else 1
        plan = make_plan(
            field.array.shape, field.dtype, self.method, self.settings, resources, chunk
        )
        return replace(plan, is_remote=bool(field.origin and field.origin.is_remote))

    def attrs(self, plan: Plan) -> dict[str, object]:
        """The settings as they were applied, for the model's attributes."""
        given = self.settings.model_dump(by_alias=True, exclude={"rank", "threshold"})
        applied = {"method": self.method, "svd": plan.svd, "sweeps": plan.sweeps, "dims": self.dims}
        own = {"own_level_set": self.level_set is not None, "own_front": self.front is not None}
        if self.metric is None:
            return given | applied | own
        distances = self.metric.settings.model_dump() | {"distances": self.metric.description}
        return given | applied | own | distances


def prepare(
    q: xr.DataArray,
    settings: FitSettings,
    destination: Destination,
    *,
    method: str | None = None,
    level_set: xr.DataArray | None = None,
    front: OwnFront | None = None,
    time_dim: str | None = None,
) -> Job:
    """Refuse all that can be refused without reading the data."""
    field = as_field(q, time_dim)
    check_counts(field, settings, field.array.size // field.times)
    store, scratch = destination.store, destination.scratch
    output = None if store is None else model_output(store, destination.overwrite)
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
    measures = method != "pod" and level_set is None
    metric = domain_of(field).metric(settings) if measures else None
    return Job(
        field, [*map(str, q.dims)], method, settings, metric, level_set, front, output, place
    )


def check_counts(field: Field, settings: FitSettings, points: int) -> None:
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


def held_out(times: int) -> np.ndarray:
    """Every fifth snapshot, never the first or the last."""
    return np.arange(min(2, times - 2), times - 1, 5)
