"""A transported variable at some moments: as a lazy array, at some points, or against the truth."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.tasks import array_name, run
from ftr_dask.field.domains.raster import Raster
from ftr_dask.form.base import NO_LIMITS, Limits
from ftr_dask.form.transport import Transport, intervals
from ftr_dask.rom.keyframes import Keyframes
from ftr_dask.rom.whole_snapshots import WholeSnapshots

R = TypeVar("R")
_MIN_TASKS = 4  # of a long series, so that it is shared among workers
_INTERVALS_A_TASK = 8  # whose neighbours share keyframes and flows


@dataclass(frozen=True)
class Motion(WholeSnapshots):
    """The field of `keyframes` at some `times` and with `weights` (times, runs), within `limits`.

    An `offset` is added last. If it `is_private`, only this process can read the keyframes.
    """

    keyframes: Keyframes
    times: np.ndarray
    weights: np.ndarray
    limits: Limits = NO_LIMITS
    is_private: bool = False
    offset: float = 0.0

    @classmethod
    def of(cls, form: Transport, modes: Matrix, raster: Raster, a: np.ndarray) -> "Motion":
        """For the coefficients `a` (rows, n) of a model with those `modes`."""
        read = partial(rows_of, modes, form.q.within(modes.height))
        keyframes = Keyframes(raster, np.array(form.times), read, form.displacements, form.parents)
        return cls(keyframes, *form.moments(a), form.limits, modes.is_private)

    def only(self, rows: slice | np.ndarray) -> "Motion":
        return replace(self, times=self.times[rows], weights=self.weights[rows])

    def truncated(self, rank: int) -> "Motion":
        """With at most `rank` keyframes. The last runs give way to their parents, then levels."""
        keyframes, weights = self.keyframes, self.weights.copy()
        (runs, levels), kept = keyframes.times.shape, max(rank // keyframes.times.shape[1], 1)
        for child in reversed(range(kept, runs)):
            weights[:, keyframes.parents[child]] += weights[:, child]
        fewer = replace(keyframes, times=keyframes.times[:kept], parents=keyframes.parents[:kept])
        if rank < levels:
            chosen = np.linspace(0, levels - 1, rank).round().astype(int)
            read = partial(_among, keyframes.read, chosen)
            fewer = Keyframes(keyframes.raster, fewer.times[:, chosen], read)
        return replace(self, keyframes=fewer, weights=weights[:, :kept])

    def snapshots(self, points: np.ndarray | None = None) -> np.ndarray:
        """(times, points), by default at all. Call it in a task, for a `batch` of times."""
        points = np.arange(self.keyframes.raster.size) if points is None else points
        return self.limits.clip(self.keyframes.at(self.times, self.weights, points)) + self.offset

    @property
    def batch(self) -> int:
        """How many whole snapshots a task may make. Each takes its paths' memory too."""
        fitting = CHUNK_VALUES // (
            self.keyframes.raster.size * (1 + 3 * (self.weights.shape[1] > 1))
        )
        return max(min(fitting, math.ceil(len(self.times) / _MIN_TASKS)), 1)

    def lazy(self, shape: tuple[int, ...], dtype: str) -> da.Array:
        """(times, *shape)."""
        return da.map_blocks(
            partial(_chunk, self, shape, dtype),
            name=array_name("transported", self.is_private),
            chunks=da.empty((len(self.times), *shape), chunks=(self.batch, *shape)).chunks,
            meta=np.empty((0,) * (1 + len(shape)), dtype),
        )

    def at(self, points: np.ndarray) -> np.ndarray:
        """(times, points), with a task for some intervals between keyframes."""
        firsts, _ = intervals(self.weights @ self.keyframes.times, self.times)
        tasks = firsts // _INTERVALS_A_TASK
        groups = [np.flatnonzero(tasks == task) for task in np.unique(tasks)]
        parts = run(
            "",
            lambda k: [self.only(groups[k]).snapshots(points)],
            len(groups),
            local=self.is_private,
        )
        return np.concatenate(parts)[np.argsort(np.concatenate(groups))]

    def each(self, work: Callable[..., R], rows: np.ndarray, *matrices: Matrix) -> list[R]:
        """``work(weights, ours, *theirs)`` for each snapshot and that row of the `matrices`.

        They are (1, points), less the mask of the first matrix, whose weights those are.
        """
        batches = math.ceil(len(rows) / self.batch)
        return run("", partial(_each, self, work, rows, matrices), batches)


def rows_of(matrix: Matrix, rows: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
    """Those of its `rows` that have these `numbers`, whole."""
    return matrix.whole_rows(rows[[*numbers]])


def _among(
    read: Callable[[Sequence[int]], np.ndarray], chosen: np.ndarray, numbers: Sequence[int]
) -> np.ndarray:
    return read(chosen[[*numbers]].tolist())


def _chunk(motion: Motion, shape: tuple[int, ...], dtype: str, block_id: tuple[int]) -> np.ndarray:
    rows = slice(block_id[0] * motion.batch, (block_id[0] + 1) * motion.batch)
    return motion.only(rows).snapshots().astype(dtype).reshape(-1, *shape)


def _each(
    motion: Motion, work: Callable[..., R], rows: np.ndarray, matrices: Sequence[Matrix], k: int
) -> list[R]:
    part, weight_row = slice(k * motion.batch, (k + 1) * motion.batch), matrices[0].weight_row()
    theirs = [matrix.whole_rows(rows[part]) for matrix in matrices]
    points = np.flatnonzero(~np.isnan(theirs[0][0]))
    weights = weight_row.whole_rows([0])[0, points] if weight_row else None
    return [
        work(weights, ours[None], *[own[None, row, points] for own in theirs])
        for row, ours in enumerate(motion.only(part).snapshots(points))
    ]
