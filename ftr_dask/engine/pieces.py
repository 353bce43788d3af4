"""A file of pieces: the offsets of its pieces and of its end, and then each with its hash."""

import io
import itertools
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np
import xxhash

from ftr_dask.engine.object_store import Span
from ftr_dask.engine.scratch import DamagedError
from ftr_dask.engine.storage import Storage

WORD = 8  # bytes of an offset, and of a hash


class PieceRequest(NamedTuple):
    """The adjacent `pieces` of the file `name`, which take `max_bytes` if nothing packs."""

    name: str
    pieces: range
    max_bytes: int


def write_pieces(file: IO[bytes], count: int, pieces: Iterable[memoryview]) -> bytes:
    """Write so many `pieces`, one at a time, and give their hashes."""
    offsets, checks = [file.seek(WORD * (count + 1))], []
    for piece in pieces:
        checks.append(xxhash.xxh3_64_digest(piece))
        file.writelines([piece, checks[-1]])
        offsets.append(offsets[-1] + len(piece) + WORD)
    file.seek(0)
    file.write(np.array(offsets, "<i8").data)
    return b"".join(checks)


def read_pieces(storage: Storage, wanted: Sequence[PieceRequest]) -> list[list[memoryview]]:
    """The tested pieces from each file, in two rounds of reads."""
    heads = [Span(name, WORD * k.start, WORD * (k.stop + 1)) for name, k, _ in wanted]
    tables = [*map(_offsets, wanted, _read(storage, heads))]
    bodies = _read(storage, [Span(w.name, t[0], t[-1]) for w, t in zip(wanted, tables)])
    return [_tested(w.name, t, body, t[0]) for w, t, body in zip(wanted, tables, bodies)]


def regrouped(
    storage: Storage, wanted: Sequence[PieceRequest], max_bytes: int
) -> Iterator[list[bytes]]:
    """For each piece, a file of its like from all files; in rounds of up to `max_bytes`."""
    heads = [Span(name, WORD * k.start, WORD * (k.stop + 1)) for name, k, _ in wanted]
    tables = np.array([*map(_offsets, wanted, _read(storage, heads))])
    ends, first = tables.sum(0), 0
    while first < len(ends) - 1:
        last = max(int(ends.searchsorted(ends[first] + max_bytes, "right")) - 1, first + 1)
        parts = tables[:, first : last + 1].tolist()
        bodies = _read(storage, [Span(w.name, t[0], t[-1]) for w, t in zip(wanted, parts)])
        each = [_tested(w.name, t, body, t[0]) for w, t, body in zip(wanted, parts, bodies)]
        files = [*map(_as_file, zip(*each))]
        del bodies, each
        yield files
        first = last
        del files


def _as_file(pieces: Sequence[memoryview]) -> bytes:
    write_pieces(file := io.BytesIO(), len(pieces), pieces)
    return file.getvalue()


def read_whole(storage: Storage, wanted: PieceRequest) -> list[memoryview]:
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


def _offsets(wanted: PieceRequest, head: bytes) -> tuple[int, ...]:
    count = len(wanted.pieces)
    if len(head) == WORD * (count + 1):
        table = struct.unpack(f"<{count + 1}q", head)
        is_valid = 0 < table[0] < 2**40 and table == tuple(sorted(set(table)))
        if is_valid and table[-1] - table[0] <= wanted.max_bytes + WORD * count:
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
