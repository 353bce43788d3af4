"""An OpenFOAM case: whole, decomposed into ``processorN``, collated, or each in part.

Each region is a group.
"""

import bisect
import glob
import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.vtk_process import require_vtk
from ftr_dask.sources.formats.protocol import FileVariable, Lost, Members, Node, UnreadableError
from ftr_dask.sources.mesh_formats.foam_files import (
    COMPONENTS,
    FoamFile,
    existing,
    field_in,
    has_includes,
    ranks_in,
    units_of,
)
from ftr_dask.sources.mesh_formats.foam_meshes import FoamLayout, PolyMesh
from ftr_dask.sources.mesh_formats.layouts import MeshLayout
from ftr_dask.sources.mesh_formats.mesh_series import Listed, MeshSeries, spread
from ftr_dask.sources.mesh_formats.stepwise import local_only

_TIME = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")


def is_case(path: str) -> bool:
    """A ``.foam`` file, or a folder with a mesh where OpenFOAM keeps it."""
    if path.lower().endswith((".foam", ".openfoam")):
        return True
    roots = (glob.escape(path), f"{glob.escape(path)}/processor*")
    places = [f"{root}/constant/{region}polyMesh" for root in roots for region in ("", "*/")]
    return os.path.isdir(path) and (
        os.path.isfile(f"{path}/system/controlDict")
        or any(next(glob.iglob(place), None) for place in places)
    )


class OpenFoam:
    def guess_can_open(self, source: Source) -> bool:
        return is_case(source.path)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        path = Path(local_only(source, "An OpenFOAM case"))
        require_vtk("an OpenFOAM case")
        case = path if path.is_dir() else path.parent
        places = ("constant/*/polyMesh", "processor0/constant/*/polyMesh")
        meshes = [m for p in (*places, "processors*/constant/*/polyMesh") for m in case.glob(p)]
        regions = sorted({mesh.parent.name for mesh in meshes})
        yield _node(case, "", {name: _node(case, name, {}) for name in regions})


@dataclass(eq=False)
class _DomainDecomposition:
    """A `region` of a case in so many shares as `ranks`; the whole case is one.

    A rank's files lie in any of its folders, each with the rank's block if they are collated.
    """

    ranks: list[list[FoamFile]]
    region: str
    _layouts: dict[tuple[str, str], FoamLayout] = field(default_factory=dict)

    @cached_property
    def times(self) -> dict[str, set[str]]:
        """The names of the files at each time, in the order of time."""
        found: dict[str, set[str]] = {}
        for folder, _ in next(filter(None, self.ranks), []):
            for time in filter(_TIME.fullmatch, os.listdir(folder)):
                names = {
                    p.name.removesuffix(".gz") for p in (folder / time / self.region).glob("*")
                }
                found.setdefault(time, set()).update(names)
        return {time: found[time] for time in sorted(found, key=float)}

    def find(self, rank: int, time: str, name: str) -> FoamFile | None:
        for folder, block in self.ranks[rank]:
            if path := existing(folder / time / self.region / name):
                return FoamFile(path, block)
        return None

    def needed(self, rank: int, time: str, name: str) -> FoamFile:
        if not self.ranks[rank]:
            raise UnreadableError(f"of its {len(self.ranks)} processor folders, some are missing")
        if not (found := self.find(rank, time, name)):
            raise UnreadableError(
                f"{self.ranks[rank][0].path / time / self.region / name} is missing"
            )
        return found

    @cached_property
    def _rewritten(self) -> dict[str, list[str]]:
        """The times at which the mesh's points were written, and those at which its faces were."""
        meshed = [time for time, names in self.times.items() if "polyMesh" in names]
        return {
            name: [time for time in meshed if self.find(0, time, f"polyMesh/{name}")]
            for name in ("points", "faces")
        }

    def _instance(self, name: str, time: str) -> str:
        """As in OpenFOAM, a file of the mesh holds until it is written again."""
        times = self._rewritten[name]
        earlier = bisect.bisect_right(times, float(time), key=float)
        return times[earlier - 1] if earlier else "constant"

    def instances(self, time: str) -> tuple[str, str]:
        """The folders that hold the points and the faces of that time."""
        return self._instance("points", time), self._instance("faces", time)

    def layout(self, time: str) -> FoamLayout:
        key = self.instances(time)
        if key not in self._layouts:
            shares = [self._poly_mesh(rank, *key) for rank in range(len(self.ranks))]
            self._layouts[key] = FoamLayout(tuple(shares))
        return self._layouts[key]

    def _poly_mesh(self, rank: int, moved: str, meshed: str) -> PolyMesh:
        def file(name: str) -> FoamFile:
            own = self.find(rank, meshed, f"polyMesh/{name}")
            return own or self.needed(rank, "constant", f"polyMesh/{name}")

        return PolyMesh(
            self.needed(rank, moved, "polyMesh/points"),
            file("faces"),
            file("owner"),
            file("neighbour"),
            file("boundary"),
            self.find(rank, meshed, "polyMesh/cellProcAddressing"),
        )


def _decompositions(case: Path, region: str) -> list[_DomainDecomposition]:
    """The whole case first."""
    by_count: dict[int, dict[int, list[FoamFile]]] = {}
    own: dict[int, Path] = {}
    for folder in sorted(filter(Path.is_dir, case.glob("processor*"))):
        if found := re.fullmatch(r"processor(\d{1,6})", folder.name):
            own[int(found[1])] = folder
        elif found := re.fullmatch(r"processors(\d{1,6})?(?:_(\d{1,6})-(\d{1,6}))?", folder.name):
            count = int(found[1] or ranks_in(folder / "constant" / region / "polyMesh" / "owner"))
            held = range(int(found[2]), int(found[3]) + 1) if found[2] else range(count)
            for block, rank in enumerate(held):
                by_count.setdefault(count, {}).setdefault(rank, []).append(FoamFile(folder, block))
    for rank, folder in own.items():
        by_count.setdefault(max(own) + 1, {}).setdefault(rank, []).append(FoamFile(folder))
    cut = [[ranks.get(k, []) for k in range(count)] for count, ranks in by_count.items()]
    return [_DomainDecomposition(ranks, region) for ranks in ([[FoamFile(case)]], *cut)]


class _Copy(NamedTuple):
    """The folder `time` of a `decomposition`."""

    decomposition: _DomainDecomposition
    time: str


def _node(case: Path, region: str, groups: dict[str, Node]) -> Node:
    decompositions = _decompositions(case, region)

    def names() -> list[str]:
        files = {name for each in decompositions for held in each.times.values() for name in held}
        # Copies for setting a case up, and the step before for a scheme in time.
        return sorted(name for name in files if not name.endswith((".orig", "_0", "~")))

    def variable(name: str) -> FileVariable | None:
        steps: dict[float, list[_Copy]] = {}
        for each in decompositions:
            for time in (time for time, held in each.times.items() if name in held):
                steps.setdefault(float(time), []).append(_Copy(each, time))
        copies = [steps[time] for time in sorted(steps)]
        # A case that was split into regions keeps the whole one's start.
        if len(copies) == 1 and any(name in group.variables for group in groups.values()):
            return None
        files = (
            each.find(rank, time, name)
            for (each, time), *_ in reversed(copies)
            for rank in range(min(2, len(each.ranks)))
        )
        kinds = (file.header().kind for file in itertools.islice(files, 6) if file)
        kind = next(filter(None, kinds), None)
        return _FoamField(name, kind, copies) if kind else None

    return Node(groups, Members(names, variable), dict)


class _FoamField(MeshSeries):
    """For each step, the `copies` of it. The first that can be read is taken."""

    def __init__(self, name: str, kind: str, copies: list[list[_Copy]]) -> None:
        self._copies = copies
        # A run in parallel started from its shares, which may have been set after decomposing.
        if len(copies) > 1 and copies[1][-1].decomposition is copies[0][-1].decomposition:
            copies[0].reverse()
        each, time = copies[-1][0]
        encoding = each.needed(0, time, name).header().encoding
        super().__init__(
            name,
            [float(step[0].time) for step in copies],
            self._layout(0),
            COMPONENTS[kind],
            encoding.dtypes("scalar")[-1],
        )

    def _layout(self, step: int) -> MeshLayout:
        """The whole mesh is read faster than its shares, but may have been cleared away."""
        *others, last = sorted(self._copies[step], key=lambda copy: len(copy.decomposition.ranks))
        for each, time in others:
            with suppress(UnreadableError):
                return each.layout(time)
        return last.decomposition.layout(last.time)

    @cached_property
    def attrs(self) -> dict[str, Any]:
        files = [
            each.find(0, t, self.name) for each, t in (self._copies[0][0], self._copies[-1][0])
        ]
        units = next(filter(None, (units_of(file) for file in files if file)), "")
        return {"units": units} if units else {}

    def axis_attrs(self, dim: str) -> dict[str, Any]:
        return {"units": "s"} if dim == "time" else {}

    def listed(self, step: int) -> Listed:
        faults = []
        for each, time in self._copies[step]:
            try:
                layout = each.layout(time)
                files = [each.needed(rank, time, self.name) for rank in range(len(each.ranks))]
                parts = [
                    field_in(file.path, cells, self.width, file.block)
                    for file, cells in zip(files, layout.counts)
                ]
                return Listed(layout, parts[0] if len(parts) == 1 else np.concatenate(parts))
            except UnreadableError as error:
                faults.append(error)
        raise faults[0]

    def probed(self) -> dict[int, MeshLayout]:
        steps: dict[tuple, int] = {}
        for step, ((each, time), *_) in enumerate(self._copies):
            steps.setdefault((each, each.instances(time)), step)
        return {step: self._layout(step) for step in spread([*steps.values()])}

    @property
    def names_its_files(self) -> bool:  # type: ignore[override]
        """The solver writes plain files, but a first one that was typed may include others."""
        firsts = [each.find(0, time, self.name) for each, time in self._copies[0]]
        return not any(has_includes(file.path) for file in firsts if file)

    def files(self) -> list[str]:
        found = [
            each.find(rank, time, name)
            for (each, time), *_ in self._copies
            for rank in range(len(each.ranks))
            for name in (self.name, "polyMesh/points")
        ]
        assert isinstance(self.first, FoamLayout)
        found += [file for share in self.first.shares for file in share]
        return [*dict.fromkeys(str(file.path) for file in found if file)]

    def lost(self) -> list[Lost]:
        """The first time may be written by hand, and the last may still be being written."""
        lost = []
        for step in sorted({0, len(self._copies) - 1}):
            try:
                self.listed(step)
            except UnreadableError as error:
                lost.append(self.absent(step, f"a file that cannot be read ({error})"))
        return lost
