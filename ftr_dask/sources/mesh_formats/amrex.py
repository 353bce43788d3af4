"""A series of AMReX's plotfiles. Each cell that no finer level covers is a cell of the mesh."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.field.mesh import MeshGeometry
from ftr_dask.kernels.mesh.cells import structured_cells
from ftr_dask.resampling.arrays import CELL_METHODS, MEANS
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.diagnosis import cause_of, reading
from ftr_dask.sources.formats.protocol import FileVariable, Lost, Members, Node, UnreadableError
from ftr_dask.sources.formats.series_files import members_of
from ftr_dask.sources.mesh_formats.amrex_files import (
    Box,
    Level,
    Patch,
    Plotfile,
    is_plotfile,
    is_snapshot,
)
from ftr_dask.sources.mesh_formats.layouts import Assembled, MeshLayout, MeshPiece, assembled
from ftr_dask.sources.mesh_formats.mesh_series import Listed, MeshSeries, spread

_VOLUME_FRACTIONS = ("volFrac", "vfrac")  # of the cells that an embedded boundary leaves
_BYTES_A_CELL = 70
_FAULTS = (UnreadableError, OSError)


class Amrex:
    def guess_can_open(self, source: Source) -> bool:
        return source.is_local and is_plotfile(source.path)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        paths = members_of(source.path)
        if not is_snapshot(paths[0].removesuffix(".temp").partition(".old.")[0]):
            raise UnreadableError("it is one of AMReX's checkpoints. Name the run's plotfiles")
        files, lost = [], {}
        for k, path in enumerate(paths):
            with reading(path):
                try:
                    files.append(Plotfile.at(path))
                    if k == len(paths) - 1:  # which may still be being written
                        Plotfile.at(path).check_whole()
                except _FAULTS as error:
                    if k < len(paths) - 1 or not k:
                        raise
                    lost[k] = f"{path}, which cannot be read ({cause_of(error)})"
        names = dict.fromkeys(name for file in files for name in file.names)

        def variable(name: str) -> FileVariable | None:
            return _PlotField(name, paths, files, lost) if name in names else None

        yield Node({}, Members(names.keys, variable), dict)


class _Hierarchy(MeshLayout):
    """It lists the cells of the levels that a finer one does not cover wholly, patch by patch.

    Where that leaves one level, it is a grid.
    """

    def __init__(self, file: Plotfile) -> None:
        whole = [k for k, level in enumerate(file.levels) if _fills_its_domain(level)]
        self.file, self.levels = file, file.levels[max(whole, default=0) :]
        self.has_levels = len(self.levels) > 1 or not whole
        boxes = np.array([patch.box for level in self.levels for patch in level.patches])
        count = int(np.diff(boxes, axis=1).prod(2).sum())
        key = digest(file.low, file.high, boxes, np.array([level.domain for level in self.levels]))
        super().__init__(file.path, "cell", key, count, _BYTES_A_CELL * count)

    def _edges(self, level: Level, box: Box) -> list[np.ndarray]:
        """x, y and z of a box's nodes."""
        first, low = level.domain.start, self.file.low
        steps = (self.file.high - low) / (level.domain.stop - first)
        indices = map(np.arange, box.start - first, box.stop - first + 1)
        return [x + step * index for x, step, index in zip(low, steps, indices)]

    def axes(self) -> list[np.ndarray] | None:
        if self.has_levels:
            return None
        return [*self._edges(self.levels[0], self.levels[0].domain), *np.zeros((2, 1))][:3]

    def geometry(self) -> MeshGeometry:
        return MeshGeometry(radial="x" if self.file.is_axisymmetric else None)

    @cached_property
    def _patches(self) -> list[tuple[Level, Patch, np.ndarray]]:
        """Each with the marks of its cells that the next level covers."""
        found = []
        for level, finer in zip(self.levels, [*self.levels[1:], None]):
            above = np.zeros((0, 2, len(self.file.low)), int)
            if finer:
                ratio = np.divide(finer.domain.shape, level.domain.shape)[::-1].astype(int)
                above = np.array([patch.box for patch in finer.patches]) // ratio
            found += [(level, patch, _covered(patch.box, above)) for patch in level.patches]
        return found

    def kept(self) -> np.ndarray | None:
        covered = np.concatenate([marks.ravel() for _, _, marks in self._patches])
        return np.flatnonzero(~covered) if covered.any() else None

    def assemble(self) -> Assembled:
        boxes = [(level, patch.box, marks.ravel()) for level, patch, marks in self._patches]
        if not self.has_levels:
            boxes = [(self.levels[0], self.levels[0].domain, np.zeros(self.values, bool))]
        pieces = []
        for level, box, marks in boxes:
            nodes = np.meshgrid(*self._edges(level, box)[::-1], indexing="ij")[::-1]
            pieces.append(MeshPiece(structured_cells(np.stack(nodes, -1)), marks))
        return assembled(pieces, "cell")

    def values_of(self, name: str) -> np.ndarray:
        component, first = self.file.names.index(name), self.levels[0]
        if self.has_levels:
            each = [(level, patch) for level in self.levels for patch in level.patches]
            return np.concatenate([level.values(p, component).ravel() for level, p in each])
        out = np.empty(first.domain.shape)
        for patch in first.patches:
            out[patch.box.within(first.domain)] = first.values(patch, component)
        return out.ravel()


def _fills_its_domain(level: Level) -> bool:
    cells = sum(math.prod(patch.box.shape) for patch in level.patches)
    return cells == math.prod(level.domain.shape)


def _covered(box: Box, others: np.ndarray) -> np.ndarray:
    """Which of its cells lie in any of the boxes `others` (count, 2, d)."""
    marks, common = np.zeros(box.shape, bool), others.clip(box.start, box.stop)
    for start, stop in common[(common[:, 0] < common[:, 1]).all(1)]:
        marks[Box(start, stop).within(box)] = True
    return marks


class _PlotField(MeshSeries):
    """In the plotfiles at `paths`. The `files` are those whose Header is there."""

    def __init__(
        self, name: str, paths: list[str], files: list[Plotfile], lost: dict[int, str]
    ) -> None:
        self._paths = paths
        lacking = [k for k, file in enumerate(files) if name not in file.names]
        self._lost = {k: f"{paths[k]}, which has no '{name}'" for k in lacking} | lost
        times = [file.time for file in files] + [math.nan] * (len(paths) - len(files))
        with reading(paths[0]):
            first = Plotfile.at(paths[0])
            super().__init__(name, times, _Hierarchy(first), 1, first.check_whole())

    @property
    def attrs(self) -> dict[str, Any]:
        return {CELL_METHODS: MEANS}

    def axis_attrs(self, dim: str) -> Mapping[str, Any]:
        return self.first.geometry().attrs(dim)

    def listed(self, step: int) -> Listed:
        if step in self._lost:
            return Listed(self.first, None)
        with reading(self._paths[step]):
            layout = _Hierarchy(Plotfile.at(self._paths[step]))
            values = layout.values_of(self.name).astype(self.dtype)
            for name in {*_VOLUME_FRACTIONS} & {*layout.file.names} - {self.name}:
                values[layout.values_of(name) == 0] = np.nan
        return Listed(layout, values)

    def probed(self) -> dict[int, MeshLayout]:
        found: dict[int, MeshLayout] = {}
        for step in spread([k for k in range(len(self._paths)) if k not in self._lost]):
            with reading(self._paths[step]):
                found[step] = _Hierarchy(Plotfile.at(self._paths[step]))
        return found

    def files(self) -> list[str]:
        return [*filter(os.path.exists, self._paths)]

    def lost(self) -> list[Lost]:
        return [self.absent(step, where) for step, where in self._lost.items()]
