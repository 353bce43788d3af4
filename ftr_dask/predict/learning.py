"""`learn`: from a user's runs to a stored law."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import computed, run_on_chunks
from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.field.origin import paths_behind
from ftr_dask.fitting.ingest import Snapshots, ingest
from ftr_dask.fitting.jobs.job import Destination, Job, UserSupplied, prepare
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.jobs.workspace import Workspace, execute
from ftr_dask.law.expectation import expectation
from ftr_dask.law.learning import Learner
from ftr_dask.law.runs import Conditions, Driver, Run, TrainingRuns
from ftr_dask.law.samples import measured
from ftr_dask.messages import InputError, size_text, warn
from ftr_dask.model import law_summary
from ftr_dask.model.drivers import DriverKind, DriverReader
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.law import Law
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.predict.earlier_runs import EarlierRuns, fingerprints
from ftr_dask.predict.law_model import Learned, as_a_model
from ftr_dask.predict.new_runs import aligned
from ftr_dask.predict.space import Parameters
from ftr_dask.predict.stacking import GivenRuns, checked_values, stacked
from ftr_dask.predict.updating import parameters_for
from ftr_dask.settings import RUN, FitSettings, Periodic, Spacing, checked
from ftr_dask.store.model_writing import write_model
from ftr_dask.store.remote_outputs import refuse_to_replace_inputs

_BYTES_A_NODE = 200  # φ, its neighbours and band, a distance, and a few drivers


def learn(
    runs: Sequence[xr.DataArray | xr.Dataset] | xr.DataArray | xr.Dataset,
    parameters: Mapping[str, Sequence[float]] | None = None,
    drivers: Sequence[xr.Dataset] | xr.Dataset | Sequence[str] | str | None = None,
    *,
    threshold: float | None = None,
    lead: str | None = None,
    periodic: Periodic = None,
    spacing: Spacing = None,
    coordinates: Sequence[str] | str | None = None,
    axisymmetric: str | None = None,
    time_dim: str | None = None,
    store: str | os.PathLike | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike | None = None,
) -> Law:
    """Learn the normal speed V of a front from runs, to predict it from new starts.

    V = Δφ/Δt is measured between snapshots, with φ the signed distance. It is regressed on a
    constant, the curvature κ, the normal n, time, a smooth map of space, the drivers and the
    parameters. The terms are chosen by stepping φ_t = V |∇φ| over runs that were left out, or over
    the end of a single run.

    Parameters
    ----------
    runs
        One run or a list, each as `fit` takes it.
    parameters
        By name, each parameter's value in each run.
    drivers
        Fields that move the front and are known in advance: a Dataset for each run, one for all,
        or the names of variables in the runs. Each may vary in space, in time or in both. A vector
        has a dimension ``component``.
    threshold, lead, periodic, spacing, coordinates, axisymmetric, time_dim
        As for `fit`.
    store, overwrite, scratch
        Likewise.

    Returns
    -------
    Law

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import ftr_dask as ftr
    >>> t, x = np.linspace(0, 1, 9), np.linspace(0, 1, 60)
    >>> values = np.tanh((0.2 + 0.5 * t[:, None] - x) / 0.05)
    >>> law = ftr.learn(xr.DataArray(values, {"time": t, "x": x}, name="q"))
    >>> round(law.coefficients["1"], 2)
    0.5
    """
    options: dict[str, Any] = {"threshold": threshold, "lead": lead, "periodic": periodic}
    options |= {"spacing": spacing, "coordinates": coordinates, "axisymmetric": axisymmetric}
    given = GivenRuns.of(runs, parameters, drivers)
    destination = Destination(store, overwrite, scratch)
    return learned(prepare_law(given, checked(FitSettings, options), destination, time_dim))


@dataclass(frozen=True)
class LawJob:
    """A `job` on stacked runs, with their `parameters` and `drivers`, and the paths behind them.

    An update also has the `earlier` runs.
    """

    job: Job
    parameters: Parameters
    drivers: list[Mapping[Any, xr.DataArray]]
    inputs: list[str]
    earlier: EarlierRuns | None = None


def prepare_law(
    given: GivenRuns, settings: FitSettings, destination: Destination, time_dim: str | None = None
) -> LawJob:
    if not given.runs:
        raise InputError("There is no run to learn from. Give at least one.")
    parameters = {}
    if given.parameters is not None and len(given.parameters):
        parameters = checked_values(given.parameters, len(given.runs), given.labels)
    drivers = given.drivers_by_run()
    runs = [_without(run, {*own}) for run, own in zip(given.runs, drivers)]
    q = stacked(runs, given.labels, settings.lead, time_dim, in_one_span=False)
    settings = settings.model_copy(update={"rank": 1})
    time = str(q[RUN].dims[0])
    job = prepare(q, settings, destination, UserSupplied(), method=Method.DISTANCE, time_dim=time)
    arrays = [*runs, *[array for own in drivers for array in own.values()]]
    inputs = [path for array in arrays for path in paths_behind(array)]
    if job.output:
        refuse_to_replace_inputs(job.output, inputs)
    return LawJob(job, parameters, drivers, inputs)


def prepare_law_update(
    law: StoredLaw, given: GivenRuns, destination: Destination, time_dim: str | None = None
) -> LawJob:
    """With the grid, the threshold and the units of that `law`."""
    rom, earlier = law.rom, EarlierRuns.of(law)
    if given.drivers is None:
        has_all = [
            name
            for name in earlier.kinds
            if all(name in getattr(run, "data_vars", ()) for run in given.runs)
        ]
        given = replace(given, drivers=has_all)
    drivers = [{k: own[k] for k in earlier.kinds if k in own} for own in given.drivers_by_run()]
    for name in (name for name in law.drivers for own in drivers if name not in own):
        raise InputError(f"The law needs the driver '{name}'. Give it for each new run.")
    runs = [aligned(rom, *each, time_dim).labelled(rom) for each in zip(given.runs, given.labels)]
    settings = rom.grid.model_dump() | {"threshold": rom.threshold}
    settings["lead"] = rom.lead.label if rom.labels.is_dataset else None
    new = GivenRuns(runs, given.labels, parameters_for(law.entries["parameters"], given), drivers)
    job = prepare_law(new, checked(FitSettings, settings), destination, rom.labels.time)
    inputs = [*job.inputs, *[path for run in given.runs for path in paths_behind(run)]]
    if job.job.output:
        refuse_to_replace_inputs(job.job.output, inputs)
    return replace(job, inputs=inputs, earlier=earlier)


def _without(run: Any, drivers: set) -> Any:
    if not isinstance(run, xr.Dataset) or not drivers & {*run.data_vars}:
        return run
    return run[[name for name in run.data_vars if name not in drivers]]


def learned(job: LawJob) -> Law:
    law = StoredLaw(execute(job.job, partial(_learn_and_save, job)))
    if not law.beats_holding:
        warn(law_summary.verdict(law))
    return Law(law.rom)


def _learn_and_save(job: LawJob, work: Workspace) -> None:
    snapshots = ingest(work)
    grid = snapshots.domain.even_grid()
    if (needed := _BYTES_A_NODE * grid.lattice.size) > work.plan.resources.task_bytes:
        raise InputError(
            f"A law takes whole snapshots, and needs {size_text(needed)} for each thread of a "
            "worker. Raise --memory-limit, or thin the grid with --select."
        )
    kinds = {str(name): DriverKind.of(driver) for name, driver in job.drivers[0].items()}
    if earlier := job.earlier:
        kinds = {name: earlier.kinds[name] for name in kinds}
    with progress.stage("Learning the law"):
        training, origin = _training_runs(job, snapshots, grid, kinds)
        learner = Learner(training, samples) if (samples := measured(training)) else None
        marks = fingerprints(training)
        if learner and earlier:
            learner, marks = earlier.joined(learner, marks)
        if not learner or not (splits := learner.splits(learner.stretches)):
            raise InputError(
                f"Too few snapshots of '{snapshots.statistics.field.name}' cross the threshold "
                f"{training.threshold:g}. A law needs three in a row with a front, or two in each "
                "of two runs. Give more, or another --threshold."
            )
        choice = learner.choose(splits).choice
        law = learner.fit(choice, learner.stretches)
    with progress.stage("Measuring and writing"):
        expected, each = expectation(learner, splits, choice), learner.training.runs
        found = Learned(
            learner, law, earlier.pooled(expected) if earlier else expected, choice, splits[0]
        )
        entries: dict[str, Any] = {"origin": origin, "drivers": kinds, "fingerprints": marks}
        entries["parameters"] = {
            name: [own.conditions.parameters[name] for own in each] for name in job.parameters
        }
        write_model(as_a_model(found, snapshots, entries), work.draft)


def _training_runs(
    job: LawJob, snapshots: Snapshots, grid: EvenGrid, kinds: dict[str, DriverKind]
) -> tuple[TrainingRuns, float | None]:
    """And the time from which ages count, unless each run's count from its own start."""
    q, statistics = snapshots.statistics.field.array, [own for own, _ in snapshots.variables]
    axis, numbers = FittedTimes.of(q, repeats=True), q[RUN].values
    times = axis.numbers[axis.order.argsort()]
    rows = {k: np.flatnonzero(numbers == k) for k in np.unique(numbers).tolist()}
    origin, firsts = None, [times[own[0]] for own in rows.values()]
    if job.earlier:
        origin = job.earlier.law.entries["origin"]
    elif len({*firsts}) == 1 and axis.axis.dtype.kind in "iuf":
        origin = 0.0 if 0 <= firsts[0] <= np.ptp(times) else float(firsts[0])
    like = q[0].drop_vars([k for k, v in q.coords.items() if q.dims[0] in v.dims])
    like = like.copy(data=snapshots.statistics.field.lazy()[0])
    reader = DriverReader(like, grid.names, axis, snapshots.statistics.masked)
    matrices, runs = [matrix for _, matrix in snapshots.variables], []
    for k, own in rows.items():
        zero = times[own[0]] if origin is None else min(origin, times[own[0]])
        drivers = reader.read(job.drivers[k], kinds, times[own], zero)
        folder = snapshots.work.scratch.child(f"drivers-{k}")
        conditions = Conditions(
            {name: values[k] for name, values in job.parameters.items()},
            {
                name: [_in_scratch(part, folder, f"{j}-{c}") for c, part in enumerate(parts)]
                for j, (name, parts) in enumerate(drivers.items())
            },
        )
        runs.append(Run(times[own] - zero, partial(_read, matrices, own), conditions))
    threshold = snapshots.settings.threshold
    training = TrainingRuns(
        runs,
        grid,
        snapshots.statistics.midway if threshold is None else threshold,
        [own.bounds for own in statistics],
        [own.reference for own in statistics],
        snapshots.q.weight_row(),
        [name for name, kind in kinds.items() if kind.is_vector],
    )
    return training, origin


def _read(matrices: list, own: np.ndarray, variable: int, rows: Sequence[int]) -> np.ndarray:
    return matrices[variable].whole_rows(own[[*rows]])


@dataclass(frozen=True)
class _ScratchRows:
    """A driver's snapshots, a file each."""

    folder: Folder
    name: str

    def __getitem__(self, row: int) -> np.ndarray:
        return self.folder.load_arrays(f"{self.name}-{row}", "values")[0]

    def write(self, row: int, chunk: np.ndarray) -> None:
        self.folder.save_arrays(f"{self.name}-{row}", [("values", chunk[0])])


def _in_scratch(driver: Driver, folder: Folder, name: str) -> Driver:
    if driver.values.shape[1] == 1:
        return driver._replace(values=computed(driver.values))
    rows = _ScratchRows(folder, name)
    run_on_chunks("", rows.write, driver.values.rechunk((1, -1), method="tasks"))
    return driver._replace(values=rows)
