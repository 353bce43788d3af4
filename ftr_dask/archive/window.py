"""What the parts of one window mean. Part of the file format.

A window is a box of space over a range of times. Its first part is a head, which says how it is
coded. Each run of `span` snapshots then has a piece of values and a piece of mask.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ftr_dask.archive import exact, sz3
from ftr_dask.archive.coded_front import CodedFront
from ftr_dask.kernels.coding.front_table import expand

_IN_CACHE = 2**16  # values


class Kind(IntEnum):
    CONSTANT = 0
    FRONT = 1  # a model, and any residual by SZ3
    SZ3 = 2
    EXACT = 3


class Scale(NamedTuple):
    """A variable's range and type. Models and SZ3 see it as running from 0 to 1."""

    low: float
    high: float
    dtype: np.dtype

    @property
    def width(self) -> float:
        return self.high - self.low

    def scaled(self, values: np.ndarray) -> np.ndarray:
        out = np.subtract(values, self.low, dtype=float)
        out /= self.width
        return out

    def restored(self, scaled: np.ndarray) -> np.ndarray:
        """Undo `scaled` in place, and keep within the range."""
        scaled *= self.width
        scaled += self.low
        return scaled.clip(self.low, self.high, out=scaled)


@dataclass(frozen=True)
class Head:
    """A window of some `kind` and `shape`, whose values lie in pieces of `span` snapshots."""

    kind: Kind
    shape: tuple[int, ...]
    span: int
    constant: float = 0.0
    model: CodedFront | None = None

    @property
    def pieces(self) -> list[slice]:
        times = self.shape[0]
        return [slice(t, min(t + self.span, times)) for t in range(0, times, self.span)]

    def to_bytes(self) -> bytes:
        rest = struct.pack("<d", self.constant) if self.kind == Kind.CONSTANT else b""
        return struct.pack("<BH", self.kind, self.span) + (
            self.model.to_bytes() if self.model else rest
        )

    @classmethod
    def from_bytes(cls, data: bytes, shape: tuple[int, ...]) -> "Head":
        (kind, span), rest = struct.unpack_from("<BH", data), data[3:]
        constant = struct.unpack("<d", rest)[0] if kind == Kind.CONSTANT else 0.0
        model = CodedFront.from_bytes(rest, shape) if kind == Kind.FRONT else None
        return cls(Kind(kind), shape, span, constant, model)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert self.model is not None
        a, v = (
            part.basis.values(part.amplitudes())
            for part in (self.model.coefficients, self.model.modes)
        )
        return a, v, self.model.table()

    def modelled(self, rows: slice | np.ndarray, points: slice = slice(None)) -> np.ndarray:
        """The scaled values (snapshots, points), before their residual is added."""
        if self.model is None:
            times, count = range(self.shape[0]), len(range(math.prod(self.shape[1:]))[points])
            return np.zeros((len(times[rows] if isinstance(rows, slice) else rows), count))
        a, v, table = self._factors
        return expand(a[rows], v[points].T, table)

    def values(self, scale: Scale, piece: slice, data: bytes, rows: np.ndarray) -> np.ndarray:
        """The snapshots `rows` of a `piece`, counted from its start, given its `data`."""
        shape = (piece.stop - piece.start, *self.shape[1:])
        if self.kind == Kind.CONSTANT:
            return np.full((len(rows), *shape[1:]), self.constant, scale.dtype)
        if self.kind == Kind.EXACT:
            return exact.unpack(data, scale.dtype, shape)[rows]
        out = np.empty((len(rows), math.prod(shape[1:])), scale.dtype)
        residual = sz3.decode(data, shape).reshape(shape[0], -1) if data else None
        taken, step = slice(None) if len(rows) == shape[0] else rows, _IN_CACHE // len(rows)
        for start in range(0, out.shape[1], step):
            points = slice(start, start + step)
            scaled = self.modelled(piece.start + rows, points)
            if residual is not None:
                scaled += residual[taken, points]
            out[:, points] = scale.restored(scaled)
        return out.reshape(len(rows), *shape[1:])


def read_window(
    part: Callable[[int], bytes], shape: tuple[int, ...], scale: Scale, rows: np.ndarray
) -> np.ndarray:
    """The ascending `rows` of a window whose parts `part` gives. No other piece is read."""
    head, out = Head.from_bytes(part(0), shape), np.empty((len(rows), *shape[1:]), scale.dtype)
    for number, piece in enumerate(head.pieces):
        wanted = slice(*np.searchsorted(rows, [piece.start, piece.stop]))
        if len(within := rows[wanted] - piece.start):
            out[wanted] = head.values(scale, piece, part(1 + 2 * number), within)
            if mask := part(2 + 2 * number):
                absent = exact.unpack_mask(mask, (piece.stop - piece.start, *shape[1:]))
                out[wanted][absent[within]] = np.nan
    return out
