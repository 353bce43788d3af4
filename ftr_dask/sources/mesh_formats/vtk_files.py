"""What VTK reads in a file, and the layout of several such pieces."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.kernels.mesh.cells import checked_cells
from ftr_dask.messages import listing
from ftr_dask.sources.access.safe_xml import check_prologue, parse_xml
from ftr_dask.sources.access.vtk_process import ask_vtk
from ftr_dask.sources.formats.protocol import CUT_SHORT, UnreadableError
from ftr_dask.sources.mesh_formats.layouts import (
    Assembled,
    MeshLayout,
    MeshPiece,
    assembled,
    kept_of,
)

PARALLEL_SUFFIXES = (".pvtu", ".pvti", ".pvtr", ".pvts", ".pvtp")
VTK_SUFFIXES = (".vtu", ".vti", ".vtr", ".vts", ".vtp", ".vtm", ".vtk", *PARALLEL_SUFFIXES)
_PEEK_BYTES = 2**16  # holds the XML that comes before the arrays


class VtkArray(NamedTuple):
    """The values called `name` at each ``"cell"`` or ``"point"``."""

    location: str
    name: str


class VtkPiece(NamedTuple):
    """What `vtk_reader.pieces` says of a `block` of the file at `path`. See also `VtkStep`."""

    path: str
    kind: str
    number: int | None
    block: int
    arrays: dict[tuple[str, str], tuple[int, np.dtype]]
    counts: dict[str, int]
    dimension: int
    bounds: np.ndarray
    axes: list[np.ndarray] | None
    has_ghosts: bool
    identity: str
    values: np.ndarray | None

    def load(self) -> MeshPiece:
        arrays, *ghosts = ask_vtk("cells", self.path, self.kind, self.number, self.block)
        return MeshPiece(checked_cells(*arrays), *ghosts)

    def spans_the_same(self, other: "VtkPiece") -> bool:
        room = np.ptp(self.bounds, axis=1).max()
        return bool(abs(self.bounds - other.bounds).max() <= 1e-4 * room)


class VtkStep(NamedTuple):
    """The `files` of one snapshot.

    `kind` names their format, unless it is one of VTK's own. Then it is the step of that `number`
    in them, since a restart repeats times.
    """

    time: float | None
    files: tuple[str, ...]
    kind: str = ""
    number: int | None = None

    def leaves(self) -> list[str]:
        if self.kind:
            return [self.files[0]]  # its reader joins the pieces
        return [*dict.fromkeys(leaf for file in self.files for leaf in leaves_of(file))]

    def pieces(self, array: VtkArray | None = None) -> list[VtkPiece]:
        """Those of the highest dimension, since boundaries are written beside the interior."""
        wanted = array and tuple(array)
        found = [
            VtkPiece(leaf, self.kind, self.number, index, **piece)
            for leaf in self.leaves()
            for index, piece in enumerate(ask_vtk("pieces", leaf, self.kind, self.number, wanted))
        ]
        top = max((piece.dimension for piece in found), default=0)
        return [piece for piece in found if piece.dimension == top >= 0]


class VtkLayout(MeshLayout):
    def __init__(self, pieces: Sequence[VtkPiece], location: str) -> None:
        self.pieces = [piece._replace(values=None) for piece in pieces]
        points, cells = (sum(p.counts[site] for p in pieces) for site in ("point", "cell"))
        key = digest(*[piece.identity for piece in pieces])
        values = points if location == "point" else cells
        super().__init__(pieces[0].path, location, key, values, 24 * points + 41 * cells)

    def axes(self) -> list[np.ndarray] | None:
        return self.pieces[0].axes if len(self.pieces) == 1 else None

    def kept(self) -> np.ndarray | None:
        is_welded = len(self.pieces) > 1 and self.location == "point"
        has_ghosts = any(piece.has_ghosts for piece in self.pieces) and self.axes() is None
        return kept_of(self) if is_welded or has_ghosts else None

    def assemble(self) -> Assembled:
        return assembled([piece.load() for piece in self.pieces], self.location)


def beside(path: str, name: str) -> str:
    """The file that the one at `path` calls `name`."""
    return os.path.normpath(os.path.join(os.path.dirname(path), name.replace("\\", "/")))


def leaves_of(path: str, depth: int = 4) -> list[str]:
    """The files that VTK reads for `path`. It joins the pieces of a grid itself."""
    suffix = Path(path).suffix.lower()
    if suffix not in VTK_SUFFIXES or not depth:
        raise UnreadableError(f"it lists {path}, which is none of {listing(VTK_SUFFIXES)}")
    if suffix not in (".vtm", *PARALLEL_SUFFIXES):
        check = _check_ending if suffix == ".vtk" else check_prologue
        check(path)
        return [path]
    leaves = [leaf for file in listed_in(path) for leaf in leaves_of(file, depth - 1)]
    return [path] if suffix in (".pvti", ".pvtr") else leaves


def _check_ending(path: str) -> None:
    """A text that ends in a number may have lost digits. Its fellows show how its writer ends."""
    if _ends_in_a_number(Path(path)):
        fellows = itertools.islice(Path(path).parent.glob("*.vtk"), 3)
        if not all(map(_ends_in_a_number, fellows)):
            raise UnreadableError(CUT_SHORT)


def _ends_in_a_number(path: Path) -> bool:
    with path.open("rb") as file:
        is_text = b"\nASCII" in file.read(400).upper()
        file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
        return is_text and not file.read().isspace()


def listed_in(path: str) -> list[str]:
    names = [entry.get("file") or entry.get("Source") for entry in parse_xml(path).iter()]
    return [beside(path, name) for name in names if name]


def time_in(path: str, depth: int = 4) -> float | None:
    """The time that a file holds, or else its first piece."""
    with open(path, "rb") as file:
        text = file.read(_PEEK_BYTES)
        file.seek(max(file.seek(0, os.SEEK_END) - _PEEK_BYTES, 0))
        text += file.read()
    suffix = Path(path).suffix.lower()
    named = rb"""<DataArray[^>]*Name=["'](?:TimeValue|TIME|[Tt]ime)["'][^>]*>"""
    found = re.search(named + rb"\s*([-+]?[.\d]+(?:[eE][-+]?\d+)?)?", text)
    if found and found[1] and b"ascii" in found[0] and b"<FieldData" in text:
        return float(found[1])
    if found or (suffix == ".vtk" and re.search(rb"\n(TIME|TimeValue|[Tt]ime) 1 1", text)):
        leaves_of(path)  # which refuses entities
        return ask_vtk("time_of", path)
    if suffix in (".vtm", *PARALLEL_SUFFIXES) and depth:
        inner = [*filter(os.path.isfile, listed_in(path))]
        return time_in(inner[0], depth - 1) if inner else None
    return None
