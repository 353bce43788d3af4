"""Add runs or snapshots to a model. Its own snapshots stand in for the old data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field import clock
from ftr_dask.field.origin import paths_behind
from ftr_dask.field.vectors import in_components
from ftr_dask.fitting.jobs.earlier import EarlierFit
from ftr_dask.fitting.jobs.job import Destination, Job, UserSupplied, prepare
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.jobs.variables import fields_of
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.predict.new_runs import Series, aligned
from ftr_dask.predict.space import Parameters, Space
from ftr_dask.predict.stacking import GivenRuns, checked_parameters, checked_values, stacked
from ftr_dask.rom import tables
from ftr_dask.rom.model import ReducedModel
from ftr_dask.scoring.splitters import spread
from ftr_dask.settings import FitSettings, checked
from ftr_dask.store.remote_outputs import refuse_to_replace_inputs

OPTIONS = ("rank", "tol", "sweeps", "validate")  # in which an update may differ from the fit
_SAME_VALUE = 1e-6  # of a parameter's range; float32 and a file's name agree so far
# A snapshot contradicts a model if it is off by so many times the error there, and in a gap by so
# many times the largest change between two snapshots too. The last is for exact models.
_ERRORS, _CHANGES, _ROUND_OFF = 4.0, 1.5, 1e-4
_CHECKED = 4  # snapshots of a run


@dataclass(frozen=True)
class Update:
    """All snapshots `q`, old and new, for a model like `rom`. The new lie at the `inputs`."""

    rom: ReducedModel
    q: xr.DataArray | xr.Dataset
    parameters: Parameters | None
    earlier: EarlierFit
    inputs: list[str]

    @property
    def space(self) -> Space | None:
        if not (self.parameters and (runs := self.rom.runs)):
            return None
        return Space.of(self.parameters, {name: runs.scales[name] for name in runs.own_scales})

    def job(self, options: Mapping[str, Any], destination: Destination) -> Job:
        """With the first fit's settings, but for the `options`."""
        for name in options.keys() - {*OPTIONS}:
            raise InputError(f"An update keeps the model's '{name}'. {suggestion(name, OPTIONS)}")
        rom, settings = self.rom, checked(FitSettings, self._settings(options))
        supplied = UserSupplied()
        if rom.provenance["own_front"]:
            fronts = tables.fronts(rom)
            supplied = UserSupplied(front=fronts[rom.lead_index] if fronts.ndim > 1 else fronts)
        if rom.provenance.get("weights") == "own" and (row := rom.modes.weight_row()):
            supplied = replace(
                supplied, weights=rom.labels.array(row.lazy()[0], rom.labels.space).fillna(1)
            )
        method = Method(rom.provenance["method"])
        job = prepare(
            self.q, settings, destination, supplied, method=method, time_dim=rom.labels.time
        )
        if job.output:
            refuse_to_replace_inputs(job.output, self.inputs)
        return replace(job, earlier=self.earlier)

    def _settings(self, options: Mapping[str, Any]) -> dict[str, Any]:
        rom, given = self.rom, {key: value for key, value in options.items() if value is not None}
        found = {key: rom.provenance.get(key) for key in ("norm", "seed", "validate")}
        if not given.keys() & {"rank", "tol"}:
            was_capped = rom.rank == rom.shape[0] < 10  # by the number of snapshots
            tol = rom.provenance["tol"]
            found |= {"tol": tol} if tol or was_capped else {"rank": rom.rank}
        if rom.provenance.get("own_threshold") or (not rom.is_pod and rom.lead.form.profile):
            found["threshold"] = rom.threshold
        if fields_of(in_components(self.q), None, rom.labels.time)[0].name != rom.lead.label:
            found["lead"] = rom.lead.label
        found["weights"] = {None: "equal", "volume": "volume"}.get(rom.provenance.get("weights"))
        return found | rom.grid.model_dump() | given


class _Merged(NamedTuple):
    """A run's `series`, and for each snapshot its row in the model, or −1."""

    series: Series
    rows: np.ndarray
    only_extends: bool = True


def update_of(rom: ReducedModel, given: GivenRuns, time_dim: str | None = None) -> Update:
    """A run with the parameters of one that the model has adds its snapshots to that."""
    if rom.provenance["own_level_set"]:
        raise InputError(
            "This model rests on your own level set, so it cannot be updated. Fit again."
        )
    if not given.runs:
        raise InputError("There is nothing to add. Give at least one run.")
    parameters, numbers = _numbered(rom, given)
    fitted, axis = Expansion(rom.coefficient_array), rom.coefficient_array[rom.labels.time].values
    whole = Series(axis, [fitted.lazy(rom, k) for k in range(len(rom.variables))])
    runs = {}
    for number in np.unique(rom.run_numbers).tolist():
        rows = np.flatnonzero(rom.run_numbers == number)
        rows = rows[clock.as_numbers(axis[rows], axis[0]).argsort()]
        runs[number] = _Merged(_only(whole, rows), rows)
    labels = {number: f"run {number + 1} of the model" for number in runs}
    for number, run, label in zip(numbers, given.runs, given.labels):
        new, labels[number] = aligned(rom, run, label, time_dim), label
        new = _only(new, clock.as_numbers(new.times, axis[0]).argsort())
        is_known = number in runs
        runs[number] = (
            _merged(rom, runs[number], new, label)
            if is_known
            else _Merged(new, np.full(len(new.times), -1))
        )
    each = [own.series.labelled(rom) for own in runs.values()]
    q = stacked(each, [*labels.values()], None, rom.labels.time) if parameters else each[0]
    rows = np.concatenate([own.rows for own in runs.values()])
    earlier = EarlierFit(
        np.repeat([*runs], [len(own.rows) for own in runs.values()]),
        q[rom.labels.time].values,
        rows,
        {v.label: np.where(rows < 0, 0, v.squared_errors[rows]) for v in rom.variables},
        {variable.label: variable.scores for variable in rom.variables},
        rom.provenance.get("prior"),
        all(own.only_extends for own in runs.values()),
    )
    return Update(rom, q, parameters, earlier, [p for run in given.runs for p in paths_behind(run)])


def _numbered(rom: ReducedModel, given: GivenRuns) -> tuple[Parameters | None, list[int]]:
    """The parameters of all runs, and the number of each that is `given`."""
    if not rom.runs:
        if given.parameters or len(given.runs) > 1:
            raise InputError(
                "This is the model of one run. Give more snapshots of that, with no parameters."
            )
        return None, [0]
    known, new = rom.runs.parameters, parameters_for(rom.runs.parameters, given)
    values, numbers = np.transpose([*known.values()]), []
    slack = _SAME_VALUE * np.ptp(values, axis=0)
    for own in np.transpose([new[name] for name in known]):
        same = np.flatnonzero((abs(values - own) <= slack).all(1))
        numbers.append(int(same[0]) if len(same) else len(values))
        values = values if len(same) else np.vstack([values, own])
    if len(given.runs) > 1:
        checked_parameters(new, len(given.runs), given.labels)  # which refuses repeats
    return dict(zip(known, values.T.tolist())), numbers


def parameters_for(known: Parameters, given: GivenRuns) -> Parameters:
    """Those of the `given` runs, which must have the names that are `known`."""
    new = given.parameters if hasattr(given.parameters, "items") else {}
    for name in {*new} - {*known}:
        raise InputError(f"There is no parameter '{name}'. {suggestion(name, known)}")
    if absent := [name for name in known if name not in new]:
        raise InputError(
            f"The new runs lack their values of {listing(absent)}. Give them, as with braces in "
            "the path, a table or --at."
        )
    columns = {name: np.atleast_1d(new[name]) for name in known}
    return checked_values(columns, len(given.runs), given.labels) if known else {}


def _only(series: Series, rows: np.ndarray) -> Series:
    is_a_range = len(rows) and (np.diff(rows) == 1).all()
    part = slice(rows[0], rows[-1] + 1) if is_a_range else rows
    return Series(series.times[part], [values[part] for values in series.values])


def _merged(rom: ReducedModel, old: _Merged, new: Series, label: str) -> _Merged:
    """In the order of time. A new snapshot takes the place of a stand-in at its time."""
    axis = FittedTimes.of(rom.coefficient_array, repeats=True)
    ours, theirs = (clock.as_numbers(own.times, axis.axis.values[0]) for own in (old.series, new))
    if len(np.unique(theirs)) < len(theirs):
        raise InputError(f"The times of {label} repeat. Give each snapshot its own.")
    places = np.interp(theirs, ours, np.arange(len(ours)))
    slack = max(axis.slack, 1e-3 * np.diff(ours).min() if len(ours) > 1 else 0)
    is_same = abs(ours[places.round().astype(int)] - theirs) <= slack
    is_between = ~is_same & (theirs > ours[0]) & (theirs < ours[-1])
    places = np.where(is_same, places.round(), places)
    for rows in (is_same, is_between):
        chosen = spread(np.flatnonzero(rows), _CHECKED)
        if len(chosen):
            _refuse_contradictions(rom, old, _only(new, chosen), places[chosen], label)
    kept = np.setdiff1d(np.arange(len(ours)), places[is_same]).astype(int)
    parts, order = (
        [_only(old.series, kept), new] if len(kept) else [new],
        np.append(ours[kept], theirs).argsort(),
    )
    both = Series(
        np.concatenate([own.times for own in parts]),
        [da.concatenate(own) for own in zip(*[own.values for own in parts])],
    )
    rows = np.append(old.rows[kept], np.full(len(theirs), -1))
    return _Merged(_only(both, order), rows[order], not is_between.any())


def _refuse_contradictions(
    rom: ReducedModel, old: _Merged, new: Series, places: np.ndarray, label: str
) -> None:
    """For `new` snapshots at those `places` among the `old` ones, which count from 0."""
    nearest, weights = places.round().astype(int), rom.modes.weight_row()

    def norms(values: da.Array) -> np.ndarray:
        squares = values.astype(float) ** 2 * (weights.lazy() if weights else 1)
        sums = da.nansum(squares, tuple(range(1, values.ndim))).rechunk(-1)
        return np.sqrt(run_on_chunks("", lambda _, chunk: chunk, sums))

    for variable, ours, theirs in zip(rom.variables, old.series.values, new.values):
        sizes = np.sqrt(variable.squared_norms[old.rows].max())
        allowed = _ERRORS * np.sqrt(variable.squared_errors[old.rows[nearest]]) + _ROUND_OFF * sizes
        if (places % 1).any():
            allowed += _CHANGES * norms(ours[1:] - ours[:-1]).max()
        gaps = norms(theirs - ours[nearest])
        for k in np.flatnonzero(gaps > allowed)[:1]:
            raise InputError(
                f"{label} contradicts the model: at {rom.labels.time} = "
                f"{clock.text(new.times[k])}, '{variable.label}' differs by "
                f"{gaps[k] / (sizes or 1):.1%} from the run that the model has. Check its times "
                "and any parameters, or fit a new model."
            )
