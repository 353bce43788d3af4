"""The level set that a fit starts from: the signed distance to the front, or the user's own."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask import progress
from ftr_dask.distance.stored import store_distances
from ftr_dask.engine.reduction import combined, on_time_axis
from ftr_dask.engine.scratch import Folder, digest
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.jobs.supplied_front import supplied_front
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front
from ftr_dask.kernels.runs import EXACT, Rounding
from ftr_dask.messages import InputError, log
from ftr_dask.scoring.splitters import spread

_STEP = 2**-11  # of a cell, to which a large fit rounds φ: far below the spacing of any f
_RESOLVED, _INSPECTED_BLOCKS = 0.3, 4  # of the range in one cell, so a front is over three thick


class Binned(NamedTuple):
    """The `bin_sums` of a variable's samples (φ, q), about `centre`."""

    sums: np.ndarray
    centre: float


@dataclass(frozen=True)
class LevelSet:
    """φ, which is zero where the lead is at the `threshold`, with each variable's `samples`.

    `unit` is a length of φ that resolves the front, and |φ| stays below `reach`. `key` is a hash of
    all that φ depends on. Only a method that chooses forms goes on where no snapshot `has_front`.
    """

    phi: Points
    threshold: float
    unit: float
    reach: float
    key: str
    samples: tuple[Binned, ...] = ()
    has_front: bool = True

    def sampled(self, snapshots: Snapshots) -> "LevelSet":
        """With the samples of those variables of `snapshots` that it lacks."""
        samples = list(self.samples)
        for statistics, q in snapshots.variables[len(samples) :]:
            centre = statistics.midway if samples else self.threshold
            work = partial(_slab_sums, q, self.phi, self.unit, centre)
            samples.append(Binned(run("Front shape", work, q.layout.slabs), centre))
        return replace(self, samples=tuple(samples))


@dataclass(frozen=True)
class _Samples:
    """The `bin_sums` of some blocks, and whether each snapshot has points on both `sides`."""

    sums: np.ndarray
    sides: np.ndarray


@progress.stage("Finding the level set")
def find_level_set(snapshots: Snapshots, earlier: LevelSet | None = None) -> LevelSet:
    """φ for every snapshot, in scratch. For a part of the rows, an `earlier` one may serve."""
    data, supplied, metric = (
        snapshots.statistics,
        snapshots.supplied_level_set,
        snapshots.work.job.metric,
    )
    if not snapshots.work.job.method.has_level_set:  # to POD, the field is its own level set
        return LevelSet(snapshots.q, np.nan, 1.0, np.inf, "pod", has_front=False)
    given = snapshots.settings.threshold
    threshold = data.midway if given is None else given
    log.debug("Values run from %g to %g; the threshold is %g.", *data.bounds, threshold)
    if metric and metric.rough and _may_be_rough(snapshots, metric, threshold):
        metric = metric.rough
    key = digest(
        data.content,
        data.tiles.layout,
        threshold,
        metric and metric.key,
        supplied and supplied.content,
    )
    if earlier and earlier.key == key:
        return replace(
            earlier, phi=replace(earlier.phi, rows=snapshots.q.rows), samples=()
        ).sampled(snapshots)
    if supplied is not None:
        (low, high), phi = supplied.bounds, replace(snapshots.q, tiles=supplied.tiles)
        unit = (high - low or 1) / (2 * max(data.field.shape))
        return LevelSet(phi, threshold, unit, 2 * max(-low, high), key).sampled(snapshots)
    assert metric is not None
    folder = snapshots.work.scratch.child("distance", key)
    unit, frontless = metric.lengths()
    tiles = distance_tiles(snapshots, folder, unit)
    phi, (low, high) = replace(snapshots.q, tiles=tiles), data.bounds
    refusal = InputError(
        f"No snapshot of '{data.field.name}' crosses the threshold {threshold:g}; its values run "
        f"from {low:g} to {high:g}. Give a --threshold that separates two parts of a snapshot."
    )
    needs_front = given is not None or not snapshots.work.job.method.chooses_forms
    if needs_front and not low < threshold <= high:
        raise refusal
    keep = _Keeper(tiles, unit, threshold)
    found = store_distances(data.tiles, tiles, metric, threshold, keep.block, keep.samples)
    if not (has_front := bool(found.sides.all(1).any())) and needs_front:
        raise refusal
    samples = () if snapshots.domain.weights or earlier else (Binned(found.sums, threshold),)
    level_set = LevelSet(phi, threshold, unit, 8 * frontless, key, samples, has_front)
    return level_set.sampled(snapshots)


def _may_be_rough(snapshots: Snapshots, metric: Metric, threshold: float) -> bool:
    """The refinement takes φ near the front from q itself, if the grid resolves the front.

    A mesh's rough distance is within about a per cent anyway.
    """
    if not snapshots.work.job.method.refines or not metric.boxes:
        return snapshots.work.job.method.refines
    tiles, (low, high) = snapshots.statistics.tiles, snapshots.statistics.bounds
    blocks = spread(np.arange(tiles.layout.blocks), _INSPECTED_BLOCKS).tolist()
    jumps = run("", lambda k: _steep_jump(tiles.read_block(blocks[k])[-1], threshold), len(blocks))
    return bool(jumps) and max(jumps) < _RESOLVED * (high - low)


def _steep_jump(snapshot: np.ndarray, threshold: float) -> list[float]:
    """A high quantile of the change along the edges that the front crosses, if there are any."""
    is_above, axes = snapshot >= threshold, range(snapshot.ndim)
    jumps = np.concatenate([np.diff(snapshot, axis=k)[np.diff(is_above, axis=k)] for k in axes])
    jumps = abs(jumps[~np.isnan(jumps)])
    return [float(np.quantile(jumps, 0.9))] if len(jumps) else []


def distance_tiles(snapshots: Snapshots, folder: Folder, unit: float) -> Tiles:
    """Room in `folder` for distances, where a cell has the length `unit`."""
    rounding = Rounding(_STEP * unit) if snapshots.work.plan.rounds else EXACT
    return replace(snapshots.statistics.tiles, folder=folder, rounding=rounding)


@dataclass(frozen=True)
class _Keeper:
    """Writes blocks of `phi`, each with the sums of its samples as a checkpoint."""

    phi: Tiles
    unit: float
    threshold: float

    def block(self, block: int, values: np.ndarray, chunk: np.ndarray) -> _Samples:
        self.phi.write(block, chunk)
        pairs = zip(chunk, values)
        sums = combined(bin_sums(phi, q, self.unit, self.threshold) for phi, q in pairs)
        sides = np.array([((phi < 0).any(), (phi >= 0).any()) for phi in chunk])
        self.phi.folder.save(block, found := _Samples(sums, sides))
        return self._in_time(block, found)

    def samples(self, block: int) -> _Samples:
        return self._in_time(block, self.phi.summary(block, _Samples))

    def _in_time(self, block: int, found: _Samples) -> _Samples:
        layout = self.phi.layout
        return _Samples(found.sums, on_time_axis(found.sides, layout.key(block)[0], layout.times))


def _slab_sums(q: Points, phi: Points, unit: float, centre: float, slab: int) -> np.ndarray:
    return bin_sums(phi.read(slab), q.read(slab), unit, centre, q.weights(slab))


def fit_fronts(snapshots: Snapshots, level_set: LevelSet) -> list[Front]:
    """For each variable, the f that minimises Σ (q − f(φ))². The lead's may be the user's."""
    supplied, fronts = snapshots.work.job.supplied.front, list[Front]()
    for (statistics, _), (sums, centre) in zip(snapshots.variables, level_set.samples):
        if supplied is not None and not fronts:
            fronts.append(supplied_front(supplied, level_set.reach))
        elif statistics.bounds[0] == statistics.bounds[1]:
            fronts.append(Front(np.array([-1, 1]) * level_set.unit, np.array(statistics.bounds)))
        else:
            fronts.append(fit_front(sums, level_set.unit, centre, statistics.bounds))
    return fronts
