"""The mesh that an OpenFOAM field lies on at one time, whole or in the shares of its ranks."""

import os
import re
import shutil
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from ftr_dask.engine.scratch import digest
from ftr_dask.field.mesh import Mesh, MeshGeometry
from ftr_dask.kernels.mesh.cells import checked_cells
from ftr_dask.sources.access.urls import stamp
from ftr_dask.sources.access.vtk_process import ask_vtk, stop_vtk
from ftr_dask.sources.formats.protocol import UnreadableError
from ftr_dask.sources.mesh_formats.foam_files import FoamFile, list_in, naming
from ftr_dask.sources.mesh_formats.foam_patches import cyclic_patches, periodic_axes
from ftr_dask.sources.mesh_formats.layouts import Assembled, MeshLayout, MeshPiece, assembled

_BYTES_A_CELL = 90  # a hexahedron's, as the plan needs a size before the mesh is read
_LARGE_MESH = 2**18  # cells; from here on, the memory that VTK keeps outweighs starting it again


class PolyMesh(NamedTuple):
    """One share's files. `addressing` gives the number of each cell in the whole mesh."""

    points: FoamFile
    faces: FoamFile
    owner: FoamFile
    neighbour: FoamFile
    boundary: FoamFile
    addressing: FoamFile | None

    def dates(self) -> str:
        return digest(*[(stamp(str(file.path)), file.block) for file in self if file])


class FoamLayout(MeshLayout):
    """The cells of all `shares`, in the order of the whole mesh if the case says what that is."""

    def __init__(self, shares: tuple[PolyMesh, ...]) -> None:
        self.shares = shares
        self.counts = [_cell_count(s.owner, s.neighbour, s.dates()) for s in shares]
        key, cells = digest(*[share.dates() for share in shares]), sum(self.counts)
        folder = str(shares[0].points.path.parent)
        super().__init__(folder, "cell", key, cells, _BYTES_A_CELL * cells)

    def kept(self) -> np.ndarray | None:
        return _original_order(self)

    def geometry(self) -> MeshGeometry:
        return MeshGeometry(units="m", periodic=_periodic_axes(self))

    def is_copy_of(self, other: MeshLayout) -> bool:
        if not isinstance(other, FoamLayout) or other.values != self.values:
            return False
        if len(self.shares) == len(other.shares):
            pairs = [
                pair
                for ours, theirs in zip(self.shares, other.shares)
                for pair in zip(ours, theirs)
            ]
            return all(a == b or (a and b and _checksum(a) == _checksum(b)) for a, b in pairs)
        return self.is_as_meshed() and other.is_as_meshed()

    def is_as_meshed(self) -> bool:
        """Whether it is the mesh in ``constant``, or a decomposition that keeps its order."""
        is_ordered = len(self.shares) == 1 or self.kept() is not None
        return is_ordered and "constant" in Path(self.path).parts[-3:]

    def assemble(self) -> Assembled:
        pieces = [_piece(share) for share, count in zip(self.shares, self.counts) if count]
        if self.values > _LARGE_MESH:
            stop_vtk()
        cells, order = assembled(pieces, "cell").cells, self.kept()
        return Assembled(cells if order is None else cells.take(order), order)


@lru_cache(2**12)
def _cell_count(owner: FoamFile, neighbour: FoamFile, dates: str) -> int:
    if noted := re.search(r"nCells:\s*(\d+)", owner.header().entries.get("note", "")):
        return int(noted[1])
    return 1 + max(int(_labels(side).max(initial=-1)) for side in (owner, neighbour))


def _labels(file: FoamFile) -> np.ndarray:
    with naming(file.path):
        return list_in(file, "label").values[:, 0]


@lru_cache(2)
def _original_order(layout: FoamLayout) -> np.ndarray | None:
    files = [share.addressing for share in layout.shares]
    if not all(files):
        return None
    whole = np.concatenate([_labels(file) for file in files if file])
    if len(whole) == layout.values <= whole.max():
        raise UnreadableError(
            f"its {len(files)} processor folders hold only {len(whole)} of at least "
            f"{whole.max() + 1} cells, so some are missing"
        )
    return np.argsort(whole) if len(whole) == layout.values else None


@lru_cache(4)
def _periodic_axes(layout: FoamLayout) -> tuple[str, ...]:
    """Those whose two ends are a pair of cyclic patches."""
    each = [cyclic_patches(share.boundary) for share in layout.shares]
    if not any(each):
        return ()
    order = layout.kept()
    numbers = np.arange(layout.values) if order is None else np.argsort(order)
    cells: dict[str, list[np.ndarray]] = {}
    for share, patches, first in zip(layout.shares, each, np.cumsum([0, *layout.counts])):
        owners = _labels(share.owner) if patches else np.zeros(0, int)
        for patch in patches:
            cells.setdefault(patch.name, []).append(numbers[first + owners[patch.faces]])
    joined = {name: np.concatenate(parts) for name, parts in cells.items()}
    mesh = Mesh("cell", layout.values, layout.key, layout.nbytes, layout.cells)
    return periodic_axes(mesh, joined, [patch for patches in each for patch in patches])


def _checksum(file: FoamFile) -> int:
    """Of what follows the header, which names the folder, and precedes the closing comment."""
    with naming(file.path):
        header, data = file.content()
    return xxhash.xxh3_64_intdigest(memoryview(data)[header.end : data.rfind(b")")])


def _piece(share: PolyMesh) -> MeshPiece:
    """VTK reads a mesh only as part of a case, so this makes one."""
    wide = [
        not file.header().encoding.binary or list_in(file, kind).dtype.itemsize == 8
        for file, kind in ((share.owner, "label"), (share.points, "vector"))
    ]
    with tempfile.TemporaryDirectory(prefix="ftr-") as case:
        folder = Path(case, "constant", "polyMesh")
        folder.mkdir(parents=True)
        for name in PolyMesh._fields[:5]:
            _put(getattr(share, name), folder / name)
        Path(case, "case.foam").touch()
        origin = str(share.points.path.parent)
        return MeshPiece(checked_cells(*ask_vtk("foam_cells", origin, f"{case}/case.foam", *wide)))


def _put(file: FoamFile, target: Path) -> None:
    if not file.path.is_file():
        raise UnreadableError(f"{file.path} is missing")
    if any(part.startswith("processors") for part in file.path.parts[-5:]):
        with naming(file.path):
            header, data = file.content()
        entries = "".join(f'{key} "{text}";\n' for key, text in header.entries.items())
        bare = re.sub(r'"([\w.:<>]+)"', r"\1", entries)
        target.write_bytes(f"FoamFile\n{{\n{bare}}}\n".encode() + data[header.end :])
        return
    try:
        os.symlink(file.path, target.with_name(file.path.name))
    except OSError:
        shutil.copy(file.path, target.with_name(file.path.name))
