"""The runs that a command or a workflow adds to a stored model."""

from dataclasses import replace
from pathlib import Path

from ftr_dask.engine.location import is_url
from ftr_dask.field.vectors import by_variable
from ftr_dask.fitting.jobs.job import Destination
from ftr_dask.messages import InputError
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.predict.learning import LawJob, prepare_law_update
from ftr_dask.predict.stacking import GivenRuns
from ftr_dask.predict.updating import Update, update_of
from ftr_dask.rom.model import ReducedModel
from ftr_dask.workflow.catalog import CatalogEntry
from ftr_dask.workflow.data import named_runs, one_run
from ftr_dask.workflow.definition import Workflow
from ftr_dask.workflow.laws import given_runs


def destination_of(workflow: Workflow) -> Destination:
    """An update may replace the model that it starts from."""
    outputs, places = (
        workflow.outputs,
        [workflow.outputs.model, workflow.update and workflow.update.model],
    )
    names = {path if is_url(path) else Path(path).expanduser().resolve() for path in places if path}
    in_place = bool(workflow.update) and len(names) == 1
    return Destination(outputs.model, outputs.overwrite or in_place, outputs.scratch)


def model_update(workflow: Workflow, rom: ReducedModel) -> Update:
    entry = _entry_for(workflow, rom)
    if rom.runs or named_runs(entry):
        return update_of(rom, _with_values(workflow, given_runs(entry)))
    given = GivenRuns([one_run(entry.path, entry, aloud=True)], [entry.path[0]])
    return update_of(rom, _with_values(workflow, given))


def law_update(workflow: Workflow, rom: ReducedModel) -> LawJob:
    for name in workflow.fit.model_fields_set:
        raise InputError(f"A law has no '{name}'. Leave it out.")
    given = given_runs(_entry_for(workflow, rom), [*rom.law["drivers"]] if rom.law else [])
    return prepare_law_update(
        StoredLaw(rom), _with_values(workflow, given), destination_of(workflow)
    )


def _entry_for(workflow: Workflow, rom: ReducedModel) -> CatalogEntry:
    """By default, it reads the model's own variables, and the columns of its parameters."""
    entry, named = workflow.entry, {v.name: v.attrs for v in rom.variables if v.name}
    names = [*by_variable(named)]
    parameters = rom.runs.parameters if rom.runs else rom.law["parameters"] if rom.law else {}
    usual = {
        "variable": names if len(names) > 1 else names[0] if names else None,
        "coordinates": rom.grid.coordinates,
        "columns": [
            name for name in parameters if workflow.update and name not in workflow.update.at
        ]
        if entry.runs
        else [],
    }
    return entry.model_copy(update={key: getattr(entry, key) or own for key, own in usual.items()})


def _with_values(workflow: Workflow, given: GivenRuns) -> GivenRuns:
    """With those that are the same in all the new runs."""
    at = workflow.update.at if workflow.update else {}
    same = {name: [value] * len(given.runs) for name, value in at.items()}
    return replace(given, parameters=(given.parameters or {}) | same)
