"""NumPy's ``.npy`` and ``.npz``. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.formats.protocol import CUT_SHORT, FileVariable, Key, Node, UnreadableError


class NumpyFiles:
    def guess_can_open(self, source: Source) -> bool:
        is_npz = base_name(source.path).lower().endswith(".npz") and source.head[:2] == b"PK"
        return is_npz or source.head.startswith(b"\x93NUMPY")

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        with source.open() as file:
            if source.head[:2] != b"PK":
                size, _ = file.seek(0, 2), file.seek(0)
                yield _node([_NpyArray("q", file, size, source.path if source.is_local else None)])
                return
            with zipfile.ZipFile(file) as archive:
                members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
                yield _node(
                    [_NpyArray(m.filename[:-4], archive.open(m), m.file_size) for m in members]
                )


def _node(arrays: list["_NpyArray"]) -> Node:
    pickled = {
        a.name: "holds Python objects, which are never unpickled"
        for a in arrays
        if a.dtype.hasobject
    }
    return Node({}, {a.name: a for a in arrays if a.name not in pickled}, dict, pickled.copy)


class _NpyArray(FileVariable):
    """In a `file` of `size` bytes. One with a `path` of its own is mapped."""

    def __init__(self, name: str, file: IO[bytes], size: int, path: str | None = None) -> None:
        headers = np.lib.format
        is_old = headers.read_magic(file) == (1, 0)
        header = headers.read_array_header_1_0 if is_old else headers.read_array_header_2_0
        self.shape, self._is_fortran, self.dtype = header(file)
        self.name, self._file, self._start, self._path = name, file, file.tell(), path
        if not self.dtype.hasobject and self._start + self.size * self.dtype.itemsize > size:
            raise UnreadableError(CUT_SHORT)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(f"dim_{axis}" for axis in range(len(self.shape)))

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    def raw(self, key: Key) -> np.ndarray:
        if self._is_fortran:
            return self._stored(self.shape[::-1], key[::-1]).T
        return self._stored(self.shape, key)

    def _stored(self, shape: tuple[int, ...], key: Key) -> np.ndarray:
        if not shape:
            return self._stored((1,), (slice(None),)).reshape(())
        if self._path and self.size:
            return np.array(np.memmap(self._path, self.dtype, "r", self._start, shape)[key])
        taken = [range(n)[part] for n, part in zip(shape, key)]
        out, row_bytes = np.empty([*map(len, taken)], self.dtype), self.dtype.itemsize
        row_bytes *= math.prod(shape[1:])
        for row, index in enumerate(taken[0]):
            self._file.seek(self._start + index * row_bytes)
            out[row] = np.frombuffer(self._file.read(row_bytes), self.dtype).reshape(shape[1:])[
                key[1:]
            ]
        return out
