"""The entry point by which xarray opens ``.ftr`` files. xarray imports it for any file."""

import io
import os
from functools import partial
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

_COORDINATES = ("bounds", "grid_mapping")  # attributes that name one, with decode_coords="all"


class FtrBackend(BackendEntrypoint):
    description = "Runs that ftr_dask compressed"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return (_content(filename_or_obj, 8) or b"").startswith(b"\x89FTR")
        if os.fspath(filename_or_obj).lower().endswith(".ftr"):
            return True
        from ftr_dask.archive.container import is_archive

        return is_archive(filename_or_obj)

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: Any,
        *,
        drop_variables: Any = None,
        decode_times: Any = None,
        decode_timedelta: Any = None,
        use_cftime: Any = None,
        decode_coords: Any = None,
        concat_characters: Any = None,
        mask_and_scale: Any = None,
    ) -> xr.Dataset:
        """A path, a URL or an open file. Nothing is packed, masked or split into characters."""
        from ftr_dask.archive.dataset import as_dataset
        from ftr_dask.archive.reading import Archive
        from ftr_dask.sources.access.source import Source
        from ftr_dask.sources.formats.compressed import open_archive

        if not isinstance(filename_or_obj, str | os.PathLike):
            content = _content(filename_or_obj, -1) or filename_or_obj.read()
            archive = Archive.of(partial(io.BytesIO, content), "The file")
        elif "://" in (name := os.fspath(filename_or_obj)):
            archive = open_archive(Source(name))
        else:
            archive = Archive.at(name)
        given = {"decode_times": decode_times, "decode_timedelta": decode_timedelta}
        given["use_cftime"] = use_cftime
        data = as_dataset(archive, **{k: value for k, value in given.items() if value is not None})
        if decode_coords == "all":
            named = [v.attrs.get(key) for v in data.variables.values() for key in _COORDINATES]
            data = data.set_coords([name for name in map(str, named) if name in data])
        elif decode_coords is False:
            data = data.reset_coords()
        return data.drop_vars(drop_variables or [], errors="ignore")


def _content(file: Any, size: int) -> bytes | None:
    """From the start of bytes or of an open file, which is left where it was."""
    if isinstance(file, bytes | memoryview):
        return bytes(file if size < 0 else file[:size])
    try:
        place = file.tell()
        file.seek(0)
        content = file.read(size)
        file.seek(place)
    except (AttributeError, OSError, ValueError):
        return None
    return content if isinstance(content, bytes) else None
