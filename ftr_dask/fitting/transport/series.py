"""One variable of a problem by whole snapshots, and the flows between them as checkpoints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.scratch import Folder, digest
from ftr_dask.engine.tasks import run
from ftr_dask.field import clock
from ftr_dask.field.domains.points import Points
from ftr_dask.field.domains.raster import Raster, nodes_of
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.problem import Problem
from ftr_dask.kernels.transport.flow import flow_of_edges, optical_flow
from ftr_dask.rom.keyframes import Keyframes, packed
from ftr_dask.settings import RUN

_CHECKED_POINTS = 2**16  # of a snapshot; enough to tell one link's error from another's
_BYTES_A_POINT = 110  # of a task, with four keyframes, the paths and a flow's pyramid


class Link(NamedTuple):
    """From the snapshot in the row `first` to that in `second`, with some rows `between`."""

    first: int
    second: int
    between: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Flow:
    d: np.ndarray


@dataclass(frozen=True)
class _Misfit:
    squares: float


@dataclass(frozen=True)
class ScratchDisplacements:
    """`Displacements` in the files of a `folder` that have these `names`."""

    folder: Folder
    names: Sequence[str]
    shape: tuple[int, ...]

    def __getitem__(self, link: int) -> np.ndarray:
        return self.folder.load(self.names[link], _Flow).d


@dataclass(frozen=True)
class Series:
    """The snapshots `q`, with each one's `run` and time as a number. It keeps a `folder`."""

    q: Points
    raster: Raster
    run: np.ndarray
    times: np.ndarray
    folder: Folder

    @classmethod
    def of(cls, problem: Problem, variable: int = 0) -> "Series":
        snapshots, field = problem.snapshots, problem.snapshots.statistics.field
        is_family, values = snapshots.work.job.is_family, field.array[field.time_dim].values
        runs = field.array[RUN].values if is_family else np.zeros(len(values), int)
        times = clock.as_numbers(values, values[0]) if clock.is_measurable(values) else 0 * runs
        if len({*zip(runs, times)}) < len(runs):
            times = np.arange(len(runs), dtype=float)
        q, folder = snapshots.variables[variable].q, problem.folder.child(f"flows-{variable}")
        return cls(q, snapshots.domain.raster, runs, times, folder)

    def misfits(self, links: Sequence[Link]) -> np.ndarray:
        """For each, the mean of Σ w (q − q̂)² over its rows between. Its flow is then in scratch."""
        return np.array(run("", lambda k: [self._misfit(links[k])], len(links)))

    def displacements(self, links: Sequence[Link]) -> ScratchDisplacements:
        def find(k: int) -> tuple[int, ...]:
            return self._flow(links[k]).shape

        shapes = run("Finding the flows", lambda k: [find(k)], len(links)) if links else [(1,)]
        names = [f"flow-{link.first}-{link.second}" for link in links]
        return ScratchDisplacements(self.folder, names, (len(links), *shapes[0]))

    def _flow(self, link: Link) -> np.ndarray:
        def compute() -> _Flow:
            raster, nodes = self.raster, nodes_of(self.raster)
            a, b = (raster.image(q).pixels for q in self.q.whole_rows(link[:2]))
            find = optical_flow if self.run[link.first] == self.run[link.second] else flow_of_edges
            return _Flow(packed(nodes, find(raster.pixels, a, b, nodes)))

        return self.folder.remember(f"flow-{link.first}-{link.second}", _Flow, compute).d

    def _misfit(self, link: Link) -> float:
        if not link.between:
            return 0.0
        return self.folder.remember(digest(link), _Misfit, partial(self._measured, link)).squares

    def _measured(self, link: Link) -> _Misfit:
        ends, between, d = [link.first, link.second], list(link.between), self._flow(link)
        read, size = self.q.whole_rows(ends).__getitem__, self.raster.size
        keyframes = Keyframes(self.raster, self.times[None, ends], read, d[None])
        points = np.flatnonzero(np.random.default_rng(0).random(size) < _CHECKED_POINTS / size)
        ours = keyframes.at(self.times[between], np.ones((len(between), 1)), points)
        weights = row.whole_rows([0])[0, points] if (row := self.q.weight_row()) else 1
        squares = weights * (ours - self.q.whole_rows(between)[:, points]) ** 2
        return _Misfit(np.nansum(squares) / len(between))


def bytes_for_transport(snapshots: Snapshots) -> int:
    """What a task needs."""
    return _BYTES_A_POINT * math.prod(snapshots.q.layout.regions.shape)


def has_room_for_transport(snapshots: Snapshots) -> bool:
    return bytes_for_transport(snapshots) <= snapshots.work.plan.resources.task_bytes
