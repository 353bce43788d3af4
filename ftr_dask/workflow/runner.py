"""Check, plan and run a workflow."""

import itertools
from contextlib import ExitStack

import xarray as xr

from ftr_dask import cases
from ftr_dask.cases.stand_in_flame import flame_frame
from ftr_dask.cluster.connect import connected, planned_resources
from ftr_dask.cluster.workers import current_resources
from ftr_dask.engine.scratch import scratch_path
from ftr_dask.fitting.jobs.job import Destination, Job, Own, prepare
from ftr_dask.fitting.jobs.plan import Plan
from ftr_dask.fitting.jobs.workspace import execute
from ftr_dask.fitting.pipeline import front_transport
from ftr_dask.messages import InputError, log, suggestion, warn
from ftr_dask.model.export import export
from ftr_dask.model.model import Model
from ftr_dask.report.page import report_output, write_report
from ftr_dask.settings import FitSettings, GridSettings, checked
from ftr_dask.sources.snapshots import open_snapshots, read
from ftr_dask.store.export import check_exportable, is_zarr_name, reconstruction_output
from ftr_dask.store.outputs import Output, local_path
from ftr_dask.workflow.definition import Workflow


def dry_run(workflow: Workflow) -> tuple[Job, Plan]:
    """Check the job and plan it. No cluster is started, and nothing is written."""
    job = _checked_job(workflow)
    if workflow.cluster.kind == "scheduler":
        with connected(workflow.cluster):
            plan = job.plan(current_resources())
    else:
        plan = job.plan(planned_resources(workflow.cluster))
    try:
        _check_disk(job, plan)
    except InputError as shortage:
        warn(f"Here the job would be refused. {shortage}")
    return job, plan


def run(workflow: Workflow) -> Model:
    """Fit the model and write the outputs."""
    job, outputs = _checked_job(workflow), workflow.outputs
    if workflow.cluster.kind != "scheduler":
        _check_disk(job, job.plan(planned_resources(workflow.cluster)))
    if workflow.entry.case == "flame":
        job = _job(workflow, _simulated_flame(workflow))
    target = outputs.reconstruction and reconstruction_output(
        outputs.reconstruction, outputs.overwrite
    )
    with ExitStack() as cluster:
        cluster.enter_context(connected(workflow.cluster))
        model = execute(job, front_transport)
        if target:
            if not is_zarr_name(target.path):
                cluster.close()  # this process writes the file alone
            export(model, target)
    if outputs.report:
        write_report(model, outputs.report, overwrite=outputs.overwrite)
    return model


def _check_disk(job: Job, plan: Plan) -> None:
    assert job.output is not None
    plan.check_disk(scratch_path(job.output.path, job.scratch), job.output.path)


def _checked_job(workflow: Workflow) -> Job:
    entry, outputs = workflow.entry, workflow.outputs
    extras: list[Output] = [
        make(path, outputs.overwrite)
        for make, path in (
            (reconstruction_output, outputs.reconstruction),
            (report_output, outputs.report),
        )
        if path
    ]
    places = [local_path(outputs.model, "model"), *[extra.path for extra in extras]]
    for first, second in itertools.permutations(places, 2):
        if first.is_relative_to(second):
            raise InputError(f"The outputs {first} and {second} overlap. Give each its own place.")
    for extra in extras:
        extra.check()
    if entry.case is None:
        named = entry.model_copy(
            update={"coordinates": workflow.fit.coordinates or entry.coordinates}
        )
        q, decisions = read(entry.path, named)
        for subject, decision in decisions.items():
            log.info("%s: %s.", subject.capitalize(), decision)
        if extras and extras[0].kind == "reconstruction":
            check_exportable(q, extras[0].path)
        return _job(workflow, q)
    if entry.case == "flame":
        return _job(workflow, flame_frame(**entry.arguments))
    case = getattr(cases, entry.case)(**entry.arguments)
    return _job(workflow, case["q"], case)


def _job(workflow: Workflow, q: xr.DataArray | xr.Dataset, case: xr.Dataset | None = None) -> Job:
    fit, outputs = workflow.fit, workflow.outputs
    if case is None and (fit.level_set or fit.front):
        raise InputError("fit.level_set and fit.front need a case in closed form. Remove them.")
    if case is not None and fit.level_set and fit.level_set not in case:
        valid = suggestion(fit.level_set, set(case) - {"q"})
        raise InputError(f"This case has no level set '{fit.level_set}'. {valid}")
    grid = {
        key: getattr(fit, key) or getattr(workflow.entry, key) for key in GridSettings.model_fields
    }
    settings = fit.model_dump(by_alias=True, exclude={"level_set", "front"}) | grid
    return prepare(
        q,
        checked(FitSettings, settings),
        Destination(outputs.model, outputs.overwrite, outputs.scratch),
        Own(
            case[fit.level_set] if case and fit.level_set else None,
            cases.tanh_front(case.attrs["width"]) if case and fit.front else None,
        ),
    )


def _simulated_flame(workflow: Workflow) -> xr.DataArray:
    """Simulate it beside the model, unless an earlier run did."""
    snapshots, points, _ = flame_frame(**workflow.entry.arguments).shape
    folder = local_path(workflow.outputs.model, "model").with_name(
        f"stand-in-flame-{points}x{snapshots}"
    )
    if len(list(folder.glob("flame_*.nc"))) != snapshots:
        cases.flame(folder, points, snapshots)
    return open_snapshots(folder)
