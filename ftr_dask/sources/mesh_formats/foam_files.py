"""OpenFOAM's files of fields and lists: ASCII or binary, gzipped or collated.

VTK reads a field only together with the mesh, and rounds it to single precision.
"""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ftr_dask.sources.formats.protocol import UnreadableError
from ftr_dask.sources.mesh_formats.foam_dictionary import Dictionary, UnresolvedValue, Value
from ftr_dask.sources.mesh_formats.foam_syntax import CUT, Encoding, NumberList, Words
from ftr_dask.sources.mesh_formats.foam_units import factor_to_si, units_text
from ftr_dask.sources.mesh_formats.stepwise import SYMMETRIC, Components

_HEAD_BYTES = 2**16  # holds the banner and the header
_COLLATED = "decomposedBlockData"
COMPONENTS: dict[str, Components] = {
    "Scalar": 1,
    "Vector": 3,
    "Tensor": 9,
    "SphericalTensor": 1,
    "SymmTensor": SYMMETRIC,
}


def existing(path: Path) -> Path | None:
    """The file, or its gzipped form."""
    return next(filter(Path.is_file, (path, path.with_name(f"{path.name}.gz"))), None)


def _open(path: Path) -> BufferedIOBase:
    return gzip.open(path) if path.suffix == ".gz" else open(path, "rb")


@dataclass(frozen=True)
class FoamHeader:
    """The `entries` of a file's ``FoamFile``, and the offset of its `end`."""

    entries: dict[str, str]
    end: int = 0

    @property
    def kind(self) -> str | None:
        """``Scalar``, ``Vector`` and so on, for a field in the cells."""
        found = re.fullmatch(r"vol(\w+)Field(::Internal)?", self.entries.get("class", ""))
        return found[1] if found and found[1] in COMPONENTS else None

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.entries.get("format") == "binary", self.entries.get("arch", ""))


def _header(data: bytes) -> FoamHeader:
    words, entries = Words(data, 0, Encoding()), {}
    with suppress(ValueError):
        if words.next() == "FoamFile" and words.next() == "{":
            while (key := words.needed()) != "}":
                entries[key] = " ".join(iter(words.needed, ";")).strip('"')
            return FoamHeader(entries, words.at)
    return FoamHeader({})


class Content(NamedTuple):
    """A `header`, and the `data` that follows it from the offset ``header.end``."""

    header: FoamHeader
    data: bytes

    def words(self) -> Words:
        return Words(self.data, self.header.end, self.header.encoding)


class FoamFile(NamedTuple):
    """The file at `path`, or if that is collated, one rank's `block` in it."""

    path: Path
    block: int = 0

    def header(self) -> FoamHeader:
        """Empty for a file that has none."""
        with suppress(OSError, EOFError, zlib.error, ValueError):
            return self.content(_HEAD_BYTES).header
        return FoamHeader({})

    def content(self, at_most: int = -1) -> Content:
        with _open(self.path) as file:
            outer = _header(file.read(_HEAD_BYTES))
            if outer.entries.get("class") != _COLLATED:
                file.seek(0)
                return Content(outer, file.read(at_most))
            status = self.path.stat()
            blocks = _blocks(self.path, outer.end, status.st_size, status.st_mtime_ns)
            if self.block >= len(blocks):
                raise ValueError(f"{CUT}, and lacks the block of rank {self.block}")
            file.seek(blocks[0].start)
            shared = _header(file.read(min(len(blocks[0]), _HEAD_BYTES))).entries
            block = blocks[self.block]
            file.seek(block.start)
            data = file.read(len(block) if at_most < 0 else min(at_most, len(block)))
        # Only the first block has a header, or else the file's own says what the blocks hold.
        declared = {k: text for k, text in outer.entries.items() if not k.startswith("data.")}
        declared |= {k[5:]: text for k, text in outer.entries.items() if k.startswith("data.")}
        own = _header(data)
        entries = {k: text for k, text in (shared or declared).items() if k != "note"}
        return Content(own if own.entries else FoamHeader(entries), data)


@lru_cache(16)
def _blocks(path: Path, at: int, *dates: int) -> list[range]:
    """Where each rank's bytes lie, which are written as their number and then in brackets."""
    blocks: list[range] = []
    with _open(path) as file:
        while True:
            file.seek(at)
            words = Words(file.read(1024), 0, Encoding())
            if not (size := words.next() or "").isdigit():
                return blocks
            if words.peek() != "(":  # an empty one
                blocks.append(range(0))
                at += words.at
                continue
            words.next()
            block = range(at + words.at, at + words.at + int(size))
            if block.stop >= 2**62 or (file.seek(block.stop), file.read(1))[1] != b")":
                return blocks
            blocks.append(block)
            at = block.stop + 1


def ranks_in(collated: Path) -> int:
    """The number of a file's blocks, which OpenFOAM 5 does not put into its folder's name."""
    if (path := existing(collated)) is None:
        return 0
    with _open(path) as file:
        start, status = _header(file.read(_HEAD_BYTES)).end, path.stat()
    return len(_blocks(path, start, status.st_size, status.st_mtime_ns))


def list_in(file: FoamFile, kind: str) -> NumberList:
    """A file that is one list, such as ``owner``, whose `kind` is ``label``."""
    with naming(file.path):
        words = file.content().words()
        if found := words.number_list(kind):
            return found
        numbers = _numbers(list(iter(words.next, None)), 1, listed=True).astype(np.int64)
        return NumberList(numbers.data.cast("B"), len(numbers), 1, numbers.dtype, True)


def _entry(file: FoamFile, key: str) -> Value:
    content = file.content()
    if key == "internalField" and content.header.entries.get("class", "").endswith("::Internal"):
        key = "value"
    dictionary = Dictionary(_bytes_of)
    try:
        dictionary.read(content.words(), file.path)
    except ValueError:
        if key not in dictionary.entries:  # or else only the boundaries are at fault
            raise
    value = dictionary.entries.get(key)
    if not isinstance(value, list):
        raise ValueError("; ".join([f"it has no {key}", *dictionary.skipped_directives[:2]]))
    for unknown in (part for part in value if isinstance(part, UnresolvedValue)):
        raise ValueError(f"its {key} {unknown.cause}")
    return value


def has_includes(path: Path) -> bool:
    return any(word in (_bytes_of(path) or b"") for word in (b"#include", b"#sinclude"))


def _bytes_of(path: Path) -> bytes | None:
    if not path.name or not (found := existing(path)):
        return None
    with _open(found) as file:
        return file.read()


def _parted(value: Value) -> tuple[list[str], Value]:
    """The words in square brackets, and the rest."""
    if "[" not in value or "]" not in value:
        return [], value
    start, stop = value.index("["), value.index("]")
    return [*map(str, value[start + 1 : stop])], value[:start] + value[stop + 1 :]


def units_of(file: FoamFile) -> str:
    with suppress(UnreadableError), naming(file.path):
        return units_text(_parted(_entry(file, "dimensions"))[0])
    return ""


def field_in(path: Path, cells: int, width: int, block: int = 0) -> np.ndarray:
    """A field's values in SI units, (`cells`, `width`)."""
    with naming(path):
        units, value = _parted(_entry(FoamFile(path, block), "internalField"))
        listed = value[:1] == ["nonuniform"]
        value = value[listed or value[:1] == ["uniform"] :]
        if len(value) == 1 and isinstance(value[0], NumberList):
            values = value[0].values
        else:
            values = _numbers(value, width, listed)
            values = values if listed else np.broadcast_to(values, (cells, width))
        if values.shape != (cells, width):
            raise ValueError(
                f"it has {len(values)} values of {values.shape[1]} number(s), where its mesh has "
                f"{cells} cells and its class {width} number(s) for each"
            )
        return values * factor_to_si(units) if units else values


def _numbers(value: Value, width: int, listed: bool) -> np.ndarray:
    """Rows from single words: one row, or if `listed`, ``N(…)``, ``(…)`` or ``N{row}``."""
    words = [str(word) for word in value]
    count: int | None = None if listed else 1
    if listed and words and words[0].isdigit():
        count = int(words.pop(0))
    try:
        numbers = np.array([word for word in words if word not in "(){}"], float)
    except ValueError:
        raise ValueError("its values hold something that is no number") from None
    if listed and words[:1] == ["{"] and numbers.size == width and (count or 0) < 2**31:
        return np.broadcast_to(numbers, (count or 0, width))
    if numbers.size % width or count not in (None, numbers.size // width):
        raise ValueError(f"it has {numbers.size} numbers in place of {(count or 1) * width}")
    return numbers.reshape(-1, width)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which file a fault lies in."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UnreadableError(f"{path} is damaged or cut short") from None
    except ValueError as error:
        raise UnreadableError(f"{path} is not understood: {error}") from None
