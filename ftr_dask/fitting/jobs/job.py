"""What to fit and where to put it, with all that can be refused before the data is read."""

import math
import os
from dataclasses import dataclass, replace
from typing import Protocol

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.cluster.workers import Resources
from ftr_dask.engine.location import Location
from ftr_dask.field.alignment import on_grid
from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.domains.neighbourhood import BYTES_A_POINT
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import mesh_of
from ftr_dask.field.origin import paths_behind
from ftr_dask.field.vectors import in_components
from ftr_dask.fitting.jobs.earlier import EarlierFit
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.jobs.plan import Demands, Plan, make_plan
from ftr_dask.fitting.jobs.supplied_front import SuppliedFront, supplied_front
from ftr_dask.fitting.jobs.variables import fields_of, supplied_weights, within_fixed_outline
from ftr_dask.messages import InputError
from ftr_dask.scoring.splitters import EveryFifth
from ftr_dask.settings import FitSettings, GridSettings
from ftr_dask.store.model_store import model_output
from ftr_dask.store.names import NETCDF, check_names
from ftr_dask.store.remote_outputs import AnyOutput, refuse_to_replace_inputs

PathLike = str | os.PathLike


@dataclass(frozen=True)
class Destination:
    """Where the model and the working files go, as `fit` takes them."""

    store: PathLike | None = None
    overwrite: bool = False
    scratch: PathLike | None = None


@dataclass(frozen=True)
class UserSupplied:
    """What the user gives in place of what a fit would work out."""

    level_set: xr.DataArray | None = None
    front: SuppliedFront | None = None
    weights: xr.DataArray | None = None


class RunDesign(Protocol):
    """Where a family's runs lie among the parameters."""

    @property
    def places(self) -> np.ndarray:
        """(runs, parameters), in the unit box."""

    def weights(self, known: list[int]) -> np.ndarray:
        """(runs, known): each run's place as a blend of the runs with these numbers."""


@dataclass(frozen=True)
class Job:
    """What to fit and where to put it. `metric` is None where no distance is needed.

    The first of the `fields` leads. `weights` are the user's own. For a Dataset, `names` has the
    fields in the user's order. An update has an `earlier` fit.
    """

    fields: list[Field]
    names: list[str]
    dims: list[str]
    method: Method
    settings: FitSettings
    metric: Metric | None
    weights: da.Array | None
    supplied: UserSupplied
    output: AnyOutput | None
    scratch: Location | None
    design: RunDesign | None = None
    earlier: EarlierFit | None = None

    @property
    def is_family(self) -> bool:
        """Whether it has several runs, which validation leaves out whole."""
        return self.design is not None

    @property
    def field(self) -> Field:
        return self.fields[0]

    def plan(self, resources: Resources) -> Plan:
        field, demands = self.field, demands_of(self.fields, self.metric, self.output, self.scratch)
        if self.method is Method.GENERAL and self.metric and self.settings.threshold is None:
            room = demands.resident_bytes + BYTES_A_POINT * math.prod(field.shape)
            demands = replace(demands, whole_snapshots=True, resident_bytes=room)
        return make_plan(
            field.array.shape, field.dtype, self.method, self.settings, resources, demands
        )

    @property
    def grid(self) -> GridSettings:
        """How distances are measured, with any periods worked out."""
        given = self.metric.settings if self.metric else self.settings
        return GridSettings(**given.model_dump(include=set(GridSettings.model_fields)))

    def provenance(self, plan: Plan, is_weighted: bool) -> dict[str, object]:
        """The settings as they were applied, under the names that a model states."""
        found = self.settings.model_dump(by_alias=True, include={"tol", "norm", "seed", "hold_out"})
        found |= {"method": self.method.value, "svd": plan.svd, "sweeps": plan.iterations}
        found["own_level_set"] = self.supplied.level_set is not None
        found["own_front"] = self.supplied.front is not None
        if self.settings.threshold is not None:
            found["own_threshold"] = True
        if self.metric:
            found["distances"] = self.metric.description
        if is_weighted:
            found["weights"] = "volume" if self.weights is None else "own"
        return found


def demands_of(
    fields: list[Field], metric: Metric | None, output: AnyOutput | None, scratch: Location | None
) -> Demands:
    field, mesh = fields[0], mesh_of(fields[0].array)
    place = scratch or (output.location if output else None)
    return Demands(
        time_chunk=field.origin.time_chunk if field.origin else 1,
        is_remote=bool(field.origin and field.origin.is_remote),
        in_object_store=bool(place and not place.is_local),
        widths=sum(other.dtype.itemsize for other in fields) / field.dtype.itemsize,
        whole_snapshots=bool(mesh or (metric and not metric.boxes)),
        resident_bytes=metric.resident_bytes if metric else mesh.nbytes if mesh else 0,
    )


def prepare(
    q: xr.DataArray | xr.Dataset,
    settings: FitSettings,
    destination: Destination,
    supplied: UserSupplied,
    *,
    method: Method | None = None,
    time_dim: str | None = None,
) -> Job:
    """Refuse all that can be refused without reading the data."""
    given, q = q, in_components(q)
    fields = within_fixed_outline(fields_of(q, settings.lead, time_dim))
    field = fields[0]
    check_counts(field, settings, field.array.size // field.times)
    store, scratch = destination.store, destination.scratch
    for suffix in {".zarr", *[s for s in NETCDF if str(store).lower().endswith(s)]}:
        check_names([*field.array.dims, *field.array.coords], suffix)
    output = None if store is None else model_output(store, destination.overwrite)
    place = None if scratch is None else Location.for_writing(scratch, "scratch")
    if output:
        refuse_to_replace_inputs(output, paths_behind(given))
        output.check()
        if place and place.lies_in(output.location):
            raise InputError(f"The scratch {place} lies inside the model. Put it elsewhere.")
    if supplied.level_set is not None:
        supplied = replace(
            supplied, level_set=on_grid(supplied.level_set, field.array, "level_set")
        )
    if supplied.front is not None and not callable(supplied.front):
        supplied_front(supplied.front, 1.0)
    is_supplied = supplied.level_set is not None or supplied.front is not None
    method = Method(method or settings.method or Method.AUTO)
    if method is Method.AUTO and is_supplied:
        method = Method.DISTANCE
    if method is Method.GENERAL and supplied.front is not None:
        raise InputError("The general method fits each variable's f. Leave out `front`.")
    if method is Method.TRANSPORT and is_supplied:
        raise InputError("Transport has no level set and no f. Leave out `level_set` and `front`.")
    measures = method.has_level_set and supplied.level_set is None
    metric = domain_of(field, settings).metric if measures else None
    names = [*map(str, q.data_vars)] if isinstance(q, xr.Dataset) else []
    dims = [*map(str, q[field.name].dims if names else q.dims)]
    weights = None if supplied.weights is None else supplied_weights(field, supplied.weights)
    return Job(fields, names, dims, method, settings, metric, weights, supplied, output, place)


def check_counts(field: Field, settings: FitSettings, points: int) -> None:
    at_least = 3 if settings.hold_out else 2
    if field.times < at_least:
        raise InputError(
            f"'{field.name}' has {field.times} snapshot(s) along '{field.time_dim}', and this fit "
            f"needs at least {at_least}. Give all files of the run, or check --time-dim."
        )
    limits = {"snapshots": field.times, "points with a value": points}
    if settings.hold_out:
        limits["snapshots that --validate leaves"] = len(
            EveryFifth().split(np.arange(field.times))[0].train
        )
    for what, at_most in limits.items():
        if (settings.rank or 0) > at_most:
            raise InputError(
                f"The rank {settings.rank} is above the number of {what}, {at_most}. "
                f"Give a rank of at most {at_most}."
            )
