"""From what the user typed to the list of files and stores that it means."""

import fnmatch
import glob
import os
from collections.abc import Iterable, Sequence

from natsort import natsorted

from ftr_dask.messages import InputError, suggestion
from ftr_dask.sources.formats.urls import is_zarr, locate, signature

Source = str | os.PathLike | Iterable[str | os.PathLike]
_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".hdf", ".he5", ".zarr")


def find_files(source: Source, exclude: Sequence[str] = ()) -> list[str]:
    """The files and zarr stores in paths, globs, folders and URLs, in natural order of names."""
    items = [source] if isinstance(source, str | os.PathLike) else list(source)
    found: dict[str, None] = {}
    for item in map(str, items):
        try:
            found |= dict.fromkeys(_expand_one(item))
        except InputError:
            raise
        except Exception as error:  # each remote file system has errors of its own
            raise InputError(
                f"{item} cannot be listed ({error}). Check the name and your access to it."
            ) from error
    kept = [path for path in found if not any(_matches(path, pattern) for pattern in exclude)]
    if not kept:
        raise InputError("No source file is left to read. Name at least one, or exclude fewer.")
    return natsorted(kept)


def _matches(path: str, pattern: str) -> bool:
    name = os.path.basename(path)
    return pattern == name or os.path.abspath(pattern) == path or fnmatch.fnmatchcase(name, pattern)


def _expand_one(item: str) -> list[str]:
    remote = "://" in item and not item.startswith("file://")
    if remote:
        system, name = locate(item)
        system.invalidate_cache()
        item = item.rstrip("/")
        exact = is_zarr(item) or ("*" not in item and system.exists(name))
        matches = [item] if exact else [*map(system.unstrip_protocol, system.glob(name))]
    else:
        item = os.path.expanduser(item.removeprefix("file://"))
        # Brackets are first taken as they stand, and only then as a set of characters.
        matches = [item] if os.path.exists(item) else glob.glob(_literal(item), recursive=True)
        matches = [os.path.abspath(path) for path in matches or glob.glob(item, recursive=True)]
    if not matches:
        folder, hint = os.path.dirname(item) or ".", "Check the path."
        if not remote and os.path.isdir(folder) and os.listdir(folder):
            hint = suggestion(os.path.basename(item), natsorted(os.listdir(folder)))
        raise InputError(f"No such file, and none matches: {item}. {hint}")
    return [path for match in matches if not match.endswith(".scratch") for path in _inside(match)]


def _literal(pattern: str) -> str:
    """Escape the folders of a pattern that exist as written, and else only its brackets."""
    head = pattern
    while head and not os.path.isdir(head):
        head = os.path.dirname(head)
    tail = pattern[len(head) :]
    escaped = glob.escape(head) + tail.replace("[", "[[]")
    return escaped if glob.glob(escaped, recursive=True) else glob.escape(head) + tail


def _inside(path: str) -> list[str]:
    system, name = locate(path)
    if system.isfile(name) or is_zarr(path):
        return [path]
    entries = [e for e in system.ls(name, detail=False) if os.path.basename(e)[:1] not in ("", ".")]
    entries = [system.unstrip_protocol(entry) if "://" in path else entry for entry in entries]
    data = [entry for entry in entries if entry.lower().endswith(_SUFFIXES)] or [
        entry
        for entry in entries
        if is_zarr(entry)
        or (system.isfile(entry) and signature(entry).startswith((b"CDF", b"\x89HDF")))
    ]
    if not data:
        raise InputError(
            f"The folder {path} holds no netCDF, HDF5 or zarr data. Name the files, or a glob."
        )
    return data
