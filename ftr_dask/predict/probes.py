"""A family's values at probes, with their error bars.

A prediction errs most where the field is steep, since its front is slightly out of place. So a bar
is E (α + β s), with E the expected error and s the field's change over one cell. The fit finds α
and β from runs that it predicts from the others, against their true values at some points.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.engine.matrix import Matrix, over_slabs
from ftr_dask.engine.tasks import run
from ftr_dask.measuring.description import SAMPLE
from ftr_dask.model.probing import PROBE, Probes, modes_at
from ftr_dask.model.room import refuse_beyond_memory
from ftr_dask.predict.predictor import Predictor
from ftr_dask.predict.sampling import Sampler
from ftr_dask.predict.uncertainty import ERROR_BAR, checked_runs
from ftr_dask.rom.model import ReducedModel
from ftr_dask.scoring.splitters import spread

_POINTS, _TIMES, _RUNS = 256, 8, 4  # from which α and β are found
_FLAT = 0.02  # of the steepest change; below it, a value tells of α
_SHARE = 0.9
# With it, nine in ten bars hold the truth on the seeds below 2000 of benchmarks/families.py.
_MARGIN = 1.0
_NUMBERS = 4  # for each value: itself, its bar, and a copy of each


def probed(predictor: Predictor, parameters: Any, points: Any, times: Any) -> Any:
    """See `Family.probe`."""
    rom, columns, wanted = predictor.rom, predictor.columns(parameters), predictor.times(times)
    probes, places = Probes.of(rom, points), predictor.places(columns)
    counts = {"sets": len(places), "times": len(wanted.numbers), "probes": len(probes.places)}
    refuse_beyond_memory(counts, _NUMBERS * len(rom.variables))
    values, changes = _with_changes(predictor, probes, wanted.numbers, places)
    time = str(wanted.coordinate.dims[0])
    taken = {*probes.given, *rom.names, *[name.partition("[")[0] for name in rom.names]}
    coords = {
        f"parameter_{name}" if name in {*taken, time, SAMPLE, PROBE} else name: xr.Variable(
            SAMPLE, column
        )
        for name, column in columns.items()
    }
    coords[time] = wanted.coordinate
    found = probes.labelled(rom, [*values], coords)
    if not all("probe_error" in variable.scores for variable in rom.variables):
        return found  # a family from before version 0.4
    for bars, variable, uncertainty in zip(changes, rom.variables, predictor.uncertainties):
        flat, steep = variable.scores["probe_error"]
        bars[...] = _MARGIN * uncertainty.at(places)[:, None, None] * (flat + steep * bars)
    errors = probes.labelled(rom, [*changes], coords)
    for name, own in errors.items() if rom.labels.is_dataset else [(errors.name or "q", errors)]:
        attrs = {k: v for k, v in own.attrs.items() if k == "units"}
        if f"{name}_error" not in {*taken, *coords}:
            found.coords[f"{name}_error"] = (
                own.dims,
                own.values,
                attrs | {"long_name": ERROR_BAR.format(name)},
            )
    return found


def _with_changes(
    predictor: Predictor, probes: Probes, times: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values (variables, samples, times, probes), and how much they change over a cell."""
    around, parts = _with_neighbours(predictor.rom, probes), []
    for batch in Sampler(predictor, around, times).batches(places):
        own, *beside = np.split(batch, len(around.places) // len(probes.places), -1)
        parts.append((own.copy(), np.sqrt(sum((other - own) ** 2 for other in beside))))
    values, changes = map(partial(np.concatenate, axis=1), zip(*parts))
    return values, changes


def _with_neighbours(rom: ReducedModel, probes: Probes) -> Probes:
    """The `probes`, and then by axis those a cell on; or a cell back, at a wall."""
    locator, modes = probes.locator, rom.mode_array.data
    probes.modes(modes[:1])  # which refuses those in the mask
    steps = np.diag(run("", lambda _: locator.cell_sizes(), 1))[:, None]
    own = np.broadcast_to(probes.places, (len(steps), *probes.places.shape))
    ahead, behind = (np.vstack([*(own + sign * steps)]) for sign in (1, -1))
    both = np.vstack([ahead, behind])
    is_valid = run("", lambda _: locator.contains(both), 1) & ~np.isnan(
        modes_at(modes[:1], locator, both)[0]
    )
    can_go = np.split(is_valid[:, None], 2)
    moved = np.select(can_go, [ahead, behind], np.vstack([*own]))
    return replace(probes, places=np.vstack([probes.places, moved]))


def with_probe_errors(rom: ReducedModel, data: list[Matrix]) -> ReducedModel:
    """With each variable's α and β, from its true snapshots among the `data`."""
    predictor = Predictor(rom)
    places, numbers = predictor.plan.space.places, checked_runs(predictor.plan.space.places)[:_RUNS]
    rows = [spread(np.flatnonzero(rom.run_numbers == k), _TIMES) for k in numbers]
    work = partial(_at_some_points, data, np.concatenate(rows), _POINTS / rom.point_count)
    points, truths = (np.concatenate(parts, -1) for parts in zip(*over_slabs("", work, data[0])))
    locator = rom.locator
    positions = run("", lambda _: locator.positions(points), 1)
    probes = Probes(dict(zip(locator.names, positions.T)), positions, locator)
    references = np.array([variable.reference for variable in rom.variables])[:, None, None]
    misses, changes = [], []
    for k, own, truth in zip(numbers, rows, np.split(truths, np.cumsum([*map(len, rows)]), 1)):
        times = predictor.labels.times[own]
        values, change = _with_changes(predictor.without(k), probes, times, places[[k]])
        gaps = abs(values[:, 0] - truth)
        sizes = [
            np.linalg.norm(each, axis=(1, 2), keepdims=True) for each in (gaps, truth - references)
        ]
        misses.append(gaps * sizes[1] / (sizes[0] + 1e-300))
        changes.append(change[:, 0])
    each = zip(rom.variables, np.concatenate(misses, 1), np.concatenate(changes, 1))
    return replace(rom, variables=[v.with_scores({"probe_error": _line(*own)}) for v, *own in each])


def _at_some_points(data: list[Matrix], rows: np.ndarray, share: float, slab: int) -> list[tuple]:
    """Their flat indices, and the values (variables, rows, points)."""
    points = data[0].indices(slab)
    rng = np.random.default_rng(slab)
    chosen = rng.permutation(len(points))[: int(share * len(points) + rng.random())]
    return [(points[chosen], np.array([q.read(slab)[:, chosen][rows] for q in data], float))]


def _line(misses: np.ndarray, changes: np.ndarray) -> list[float]:
    """α and β, such that `_SHARE` of the `misses` lie below α + β · `changes`, flat or steep."""
    is_steep = changes > _FLAT * changes.max()
    flat = np.quantile(misses[~is_steep], _SHARE) if (~is_steep).any() else 0.0
    excess = (misses[is_steep] - flat).clip(0) / changes[is_steep]
    return [float(flat), float(np.quantile(excess, _SHARE)) if len(excess) else 0.0]
