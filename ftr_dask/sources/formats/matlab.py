"""MATLAB's default ``.mat``, through SciPy. Version 7.3 is HDF5."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import stamp
from ftr_dask.sources.formats.protocol import CUT_SHORT, FileVariable, Key, Node, UnreadableError


class Matlab:
    def guess_can_open(self, source: Source) -> bool:
        return source.head[124:128] in (b"\0\1IM", b"\1\0MI")

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        yield _node(_loaded(source, repr(stamp(source.path))))


@lru_cache(1)
def _loaded(source: Source, stamp: str) -> dict[str, Any]:
    """An array is compressed whole, and under 2 GB. So the last file is kept for further blocks."""
    from scipy.io import loadmat  # slow to import

    with source.open() as file, warnings.catch_warnings(action="ignore"):
        try:
            return loadmat(file, mat_dtype=True)
        except OSError:
            raise UnreadableError(CUT_SHORT) from None


def _node(members: Mapping[str, Any]) -> Node:
    """A struct is a group."""
    arrays = {k: v for k, v in members.items() if isinstance(v, np.ndarray) and k[:2] != "__"}
    groups = {
        name: _node(dict(zip(array.dtype.names, array.item())))
        for name, array in arrays.items()
        if array.dtype.names and array.size == 1
    }
    variables = {k: _Matrix(k, v) for k, v in arrays.items() if v.dtype.kind in "biufc"}
    return Node(groups, variables, dict)


class _Matrix(FileVariable):
    def __init__(self, name: str, values: np.ndarray) -> None:
        self.name, self._values = name, values
        self.shape, self.dtype = values.shape, values.dtype

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(f"dim_{axis}" for axis in range(len(self.shape)))

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    def raw(self, key: Key) -> np.ndarray:
        return self._values[key].copy()
