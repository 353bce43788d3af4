"""VTK's files as a series: listed in a ``.pvd`` or a ``.series``, or given one by one."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.cells import Cells, checked_cells
from ftr_dask.messages import listing
from ftr_dask.settings import OUR_MARK
from ftr_dask.sources.access.safe_xml import check_prologue, parse_xml
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import without_query
from ftr_dask.sources.access.vtk_process import VtkError, ask_vtk, require_vtk
from ftr_dask.sources.formats.diagnosis import reading
from ftr_dask.sources.formats.protocol import Lost, Members, Node, UnreadableError, Variable
from ftr_dask.sources.mesh_formats.stepwise import (
    CHANGING,
    Assembled,
    Stepwise,
    assembled,
    grid_space,
    local_only,
)

VTK_SUFFIXES = (
    ".vtu",
    ".vti",
    ".vtr",
    ".vts",
    ".vtp",
    ".vtm",
    ".vtk",
    ".pvtu",
    ".pvti",
    ".pvtr",
    ".pvts",
    ".pvtp",
)
VTK_INDEXES = (".pvd", ".series")
_BOOKKEEPING = re.compile(r"vtk[A-Z]\w+|(cell|patch|proc|point)ID|(Global|Pedigree)\w*Ids?")
_PEEK_BYTES = 2**16  # holds the XML that comes before the arrays


class VtkFiles(str):
    """The name of a series that has no index, and its `members` in order."""

    members: list[str]


class _Step(NamedTuple):
    time: float | None
    files: list[str]

    def leaves(self) -> list[str]:
        return [leaf for file in self.files for leaf in _leaves(file)]


class _Piece(NamedTuple):
    """What `vtk_reader.describe` says of a file."""

    arrays: dict[tuple[str, str], tuple[int, np.dtype]]
    counts: dict[str, int]
    dimension: int
    axes: list[np.ndarray] | None
    has_ghosts: bool
    nbytes: int
    identity: str


class VtkSeries:
    def guess_can_open(self, source: Source) -> bool:
        return without_query(source.path).lower().endswith((*VTK_SUFFIXES, *VTK_INDEXES))

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        path = local_only(source, "VTK")
        require_vtk("VTK's files")
        steps = _steps(path)
        present = [step for step in steps if all(map(os.path.isfile, step.files))]
        if not present:
            raise UnreadableError(
                f"it lists {steps[0].files[0] if steps else 'no file'}, and none that exists"
            )
        pieces = [_Piece(**ask_vtk("describe", leaf)) for leaf in present[0].leaves()]
        # Boundaries are written beside the interior, as blocks of a lower dimension.
        top = max((piece.dimension for piece in pieces), default=-1)
        holders: dict[tuple[str, str], dict[int, _Piece]] = {}
        for k, piece in enumerate(pieces):
            for key in piece.arrays if piece.dimension == top else ():
                holders.setdefault(key, {})[k] = piece
        names = {}
        for location, name in sorted(holders):
            if not _BOOKKEEPING.fullmatch(name):
                # Where both are there, the points' values are interpolated from the cells'.
                names[f"{name}@point" if name in names else name] = (location, name)

        def variable(name: str) -> Variable | None:
            return (
                _Array(name, *names[name], steps, holders[names[name]]) if name in names else None
            )

        ours = {OUR_MARK: ""} if OUR_MARK.encode() in source.head[:200] else {}
        yield Node({}, Members(names.keys, variable), ours.copy)


def _steps(path: str) -> list[_Step]:
    folder = os.path.dirname(path)
    if path.lower().endswith(".pvd"):
        by_time: dict[float, list[str]] = {}
        parts: dict[float, set] = {}
        for k, entry in enumerate(parse_xml(path).iter("DataSet")):
            time, part = (
                float(entry.get("timestep", k)),
                (entry.get("part"), entry.get("group"), entry.get("name")),
            )
            if part in parts.setdefault(time, set()):  # written again, as after a restart
                del by_time[time]
                parts[time] = set()
            parts[time].add(part)
            by_time.setdefault(time, []).append(_beside(folder, entry.attrib["file"]))
        return [_Step(time, files) for time, files in by_time.items()]
    if path.lower().endswith(".series"):
        listed = json.loads(Path(path).read_text(encoding="utf-8-sig"))["files"]
        return [_Step(float(entry["time"]), [_beside(folder, entry["name"])]) for entry in listed]
    return [_Step(_time_in(file), [file]) for file in getattr(path, "members", [path])]


def _beside(folder: str, name: str) -> str:
    return os.path.join(folder, name.replace("\\", "/"))


def _leaves(path: str, depth: int = 4) -> list[str]:
    """The files that VTK reads for `path`. It joins the pieces of a grid itself."""
    suffix = Path(path).suffix.lower()
    if suffix not in VTK_SUFFIXES or not depth:
        raise UnreadableError(f"it lists {path}, which is none of {listing(VTK_SUFFIXES)}")
    if suffix != ".vtm" and not suffix.startswith(".p"):
        if suffix != ".vtk":
            check_prologue(path)
        return [path]
    names = [entry.get("file") or entry.get("Source") for entry in parse_xml(path).iter()]
    inner = [_beside(os.path.dirname(path), name) for name in names if name]
    leaves = [leaf for file in inner for leaf in _leaves(file, depth - 1)]
    return [path] if suffix in (".pvti", ".pvtr") else leaves


def _time_in(path: str) -> float | None:
    with open(path, "rb") as file:
        text = file.read(_PEEK_BYTES)
        file.seek(max(file.seek(0, os.SEEK_END) - _PEEK_BYTES, 0))
        text += file.read()
    named = rb"""<DataArray[^>]*Name=["'](?:TimeValue|TIME|[Tt]ime)["'][^>]*>"""
    found = re.search(named + rb"\s*([-+.\deE]*)", text)
    if found and b"ascii" in found[0] and b"<FieldData" in text:
        return float(found[1])
    if found or (
        path.lower().endswith(".vtk") and re.search(rb"\n(TIME|TimeValue|[Tt]ime) 1 1", text)
    ):
        return ask_vtk("time_of", _leaves(path)[0])
    return None


class _Array(Stepwise):
    def __init__(
        self,
        name: str,
        location: str,
        array_name: str,
        steps: list[_Step],
        pieces: dict[int, _Piece],
    ) -> None:
        self._location, self._own, self._steps = location, array_name, steps
        self._identities = {k: piece.identity for k, piece in pieces.items()}
        leaves = next(step for step in steps if all(map(os.path.isfile, step.files))).leaves()
        self._first = tuple(leaves[k] for k in pieces)
        self._key, self._nbytes = digest(self._identities), sum(p.nbytes for p in pieces.values())
        first = next(iter(pieces.values()))
        self._is_plain = len(pieces) == 1 and not first.has_ghosts
        self._is_grid = len(pieces) == 1 and first.axes is not None
        count = sum(piece.counts[location] for piece in pieces.values())
        if not self._is_grid and (kept := self._kept()) is not None:
            count = len(kept)
        space: dict[str, Any] = (
            grid_space(first.axes, location) if self._is_grid and first.axes else {location: count}
        )
        times = [step.time for step in steps if step.time is not None]
        components, dtype = first.arrays[location, array_name]
        super().__init__(
            name, times if len(times) == len(steps) else len(steps), space, components, dtype
        )

    def _kept(self) -> np.ndarray | None:
        return (
            None
            if self._is_plain or self._is_grid
            else _kept(self._first, self._location, self._key)
        )

    def snapshot(self, step: int) -> np.ndarray:
        leaves, parts = self._steps[step].leaves(), []
        for k, identity in self._identities.items():
            values, found = ask_vtk(
                "values", leaves[min(k, len(leaves) - 1)], self._location, self._own
            )
            if found != identity:
                raise UnreadableError(
                    CHANGING.format(f"{self._steps[step].files[0]} differs from the first")
                )
            if values is None:
                raise UnreadableError(
                    f"{leaves[k]} has no '{self._own}'. Leave that time out with --select"
                )
            parts.append(values)
        joined, kept = np.concatenate(parts), self._kept()
        return joined if kept is None else joined[kept]

    def mesh(self) -> Mesh | None:
        load = partial(_cells, self._first, self._location)
        return (
            None
            if self._is_grid
            else Mesh(self._location, self.shape[1], self._key, self._nbytes, load)
        )

    def files(self) -> list[str]:
        found = [file for step in self._steps for file in step.files if os.path.isfile(file)]
        with suppress(OSError, ValueError):  # a damaged one is named when it is read
            found += [
                leaf
                for file in found
                if Path(file).suffix[1] == "p" or file.endswith("m")
                for leaf in _leaves(file)
            ]
        return found

    def lost(self) -> list[Lost]:
        gone = {
            k: file
            for k, step in enumerate(self._steps)
            for file in step.files
            if not os.path.isfile(file)
        }
        lost = [self.absent(k, f"{file}, which is missing") for k, file in gone.items()]
        # The last one shows at once a mesh that changes, or a run that is still writing.
        last = max(set(range(len(self._steps))) - set(gone))
        try:
            self.snapshot(last)
        except (VtkError, OSError, ValueError) as error:
            lost.append(self.absent(last, f"a file that cannot be read ({error})"))
        return lost


def _assembled(files: Sequence[str], location: str) -> Assembled:
    read = [ask_vtk("cells", file) for file in files]
    return assembled(
        [checked_cells(*arrays) for arrays, _ in read], [ghosts for _, ghosts in read], location
    )


def _cells(files: Sequence[str], location: str) -> Cells:
    with reading(files[0]):
        return _assembled(files, location).cells


@lru_cache(2)
def _kept(files: tuple[str, ...], location: str, identity: str) -> np.ndarray | None:
    return _assembled(files, location).kept
