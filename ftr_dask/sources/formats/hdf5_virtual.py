"""The parts of a virtual dataset whose source is gone. HDF5 gives them as fill, with no error."""

import os
from contextlib import suppress

import h5py

from ftr_dask.sources.formats.protocol import Lost, UnreadableError


def lost_sources(data: h5py.Dataset) -> list[Lost]:
    lost, plist = [], data.id.get_create_plist()
    for k in range(plist.get_virtual_count()):
        file, name = plist.get_virtual_filename(k), plist.get_virtual_dsetname(k)
        # With a pattern for a name, the dataset ends where its sources do.
        if "%b" not in file + name and not _holds(data.file, file, name):
            try:
                first, last = plist.get_virtual_vspace(k).get_select_bounds()
                box = tuple(slice(start, stop + 1) for start, stop in zip(first, last))
            except (OSError, RuntimeError, ValueError, TypeError):  # a selection with no end
                box = tuple(slice(0, n) for n in data.shape)
            lost.append(
                Lost(box, f"{name if file == '.' else file}, a virtual source that is missing")
            )
    return lost


def _holds(home: h5py.File, file: str, name: str) -> bool:
    """Whether HDF5 will find the dataset, in the places where it looks."""
    if file == ".":
        return name in home
    if home.driver == "fileobj":
        raise UnreadableError(
            f"it is a virtual dataset, whose source {file} cannot be reached through a URL. "
            "Download it with its sources, or name those"
        )
    folder = os.path.dirname(home.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    tail = os.path.basename(file) if os.path.isabs(file) else file
    for path in [file] * os.path.isabs(file) + [
        os.path.join(p, tail) for p in (*prefixes, folder, "")
    ]:
        for options in ({"locking": False}, {}):
            with suppress(OSError), h5py.File(path, "r", **options) as source:
                return name in source
    return False
