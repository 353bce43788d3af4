"""Any file that an installed backend of xarray opens."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.engine.credentials import with_credentials
from ftr_dask.messages import InputError, suggestion
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.protocol import FileVariable, Key, Node


class ForEngine(str):
    """The path of a file, and the `engine` that is to open it."""

    engine: str


def for_engine(paths: list[str], engine: str) -> list[str]:
    if engine not in (installed := xr.backends.list_engines()):
        raise InputError(
            f"xarray has no engine '{engine}'. Install its package, such as cfgrib or rioxarray. "
            f"{suggestion(engine, installed)}"
        )
    marked = [*map(ForEngine, paths)]
    for path in marked:
        path.engine = engine
    return [*marked]


class Backend:
    def guess_can_open(self, source: Source) -> bool:
        return isinstance(source.path, ForEngine)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        assert isinstance(source.path, ForEngine)
        engine = xr.backends.list_engines()[source.path.engine]
        # Times are decoded as those of any file are, so that they keep their calendar.
        raw = {"decode_times", "decode_timedelta"} & set(engine.open_dataset_parameters or ())
        options: dict[str, Any] = dict.fromkeys(raw, False) | {"engine": source.path.engine}
        with xr.open_dataset(with_credentials(source.path), cache=False, **options) as data:
            variables = {str(name): _Decoded(data[name]) for name in data.variables}
            yield Node({}, variables, data.attrs.copy)


class _Decoded(FileVariable):
    names_its_files = False

    def __init__(self, array: xr.DataArray) -> None:
        self._array, self.name = array, str(array.name)
        self.shape, self.dtype = array.shape, array.dtype

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(map(str, self._array.dims))

    @property
    def attrs(self) -> dict[str, Any]:
        named = [str(name) for name in self._array.coords if name not in (*self.dims, self.name)]
        return self._array.attrs | ({"coordinates": " ".join(named)} if named else {})

    def raw(self, key: Key) -> np.ndarray:
        return np.array(self._array.variable[key].values)
