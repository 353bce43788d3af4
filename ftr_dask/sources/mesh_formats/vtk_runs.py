"""Formats that VTK reads, and whose files say their times: VTKHDF, EnSight and Nek5000."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.access.vtk_process import ask_vtk, require_vtk
from ftr_dask.sources.formats.protocol import Node
from ftr_dask.sources.mesh_formats.stepwise import local_only
from ftr_dask.sources.mesh_formats.vtk_files import VtkStep
from ftr_dask.sources.mesh_formats.vtk_series import node_of

_KINDS = {".vtkhdf": "VTKHDF", ".case": "EnSight", ".encas": "EnSight", ".nek5000": "Nek5000"}


def is_named_as_run(path: str) -> bool:
    return base_name(path).lower().endswith(tuple(_KINDS))


def one_of_each_run(paths: list[str]) -> list[str]:
    runs: dict[str, str] = {}
    for path in sorted(paths, key=len):
        runs.setdefault(_run_of(path), path)
    kept = set(runs.values())
    return [path for path in paths if path in kept]


def _run_of(path: str) -> str:
    """EnSight's cases may list the same files."""
    if path.lower().endswith(".case") and os.path.isfile(path):
        text = Path(path).read_text(errors="replace")
        return os.path.dirname(path) + " ".join(text.replace('"', "").split())
    return path


def _kind(source: Source) -> str | None:
    name = base_name(source.path).lower()
    if kind := _KINDS.get(os.path.splitext(name)[1]):
        return kind
    is_hdf5 = name.endswith(".hdf") and source.head.startswith(b"\x89HDF")
    return "VTKHDF" if is_hdf5 and b"VTKHDF" in _start_of(source) else None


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
        times = enumerate(ask_vtk("times_in", path, kind))
        steps = [VtkStep(time, (path,), kind, number) for number, time in times]
        yield node_of(steps or [VtkStep(None, (path,), kind)], {})
