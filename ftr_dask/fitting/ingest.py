"""Read the snapshots into scratch, once."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.scratch import Folder, digest
from ftr_dask.field.domains.domain import Domain
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.domains.points import Points
from ftr_dask.field.domains.weights import store_weights
from ftr_dask.field.field import Field
from ftr_dask.field.statistics import (
    FieldStatistics,
    constant_error,
    field_statistics,
    refuse_fill_values,
    resurveyed,
)
from ftr_dask.fitting.jobs.job import Job, check_counts
from ftr_dask.fitting.jobs.plan import Plan
from ftr_dask.fitting.jobs.workspace import Workspace
from ftr_dask.kernels.runs import EXACT, Rounding
from ftr_dask.messages import InputError, listing, warn
from ftr_dask.settings import FitSettings

_UNEVEN = 1.02  # a smaller ratio of cells' sizes may be the round-off of their coordinates


class Observed(NamedTuple):
    """One variable: what its `statistics` found, and the matrix `q` of its values."""

    statistics: FieldStatistics
    q: Points


@dataclass(frozen=True)
class Snapshots:
    """The data of a fit: its `variables`, the lead first.

    `work` has the plan for the snapshots that hold data. `supplied_level_set` is the user's φ.
    """

    work: Workspace
    domain: Domain
    variables: list[Observed]
    supplied_level_set: FieldStatistics | None

    @property
    def settings(self) -> FitSettings:
        return self.work.job.settings

    @property
    def statistics(self) -> FieldStatistics:
        return self.variables[0].statistics

    @property
    def q(self) -> Points:
        return self.variables[0].q

    @property
    def key(self) -> str:
        """A hash of the values and the weights."""
        weights = self.domain.weights and self.domain.weights.content
        return digest(
            [statistics.content for statistics, _ in self.variables], weights, self.q.layout
        )

    def only(self, rows: np.ndarray) -> "Snapshots":
        """Some of the snapshots, with nothing that was learnt from the others."""
        variables = []
        for whole, q in self.variables:
            part = q.only(rows)
            found = resurveyed(whole, part.read, len(rows))
            variables.append(Observed(replace(found, field=whole.field.only(rows)), part))
        return replace(self, variables=variables)


@progress.stage("Reading")
def ingest(work: Workspace) -> Snapshots:
    """The fields, the weights and the user's level set in tiles, less any invalid snapshots."""
    job, scratch = work.job, work.scratch
    all_statistics, kept, plan = _valid_statistics(work)
    data = all_statistics[0]
    for variable in all_statistics:
        refuse_fill_values(variable, job.settings.tol is not None)
    if data.bounds[0] == data.bounds[1]:
        raise constant_error(data)
    check_counts(data.field, job.settings, data.points)
    for other in (other for other in all_statistics if other.mask != data.mask):
        raise InputError(
            f"'{other.field.name}' is missing at other points than '{data.field.name}'. Variables "
            "that share a front must share their mask; fill them, or mask both alike."
        )
    domain = replace(domain_of(data.field, job.grid), masked=data.masked)
    if (weights := _weights(job, domain)) is not None:
        domain = replace(
            domain, weights=store_weights(weights, data.tiles, scratch.child("weights"))
        )
    supplied = job.supplied.level_set
    if supplied is not None and len(kept) < len(supplied):
        supplied = supplied[kept]
    return Snapshots(
        replace(work, plan=replace(plan, rank=min(plan.rank, data.points))),
        domain,
        [Observed(statistics, domain.points(statistics.tiles)) for statistics in all_statistics],
        None if supplied is None else _supplied_level_set(supplied, data, scratch),
    )


def _weights(job: Job, domain: Domain) -> da.Array | None:
    """The user's own, or else the cells' sizes unless all count alike."""
    wanted = job.settings.weights
    if job.weights is not None or wanted == "equal":
        return job.weights
    if not wanted and domain.unevenness() < _UNEVEN:
        return None
    if (volumes := domain.volumes()) is None and wanted:
        raise InputError(
            "The cells' sizes are not known, as a dimension has no ordered coordinate. For a "
            "curvilinear grid name its coordinates with --coordinates, or give the weights."
        )
    return volumes


def _valid_statistics(work: Workspace) -> tuple[list[FieldStatistics], np.ndarray, Plan]:
    """Each field without the snapshots that any finds invalid; the rows kept, and their plan."""
    job, plan, kept = work.job, work.plan, np.arange(work.job.field.times)
    while True:
        all_statistics = [
            field_statistics(
                field, plan.layout, work.scratch, f"data-{k}-of-{len(kept)}", _rounding(field, plan)
            )
            for k, field in enumerate(job.fields)
        ]
        if not (invalid := [row for data in all_statistics for row in data.invalid]):
            return all_statistics, kept, plan
        for data, cause in {
            (k, why): None for k, s in enumerate(all_statistics) for why in s.invalid.values()
        }:
            field, rows = job.fields[data], all_statistics[data].invalid.items()
            places = listing([field.place(row) for row, why in rows if why == cause], 6)
            warn(f"The snapshot of '{field.name}' at {places} {cause}, and is left out.")
        kept = np.delete(kept, invalid)
        job = replace(job, fields=[field.only(kept) for field in work.job.fields])
        check_counts(job.field, job.settings, math.prod(job.field.shape))
        plan = job.plan(plan.resources)


def _rounding(field: Field, plan: Plan) -> Rounding:
    """To the spacing of floats at the largest values, which drops the digits of vanishing tails.

    A threshold may lie far out in such a tail, and keeps the digits that it needs.
    """
    share, threshold = float(np.finfo(field.dtype).epsneg), plan.settings.threshold
    step = math.inf if threshold is None else 2**10 * share * abs(threshold)
    return Rounding(step, share) if plan.rounds else EXACT


def _supplied_level_set(
    level_set: xr.DataArray, data: FieldStatistics, scratch: Folder
) -> FieldStatistics:
    if data.masked:
        values = Field(level_set, None).lazy()
        level_set = level_set.copy(data=da.where(da.isnan(data.field.lazy()[0]), np.nan, values))
    field = Field(level_set.rename("level_set"), None)
    found = field_statistics(field, data.tiles.layout, scratch, "own-level-set")
    if found.mask != data.mask or found.invalid:
        raise InputError(
            "level_set is NaN at points where the data has values. Give it values there."
        )
    return found
