"""The words and lists of OpenFOAM's files, ASCII or binary."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_COMMENT = rb"//[^\n]*+|/\*.*?\*/"
_GAP = rb"(?:\s++|" + _COMMENT + rb")*+"
_SKIP = re.compile(_GAP, re.DOTALL)
_TOKEN = re.compile(
    rb"""\#\{.*?\#\} | \$\{\{.*?\}\}     # code
    | "(?:[^"\\]|\\.)*+"
    | \$\{(?:[^{}]|\{[^{}]*+\})*+\}      # a macro, which may hold another
    | [;{}()\[\]]
    | (?:[^\s;{}()\[\]"/]|/(?![/*]))++""",
    re.DOTALL | re.VERBOSE,
)
_ARGUMENTS = re.compile(rb"\([^\s;{}]*\)")
_LIST_START = re.compile(_GAP + rb"(\d++)" + _GAP + rb"([({]?)", re.DOTALL)
_ROWS_END = re.compile(rb"\)" + _GAP + rb"\)", re.DOTALL)
_NOT_NUMBERS = re.compile(rb"[$#/;]")
# Text follows a binary list. Twelve bytes of numbers pass for that once in a billion times.
_BINARY_END = re.compile(rb"\)(?:[\s;][\s -~]{12}|[\s -~]*\Z)")
WIDTHS = {"scalar": 1, "label": 1, "vector": 3, "sphericalTensor": 1, "symmTensor": 6, "tensor": 9}
CUT = "it is cut short"


@dataclass(frozen=True)
class Encoding:
    """Whether lists are `binary`, and the header's `arch`, which openfoam.org does not write."""

    binary: bool = False
    arch: str = ""

    def dtypes(self, kind: str) -> list[np.dtype]:
        """The types that the numbers in a list of this `kind` may have, the narrower first."""
        what, letter = ("label", "i") if kind == "label" else ("scalar", "f")
        bits = re.search(rf"{what}=(32|64)", self.arch)
        order = ">" if "MSB" in self.arch else "<"
        return [np.dtype(f"{order}{letter}{n}") for n in ([int(bits[1]) // 8] if bits else [4, 8])]


@dataclass(frozen=True)
class NumberList:
    """`count` rows of `width` numbers, in `text` that is converted only if it is wanted."""

    text: memoryview
    count: int
    width: int
    dtype: np.dtype
    binary: bool

    @cached_property
    def values(self) -> np.ndarray:
        if self.binary:
            return np.frombuffer(self.text, self.dtype).reshape(self.count, self.width)
        plain = bytes(self.text).translate(bytes.maketrans(b"()", b"  ")).strip()
        try:
            values = np.fromstring(plain, self.dtype, sep=" ")
        except ValueError:
            raise ValueError("its list holds something that is no number") from None
        if values.size != self.count * self.width:
            raise ValueError(
                f"its list has {values.size} numbers in place of {self.count * self.width}"
            )
        return values.reshape(self.count, self.width)


class Words:
    """Reads `data` on from the offset `at`. Raises ValueError with the cause."""

    def __init__(self, data: bytes, at: int, encoding: Encoding) -> None:
        self.data, self.at, self.encoding = data, at, encoding

    def next(self) -> str | None:
        """The next word, string or bracket, and None at the end."""
        gap = _SKIP.match(self.data, self.at)
        self.at = gap.end() if gap else self.at
        if self.at >= len(self.data):
            return None
        if not (found := _TOKEN.match(self.data, self.at)):
            raise ValueError(f"{CUT}, or a comment or a string in it does not end")
        self.at = found.end()
        return found[0].decode(errors="replace")

    def needed(self) -> str:
        if (word := self.next()) is None:
            raise ValueError(CUT)
        return word

    def peek(self) -> str | None:
        at, word = self.at, self.next()
        self.at = at
        return word

    def arguments(self) -> str:
        """The brackets that belong to the key just read, as in ``div(phi,U)``."""
        found = _ARGUMENTS.match(self.data, self.at)
        self.at = found.end() if found else self.at
        return found[0].decode(errors="replace") if found else ""

    def number_list(self, kind: str) -> NumberList | None:
        """The list that follows, if it is a count and then nothing but numbers of this `kind`."""
        found, width = _LIST_START.match(self.data, self.at), WIDTHS[kind]
        if not found or found[2] == b"{":
            return None
        count, start, data = int(found[1]), found.end(), memoryview(self.data)
        dtypes = self.encoding.dtypes(kind)
        if not found[2]:  # an empty binary list has no brackets
            self.at = self.at if count else start
            return None if count else NumberList(data[:0], 0, width, dtypes[-1], True)
        if self.encoding.binary:
            for dtype in dtypes:
                stop = min(start + count * width * dtype.itemsize, len(data))
                is_widest = dtype == dtypes[-1] and data[stop : stop + 1] == b")"
                if is_widest or _BINARY_END.match(self.data, stop):
                    self.at = stop + 1
                    return NumberList(data[start:stop], count, width, dtype, True)
            raise ValueError(CUT)
        stop = self.data.find(b")", start)
        if stop > 0 and self.data.find(b"(", start, stop) > 0:
            rows_end = _ROWS_END.search(self.data, stop)
            stop = rows_end.end() - 1 if rows_end else -1
        if stop < 0:
            raise ValueError(CUT)
        if _NOT_NUMBERS.search(self.data, start, stop):
            return None
        self.at = stop + 1
        dtype = np.dtype(int if kind == "label" else float)
        return NumberList(data[start:stop], count, width, dtype, False)
