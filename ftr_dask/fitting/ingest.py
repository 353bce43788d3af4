"""Read the snapshots into scratch, once."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.files import remove
from ftr_dask.engine.scratch import Folder
from ftr_dask.field.domains.domain import Domain
from ftr_dask.field.domains.grid import domain_of
from ftr_dask.field.field import Field
from ftr_dask.field.points import Points
from ftr_dask.field.survey import Survey, constant_error, survey
from ftr_dask.fitting.jobs.job import check_counts
from ftr_dask.fitting.jobs.workspace import Workspace
from ftr_dask.messages import InputError, listing, warn
from ftr_dask.settings import FitSettings


@dataclass(frozen=True)
class Snapshots:
    """The data of a fit: what its `survey` found, and the matrix `q` of its values.

    `work` has the plan for the snapshots that hold data. `own_level_set` is the user's φ.
    """

    work: Workspace
    survey: Survey
    domain: Domain
    q: Points
    own_level_set: Survey | None

    @property
    def settings(self) -> FitSettings:
        return self.work.job.settings

    @property
    def bounds(self) -> tuple[float, float]:
        return self.survey.bounds


def ingest(work: Workspace) -> Snapshots:
    """The field and the user's level set in tiles, less any snapshots that have no value."""
    job, plan, level_set = work.job, work.plan, work.job.level_set
    staging = work.scratch.path / "fetched"
    remove(staging)  # it has no checksums, so none of it is taken over from an earlier run
    staging.mkdir()
    data, kept = (
        survey(job.field, plan.layout, work.scratch, "data", staging),
        np.arange(job.field.times),
    )
    while data.unsound:
        for cause in dict.fromkeys(data.unsound.values()):
            places = [data.field.place(row) for row, why in data.unsound.items() if why == cause]
            warn(f"The snapshot at {listing(places, 6)} {cause}, and is left out.")
        kept = np.delete(kept, list(data.unsound))
        field = job.field.only(kept)
        check_counts(field, job.settings, field.array.size // field.times)
        plan = replace(job, field=field).plan(plan.resources)
        data = survey(field, plan.layout, work.scratch, f"data-{len(kept)}", staging)
    remove(staging)
    if data.bounds[0] == data.bounds[1]:
        raise constant_error(data)
    check_counts(data.field, job.settings, data.points)
    work = replace(work, plan=replace(plan, rank=min(plan.rank, data.points)))
    domain = replace(domain_of(data.field), masked=data.masked)
    if level_set is not None and len(kept) < len(level_set):
        level_set = level_set[kept]
    own = None if level_set is None else _own_level_set(level_set, data, work.scratch)
    return Snapshots(work, data, domain, domain.points(data.tiles), own)


def _own_level_set(level_set: xr.DataArray, data: Survey, scratch: Folder) -> Survey:
    if data.masked:
        values = Field(level_set, None).lazy()
        level_set = level_set.copy(data=da.where(da.isnan(data.field.lazy()[0]), np.nan, values))
    field = Field(level_set.rename("level_set"), None)
    found = survey(field, data.tiles.layout, scratch, "own-level-set", scratch.path)
    if found.mask != data.mask or found.unsound:
        raise InputError(
            "level_set is NaN at points where the data has values. Give it values there."
        )
    return found
