"""`learn`: from a user's runs to a stored law."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
from ftr_dask.model.drivers import DriverKind, DriverReader, by_name
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.law import Law
from ftr_dask.model.model import rom_of
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.predict.law_model import Learned, as_a_model
from ftr_dask.predict.space import Parameters
from ftr_dask.predict.stacking import checked_values, stacked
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
    each = [runs] if isinstance(runs, xr.DataArray | xr.Dataset) else list(runs)
    options: dict[str, Any] = {"threshold": threshold, "lead": lead, "periodic": periodic}
    options |= {"spacing": spacing, "coordinates": coordinates, "axisymmetric": axisymmetric}
    given = GivenRuns(each, [f"run {k + 1}" for k in range(len(each))], parameters, drivers)
    destination = Destination(store, overwrite, scratch)
    return learned(prepare_law(given, checked(FitSettings, options), destination, time_dim))


@dataclass(frozen=True)
class GivenRuns:
    """As `learn` takes them, with the `labels` by which messages call the runs."""

    runs: Sequence[Any]
    labels: Sequence[str]
    parameters: Any = None
    drivers: Any = None

    def drivers_by_run(self) -> list[Mapping[Any, xr.DataArray]]:
        given = [self.drivers] if isinstance(self.drivers, str) else self.drivers
        if not isinstance(given, list | tuple):
            return [by_name(given)] * len(self.runs)
        if all(isinstance(name, str) for name in given):
            for name in given:
                for run, label in zip(self.runs, self.labels):
                    if not isinstance(run, xr.Dataset) or name not in run:
                        raise InputError(f"The driver '{name}' is missing in {label}. Give it.")
            return [{name: run[name] for name in given} for run in self.runs]
        if len(given) != len(self.runs):
            raise InputError(
                f"There are {len(given)} sets of drivers for {len(self.runs)} runs. Give one each."
            )
        return [*map(by_name, given)]


@dataclass(frozen=True)
class LawJob:
    """A `job` on stacked runs, with their `parameters` and `drivers`, and the paths behind them."""

    job: Job
    parameters: Parameters
    drivers: list[Mapping[Any, xr.DataArray]]
    inputs: list[str]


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


def _without(run: Any, drivers: set) -> Any:
    if not isinstance(run, xr.Dataset) or not drivers & {*run.data_vars}:
        return run
    return run[[name for name in run.data_vars if name not in drivers]]


def learned(job: LawJob) -> Law:
    law = StoredLaw(rom_of(execute(job.job, partial(_learn_and_save, job))))
    if not law.beats_holding:
        warn(f"{law_summary.verdict(law)}.")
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
    with progress.stage("Learning the law"):
        training, origin = _training_runs(job, snapshots, grid, kinds)
        learner = Learner(training, samples) if (samples := measured(training)) else None
        if not learner or not (splits := learner.splits(learner.stretches)):
            raise InputError(
                f"Too few snapshots of '{snapshots.statistics.field.name}' cross the threshold "
                f"{training.threshold:g}. A law needs three in a row with a front, or two in each "
                "of two runs. Give more, or another --threshold."
            )
        choice = learner.choose(splits).choice
        law = learner.fit(choice, learner.stretches)
    with progress.stage("Measuring and writing"):
        found = Learned(learner, law, expectation(learner, splits, choice), choice, splits[0])
        entries = {"origin": origin, "parameters": job.parameters, "drivers": kinds}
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
    if len({*firsts}) == 1 and axis.axis.dtype.kind in "iuf":
        origin = 0.0 if 0 <= firsts[0] <= np.ptp(times) else float(firsts[0])
    like = q[0].drop_vars([k for k, v in q.coords.items() if q.dims[0] in v.dims])
    like = like.copy(data=snapshots.statistics.field.lazy()[0])
    reader = DriverReader(like, grid.names, axis, snapshots.statistics.masked)
    matrices, runs = [matrix for _, matrix in snapshots.variables], []
    for k, own in rows.items():
        zero = times[own[0]] if origin is None else origin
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
