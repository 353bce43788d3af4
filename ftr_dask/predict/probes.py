"""A family's values at probes, with their error bars.

A prediction errs most where the field is steep, since its front is slightly out of place. So each
of a bar's two parts has the form α + β s, with s the field's change over one cell. One part is the
fit's own error, against true values at some points. The other is that of runs predicted from the
others, scaled to the error that is expected of the interpolation.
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
# Of the fit's part and of the interpolation's. With these, nine in ten bars hold the truth on the
# seeds below 2000 of benchmarks/families.py.
_MARGINS = 0.8, 0.6
_NUMBERS = 6  # for each value: itself, its bar, and copies of those


def probed(predictor: Predictor, parameters: Any, points: Any, times: Any) -> Any:
    """See `Family.probe`."""
    rom, columns, wanted = predictor.rom, predictor.columns(parameters), predictor.times(times)
    probes, places = Probes.of(rom, points), predictor.places(columns)
    counts = {"sets": len(places), "times": len(wanted.numbers), "probes": len(probes.places)}
    refuse_beyond_memory(counts, _NUMBERS * len(rom.variables))
    sampler = Sampler(predictor, _with_neighbours(rom, probes), wanted.numbers)
    values, changes = _with_changes(sampler, places)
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
        fitted, between = (alpha + beta * bars for alpha, beta in variable.scores["probe_error"])
        between *= uncertainty.between_runs(places)[:, None, None]
        bars[...] = np.hypot(_MARGINS[0] * fitted, _MARGINS[1] * between)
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


def _with_changes(sampler: Sampler, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values (variables, samples, times, probes), and how much they change over a cell.

    The `sampler` has its probes `_with_neighbours`.
    """
    parts = []
    for batch in sampler.batches(places):
        own, *beside = np.split(batch, 1 + sampler.probes.places.shape[1], -1)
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
    found, around = [], _with_neighbours(rom, probes)
    for k, own, truth in zip(numbers, rows, np.split(truths, np.cumsum([*map(len, rows)]), 1)):
        times = predictor.labels.times[own]
        fitted = Sampler(predictor, probes, times).at(places[[k]])[:, 0]
        values, changes = _with_changes(Sampler(predictor.without(k), around, times), places[[k]])
        gaps = abs(values[:, 0] - fitted)
        miss, size = (
            np.linalg.norm(q, axis=(1, 2), keepdims=True) for q in (gaps, truth - references)
        )
        found.append([changes[:, 0], abs(fitted - truth), gaps * size / (miss + 1e-300)])
    variables = [
        variable.with_scores({"probe_error": [_line(own, changes) for own in parts]})
        for variable, (changes, *parts) in zip(
            rom.variables, np.concatenate(found, 2).swapaxes(0, 1)
        )
    ]
    return replace(rom, variables=variables)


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
