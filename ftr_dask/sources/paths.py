"""From what the user typed to the list of files and stores that it means."""

import fnmatch
import glob
import os
from collections.abc import Callable, Iterable, Sequence

import fsspec
from natsort import natsorted

from ftr_dask.engine.credentials import public_name
from ftr_dask.messages import InputError, suggestion
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import anchored, base_name, is_web, sibling
from ftr_dask.sources.formats.diagnosis import cause_of, safe_cause
from ftr_dask.sources.formats.picture_names import IMAGE_SUFFIXES
from ftr_dask.sources.ftr_outputs import is_ours
from ftr_dask.sources.mesh_formats.amrex_files import is_plotfile
from ftr_dask.sources.mesh_formats.exodus_files import is_named_as_exodus
from ftr_dask.sources.mesh_formats.openfoam import is_case
from ftr_dask.sources.mesh_formats.vtk_files import PARALLEL_SUFFIXES, VTK_SUFFIXES
from ftr_dask.sources.mesh_formats.vtk_runs import is_named_as_run
from ftr_dask.sources.mesh_formats.vtk_steps import VTK_INDEXES
from ftr_dask.sources.mesh_formats.xdmf import XDMF_SUFFIXES

Sources = str | os.PathLike | Iterable[str | os.PathLike]
_SUFFIXES: tuple[str, ...] = (
    ".nc",
    ".nc3",
    ".nc4",
    ".cdf",
    ".netcdf",
    ".h5",
    ".hdf5",
    ".hdf",
    ".he5",
    ".zarr",
)
_SUFFIXES += (".mat", ".zarr.zip", ".sww")
_LOOSE_KINDS = [(".npy", ".npz"), IMAGE_SUFFIXES[:2], IMAGE_SUFFIXES[2:]]


def find_files(source: Sources, exclude: Sequence[str] = ()) -> list[str]:
    """The files and zarr stores in paths, globs, folders and URLs."""
    items = [source] if isinstance(source, str | os.PathLike) else list(source)
    found: dict[str, None] = {}
    for item in map(str, items):
        try:
            found |= dict.fromkeys(_expand_one(item))
        except InputError:
            raise
        except Exception as error:  # each remote file system has errors of its own
            raise InputError(
                f"{public_name(item)} cannot be listed: {cause_of(error)}. Check the name."
            ) from safe_cause(item, error)
    kept = [path for path in found if not is_excluded(path, exclude)]
    if not kept:
        raise InputError("No source file is left to read. Name at least one, or exclude fewer.")
    return kept


def is_excluded(path: str, patterns: Sequence[str]) -> bool:
    name = base_name(path)
    return any(
        pattern == name or os.path.abspath(pattern) == path or fnmatch.fnmatchcase(name, pattern)
        for pattern in patterns
    )


def _expand_one(item: str) -> list[str]:
    remote = "://" in item and not item.startswith("file://")
    if remote:
        matches = _remote_matches(item)
    else:
        item = os.path.expanduser(item.removeprefix("file://"))
        # Brackets are first taken as they stand, and only then as a set of characters.
        matches = [item] if os.path.exists(item) else glob.glob(_literal(item), recursive=True)
        matches = [os.path.abspath(path) for path in matches or glob.glob(item, recursive=True)]
    if not matches:
        folder, hint = os.path.dirname(item) or ".", "Check the path."
        if not remote and os.path.isdir(folder) and os.listdir(folder):
            hint = suggestion(os.path.basename(item), natsorted(os.listdir(folder)))
        raise InputError(f"No such file, and none matches: {public_name(item)}. {hint}")
    return [path for match in matches if not match.endswith(".scratch") for path in _inside(match)]


def _literal(pattern: str) -> str:
    """Escape the folders of a pattern that exist as written, and else only its brackets."""
    head = pattern
    while head and not os.path.isdir(head):
        head = os.path.dirname(head)
    tail = pattern[len(head) :]
    escaped = glob.escape(head) + tail.replace("[", "[[]")
    return escaped if glob.glob(escaped, recursive=True) else glob.escape(head) + tail


def _remote_matches(url: str) -> list[str]:
    if not fsspec.config.conf.get("simplecache"):  # its copies would stay behind, and need not be
        url = url.removeprefix("simplecache::")
    source = Source(anchored(url))
    system, name = source.system, source.key
    system.invalidate_cache()
    if "*" not in name:
        if source.is_zarr:
            return [source.path]
        try:
            system.info(name)
            return [source.path]
        except FileNotFoundError as error:  # a web server's every failure comes as this
            if error.__cause__ and getattr(error.__cause__, "status", 0) != 404 and is_web(system):
                raise
    return [sibling(source.path, match) for match in system.glob(name)]


def _inside(path: str) -> list[str]:
    source = Source(path)
    system, name = source.system, source.key
    if (
        source.is_zarr
        or (source.is_local and (is_case(path) or is_plotfile(path)))
        or not (system.isdir(name) if not is_web(system) else _is_index(source))
    ):
        return [path]
    names = [
        e.rstrip("/") for e in system.ls(name, detail=False) if "?" not in e or source.is_local
    ]
    entries = [sibling(path, name) for name in names if os.path.basename(name)[:1] not in ("", ".")]
    # An index stands for the files that it lists, and so do the files of several blocks or pieces.
    kinds = [XDMF_SUFFIXES, VTK_INDEXES, _SUFFIXES, (".vtm",), PARALLEL_SUFFIXES, VTK_SUFFIXES]
    kinds.append((".ftr",))  # last, as it may be the copy of a run that lies beside it
    # Last, as pictures and arrays are often only plots and notes beside a run.
    tests = [*map(_ending_in, kinds), _is_run, is_plotfile, _is_data]
    data: list[str] = []
    for is_wanted in [*tests, *map(_ending_in, _LOOSE_KINDS)]:
        found = [*filter(is_wanted, entries)]
        if not all(map(is_ours, found)):  # our outputs must not hide the run
            return found
        data = data or found
    if not data:
        raise InputError(
            f"The folder {public_name(path)} holds no data in a format that is known. "
            "Name the files, or a glob."
        )
    return data


def _is_run(path: str) -> bool:
    return is_named_as_run(path) or is_named_as_exodus(path)


def _ending_in(suffixes: tuple[str, ...]) -> Callable[[str], bool]:
    return lambda path: base_name(path).lower().endswith(suffixes)


def _is_index(source: Source) -> bool:
    """Whether a web server gives a page of links, for a name that does not look like a file's."""
    named = base_name(source.path).lower().endswith(_SUFFIXES)
    return not named and source.head.lstrip().startswith(b"<")


def _is_data(path: str) -> bool:
    source = Source(path)
    system, name = source.system, source.key
    return source.is_zarr or (system.isfile(name) and source.head.startswith((b"CDF", b"\x89HDF")))
