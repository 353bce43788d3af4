"""The signed distance to each snapshot's steepest front, which needs no threshold."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.neighbourhood import BYTES_A_POINT, Neighbourhood
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.level_set import LevelSet, distance_tiles
from ftr_dask.kernels.steepest import sides_of

_WIDTHS = 1.4  # times the median distance within the band, gives a half-width


class SteepFront(NamedTuple):
    """The `level_set` that a fit of varying states starts from, and its front's `half_width`."""

    level_set: LevelSet
    half_width: float


@dataclass(frozen=True)
class _Widths:
    """Of each snapshot's front, or NaN if it has none."""

    widths: np.ndarray


@dataclass(frozen=True, eq=False)
class _Continued(Points):
    """Just before a front appears, its distance runs on backwards, so that φ has no jump in time.

    `has_front` is by snapshot.
    """

    has_front: tuple[bool, ...] = ()

    def read(self, slab: int) -> np.ndarray:
        phi, known = super().read(slab), np.array(self.has_front)
        rows = np.flatnonzero(~known[:-2] & known[1:-1] & known[2:])
        phi[rows] = 2 * phi[rows + 1] - phi[rows + 2]
        return phi

    def only(self, rows: np.ndarray) -> Points:
        subset = cast(_Continued, super().only(rows))
        return replace(subset, has_front=tuple(self.has_front[row] for row in rows))


def has_room_for_steep_fronts(snapshots: Snapshots) -> bool:
    """A task must hold a whole snapshot, with each point's neighbours."""
    plan = snapshots.work.plan
    needed = plan.peak_bytes + BYTES_A_POINT * math.prod(plan.layout.regions.shape)
    is_planned = snapshots.work.job.method is Method.GENERAL
    return is_planned or (len(plan.layout.regions) == 1 and needed <= plan.resources.task_bytes)


def steep_front(snapshots: Snapshots) -> SteepFront | None:
    """Of the lead, or None if no snapshot has one."""
    data, metric = snapshots.statistics, snapshots.work.job.metric
    assert metric is not None
    key, (unit, frontless) = digest(data.content, data.tiles.layout, metric.key), metric.lengths()
    tiles = distance_tiles(snapshots, snapshots.work.scratch.child("steep", key), unit)
    finder = _Finder(data.tiles, tiles, metric, snapshots.domain.neighbourhood())
    widths = np.concatenate(run("Steep fronts", finder.widths, tiles.layout.blocks))
    widths = widths if snapshots.q.rows is None else widths[snapshots.q.rows]
    if np.isnan(widths).all():
        return None
    q = snapshots.q
    phi = _Continued(tiles, q.masked, q.weighted, q.rows, tuple(~np.isnan(widths)))
    level_set = LevelSet(phi, np.nan, unit, 8 * frontless, key)
    return SteepFront(level_set, max(float(np.nanmedian(widths)), unit / 2))


@dataclass(frozen=True)
class _Finder:
    """The blocks of `q` and `phi` hold whole snapshots."""

    q: Tiles
    phi: Tiles
    metric: Metric
    neighbourhood: Neighbourhood

    def widths(self, block: int) -> list[np.ndarray]:
        return [self.phi.make(block, _Widths, partial(self._written, block)).widths]

    def _written(self, block: int) -> _Widths:
        snapshots = self.q.read_block(block)
        widths = np.full(len(snapshots), np.nan)
        for row, snapshot in enumerate(snapshots):
            side = 0 * snapshot - 1
            if sides := sides_of(snapshot.ravel(), self.neighbourhood.neighbours()):
                side += 1 + sides.above[self.neighbourhood.nearest(sides.points)].reshape(
                    side.shape
                )
            snapshot[...] = self.metric.distance(side, threshold=0.0)
            if sides:
                widths[row] = _WIDTHS * np.median(abs(snapshot.flat[sides.points[sides.in_band]]))
        self.phi.write(block, snapshots)
        return _Widths(widths)
