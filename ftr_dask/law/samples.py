"""The speed of a front, measured between snapshots.

With φ the signed distance, V = Δφ/Δt on the zero contour of the two distances' mean. Where that
mean's slope is not 1, fronts meet or the gap is too wide, and a sample counts little.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ftr_dask.engine.reduction import combined, joined
from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.field.domains.raster import filled
from ftr_dask.kernels.level_set import neighbours_of
from ftr_dask.law.runs import ConditionsOnNodes, Stretch, TrainingRuns, is_resolved
from ftr_dask.law.terms import Factor, Origin, Surroundings, mean_power, strength
from ftr_dask.scoring.splitters import spread

_MAX_SNAPSHOTS = 48  # of a run; denser ones only add noise to the speed
_MAX_GAPS, _GAPS_A_TASK, _MAX_SAMPLES = 160, 4, 12_000  # which bound the time and the memory
_SLOPE_TOLERANCE = 0.04


@dataclass(frozen=True)
class Samples:
    """Each is from a `gap` (run, first row, last row) between two `ages`, at one of the `nodes`.

    `drivers` has a column for each component, in the order of the runs' conditions.
    """

    gap: np.ndarray = joined()
    ages: np.ndarray = joined()
    nodes: np.ndarray = joined()
    normals: np.ndarray = joined()
    curvatures: np.ndarray = joined()
    drivers: np.ndarray = joined()
    speeds: np.ndarray = joined()
    weights: np.ndarray = joined()

    def within(self, stretches: Sequence[Stretch]) -> "Samples":
        runs, firsts, lasts = self.gap.T
        kept = np.any(
            [(runs == s.run) & (firsts >= s.first) & (lasts <= s.last) for s in stretches], 0
        )
        return self.where(kept)

    def where(self, kept: np.ndarray) -> "Samples":
        return Samples(*[array[kept] for array in vars(self).values()])

    def thinned(self) -> "Samples":
        """To about as many as one measurement gives, with an equal share for each run."""
        counts = np.bincount(self.gap[:, 0])
        shares = (_MAX_SAMPLES / np.count_nonzero(counts) / counts[self.gap[:, 0]]).clip(max=1)
        kept = np.random.default_rng(0).random(len(shares)) < shares
        return replace(self, weights=self.weights / shares).where(kept)

    def surroundings(self, training: TrainingRuns) -> Surroundings:
        drivers = training.runs[0].conditions.drivers
        cuts = np.cumsum([len(parts) for parts in drivers.values()])
        columns = dict(zip(drivers, np.split(self.drivers, cuts, 1)))

        def value(factor: Factor) -> Any:
            origin, name, power = factor
            if origin is Origin.AGE:
                return mean_power(self.ages[:, 0], self.ages[:, 1], power)
            if origin is Origin.PARAMETER:
                each = np.array([own.conditions.parameters[name] for own in training.runs])
                return each[self.gap[:, 0]] ** power
            if origin is Origin.STRENGTH:
                return strength(columns[name], power)
            return columns[name][:, 0] ** power

        return Surroundings(len(self.nodes), len(training.grid.shape), value, columns.__getitem__)


def gaps_of(training: TrainingRuns) -> list[Stretch]:
    found = [
        Stretch(k, *pair)
        for k, own in enumerate(training.runs)
        for pair in pairwise(spread(np.arange(len(own.ages)), _MAX_SNAPSHOTS).tolist())
    ]
    return [found[k] for k in spread(np.arange(len(found)), max(_MAX_GAPS, 3 * len(training.runs)))]


def measured(training: TrainingRuns) -> Samples | None:
    """None if no two snapshots in a row have a front that the grid resolves."""
    gaps = gaps_of(training)
    groups = [gaps[k : k + _GAPS_A_TASK] for k in range(0, len(gaps), _GAPS_A_TASK)]
    work = partial(_of_gaps, training, groups, max(_MAX_SAMPLES // len(gaps), 16))
    return run("Measuring the speed", work, len(groups), local=training.is_private)


def _of_gaps(training: TrainingRuns, groups: list[list[Stretch]], count: int, k: int) -> Any:
    @lru_cache(2)
    def distance(number: int, row: int) -> np.ndarray | None:
        phi = training.grid.distance(training.lead(number, row), training.threshold)
        return phi if is_resolved(phi, training.grid) else None

    found = []
    for gap in groups[k]:
        before, after = distance(gap.run, gap.first), distance(gap.run, gap.last)
        if before is not None and after is not None:
            found.append(_of_a_gap(training, gap, before, after, count))
    return combined([None, *found])


def _of_a_gap(
    training: TrainingRuns, gap: Stretch, before: np.ndarray, after: np.ndarray, count: int
) -> Samples | None:
    grid, own, mean = training.grid, training.runs[gap.run], (before + after) / 2
    near = np.flatnonzero(abs(mean) <= grid.cell / 2)
    if not len(near):
        return None
    nodes = np.sort(np.random.default_rng(gap).permutation(near)[:count])
    first, last = own.ages[[gap.first, gap.last]]
    slopes, curvatures = _shape_at(grid, mean, nodes)
    lengths = np.linalg.norm(slopes, axis=1) + 1e-12
    # A polygon's distance bends only at its corners, and blurring it shortens its slope.
    expected = 1 - 0.5 * np.minimum((grid.cell * curvatures) ** 2, 0.5)
    reliability = 1 / (1 + ((lengths - expected) / _SLOPE_TOLERANCE) ** 4)
    at = ConditionsOnNodes(own.conditions, grid, None).between(first, last)
    vectors = [at.vector(name) for name in own.conditions.drivers]
    drivers = [np.broadcast_to(v, (mean.size, v.shape[-1]))[nodes] for v in vectors]
    return Samples(
        np.tile(gap, (len(nodes), 1)),
        np.tile([first, last], (len(nodes), 1)),
        nodes,
        -slopes / lengths[:, None],
        curvatures,
        np.hstack([np.zeros((len(nodes), 0)), *drivers]),
        (after - before).ravel()[nodes] / (last - first),
        reliability * (last - first) * len(near) / len(nodes),
    )


def _shape_at(grid: EvenGrid, phi: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∇φ (nodes, d) and κ (nodes,), after a blur of a cell."""
    from scipy.ndimage import gaussian_filter  # slow to import

    modes = ["wrap" if wraps else "mirror" for wraps in grid.wrap]
    smooth = gaussian_filter(filled(phi), 1, mode=modes, truncate=3).ravel()
    around, steps = neighbours_of(np.isnan(phi), grid.wrap), np.array(grid.steps)

    def gradient(at: np.ndarray) -> np.ndarray:
        return (smooth[around[at, 1::2]] - smooth[around[at, ::2]]) / (2 * steps)

    curvatures = np.zeros(len(nodes))
    for axis, step in enumerate(steps):
        before, after = (gradient(around[nodes, 2 * axis + side]) for side in (0, 1))
        for sign, slopes in ((1, before), (-1, after)):
            curvatures += (
                sign * slopes[:, axis] / (np.linalg.norm(slopes, axis=1) + 1e-12) / (2 * step)
            )
    return gradient(nodes), curvatures
