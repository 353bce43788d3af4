"""A learned law as a model that the store can keep, with the pictures for its report."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.matrix import Derived, Matrix
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.field import clock
from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.field.plain import as_json
from ftr_dask.fitting.describe import in_the_users_order, labelled
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.form.one_front import OneFront
from ftr_dask.law.expectation import Expectation
from ftr_dask.law.learning import Choice, HeldOut, Learner
from ftr_dask.law.rollouts import FittedLaw, level_sets
from ftr_dask.law.runs import TrainingRuns
from ftr_dask.law.stepping import TooFastError
from ftr_dask.predict.earlier_runs import as_arrays
from ftr_dask.rom.labels import Labels
from ftr_dask.rom.model import HeldDiagnostics, ReducedModel, Variable
from ftr_dask.scoring.splitters import spread
from ftr_dask.settings import RUN

_SIDE, _SHOWN = 256, 4  # pixels and snapshots of the pictures


class Learned(NamedTuple):
    """The `law` of that `choice`, with the split that is `shown` in the report."""

    learner: Learner
    law: FittedLaw
    expectation: Expectation
    choice: Choice
    shown: HeldOut


def as_a_model(found: Learned, snapshots: Snapshots, entries: dict[str, Any]) -> ReducedModel:
    """Its one mode is the map, or zero, and has the mask. Its one time has the runs' units."""
    training, job = found.learner.training, snapshots.work.job
    q, none = snapshots.statistics.field.array, np.full(1, np.nan)
    variables = [
        labelled(Variable(OneFront(front), errors=none, pod_errors=none), statistics)
        for front, (statistics, _) in zip(found.law.fronts, snapshots.variables)
    ]
    variables[0] = replace(
        variables[0],
        diagnostics=HeldDiagnostics(_pictures(found).assign(as_arrays(found.learner.samples))),
    )
    order = [[v.label for v in variables].index(name) for name in job.names] or [0]
    units = job.metric and job.metric.unit, clock.duration_units(q[q.dims[0]])
    entries = entries | {
        "speed": found.law.speed.as_json(),
        "expectation": vars(found.expectation.of_variables(order)),
        "map": found.choice.structure.map,
        "axes": training.grid.names,
        "units": "/".join(map(str, units)) if all(units) else None,
        "runs": len(found.learner.stretches),
        "span": max(np.ptp(own.ages) for own in training.runs),
    }
    source, masked = q.encoding.get("source"), q.size // len(q) - snapshots.statistics.points
    first = q[:1].drop_vars(RUN)
    model = ReducedModel(
        np.zeros((1, 1)),
        _map_at_the_points(found.law, training.grid, snapshots),
        variables,
        threshold=training.threshold,
        grid=job.grid,
        labels=Labels.of(
            first, given_dims=tuple(job.dims), is_dataset=bool(job.names), masked=masked
        ),
        level_set_errors=none,
        provenance={
            "method": "law",
            "source": source and public_name(str(source)),
            "length_units": units[0],
            "cell_size": training.grid.cell,
        },
        law=as_json(entries),
    )
    return in_the_users_order(model, job.names)


def _map_on_nodes(law: FittedLaw, grid: EvenGrid) -> np.ndarray:
    own = law.speed.map
    return own.basis.field(own.coefficients).reshape(grid.shape) if own else np.zeros(grid.shape)


def _map_at_the_points(law: FittedLaw, grid: EvenGrid, snapshots: Snapshots) -> Matrix:
    q, folder = snapshots.q, snapshots.work.scratch.child("map")

    def write(_: int) -> None:
        values = grid.to_points(_map_on_nodes(law, grid))
        for slab in range(q.layout.slabs):
            folder.save_arrays(slab, [("values", values[None, q.indices(slab)].astype(q.dtype))])

    run("", write, 1)
    return Derived(q, partial(_slab_of, folder), 1, q.dtype)


def _slab_of(folder: Folder, slab: int) -> np.ndarray:
    return folder.load_arrays(slab, "values")[0]


def _pictures(found: Learned) -> xr.Dataset:
    without = found.learner.fit(found.choice, found.shown.train)
    arguments = found.learner.training, found.law, without, found.shown, found.expectation
    return run("Pictures", lambda _: _drawn(*arguments), 1)


def _drawn(
    training: TrainingRuns, law: FittedLaw, without: FittedLaw, split: HeldOut, known: Expectation
) -> xr.Dataset:
    """The `law`'s map, and a stretch beside its prediction by the law `without` it."""
    grid, (number, first, last) = training.grid, split.test
    rows = spread(np.arange(first, last + 1), _SHOWN).tolist()
    start = training.lead(number, first)
    cut: list[Any] = [slice(None, None, -(-n // _SIDE)) for n in grid.shape]
    if len(cut) == 3:
        cut[0] = int(np.nansum(abs(training.lead(number, last) - start), (1, 2)).argmax())

    def shown(values: np.ndarray) -> np.ndarray:
        return (values.reshape(grid.shape) + 0 * start)[tuple(cut)].astype(np.float32)

    try:
        predicted = [
            shown(without.fronts[0](phi)) for phi in level_sets(training, without, split.test, rows)
        ]
    except TooFastError:
        predicted = [shown(np.nan * start)] * len(rows)
    places = [x + step * np.arange(n) for x, step, n in zip(grid.origin, grid.steps, grid.shape)]
    coords = {
        f"axis_{k}": x[part]
        for k, (x, part) in enumerate(zip(places, cut))
        if isinstance(part, slice)
    }
    ages, dims = training.runs[number].ages, [*coords]
    return xr.Dataset(
        {
            "data": (["horizon", *dims], [shown(training.lead(number, row)) for row in rows]),
            "predicted": (["horizon", *dims], predicted),
            "map": (dims, shown(_map_on_nodes(law, grid))),
            "novelty": (dims, shown(known.novelty_of(grid))),
        },
        coords | {"horizon": ages[rows] - ages[first]},
    )
