"""An Exodus II run.

VTK's reader knows a step only by its time, which a restart repeats. It also guesses vectors and
displacements from a loose likeness of names.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.kernels.mesh.reshaping import without_loose_points
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import stamp
from ftr_dask.sources.formats.diagnosis import FileError
from ftr_dask.sources.formats.protocol import FileVariable, Lost, Members, Node, UnreadableError
from ftr_dask.sources.mesh_formats.exodus_files import files_by_mesh, is_named_as_exodus
from ftr_dask.sources.mesh_formats.exodus_mesh import Array, exodus_file
from ftr_dask.sources.mesh_formats.layouts import (
    Assembled,
    MeshLayout,
    MeshPiece,
    assembled,
    kept_of,
)
from ftr_dask.sources.mesh_formats.mesh_series import Listed, MeshSeries, spread
from ftr_dask.sources.mesh_formats.stepwise import local_only

_DISPLACEMENT = re.compile(r"(?i)(disp|displ|displacements?)_?x")
_BYTES_A_SITE = 70


class _Mesh(NamedTuple):
    """The `files` of its ranks, their `arrays`, and those that are the nodes' `displacement`."""

    files: tuple[str, ...]
    arrays: list[Array]
    displacement: list[Array]
    dimension: int


class _Step(NamedTuple):
    """That of this `number` in the files of a `mesh`, unless it is `lost` in the way that says."""

    time: float
    mesh: _Mesh
    number: int
    lost: str = ""


class Exodus:
    def guess_can_open(self, source: Source) -> bool:
        head = source.head
        if head.startswith(b"CDF") and b"num_dim" in head and b"time_step" in head:
            return True
        return head.startswith((b"CDF", b"\x89HDF")) and is_named_as_exodus(source.path)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        meshes, steps = files_by_mesh(local_only(source, "Exodus")), []
        for files in meshes:
            try:
                steps += _steps_in(files)
            except FileError as error:
                if files is not meshes[-1] or not steps:
                    raise
                steps.append(steps[-1]._replace(time=np.nan, lost=f"a damaged file ({error})"))
        if all(step.lost for step in steps):
            raise UnreadableError("it holds no whole step in time")
        fields = _fields_of([step.mesh for step in steps])
        parts = {array for arrays in fields.values() if len(arrays) > 1 for array in arrays}

        def listed() -> list[str]:
            return [k for k, arrays in fields.items() if len(arrays) > 1 or arrays[0] not in parts]

        def variable(name: str) -> FileVariable | None:
            return _ExodusField(name, fields[name], steps) if name in fields else None

        yield Node({}, Members(listed, variable), dict)


def _steps_in(files: tuple[str, ...]) -> list[_Step]:
    with exodus_file(files[0]) as file:
        arrays = [Array(at, name) for at in ("cell", "point") for name in file.names(at)]
        times, dimension = file.times(), file.dimension
    moving = [a for a in arrays if a.location == "point" and _DISPLACEMENT.fullmatch(a.name)]
    displacement = _vector_from(moving[0], arrays, dimension) if moving else []
    mesh, whole = _Mesh(files, arrays, displacement, dimension), {}
    for path in files:
        with exodus_file(path) as file:
            whole[path] = np.isfinite(file.times()).sum()
    shortest = min(whole, key=whole.__getitem__)
    lost = f"{shortest}, which ends before it"
    return [_Step(t, mesh, k, lost * bool(k >= whole[shortest])) for k, t in enumerate(times)]


def _vector_from(first: Array, arrays: list[Array], dimension: int) -> list[Array]:
    """The components of which `first` is the x, if there is one for each direction."""
    letters = "xyz" if first.name.endswith("x") else "XYZ"
    each = [first._replace(name=first.name[:-1] + letter) for letter in letters]
    found = [array for array in each if array in arrays]
    return found if found[:dimension] == each[:dimension] else []


def _fields_of(meshes: list[_Mesh]) -> dict[str, list[Array]]:
    """Each array by its own name, and as a vector NAME the arrays NAME_x, NAME_y and NAME_z."""
    arrays, fields = sorted({array for mesh in meshes for array in mesh.arrays}), {}
    for array in arrays:
        fields[f"{array.name}@point" if array.name in fields else array.name] = [array]
    for array in (array for array in arrays if array.name.endswith(("_x", "_X"))):
        if len(vector := _vector_from(array, arrays, meshes[0].dimension)) > 1:
            fields.setdefault(array.name[:-2], vector)
    return fields


class _ExodusLayout(MeshLayout):
    """The blocks that have the `array` at a `step`, in each rank's file."""

    def __init__(self, step: _Step, array: Array) -> None:
        self.step, self.blocks, count = step, {}, 0
        for path in step.mesh.files:
            with exodus_file(path) as file:
                if blocks := file.blocks(array):
                    self.blocks[path] = blocks
                    count += file.count(array.location, blocks)
        moved = step.number if step.mesh.displacement else None
        key = digest(self.blocks, moved, *map(stamp, step.mesh.files))
        super().__init__(step.mesh.files[0], array.location, key, count, _BYTES_A_SITE * count)

    def kept(self) -> np.ndarray | None:
        return kept_of(self) if self.location == "point" else None

    def assemble(self) -> Assembled:
        pieces = []
        for path, blocks in self.blocks.items():
            with exodus_file(path) as file:
                points = file.points()
                for column, array in zip(points.T, self.step.mesh.displacement):
                    column += file.values(array, blocks, self.step.number)
                pieces.append(MeshPiece(file.cells(blocks, points)))
        cells, kept = assembled(pieces, self.location)
        solid, used = without_loose_points(cells)
        if self.location == "cell" or len(used) == len(cells.points):
            return Assembled(solid, kept)
        return Assembled(solid, used if kept is None else kept[used])


class _ExodusField(MeshSeries):
    """One of the `arrays` for each component."""

    def __init__(self, name: str, arrays: list[Array], steps: list[_Step]) -> None:
        self._arrays = arrays
        self._steps = [
            step
            if {*arrays} <= {*step.mesh.arrays}
            else step._replace(lost=f"{step.mesh.files[0]}, which has no '{name}'")
            for step in steps
        ]
        step = next(step for step in steps if {*arrays} <= {*step.mesh.arrays})
        first, times = _ExodusLayout(step, arrays[0]), [step.time for step in steps]
        super().__init__(name, times, first, len(arrays), np.dtype(float))

    def listed(self, step: int) -> Listed:
        if (at := self._steps[step]).lost:
            return Listed(self.first, None)
        layout, parts = _ExodusLayout(at, self._arrays[0]), []
        for path, blocks in layout.blocks.items():
            with exodus_file(path) as file:
                parts.append(np.stack([file.values(a, blocks, at.number) for a in self._arrays], 1))
        return Listed(layout, np.concatenate(parts))

    def probed(self) -> dict[int, MeshLayout]:
        meshes: dict[tuple, int] = {}
        for k, step in enumerate(self._steps):
            if not step.lost:
                meshes.setdefault((step.mesh.files, step.number * bool(step.mesh.displacement)), k)
        return {
            k: _ExodusLayout(self._steps[k], self._arrays[0]) for k in spread([*meshes.values()])
        }

    def files(self) -> list[str]:
        return [*dict.fromkeys(path for step in self._steps for path in step.mesh.files)]

    def lost(self) -> list[Lost]:
        return [self.absent(k, step.lost) for k, step in enumerate(self._steps) if step.lost]
