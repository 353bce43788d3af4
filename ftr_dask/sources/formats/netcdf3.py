"""Classic netCDF, in its three versions.

The netCDF library reads this format only from disk, and gives zeros past the end of a file that is
cut short. SciPy's reader loads the whole of a remote file, and lacks version 5.
"""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

import numpy as np

from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.protocol import (
    CUT_SHORT,
    FileVariable,
    Key,
    Node,
    UnreadableError,
    decoded_text,
)

_TYPES = ("", "i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
# Shorter rows are not worth a seek each; a longer read only takes memory.
_ROW_BYTES, _READ_BYTES = 2**16, 2**22


class Netcdf3:
    def guess_can_open(self, source: Source) -> bool:
        return source.head[:4] in (b"CDF\1", b"CDF\2", b"CDF\5")

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        with source.open() as file:
            yield _ClassicHeader(file).root()


class ClassicVariable(FileVariable):
    """`stride` is the bytes from one record to the next."""

    is_netcdf = True
    dims: tuple[str, ...] = ()
    attrs: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, file: IO[bytes], name: str, sizes: list[tuple[str, int]]) -> None:
        self._file, self.name = file, name
        self.dims, self.shape = tuple(dim for dim, _ in sizes), tuple(n for _, n in sizes)
        self.in_records = self.shape[:1] == (0,)
        self.begin = self.stride = 0

    @property
    def record_bytes(self) -> int:
        return math.prod(self.shape[self.in_records :]) * self.dtype.itemsize

    def unlimited(self) -> list[int]:
        return [0] * self.in_records

    def raw(self, key: Key) -> np.ndarray:
        if not self.shape:
            return self._rows(self.begin, 1, 0, ()).reshape(())
        taken = [range(n)[part] for n, part in zip(self.shape, key)]
        out = np.empty([*map(len, taken)], self.dtype.newbyteorder("="))
        if out.size:
            self._fill(out, self.begin, self.stride, 0, key)
        return out

    def _fill(self, out: np.ndarray, begin: int, stride: int, axis: int, key: Key) -> None:
        """Read runs of small rows of an `axis` together, and descend into large ones."""
        rest, taken = self.shape[axis + 1 :], range(self.shape[axis])[key[axis]]
        row = math.prod(rest) * self.dtype.itemsize
        stride = stride or row
        step = stride * taken.step
        together = max(1, _READ_BYTES // step) if step <= 2 * row + 256 else 1
        if row > _ROW_BYTES:
            for part, index in zip(out, taken):
                self._fill(part, begin + index * stride, 0, axis + 1, key)
            return
        for first in range(0, len(taken), together):
            count = min(together, len(taken) - first)
            rows = self._rows(begin + taken[first] * stride, count, step, rest)
            out[first : first + count] = rows[(slice(None), *key[axis + 1 :])]

    def _rows(self, begin: int, count: int, step: int, shape: tuple[int, ...]) -> np.ndarray:
        size, item = math.prod(shape), self.dtype.itemsize
        self._file.seek(begin)
        data = bytearray((count - 1) * step + size * item)
        if cast(io.BufferedIOBase, self._file).readinto(data) < len(data):
            raise UnreadableError(CUT_SHORT)
        return np.ndarray((count, size), self.dtype, data, 0, (step, item)).reshape(count, *shape)


class _ClassicHeader:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size = file, file.seek(0, io.SEEK_END)
        file.seek(0)
        self._version = file.read(4)[3]
        self._wide = 8 if self._version == 5 else 4

    def root(self) -> Node:
        records = self._number()
        sizes = [(self._name(), self._number()) for _ in self._entries()]
        attrs, variables = self._attributes(), {}
        for _ in self._entries():
            name = self._name()
            dims = [sizes[self._number()] for _ in range(self._number())]
            v = variables[name] = ClassicVariable(self._file, name, dims)
            v.attrs, v.dtype = self._attributes(), self._type()
            self._number()
            v.begin = self._number(4 if self._version == 1 else 8)
        self._count_records(records, list(variables.values()))
        return Node({}, variables, attrs.copy, length_of=dict(sizes).get)

    def _count_records(self, promised: int, variables: list[ClassicVariable]) -> None:
        growing = [v for v in variables if v.in_records]
        stride = sum(v.record_bytes + -v.record_bytes % 4 * (len(growing) > 1) for v in growing)
        end = max((v.begin + v.record_bytes for v in variables if not v.in_records), default=0)
        if end > self._size:
            raise UnreadableError(f"{CUT_SHORT} ({self._size} bytes of at least {end})")
        if stride:
            room = self._size - max(v.begin + v.record_bytes for v in growing)
            whole = max(room // stride + 1, 0)
            # All ones: the writer streams, and never sets the count.
            promised = whole if promised == 256**self._wide - 1 else promised
            for v in growing:
                v.shape, v.stride = (min(promised, whole), *v.shape[1:]), stride
                v.cut_records = max(promised - whole, 0)

    def _bytes(self, count: int) -> bytes:
        if count > self._size - self._file.tell():
            raise UnreadableError(f"{CUT_SHORT} within its header")
        return self._file.read(count + -count % 4)[:count]

    def _number(self, size: int = 0) -> int:
        return int.from_bytes(self._bytes(size or self._wide), "big")

    def _name(self) -> str:
        return decoded_text(self._bytes(self._number()))

    def _type(self) -> np.dtype:
        return np.dtype(_TYPES[self._number(4)])

    def _entries(self) -> range:
        self._number(4)
        return range(self._number())

    def _attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for _ in self._entries():
            name, dtype = self._name(), self._type()
            data = self._bytes(dtype.itemsize * self._number())
            values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
            one = values[0] if len(values) == 1 else values
            attrs[name] = decoded_text(data) if dtype.kind == "S" else one
        return attrs
