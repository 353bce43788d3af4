"""A file of pieces: the offsets of its pieces and of its end, and then each with its hash."""

import itertools
import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xxhash

from ftr_dask.engine.object_store import Span
from ftr_dask.engine.scratch import DamagedError
from ftr_dask.engine.storage import Storage

WORD = 8  # bytes of an offset, and of a hash


class Wanted(NamedTuple):
    """The adjacent `pieces` of the file `name`, which take `most_bytes` if nothing packs."""

    name: str
    pieces: range
    most_bytes: int


def write_pieces(storage: Storage, name: str, count: int, pieces: Iterable[memoryview]) -> bytes:
    """Write so many `pieces`, one at a time, and give their hashes."""
    with storage.writing(name) as file:
        offsets, checks = [file.seek(WORD * (count + 1))], []
        for piece in pieces:
            checks.append(xxhash.xxh3_64_digest(piece))
            file.writelines([piece, checks[-1]])
            offsets.append(offsets[-1] + len(piece) + WORD)
        file.seek(0)
        file.write(np.array(offsets, "<i8").data)
    return b"".join(checks)


def read_pieces(storage: Storage, wanted: Sequence[Wanted]) -> list[list[memoryview]]:
    """The tested pieces from each file, in two rounds of reads."""
    heads = [Span(name, WORD * k.start, WORD * (k.stop + 1)) for name, k, _ in wanted]
    tables = [*map(_offsets, wanted, _read(storage, heads))]
    bodies = _read(storage, [Span(w.name, t[0], t[-1]) for w, t in zip(wanted, tables)])
    return [_tested(w.name, t, body, t[0]) for w, t, body in zip(wanted, tables, bodies)]


def read_whole(storage: Storage, wanted: Wanted) -> list[memoryview]:
    """All pieces of a file, in one read."""
    (content,) = _read(storage, [Span(wanted.name)])
    table = _offsets(wanted, content[: WORD * (len(wanted.pieces) + 1)])
    return _tested(wanted.name, table, content, 0)


def _read(storage: Storage, spans: list[Span]) -> list[bytes]:
    try:
        return storage.read(spans)
    except FileNotFoundError:
        lost = (span.name for span in spans if not storage.exists(span.name))
        raise DamagedError(next(lost, spans[0].name)) from None


def _offsets(wanted: Wanted, head: bytes) -> tuple[int, ...]:
    count = len(wanted.pieces)
    if len(head) == WORD * (count + 1):
        table = struct.unpack(f"<{count + 1}q", head)
        if 0 < table[0] < 2**40 and 0 < table[-1] - table[0] <= wanted.most_bytes + WORD * count:
            return table
    raise DamagedError(wanted.name)


def _tested(name: str, table: Sequence[int], content: bytes, first: int) -> list[memoryview]:
    """`content` starts at the file's offset `first`."""
    view, pieces = memoryview(content), []
    for start, stop in itertools.pairwise(offset - first for offset in table):
        pieces.append(view[start : stop - WORD])
        if view[stop - WORD : stop] != xxhash.xxh3_64_digest(pieces[-1]):
            raise DamagedError(name)
    return pieces
