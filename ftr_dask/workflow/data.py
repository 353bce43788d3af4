"""The snapshots that a workflow names: files, a family of runs, or a built-in case."""

import itertools
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from ftr_dask import cases
from ftr_dask.cases.stand_in_flame import flame_frame
from ftr_dask.messages import InputError, listing, log, suggestion
from ftr_dask.predict.space import Parameters
from ftr_dask.predict.stacking import checked_parameters, stacked
from ftr_dask.predict.updating import Update
from ftr_dask.sources.contents.time_axis import NoTimeError
from ftr_dask.sources.runs import parameters_of, runs_in
from ftr_dask.sources.snapshots import open_snapshots, read
from ftr_dask.store.outputs import local_location
from ftr_dask.workflow.catalog import CatalogEntry
from ftr_dask.workflow.definition import Workflow
from ftr_dask.workflow.runs import NamedRuns, by_pattern, by_table, is_pattern
from ftr_dask.workflow.text_file import is_text

# Lists of these give a family, with a run for each combination.
_SWEPT = {"wildfire": ["beta"], "vortex_flame": ["speed"], "burgers": ["inflow", "growth"]}
_CLOSED_FORMS = ("advection_1d", "moving_disc", "merging_spheres")


class Data(NamedTuple):
    """The snapshots `q`, with any `parameters`, `case` in closed form, or `update`."""

    q: xr.DataArray | xr.Dataset
    parameters: Parameters | None = None
    case: xr.Dataset | None = None
    update: Update | None = None


def data_of(workflow: Workflow) -> Data:
    """For the flame, which takes a while, it has only the shape; see `simulated_flame`."""
    entry = workflow.entry
    if entry.case == "flame":
        return Data(flame_frame(**entry.arguments))
    if entry.case and entry.case in _CLOSED_FORMS:
        case = getattr(cases, entry.case)(**entry.arguments)
        return Data(case["q"], case=case)
    return _snapshots(workflow)


def _snapshots(workflow: Workflow) -> Data:
    """One run, or a family's runs stacked in time with their parameters."""
    entry = workflow.entry
    entry = entry.model_copy(update={"coordinates": workflow.fit.coordinates or entry.coordinates})
    if entry.case:
        given = {name: entry.arguments.get(name) for name in _SWEPT.get(entry.case, [])}
        if not (swept := {k: values for k, values in given.items() if isinstance(values, list)}):
            return Data(_solved(entry, {}))
        settings = [dict(zip(swept, values)) for values in itertools.product(*swept.values())]
        labels = [[listing(f"{k}={value:g}" for k, value in own.items())] for own in settings]
        named = NamedRuns(labels, {name: [own[name] for own in settings] for name in swept})
    elif entry.runs and not is_text(Path(entry.runs)):
        return _kept_together(workflow, entry)
    elif found := named_runs(entry):
        named = found
    else:
        return Data(_read(entry.path, entry, aloud=True, keep_empty=bool(workflow.compress)))
    parameters = checked_parameters(named.parameters, len(named.sources), named.labels)
    log.info("Runs: %d, with %s.", len(named.sources), listing(parameters))
    if entry.case:
        runs = [_solved(entry, dict(zip(parameters, own))) for own in zip(*parameters.values())]
    else:
        runs = [one_run(paths, entry, aloud=not k) for k, paths in enumerate(named.sources)]
    return Data(stacked(runs, named.labels, workflow.fit.lead, None), parameters)


def named_runs(entry: CatalogEntry) -> NamedRuns | None:
    """Those of a table, or of a pattern with braces."""
    if entry.runs:
        return by_table(Path(entry.runs), entry.columns).without(entry.exclude)
    if not any(map(is_pattern, entry.path)):
        return None
    if len(entry.path) > 1:
        raise InputError("Give one pattern with braces, in quotes, or list the runs with --runs.")
    return by_pattern(entry.path[0]).without(entry.exclude)


def _kept_together(workflow: Workflow, entry: CatalogEntry) -> Data:
    """The runs in one file, or in those of a glob."""
    found = runs_in(str(entry.runs), entry)
    given = parameters_of(found)
    for name in set(entry.columns) - set(given):
        raise InputError(f"No number '{name}' differs between the runs. {suggestion(name, given)}")
    if not given:
        raise InputError(
            f"No attribute or scalar differs between the {len(found)} run(s) of {entry.runs}, so "
            "they have no parameters. Give those in Python, to fit_parametric with open_runs."
        )
    labels = [run.label for run in found]
    parameters = checked_parameters(
        {k: given[k] for k in entry.columns or given}, len(found), labels
    )
    log.info("Runs: %d, with %s.", len(found), listing(parameters))
    runs = [read(run.path, run.settings)[0] for run in found]
    return Data(stacked(runs, labels, workflow.fit.lead, None), parameters)


def _solved(entry: CatalogEntry, changes: dict[str, float]) -> xr.DataArray | xr.Dataset:
    case = getattr(cases, str(entry.case))(**entry.arguments | changes)
    return case if len(case) > 1 else next(iter(case.values()))


def one_run(paths: list[str], entry: CatalogEntry, aloud: bool) -> xr.DataArray | xr.Dataset:
    try:
        return _read(paths, entry, aloud)
    except NoTimeError:  # it is steady
        return _read(paths, entry.model_copy(update={"time_dim": "file"}), aloud)


def _read(
    paths: list[str], entry: CatalogEntry, aloud: bool, keep_empty: bool = False
) -> xr.DataArray | xr.Dataset:
    q, decisions = read(paths, entry, keep_empty)
    for subject, decision in decisions.items() if aloud else ():
        log.debug("%s: %s.", subject.capitalize(), decision)
    return q


def simulated_flame(workflow: Workflow) -> Data:
    """Simulate it beside the main output, unless an earlier run did."""
    snapshots, points, _ = flame_frame(**workflow.entry.arguments).shape
    main = local_location(
        workflow.outputs.model or workflow.outputs.compressed or "", "simulated flame"
    )
    folder = Path(main).with_name(f"stand-in-flame-{points}x{snapshots}")
    if len(list(folder.glob("flame_*.nc"))) != snapshots:
        cases.flame(folder, points, snapshots)
    return Data(open_snapshots(folder))
