"""One file of checked parts behind a JSON header. Part of the file format.

docs/compression.md describes it.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ftr_dask.messages import InputError

SIGNATURE = b"\x89FTR\r\n\x1a\n"
FORMAT_VERSION = 1
_START = struct.Struct("<8sHI")  # the signature, the version and the header's length
_CHECK_BYTES = 4
_MAX_HEADER_BYTES = 2**27  # so that a damaged length cannot exhaust the memory


def is_archive(path: str | os.PathLike) -> bool:
    """Whether a local file starts as a compressed one does."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE
    except (OSError, ValueError):
        return False


def damaged(name: str, cause: object) -> InputError:
    return InputError(f"{name} is damaged: {cause}. Copy it again, or compress the data again.")


@contextmanager
def suspecting(name: str) -> Iterator[None]:
    """What passes its checksum and still makes no sense fails in many ways."""
    try:
        yield
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:
        raise damaged(name, f"{error} ({type(error).__name__})") from error


def _check(data: bytes, seed: int) -> bytes:
    return zlib.crc32(data, seed).to_bytes(_CHECK_BYTES, "little")


def write(
    file: IO[bytes], header: dict[str, Any], lengths: list[int], parts: Iterable[bytes]
) -> None:
    """Write the `parts`, which have these `lengths`, one at a time. An empty one takes no room."""
    text = json.dumps(header | {"parts": lengths}, separators=(",", ":")).encode()
    packed = zlib.compress(text, 9, -15)
    start = _START.pack(SIGNATURE, FORMAT_VERSION, len(packed)) + packed
    file.write(start + _check(start, 0))
    for number, part in enumerate(parts):
        file.writelines([part, _check(part, number)] if part else [])


@dataclass(frozen=True)
class TableOfContents:
    """The `header` of the file called `name`, and the `offsets` of its parts and of its end."""

    name: str
    header: dict[str, Any]
    offsets: np.ndarray

    def part(self, file: IO[bytes], number: int) -> bytes:
        start, stop = self.offsets[number : number + 2].tolist()
        if start == stop:
            return b""
        file.seek(start)
        stored = file.read(stop - start)
        if _check(data := stored[:-_CHECK_BYTES], number) != stored[-_CHECK_BYTES:]:
            raise damaged(self.name, f"its part {number} fails its checksum")
        return data


def read(file: IO[bytes], name: str) -> TableOfContents:
    """Refuse a file that is foreign, too new, cut short or damaged in its header."""
    size = file.seek(0, 2)
    file.seek(0)
    start = file.read(_START.size)
    if not start or not SIGNATURE.startswith(start[: len(SIGNATURE)]):
        raise InputError(f"{name} is not a compressed run. Give a file that `ftr compress` wrote.")
    _, version, length = _START.unpack(start.ljust(_START.size))
    if length > min(size - _START.size - _CHECK_BYTES, _MAX_HEADER_BYTES):
        raise damaged(name, "it is cut short within its header")
    packed = file.read(length)
    if file.read(_CHECK_BYTES) != _check(start + packed, 0):
        raise damaged(name, "its header fails its checksum")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, and this ftr_dask reads up to {FORMAT_VERSION}. "
            "Upgrade ftr_dask."
        )
    with suspecting(name):
        header = json.loads(zlib.decompressobj(-15).decompress(packed, _MAX_HEADER_BYTES))
        offsets = _offsets(header["parts"], _START.size + length + _CHECK_BYTES, size)
    if offsets[-1] != size:
        state = "is cut short, at" if offsets[-1] > size else "has grown to"
        raise damaged(name, f"it {state} {size} bytes where {offsets[-1]} were written")
    return TableOfContents(name, header, offsets)


def _offsets(lengths: Sequence[int], first: int, size: int) -> np.ndarray:
    if not all(type(length) is int and 0 <= length < 2**40 for length in lengths):
        raise ValueError(f"its header claims parts that a file of {size} bytes cannot hold")
    return np.cumsum([first, *[length + _CHECK_BYTES * bool(length) for length in lengths]])
