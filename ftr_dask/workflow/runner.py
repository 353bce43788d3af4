"""Check, plan and run a workflow."""

import itertools
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from ftr_dask import cases
from ftr_dask.archive.reading import Archive
from ftr_dask.cluster import SMALL_DATA_BYTES
from ftr_dask.cluster.connect import cluster_for, connected, for_an_object_store, planned_resources
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.workers import Resources, current_resources
from ftr_dask.compression import api as compression
from ftr_dask.compression.job import CompressionJob, CompressionPlan
from ftr_dask.engine.location import Location
from ftr_dask.engine.scratch import scratch_path
from ftr_dask.field.origin import paths_behind
from ftr_dask.fitting.jobs.job import Destination, Job, UserSupplied, prepare
from ftr_dask.fitting.jobs.plan import Plan
from ftr_dask.measuring.description import SAMPLE
from ftr_dask.messages import InputError, listing, suggestion, warn
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.export import write_field
from ftr_dask.model.interpolation import reconstruction
from ftr_dask.model.law import Law
from ftr_dask.model.model import Model, rom_of
from ftr_dask.model.probing import probed
from ftr_dask.model.quantities import quantities_of
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.predict.api import fitted
from ftr_dask.predict.family import Family
from ftr_dask.predict.learning import LawJob, learned
from ftr_dask.predict.predictor import Predictor
from ftr_dask.predict.space import Space
from ftr_dask.report.page import report_output, write_report
from ftr_dask.rom.model import ReducedModel
from ftr_dask.settings import FitSettings, GridSettings, checked
from ftr_dask.store.export import check_exportable, is_zarr_name, reconstruction_output
from ftr_dask.store.model_store import open_store
from ftr_dask.store.remote_outputs import AnyOutput, refuse_to_replace_inputs
from ftr_dask.workflow.answers import table_output, write_table
from ftr_dask.workflow.data import Data, data_of, simulated_flame
from ftr_dask.workflow.definition import Measure, Outputs, Predict, Workflow
from ftr_dask.workflow.given_tables import read_observations
from ftr_dask.workflow.laws import law_job, prediction_of
from ftr_dask.workflow.measuring import write_quantities
from ftr_dask.workflow.updates import destination_of, law_update, model_update


class Planned(NamedTuple):
    job: Job | CompressionJob
    plan: Plan | CompressionPlan

    def check_disk(self) -> None:
        assert self.job.output is not None
        path = self.job.output.location
        self.plan.check_disk(scratch_path(path, self.job.scratch), path)


class Results(NamedTuple):
    model: Model | Law | None
    archive: Archive | None


class _Jobs(NamedTuple):
    fit: Job | None
    compression: CompressionJob | None

    @property
    def data_bytes(self) -> int:
        return sum(field.array.nbytes for job in self if job for field in job.fields)

    def cluster(self, asked: ClusterSettings) -> ClusterSettings:
        places = [job.scratch or job.output.location for job in self if job and job.output]
        waits = self.data_bytes > SMALL_DATA_BYTES and not all(p.is_local for p in places)
        return for_an_object_store(asked) if waits else asked

    def planned(self, resources: Resources) -> list[Planned]:
        return [Planned(job, job.plan(resources)) for job in (self.fit, self.compression) if job]


def dry_run(workflow: Workflow) -> list[Planned]:
    """Check the fit and the compression, and plan them. No cluster is started, nothing written."""
    jobs = (
        _Jobs(_law_job(workflow).job, None)
        if _is_for_a_law(workflow)
        else _jobs(workflow, _checked_data(workflow))
    )
    if workflow.cluster.kind == "scheduler":
        with connected(workflow.cluster):
            plans = jobs.planned(current_resources())
    else:
        plans = jobs.planned(planned_resources(jobs.cluster(workflow.cluster)))
    try:
        for planned in plans:
            planned.check_disk()
    except InputError as shortage:
        warn(f"Here the job would be refused. {shortage}")
    return plans


def run(workflow: Workflow) -> Results:
    """Compress, fit the model or learn the law, and write the outputs."""
    if _is_for_a_law(workflow):
        return Results(_learn(workflow), None)
    data, outputs = _checked_data(workflow), workflow.outputs
    jobs, model = _jobs(workflow, data), None
    if workflow.cluster.kind != "scheduler":
        for planned in jobs.planned(planned_resources(jobs.cluster(workflow.cluster))):
            planned.check_disk()
    if workflow.entry.case == "flame":
        jobs = _jobs(workflow, simulated_flame(workflow))
    with ExitStack() as cluster:
        cluster.enter_context(cluster_for(jobs.cluster(workflow.cluster), jobs.data_bytes))
        archive = compression.execute(jobs.compression) if jobs.compression else None
        if jobs.fit:
            space = Space.of(data.parameters, workflow.fit.scales) if data.parameters else None
            model = fitted(jobs.fit, data.update.space if data.update else space)
            _write_answers(workflow, rom_of(model))
            _write_fields(workflow, rom_of(model), cluster)
    if model and outputs.report:
        write_report(model, outputs.report, overwrite=outputs.overwrite)
    return Results(model, archive)


def _is_for_a_law(workflow: Workflow) -> bool:
    return bool(workflow.learn or (workflow.update and open_store(workflow.update.model).law))


def _law_job(workflow: Workflow) -> LawJob:
    extras, wanted, update = _checked_outputs(workflow), workflow.predict, workflow.update
    job = law_update(workflow, open_store(update.model)) if update else law_job(workflow)
    inputs = [*job.inputs, workflow.entry.runs, *([wanted.start, wanted.drivers] if wanted else [])]
    for output in filter(None, (*extras, job.job.output)):
        refuse_to_replace_inputs(output, inputs)
    return job


def _learn(workflow: Workflow) -> Law:
    job, outputs = _law_job(workflow), workflow.outputs
    jobs = _Jobs(job.job, None)
    with cluster_for(jobs.cluster(workflow.cluster), jobs.data_bytes):
        law = learned(job)
        if workflow.predict and outputs.prediction:
            stored, output = (
                StoredLaw(rom_of(law)),
                reconstruction_output(outputs.prediction, outputs.overwrite),
            )
            write_field(stored.rom, prediction_of(stored, workflow.predict), output)
    if outputs.report:
        write_report(law, outputs.report, overwrite=outputs.overwrite)
    return law


def _write_answers(workflow: Workflow, rom: ReducedModel) -> None:
    """About the prediction, or else the fitted run."""
    outputs, given = workflow.outputs, workflow.calibrate
    tables: dict[str, xr.DataArray | xr.Dataset] = {}
    wanted, asked = workflow.predict, workflow.measure
    if wanted and not asked:
        asked = Measure(at=wanted.at, times=wanted.times)
    if outputs.quantities and asked:
        write_quantities(rom, asked, table_output(outputs.quantities, outputs.overwrite))
    elif outputs.quantities:
        tables[outputs.quantities] = quantities_of(rom, reconstruction(rom))
    if outputs.probes and wanted:
        found = Family(rom).probe(wanted.at, workflow.probe, wanted.times or None)
        tables[outputs.probes] = found.squeeze(SAMPLE, drop=True)
    elif outputs.probes:
        tables[outputs.probes] = probed(rom, reconstruction(rom), workflow.probe)
    if given and outputs.calibration:
        observed = read_observations(given.observed, rom)
        tables[outputs.calibration] = Family(rom).calibrate(observed, given.noise).samples
    for path, table in tables.items():
        write_table(table, table_output(path, outputs.overwrite))


def _prediction(rom: ReducedModel, wanted: Predict) -> Expansion:
    return Predictor(rom).prediction(wanted.at, wanted.times or None)


def _write_fields(workflow: Workflow, rom: ReducedModel, cluster: ExitStack) -> None:
    outputs = workflow.outputs
    expansions: dict[str | None, Expansion] = {}
    if outputs.reconstruction:
        expansions[outputs.reconstruction] = reconstruction(rom)
    if workflow.forecast:
        expansions[outputs.forecast] = workflow.forecast.expansion(rom)
    if workflow.predict and rom.runs:
        expansions[outputs.prediction] = _prediction(rom, workflow.predict)
    for path in sorted(filter(None, expansions), key=lambda path: not is_zarr_name(Location(path))):
        if not is_zarr_name(Location(path)) and expansions[path].modes is None:
            cluster.close()  # this process writes the file alone
        write_field(rom, expansions[path], reconstruction_output(path, outputs.overwrite))


def _field_outputs(outputs: Outputs) -> list[AnyOutput]:
    named = filter(None, (outputs.reconstruction, outputs.prediction, outputs.forecast))
    return [reconstruction_output(path, outputs.overwrite) for path in named]


def _checked_outputs(workflow: Workflow) -> list[AnyOutput]:
    """All but the main ones, once they are known to be free and apart."""
    outputs, extras = workflow.outputs, _field_outputs(workflow.outputs)
    extras += [report_output(path, outputs.overwrite) for path in [outputs.report] if path]
    tables = filter(None, (outputs.quantities, outputs.probes, outputs.calibration))
    extras += [table_output(path, outputs.overwrite) for path in tables]
    main = {"model": outputs.model, "compressed run": outputs.compressed}
    places = [Location.for_writing(path, kind) for kind, path in main.items() if path]
    for first, second in itertools.permutations(
        [*places, *[extra.location for extra in extras]], 2
    ):
        if first.lies_in(second):
            raise InputError(f"The outputs {first} and {second} overlap. Give each its own place.")
    for extra in extras:
        extra.check()
    return extras


def _checked_data(workflow: Workflow) -> Data:
    """The data, once the outputs are known to be possible for it."""
    outputs, extras = workflow.outputs, _checked_outputs(workflow)
    update = workflow.update and model_update(workflow, open_store(workflow.update.model))
    data = Data(update.q, update.parameters, update=update) if update else data_of(workflow)
    observed = workflow.calibrate.observed if workflow.calibrate else None
    samples = workflow.measure.samples if workflow.measure else None
    inputs = [*paths_behind(data.q), workflow.entry.runs, observed, samples]
    inputs += [*update.inputs, update.rom.location] if update else []
    for extra in extras:
        refuse_to_replace_inputs(extra, inputs)
    Space.of(data.parameters or {}, workflow.fit.scales)  # which refuses a scale that cannot be
    for output in _field_outputs(outputs):
        check_exportable(data.q, output.location)
    if workflow.compress and data.parameters:
        raise InputError("'compress' is for one run, and this is a family. Name one of its runs.")
    if workflow.predict and not data.parameters:
        raise InputError("'predict' is for a family, and this is one run. Name several runs.")
    for key, wanted in (("predict", workflow.predict), ("forecast", workflow.forecast)):
        if wanted and set(wanted.at) != set(data.parameters or ()):
            raise InputError(
                f"'{key}.at' must give a value for each parameter of a family: "
                f"{listing(data.parameters or ())}."
            )
    if (
        data.parameters
        and (outputs.probes or (outputs.quantities and not workflow.measure))
        and not workflow.predict
    ):
        raise InputError("A family's quantities and probes are a prediction's. Add 'predict'.")
    for key, path in {"calibrate": observed, "measure": samples}.items():
        if getattr(workflow, key) and not data.parameters:
            raise InputError(f"'{key}' is for a family, and this is one run. Name several runs.")
        if path and not Path(path).is_file():
            raise InputError(f"There is no file {path}. Check '{key}'.")
    return data


def _jobs(workflow: Workflow, data: Data) -> _Jobs:
    outputs = workflow.outputs
    place = Destination(outputs.compressed, outputs.overwrite, outputs.scratch)
    return _Jobs(
        _fit(workflow, data) if outputs.model else None,
        compression.prepare(data.q, workflow.compress, place) if workflow.compress else None,
    )


def _fit(workflow: Workflow, data: Data) -> Job:
    fit, outputs, case = workflow.fit, workflow.outputs, data.case
    if data.update:
        options = fit.model_dump(by_alias=True, exclude_unset=True)
        return data.update.job(options, destination_of(workflow))
    if case is None and (fit.level_set or fit.front):
        raise InputError("fit.level_set and fit.front need a case in closed form. Remove them.")
    if case is not None and fit.level_set and fit.level_set not in case:
        valid = suggestion(fit.level_set, set(case) - {"q"})
        raise InputError(f"This case has no level set '{fit.level_set}'. {valid}")
    grid = {
        key: getattr(fit, key) or getattr(workflow.entry, key) for key in GridSettings.model_fields
    }
    settings = fit.model_dump(by_alias=True, exclude={"level_set", "front", "scales"}) | grid
    return prepare(
        data.q,
        checked(FitSettings, settings),
        Destination(outputs.model, outputs.overwrite, outputs.scratch),
        UserSupplied(
            case[fit.level_set] if case and fit.level_set else None,
            cases.tanh_front(case.attrs["width"]) if case and fit.front else None,
        ),
    )
