"""What surrounds the steps of a fit: the lock, the scratch, and a store that appears when whole."""

import atexit
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ftr_dask.cluster.watch import checked_workers
from ftr_dask.cluster.workers import current_resources
from ftr_dask.engine.files import folder_for
from ftr_dask.engine.location import Location
from ftr_dask.engine.scratch import Folder, marker_of, scratch_path, with_scratch
from ftr_dask.engine.tasks import one_blas_thread
from ftr_dask.field.field import Field
from ftr_dask.fitting.jobs.job import Job
from ftr_dask.fitting.jobs.plan import Plan
from ftr_dask.rom.model import ReducedModel
from ftr_dask.store.model_store import model_output, open_store
from ftr_dask.store.remote_outputs import AnyOutput


@dataclass(frozen=True)
class Workspace:
    """A `job` under way. The steps keep their work in `scratch`, and write a model at `draft`."""

    job: Job
    plan: Plan
    scratch: Folder
    draft: Location


def execute(job: Job, steps: Callable[[Workspace], None]) -> ReducedModel:
    """Run the `steps`, and open the model that they write."""
    plan = job.plan(current_resources())
    output = job.output or _temporary_output(job.scratch)
    place = scratch_path(output.location, job.scratch)
    with output.claimed():
        plan.check_disk(place, output.location)
        in_scratch(
            job.fields,
            output,
            place,
            lambda scratch, draft: steps(Workspace(job, plan, scratch, draft)),
            resumable=job.output is not None,
        )
    return replace(open_store(str(output.location)), is_temporary=job.output is None)


def in_scratch(
    fields: list[Field],
    output: AnyOutput,
    place: Location,
    steps: Callable[[Folder, Location], None],
    resumable: bool = True,
) -> None:
    """Check the workers, and call `steps` with the scratch at `place` and the output's draft."""

    def work(scratch: Folder) -> None:
        sources = [p for field in fields if field.origin for p in field.origin.local_paths()]
        shared = [place, output.location.parent]
        sources += [str(marker_of(place))]
        with output.draft() as draft, checked_workers(sources, shared), one_blas_thread():
            steps(scratch, draft)

    with_scratch(place, work, resumable=resumable)


def _temporary_output(place: Location | None) -> AnyOutput:
    """A store that lasts until Python exits, since lazy arrays may outlive their model."""
    if place and not place.is_local:
        within = place / f"ftr-model-{uuid.uuid4().hex[:8]}"
        atexit.register(within.discard)
        return model_output(str(within / "model.zarr"), False)
    with folder_for(Path(place or tempfile.gettempdir(), "model")):
        folder = tempfile.mkdtemp(prefix="ftr-model-", dir=place)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.rmdir(folder)  # made again when claimed, and so removed again if the fit fails
    return model_output(Path(folder, "model.zarr"), False)
