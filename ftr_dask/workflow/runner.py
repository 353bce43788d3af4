"""Check, plan and run a workflow."""

import itertools
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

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
from ftr_dask.messages import InputError, listing, log, suggestion, warn
from ftr_dask.model.export import write_field
from ftr_dask.model.model import Model
from ftr_dask.predict.api import fit_family
from ftr_dask.predict.family import Family
from ftr_dask.predict.stacking import Parameters, checked_parameters, stacked
from ftr_dask.report.page import report_output, write_report
from ftr_dask.settings import FitSettings, GridSettings, checked
from ftr_dask.sources.snapshots import open_snapshots, read
from ftr_dask.store.export import check_exportable, is_zarr_name, reconstruction_output
from ftr_dask.store.outputs import local_path
from ftr_dask.workflow.catalog import Entry
from ftr_dask.workflow.definition import Workflow
from ftr_dask.workflow.runs import NamedRuns, by_pattern, by_table, is_pattern


def dry_run(workflow: Workflow) -> tuple[Job, Plan]:
    """Check the job and plan it. No cluster is started, and nothing is written."""
    job = _checked_job(workflow).job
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
    (job, parameters), outputs = _checked_job(workflow), workflow.outputs
    if workflow.cluster.kind != "scheduler":
        _check_disk(job, job.plan(planned_resources(workflow.cluster)))
    if workflow.entry.case == "flame":
        job = _job(workflow, _simulated_flame(workflow))
    with ExitStack() as cluster:
        cluster.enter_context(connected(workflow.cluster))
        model = fit_family(job, parameters) if parameters else execute(job, front_transport)
        recipes = {outputs.reconstruction: model._reconstruction(None, None)}
        if workflow.forecast:
            recipes[outputs.forecast] = workflow.forecast.recipe(model)
        if workflow.predict and isinstance(model, Family):
            recipes[outputs.prediction] = model._prediction(
                workflow.predict.at, workflow.predict.times or None
            )
        for path in sorted(filter(None, recipes), key=lambda path: not is_zarr_name(Path(path))):
            if not is_zarr_name(Path(path)) and recipes[path].modes is None:
                cluster.close()  # this process writes the file alone
            write_field(model, recipes[path], reconstruction_output(path, outputs.overwrite))
    if outputs.report:
        write_report(model, outputs.report, overwrite=outputs.overwrite)
    return model


def _check_disk(job: Job, plan: Plan) -> None:
    assert job.output is not None
    plan.check_disk(scratch_path(job.output.path, job.scratch), job.output.path)


class _Checked(NamedTuple):
    """A `job`, and if it is a family's, the runs' `parameters`."""

    job: Job
    parameters: Parameters | None = None


def _checked_job(workflow: Workflow) -> _Checked:
    entry, outputs = workflow.entry, workflow.outputs
    named = filter(None, (outputs.reconstruction, outputs.prediction, outputs.forecast))
    fields = [reconstruction_output(path, outputs.overwrite) for path in named]
    extras = fields + [report_output(path, outputs.overwrite) for path in [outputs.report] if path]
    places = [local_path(outputs.model, "model"), *[extra.path for extra in extras]]
    for first, second in itertools.permutations(places, 2):
        if first.is_relative_to(second):
            raise InputError(f"The outputs {first} and {second} overlap. Give each its own place.")
    for extra in extras:
        extra.check()
    if entry.case == "flame":
        found = _Checked(_job(workflow, flame_frame(**entry.arguments)))
    elif entry.case and entry.case != "wildfire":
        case = getattr(cases, entry.case)(**entry.arguments)
        found = _Checked(_job(workflow, case["q"], case))
    else:
        q, parameters = _snapshots(workflow)
        for output in fields:
            check_exportable(q, output.path)
        found = _Checked(_job(workflow, q), parameters)
    if workflow.forecast and found.parameters:
        raise InputError("'forecast' is for one run, and this is a family. Remove it.")
    if workflow.predict and set(workflow.predict.at) != set(found.parameters or ()):
        raise InputError(
            "'predict.at' must give a value for each parameter of a family: "
            f"{listing(found.parameters or ())}."
        )
    return found


def _snapshots(workflow: Workflow) -> tuple[xr.DataArray | xr.Dataset, Parameters | None]:
    """One run, or a family's runs stacked in time with their parameters."""
    entry = workflow.entry
    entry = entry.model_copy(update={"coordinates": workflow.fit.coordinates or entry.coordinates})
    if entry.case:
        if not isinstance(betas := entry.parameters.beta, list):
            return cases.wildfire(**entry.arguments), None
        named = NamedRuns([[f"beta={beta:g}"] for beta in betas], {"beta": betas})
    elif entry.runs:
        named = by_table(Path(entry.runs))
    elif any(map(is_pattern, entry.path)):
        if len(entry.path) > 1:
            raise InputError(
                "Give one pattern with braces, in quotes, or list the runs with --runs."
            )
        named = by_pattern(entry.path[0])
    else:
        return _read(entry.path, entry, aloud=True), None
    parameters = checked_parameters(named.parameters, len(named.sources), named.labels)
    log.info("Runs: %d, with %s.", len(named.sources), listing(parameters))
    if entry.case:
        shared = {key: value for key, value in entry.arguments.items() if key != "beta"}
        runs: list = [cases.wildfire(beta, **shared) for beta in parameters["beta"]]
    else:
        runs = [_read(paths, entry, aloud=not k) for k, paths in enumerate(named.sources)]
    return stacked(runs, named.labels, workflow.fit.lead, None), parameters


def _read(paths: list[str], entry: Entry, aloud: bool) -> xr.DataArray | xr.Dataset:
    q, decisions = read(paths, entry)
    for subject, decision in decisions.items() if aloud else ():
        log.info("%s: %s.", subject.capitalize(), decision)
    return q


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
