"""An OpenFOAM case: whole, or decomposed into ``processorN``. Each region is a group."""

import glob
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from natsort import natsorted

from ftr_dask.engine.scratch import digest
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.cells import Cells, checked_cells
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import stamp
from ftr_dask.sources.access.vtk_process import ask_vtk, require_vtk, stop_vtk
from ftr_dask.sources.formats.diagnosis import reading
from ftr_dask.sources.formats.protocol import Lost, Members, Node, UnreadableError, Variable
from ftr_dask.sources.mesh_formats.foam_files import (
    COMPONENTS,
    existing,
    field_in,
    header_of,
    labels_in,
    units_of,
)
from ftr_dask.sources.mesh_formats.stepwise import CHANGING, Stepwise, assembled, local_only

_TIME = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_BYTES_A_CELL = 90  # a hexahedron's, as the plan needs a size before the mesh is read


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
        shares = natsorted(
            p for p in case.glob("processor*") if re.fullmatch(r"processor\d+", p.name)
        )
        # A run that was put together again only in part has more in its shares.
        roots = shares if shares and len(_times(shares[0])) > len(_times(case)) else [case]
        if (
            shares
            and not existing(case / "constant/polyMesh/owner")
            and not any(case.glob("constant/*/polyMesh"))
        ):
            roots = shares
        if roots == shares != [case / f"processor{k}" for k in range(len(shares))]:
            raise UnreadableError(
                f"of its folders processor0 to {shares[-1].name}, some are missing"
            )
        if len(_times(roots[0])) < 2 and any(case.glob("processors[0-9]*")):
            raise UnreadableError(
                "it is in the collated format. Run reconstructPar, or foamFormatConvert "
                "-fileHandler uncollated"
            )
        regions = {mesh.parent.name: mesh for mesh in sorted(roots[0].glob("constant/*/polyMesh"))}
        groups = {name: _node(roots, name, {}) for name in regions}
        yield _node(roots, "", groups)


def _times(root: Path) -> list[str]:
    return sorted(
        (p.name for p in root.iterdir() if _TIME.fullmatch(p.name) and p.is_dir()), key=float
    )


def _node(roots: list[Path], region: str, groups: dict[str, Node]) -> Node:
    times = _times(roots[0])

    def names() -> Iterable[str]:
        folders = [roots[0] / time / region for time in (*times[:2], *times[-2:])]
        files = {p.name.removesuffix(".gz") for folder in folders for p in folder.glob("*")}
        # Copies for setting a case up, and the step before for a scheme in time.
        return sorted(name for name in files if not name.endswith((".orig", "_0", "~")))

    @cache
    def shares() -> list[_Share]:
        return [_share(root, region, times) for root in roots]

    def variable(name: str) -> Variable | None:
        held = {t: path for t in times if (path := existing(roots[0] / t / region / name))}
        kinds = (header_of(path).kind for path in reversed(held.values()))
        kind = next(filter(None, itertools.islice(kinds, 3)), None)
        return _Field(name, kind, [Path(t, region, name) for t in held], shares()) if kind else None

    return Node(groups, Members(names, variable), dict)


@dataclass(frozen=True)
class _Share:
    """The part of a case under `root`, whose `mesh` has so many `cells`. `key` dates the mesh."""

    root: Path
    mesh: Path
    cells: int
    key: str


def _share(root: Path, region: str, times: list[str]) -> _Share:
    folders = [root / time / region / "polyMesh" for time in ("constant", *times)]
    moved = [
        folder
        for folder in folders[2:]
        if existing(folder / "points") or existing(folder / "faces")
    ]
    if moved:
        raise UnreadableError(CHANGING.format(f"there is another in {moved[0]}"))
    mesh = next((folder for folder in folders[1::-1] if existing(folder / "owner")), None)
    if mesh is None:
        raise UnreadableError(f"there is no mesh in {folders[0]}")
    owner = cast(Path, existing(mesh / "owner"))
    if noted := re.search(r"nCells:\s*(\d+)", header_of(owner).entries.get("note", "")):
        return _Share(root, mesh, int(noted[1]), digest(stamp(str(mesh))))
    sides = [labels_in(path) for name in ("owner", "neighbour") if (path := existing(mesh / name))]
    return _Share(
        root, mesh, 1 + max(int(side.max(initial=0)) for side in sides), digest(stamp(str(mesh)))
    )


@lru_cache(1)
def _original_order(shares: tuple[_Share, ...]) -> np.ndarray | None:
    """Where among the shares' cells those of the whole mesh lie, if the case says."""
    paths = [existing(share.mesh / "cellProcAddressing") for share in shares]
    if len(shares) == 1 or not all(paths):
        return None
    whole = np.concatenate([labels_in(path) for path in paths if path])
    return np.argsort(whole) if len(whole) == sum(share.cells for share in shares) else None


def _cells(shares: tuple[_Share, ...]) -> Cells:
    with reading(str(shares[0].root)):
        pieces = []
        for share in shares:
            header = header_of(existing(share.mesh / "points") or share.mesh)
            wide = [header.dtype(what).itemsize == 8 for what in ("label", "scalar")]
            pieces.append(checked_cells(*ask_vtk("foam_cells", str(share.mesh), *wide)))
        if sum(share.cells for share in shares) > 2**18:
            stop_vtk()  # it has no more to do, and holds several times the mesh
        cells, order = (
            assembled(pieces, [None] * len(pieces), "cell").cells,
            _original_order(shares),
        )
        return cells if order is None else cells.take(order)


class _Field(Stepwise):
    """`places` are its files within each of the `shares`."""

    def __init__(self, name: str, kind: str, places: list[Path], shares: list[_Share]) -> None:
        self._places, self._shares = places, tuple(shares)
        times, cells = [float(place.parts[0]) for place in places], sum(s.cells for s in shares)
        last = cast(Path, existing(shares[0].root / places[-1]))
        super().__init__(
            name,
            times,
            {"cell": cells},
            COMPONENTS[kind],
            header_of(last).dtype("scalar").newbyteorder("="),
        )

    @property
    def attrs(self) -> dict[str, Any]:
        units = units_of(cast(Path, existing(self._shares[0].root / self._places[0])))
        return {"units": units} if units else {}

    def snapshot(self, step: int) -> np.ndarray:
        parts = []
        for share in self._shares:
            if not (path := existing(share.root / self._places[step])):
                raise UnreadableError(f"{share.root / self._places[step]} is missing")
            parts.append(field_in(path, share.cells, math.prod(self.shape[2:])))
            if len(parts[-1]) != share.cells:
                raise UnreadableError(
                    CHANGING.format(f"{path} has {len(parts[-1])} cells, not {share.cells}")
                )
        joined, order = np.concatenate(parts), _original_order(self._shares)
        return joined if order is None else joined[order]

    def mesh(self) -> Mesh:
        key, count = digest(self._shares), self.shape[1]
        return Mesh("cell", count, key, _BYTES_A_CELL * count, partial(_cells, self._shares))

    def files(self) -> list[str]:
        paths = (existing(share.root / place) for share in self._shares for place in self._places)
        return [*map(str, filter(None, paths)), *[str(share.mesh) for share in self._shares]]

    def lost(self) -> list[Lost]:
        """The first time may be written by hand, and the last may still be being written."""
        lost = []
        for step in sorted({0, len(self._places) - 1}):
            try:
                self.snapshot(step)
            except UnreadableError as error:
                if "mesh changes" in str(error):
                    raise
                lost.append(self.absent(step, f"a file that cannot be read ({error})"))
        return lost
