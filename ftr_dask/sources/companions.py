"""Of the files that a name matches, those that are the run, and those that lie beside it."""

from collections import Counter
from typing import NamedTuple

from ftr_dask.archive.container import is_archive
from ftr_dask.messages import listing, log
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.contents.numbering import template
from ftr_dask.sources.contents.registry import open_file
from ftr_dask.sources.contents.ugrid import holds_only_a_mesh, topologies
from ftr_dask.sources.ftr_outputs import holds_snapshots, is_ours, is_told_by_head, log_left_out
from ftr_dask.sources.mesh_formats.amrex_files import is_plotfile, is_snapshot
from ftr_dask.sources.mesh_formats.exodus_files import one_file_of_each
from ftr_dask.sources.mesh_formats.vtk_files import VTK_SUFFIXES
from ftr_dask.sources.mesh_formats.vtk_runs import one_of_each_run
from ftr_dask.sources.mesh_formats.vtk_steps import VTK_INDEXES

_MAX_ODD_FILES = 4  # that are named unlike the others, and are searched for the mesh


class RunFiles(NamedTuple):
    """The `files` with its snapshots, and the one that holds their mesh if they do not."""

    files: list[str]
    mesh_file: str | None = None


def run_among(found: list[str]) -> RunFiles:
    found = one_file_of_each(one_of_each_run(_without_our_outputs(_without_checkpoints(found))))
    if len(found) == 1:
        return RunFiles(found)
    # A compressed file is a lossy copy, which must not pass for a restart of its originals.
    copies = [p for p in found if base_name(p).lower().endswith(".ftr") or is_archive(p)]
    others = [path for path in found if path not in copies]
    if copies and not all(map(is_ours, others)):
        log_left_out(copies)
        found = others
    vtk = [path for path in found if path.lower().endswith(VTK_SUFFIXES)]
    if all(map(is_plotfile, found)):
        return RunFiles(found)
    if not vtk:
        return _with_mesh_file(found)
    rest = sorted(set(found) - set(vtk))
    if ours := [*filter(is_ours, rest)]:
        log_left_out(ours)
    rest = [path for path in rest if path not in ours]
    is_indexed = rest and all(path.lower().endswith(VTK_INDEXES) for path in rest)
    return RunFiles(rest if is_indexed else rest + vtk)


def _without_checkpoints(found: list[str]) -> list[str]:
    """And without the copies that AMReX keeps, if there are plotfiles beside them."""
    folders = [*filter(is_plotfile, found)]
    others = {path for path in folders if not is_snapshot(path)}
    if not 0 < len(others) < len(folders):
        return found
    log.info("Left out, as checkpoints or copies: %s", listing(map(base_name, sorted(others))))
    return [path for path in found if path not in others]


def _without_our_outputs(found: list[str]) -> list[str]:
    """Less those that are quick to recognise. The rest show when the files are scanned."""
    if len(found) == 1:
        return found
    if all(map(is_ours, found)):  # reconstructions may be fitted, if they are all there is
        kept = [*filter(holds_snapshots, found)] or found[:1]
    else:
        kept = [path for path in found if not (is_told_by_head(path) and is_ours(path))]
    if len(kept) < len(found):
        log_left_out(sorted(set(found) - set(kept)))
    return kept


def _with_mesh_file(found: list[str]) -> RunFiles:
    names = Counter(template(base_name(path)) for path in found)
    odd = [path for path in found if names[template(base_name(path))] == 1]
    for path in odd if len(odd) <= _MAX_ODD_FILES and len(found) > 1 else ():
        with open_file(path) as root:
            if not holds_only_a_mesh(root):
                continue
        rest = [other for other in found if other != path]
        with open_file(rest[-1]) as root:
            if not topologies(root):
                return RunFiles(rest, path)
    return RunFiles(found)
