"""Formats that VTK reads, and whose files say their times: Exodus, AMReX, EnSight and others."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from natsort import natsorted

from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.access.vtk_process import ask_vtk, require_vtk
from ftr_dask.sources.formats.protocol import Node, UnreadableError
from ftr_dask.sources.mesh_formats.stepwise import local_only
from ftr_dask.sources.mesh_formats.vtk_files import AMREX, VtkStep
from ftr_dask.sources.mesh_formats.vtk_series import node_of

_KINDS = {".vtkhdf": "VTKHDF", ".case": "EnSight", ".encas": "EnSight", ".nek5000": "Nek5000"}
# A file for each mesh of an adaptive run, and of those one for each rank.
_EXODUS = re.compile(
    r"(?P<run>.*\.(?:e|exo|ex2|exoii|exodus))(?:-s\.?(?P<mesh>\d+))?(?:\.(?P<ranks>\d+)\.\d+)?",
    re.IGNORECASE,
)


def is_named_as_run(path: str) -> bool:
    name = base_name(path)
    return name.lower().endswith(tuple(_KINDS)) or bool(_EXODUS.fullmatch(name))


def is_plotfile(path: str) -> bool:
    """AMReX's are folders."""
    return os.path.isfile(f"{path}/Header") and os.path.isdir(f"{path}/Level_0")


def one_of_each_run(paths: list[str]) -> list[str]:
    runs: dict[str, str] = {}
    for path in sorted(paths, key=len):
        runs.setdefault(_run_of(path), path)
    kept = set(runs.values())
    return [path for path in paths if path in kept]


def _run_of(path: str) -> str:
    """Any of an Exodus run's files stands for all, and EnSight's cases may list the same files."""
    if found := _EXODUS.fullmatch(path):
        return found["run"]
    if path.lower().endswith(".case") and os.path.isfile(path):
        text = Path(path).read_text(errors="replace")
        return os.path.dirname(path) + " ".join(text.replace('"', "").split())
    return path


def _kind(source: Source) -> str | None:
    name = base_name(source.path).lower()
    if kind := _KINDS.get(os.path.splitext(name)[1]):
        return kind
    if source.is_local and os.path.isdir(source.path):
        return AMREX if is_plotfile(source.path) else None
    head = source.head
    if head.startswith(b"CDF") and b"num_dim" in head and b"time_step" in head:
        return "Exodus"
    if not head.startswith((b"CDF", b"\x89HDF")):
        return None
    if _EXODUS.fullmatch(name):
        return "Exodus"
    return "VTKHDF" if name.endswith(".hdf") and b"VTKHDF" in _start_of(source) else None


def _start_of(source: Source) -> bytes:
    """Enough of an HDF5 file to hold the names in its root."""
    with source.open() as file:
        return file.read(4096)


class VtkRun:
    def guess_can_open(self, source: Source) -> bool:
        return _kind(source) is not None

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        kind = str(_kind(source))
        path = local_only(source, kind)
        require_vtk(kind)
        meshes = _exodus_files(path) if kind == "Exodus" else [(path,)]
        meshes = [(member,) for member in getattr(path, "members", ())] or meshes
        steps = [
            VtkStep(time, files, kind)
            for files in meshes
            for time in ask_vtk("times_in", files[0], kind) or [None]
        ]
        yield node_of(steps, {})


def _exodus_files(path: str) -> list[tuple[str, ...]]:
    """For each mesh of the run, its file, or else those of its ranks."""
    folder, name = os.path.split(path)
    if not (named := _EXODUS.fullmatch(name)):
        return [(path,)]
    meshes: dict[int, dict[int, list[str]]] = {}
    for other in natsorted(os.listdir(folder)):
        if (found := _EXODUS.fullmatch(other)) and found["run"] == named["run"]:
            cuts = meshes.setdefault(int(found["mesh"] or 0), {})
            cuts.setdefault(int(found["ranks"] or 1), []).append(os.path.join(folder, other))
    chosen = []
    for cuts in (meshes[number] for number in sorted(meshes)):
        ranks = asked if (asked := int(named["ranks"] or 1)) in cuts else min(cuts)
        if len(cuts[ranks]) < ranks:
            raise UnreadableError(
                f"only {len(cuts[ranks])} of its {ranks} pieces lie beside {cuts[ranks][0]}"
            )
        chosen.append(tuple(cuts[ranks]))
    return chosen
