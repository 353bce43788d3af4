"""A law's runs, starts and drivers from files."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr
from PIL import Image

from ftr_dask.field.alignment import on_grid
from ftr_dask.fitting.jobs.job import Destination
from ftr_dask.messages import InputError, listing, log
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.predict.learning import LawJob, prepare_law
from ftr_dask.predict.stacking import GivenRuns
from ftr_dask.settings import FitSettings, GridSettings, checked
from ftr_dask.sources.formats.picture_names import IMAGE_SUFFIXES
from ftr_dask.sources.ftr_outputs import is_ours, log_left_out
from ftr_dask.sources.paths import find_files
from ftr_dask.sources.runs import parameters_of, runs_in
from ftr_dask.workflow.catalog import CatalogEntry
from ftr_dask.workflow.data import named_runs, one_run
from ftr_dask.workflow.definition import Predict, Workflow
from ftr_dask.workflow.runs import NamedRuns
from ftr_dask.workflow.text_file import is_text


def law_job(workflow: Workflow) -> LawJob:
    entry, wanted, outputs = workflow.entry, workflow.learn, workflow.outputs
    assert wanted
    settings = entry.model_dump(include=set(GridSettings.model_fields))
    settings |= {"threshold": wanted.threshold, "lead": wanted.lead}
    return prepare_law(
        given_runs(entry, wanted.drivers),
        checked(FitSettings, settings),
        Destination(outputs.model, outputs.overwrite, outputs.scratch),
    )


def given_runs(entry: CatalogEntry, driver_names: Sequence[str] = ()) -> GivenRuns:
    """Those of a table, of braces, or of a file each. One is enough, with or without parameters."""
    if entry.case:
        raise InputError("This needs files, and no built-in case. Give 'path' or 'runs'.")
    if entry.runs and not is_text(Path(entry.runs)):
        found = runs_in(entry.runs, entry)
        known = parameters_of(found)
        parameters = {name: known[name] for name in entry.columns or known if name in known}
        labels = [run.label for run in found]
        sources = [([run.path], entry.model_copy(update=dict(run.settings))) for run in found]
    else:
        named = named_runs(entry) or _a_run_a_file(entry)
        parameters, labels = named.parameters, named.labels
        sources = [(paths, entry) for paths in named.sources]
    log.info("Runs: %d%s.", len(labels), f", with {listing(parameters)}" * bool(parameters))
    runs = [one_run(paths, own, aloud=not k) for k, (paths, own) in enumerate(sources)]
    drivers = [{name: _driver(paths, own, name) for name in driver_names} for paths, own in sources]
    return GivenRuns(runs, labels, parameters, drivers)


def _a_run_a_file(entry: CatalogEntry) -> NamedRuns:
    """Unless the files hold one snapshot each. Predictions that lie among them are no runs."""
    paths = find_files(entry.path, entry.exclude)
    if 0 < len(ours := [*filter(is_ours, paths)]) < len(paths):
        log_left_out(ours)
        paths = [path for path in paths if path not in ours]
    if len(paths) > 1:
        first = one_run(paths[:1], entry.model_copy(update={"select": {}}), aloud=False)
        if len(next(iter(first.values())) if isinstance(first, xr.Dataset) else first) > 1:
            return NamedRuns([[path] for path in paths], {})
    return NamedRuns([entry.path], {})


def _driver(paths: list[str], entry: CatalogEntry, name: str) -> Any:
    try:
        return one_run(paths, entry.model_copy(update={"variable": name}), aloud=False)
    except InputError as error:
        raise InputError(f"The driver '{name}' cannot be read. {error}") from None


def prediction_of(law: StoredLaw, wanted: Predict) -> Expansion:
    if not (wanted.start and wanted.times):
        absent = "--times, such as 0:60:2" if wanted.start else "--start FILE and --times 0:60:2"
        raise InputError(
            f"A law predicts from a start, for the times that you name. Give {absent}."
        )
    entry = CatalogEntry(path=[wanted.start], coordinates=law.rom.grid.coordinates)
    drivers = {name: _driver([wanted.drivers or wanted.start], entry, name) for name in law.drivers}
    return law.prediction(_start(law, entry), wanted.times, wanted.at, drivers)


def _start(law: StoredLaw, entry: CatalogEntry) -> Any:
    """The lead, or else the file's one field. A picture of another size is stretched."""
    with suppress(InputError):
        named = entry.model_copy(update={"variable": law.rom.lead.label})
        return one_run(entry.path, named, aloud=False)
    found = one_run(entry.path, entry, aloud=True)
    if not entry.path[0].lower().endswith(IMAGE_SUFFIXES):
        return found
    with suppress(InputError):
        return on_grid(found, law.rom.mode_array, "", law.rom.mode_array.dims[0])
    return Image.open(entry.path[0])
