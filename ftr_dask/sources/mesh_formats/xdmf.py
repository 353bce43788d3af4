"""XDMF 2 and 3, with its arrays in HDF5, in raw files or in the XML itself.

VTK's reader crashes on some files that solvers write, such as those of DOLFINx.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.cells import Cells
from ftr_dask.settings import OUR_MARK
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import stamp, without_query
from ftr_dask.sources.formats.diagnosis import reading
from ftr_dask.sources.formats.protocol import Lost, Members, Node, UnreadableError
from ftr_dask.sources.mesh_formats.stepwise import (
    CHANGING,
    Stepwise,
    assembled,
    grid_space,
    local_only,
)
from ftr_dask.sources.mesh_formats.xdmf_document import Document, GridShape, GridValues

XDMF_SUFFIXES = (".xdmf", ".xmf", ".xdmf2", ".xdmf3", ".xmf2", ".xmf3")


class Xdmf:
    def guess_can_open(self, source: Source) -> bool:
        return without_query(source.path).lower().endswith(XDMF_SUFFIXES)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        document = Document(local_only(source, "XDMF"))
        series: dict[str, dict[float | None, list[GridValues]]] = {}
        for name, time, part in document.parts(document.root, None):
            parts = series.setdefault(name, {}).setdefault(time, [])
            # The same grid at the same time is written again, as after a restart.
            parts[:] = [*(old for old in parts if old.shape != part.shape), part]
        variables = Members(
            series.keys, lambda name: _Attribute(name, series[name]) if name in series else None
        )
        yield Node(
            {}, variables, ({OUR_MARK: ""} if OUR_MARK.encode() in source.head[:200] else {}).copy
        )


@lru_cache(2)
def _identity(shapes: tuple[GridShape, ...], dates: str) -> str:
    return digest(*[d.read() for shape in shapes for d in (*shape.positions, shape.corners) if d])


@lru_cache(1)
def _kept(shapes: tuple[GridShape, ...], location: str, dates: str) -> np.ndarray | None:
    return assembled([shape.cells() for shape in shapes], [None] * len(shapes), location).kept


def _cells(shapes: tuple[GridShape, ...], location: str) -> Cells:
    with reading(shapes[0].positions[0].file or "The XDMF file"):
        return assembled([shape.cells() for shape in shapes], [None] * len(shapes), location).cells


class _Attribute(Stepwise):
    def __init__(self, name: str, steps: dict[float | None, list[GridValues]]) -> None:
        self._steps = list(steps.values())
        first = self._steps[0]
        self._shapes, self._location = tuple(part.shape for part in first), first[0].location
        self._dates = digest(self._shapes, *map(stamp, filter(os.path.isfile, self._files(first))))
        self._axes_of_grid = self._shapes[0].axes() if len(first) == 1 else None
        counts = [shape.count(self._location) for shape in self._shapes]
        self._components = max(first[0].values.size // counts[0], 1)
        kept = self._kept()
        space: dict[str, int | np.ndarray] = {
            self._location: sum(counts) if kept is None else len(kept)
        }
        if self._axes_of_grid:
            space = grid_space(self._axes_of_grid, self._location)
        times = [time for time in steps if time is not None]
        # Writers often leave the precision out, whatever their arrays hold.
        dtype = (
            first[0].values.read().dtype
            if os.path.isfile(first[0].values.file)
            else first[0].values.dtype
        )
        super().__init__(
            name,
            times if len(times) == len(steps) else len(steps),
            space,
            self._components,
            dtype.newbyteorder("="),
        )

    def _kept(self) -> np.ndarray | None:
        return _kept(self._shapes, self._location, self._dates) if len(self._shapes) > 1 else None

    def _files(self, parts: list[GridValues]) -> list[str]:
        arrays = [
            d for part in parts for d in (part.values, part.shape.corners, *part.shape.positions)
        ]
        return [*dict.fromkeys(data.file for data in arrays if data and data.file)]

    def snapshot(self, step: int) -> np.ndarray:
        shapes = tuple(part.shape for part in self._steps[step])
        if shapes != self._shapes and _identity(self._shapes, self._dates) != _identity.__wrapped__(
            shapes, ""
        ):
            raise UnreadableError(CHANGING.format(f"snapshot {step} has another than the first"))
        parts = [part.values.read().reshape(-1, self._components) for part in self._steps[step]]
        joined, kept = parts[0] if len(parts) == 1 else np.concatenate(parts), self._kept()
        return joined if kept is None else joined[kept]

    def mesh(self) -> Mesh | None:
        if self._axes_of_grid:
            return None
        nbytes = sum(
            24 * s.count("point")
            + 9 * s.count("cell")
            + 4 * (s.corners.size if s.corners else 8 * s.count("cell"))
            for s in self._shapes
        )
        return Mesh(
            self._location,
            self.shape[1],
            self._dates,
            nbytes,
            partial(_cells, self._shapes, self._location),
        )

    def files(self) -> list[str]:
        return [
            *filter(os.path.isfile, self._files([part for step in self._steps for part in step]))
        ]

    def lost(self) -> list[Lost]:
        files = {
            k: file
            for k, step in enumerate(self._steps)
            for file in self._files(step)
            if not os.path.isfile(file)
        }
        if len(self._steps) - 1 not in files:
            self.snapshot(len(self._steps) - 1)  # which shows at once a mesh that changes
        return [self.absent(k, f"{file}, which is missing") for k, file in files.items()]
