"""OpenFOAM's files of fields and lists: ASCII or binary, and either of them gzipped.

VTK reads a field only together with the mesh, and rounds it to single precision.
"""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ftr_dask.sources.formats.protocol import UnreadableError

_COMMENTS = re.compile(rb"//[^\n]*|/\*.*?\*/", re.DOTALL)
_GAP = rb"(?:\s|//[^\n]*\n|/\*.*?\*/)*"
_LIST = re.compile(_GAP + rb"(\d+)" + _GAP + rb"([({])", re.DOTALL)
_HEAD_BYTES = 2**13  # holds the banner and the header
_BASE_UNITS = ("kg", "m", "s", "K", "mol", "A", "cd")
COMPONENTS: dict[str, int | list[str]] = {
    "Scalar": 1,
    "Vector": 3,
    "Tensor": 9,
    "SphericalTensor": 1,
}
COMPONENTS["SymmTensor"] = ["xx", "xy", "xz", "yy", "yz", "zz"]


def existing(path: Path) -> Path | None:
    """The file, or its gzipped form."""
    return next(filter(Path.is_file, (path, path.with_name(f"{path.name}.gz"))), None)


def _read(path: Path, size: int = -1) -> bytes:
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        return file.read(size)


@dataclass(frozen=True)
class Header:
    """The `entries` of a file's ``FoamFile``, and the offset of its `end`."""

    entries: dict[str, str]
    end: int

    @property
    def kind(self) -> str | None:
        """``Scalar``, ``Vector`` and so on, for a field in the cells."""
        found = re.fullmatch(r"vol(\w+)Field(::Internal)?", self.entries.get("class", ""))
        return found[1] if found and found[1] in COMPONENTS else None

    def dtype(self, what: str) -> np.dtype:
        """How a binary file holds a ``label`` or a ``scalar``."""
        arch = self.entries.get("arch", "")
        bits = re.search(rf"{what}=(\d+)", arch)
        size = int(bits[1]) // 8 if bits else 4 if what == "label" else 8
        return np.dtype(f"{'>' if 'MSB' in arch else '<'}{'i' if what == 'label' else 'f'}{size}")


def _header(data: bytes) -> Header:
    found = re.search(rb"FoamFile\s*\{(.*?)\}", data[:_HEAD_BYTES], re.DOTALL)
    if not found:
        return Header({}, 0)
    pairs = re.findall(r'(\w+)\s+("[^"]*"|[^;]*);', found[1].decode(errors="replace"))
    return Header({key: value.strip('" ') for key, value in pairs}, found.end())


def header_of(path: Path) -> Header:
    with suppress(OSError, EOFError, zlib.error):
        return _header(_read(path, _HEAD_BYTES))
    return Header({}, 0)


def units_of(path: Path) -> str:
    found = re.search(rb"dimensions\s*\[([-\d. ]*)\]", _read(path, _HEAD_BYTES))
    powers = zip(_BASE_UNITS, map(float, found[1].split())) if found else ()
    return " ".join(f"{unit}{power:g}" if power != 1 else unit for unit, power in powers if power)


def _list(data: bytes, start: int, header: Header, what: str, width: int) -> np.ndarray:
    """The list that follows `start`, as (count, `width`)."""
    if not (found := _LIST.match(data, start)):
        raise ValueError("it holds no list")
    count, at, dtype = int(found[1]), found.end(), header.dtype(what)
    if found[2] == b"{":  # all alike
        return np.broadcast_to(_numbers(data[at : data.index(b"}", at)], dtype), (count, width))
    if header.entries.get("format") == "binary":
        stop = at + count * width * dtype.itemsize
        if data[stop : stop + 1] != b")":
            raise ValueError("it is cut short")
        return np.frombuffer(data, dtype, count * width, at).reshape(count, width)
    end = re.compile(rb"\)" if width == 1 or not count else rb"\)\s*\)").search(data, at)
    values = _numbers(data[at : end.start()], dtype) if end else np.zeros(0)
    if values.size != count * width:
        raise ValueError("it is cut short")
    return values.reshape(count, width)


def _numbers(text: bytes, dtype: np.dtype) -> np.ndarray:
    return np.fromstring(
        text.translate(bytes.maketrans(b"()", b"  ")), dtype.newbyteorder("="), sep=" "
    )


def labels_in(path: Path) -> np.ndarray:
    """A list of whole numbers, such as ``owner``."""
    with _naming(path):
        data = _read(path)
        header = _header(data)
        return _list(data, header.end, header, "label", 1)[:, 0]


def field_in(path: Path, cells: int, width: int) -> np.ndarray:
    """A field's values in the `cells`, or in as many as it has."""
    with _naming(path):
        data = _read(path)
        header = _header(data)
        entry = rb"(?:^|[\s;])%s\s+(uniform|nonuniform\s+(?:List<\w+>)?|\$)"
        key = rb"(?:internalField|value)"
        found = re.compile(entry % key).search(data, header.end)
        if found is None:
            raise ValueError("it is cut short, or its internalField is computed by code")
        if found[1].startswith(b"nonuniform"):
            return _list(data, found.end(), header, "scalar", width)
        text = data[found.end() - (found[1] == b"$") : data.index(b";", found.end())]
        for _ in range(8):  # names that the same file defines
            text = re.sub(rb"\$\{?(\w+)\}?", partial(_defined, data), text).replace(b"uniform", b"")
        return np.broadcast_to(_numbers(text, np.dtype(float)), (cells, width))


def _defined(data: bytes, name: re.Match) -> bytes:
    found = re.search(rb"(?:^|[\s;])" + name[1] + rb"\s+([^;]*);", _COMMENTS.sub(b"", data))
    if not found:
        raise ValueError(f"its internalField is ${name[1].decode()}, which another file defines")
    return found[1]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UnreadableError(f"{path} is not understood: {error}") from None
