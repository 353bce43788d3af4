"""The entry point by which xarray opens ``.ftr`` files. xarray imports it for any file."""

import io
import os
from functools import partial
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class FtrBackend(BackendEntrypoint):
    description = "Runs that ftr_dask compressed"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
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
        mask_and_scale: Any = None,
    ) -> xr.Dataset:
        """A path, a URL or an open file. The values are never packed, so nothing is to unmask."""
        import fsspec

        from ftr_dask.archive.dataset import as_dataset
        from ftr_dask.archive.reading import Archive

        if not isinstance(filename_or_obj, str | os.PathLike):
            content = getattr(filename_or_obj, "read", lambda: filename_or_obj)()
            archive = Archive.of(partial(io.BytesIO, bytes(content)), "The file")
        elif "://" in (name := os.fspath(filename_or_obj)):
            archive = Archive.of(partial(fsspec.open, name, "rb", expand=False), name)
        else:
            archive = Archive.at(name)
        given = {"decode_times": decode_times, "decode_timedelta": decode_timedelta}
        decoding = {key: value for key, value in given.items() if value is not None}
        data = as_dataset(archive, **decoding)
        return data.drop_vars(drop_variables or [], errors="ignore")
