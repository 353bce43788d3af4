"""One of AMReX's plotfiles: its Header, each level's boxes, and the values in those.

The layout is that of AMReX_PlotFileUtil.cpp and AMReX_VisMF.cpp. VTK's and yt's readers get ghost
cells and uneven ratios of refinement wrong, and VTK's gives zeros for a file that is cut short.
"""

import math
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ftr_dask.sources.formats.protocol import CUT_SHORT, UnreadableError

_BOX = re.compile(r"\(\(([-\d,]+)\) *\(([-\d,]+)\) *\(([\d,]+)\)\)")
# The bytes of a number, and the place of the first of them among its digits.
_REAL = re.compile(r"\(\(\d+, *\([\d ]+\)\), *\((\d+), *\((\d+)[\d ]*\)\)\)")
_COPY = re.compile(r".*\.(old\.\d+|temp)")  # of one that was written again, or is being written
_MAX_FAB_HEADER = 512  # bytes


def is_plotfile(path: str) -> bool:
    """Whether a folder is one of AMReX's, as a checkpoint is too. Its Header may be missing yet."""
    return os.path.isdir(f"{path}/Level_0")


def is_snapshot(path: str) -> bool:
    """Whether such a folder is no checkpoint and no copy."""
    if _COPY.fullmatch(path):
        return False
    if not os.path.isfile(header := f"{path}/Header"):
        return not os.path.basename(path).startswith("chk")
    with open(header, "rb") as file:
        return not re.search(rb"(?i)check ?point", file.readline(200))


class Box(NamedTuple):
    """The indices (d,) of its first cell, and of the one after its last."""

    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def all_in(cls, text: str) -> "list[Box]":
        found = []
        for parts in _BOX.findall(text):
            first, last, is_nodal = (np.array(part.split(","), int) for part in parts)
            if is_nodal.any():
                raise UnreadableError("its values lie at nodes or faces. Write those of the cells")
            found.append(cls(first, last + 1))
        return found

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its values, with x last."""
        return tuple((self.stop - self.start)[::-1].tolist())

    def within(self, outer: "Box") -> tuple[slice, ...]:
        """Its place among the values of `outer`."""
        return tuple(map(slice, (self.start - outer.start)[::-1], (self.stop - outer.start)[::-1]))


class Patch(NamedTuple):
    """The values of a `box` lie in a `file`, from the byte `offset` on."""

    box: Box
    file: Path
    offset: int


@dataclass(frozen=True)
class Level:
    """The `patches` within a `domain`. They have a header each, unless the `dtype` is given."""

    domain: Box
    patches: list[Patch]
    ghosts: np.ndarray
    dtype: np.dtype | None

    def values(self, patch: Patch, component: int) -> np.ndarray:
        """Without ghost cells."""
        with open(patch.file, "rb") as file:
            stored, dtype = self.seek(file, patch)
            size = math.prod(stored.shape) * dtype.itemsize
            file.seek(component * size, os.SEEK_CUR)
            if len(data := file.read(size)) < size:
                raise _cut_short(patch.file)
        return np.frombuffer(data, dtype).reshape(stored.shape)[patch.box.within(stored)]

    def seek(self, file: IO[bytes], patch: Patch) -> tuple[Box, np.dtype]:
        """Go to a patch's values, and give their box and type."""
        file.seek(patch.offset)
        if self.dtype is not None:
            return Box(patch.box.start - self.ghosts, patch.box.stop + self.ghosts), self.dtype
        if not (line := file.readline(_MAX_FAB_HEADER).decode("latin-1")).endswith("\n"):
            raise _cut_short(patch.file)
        if (dtype := _dtype_in(line)) is None or not (boxes := Box.all_in(line)):
            raise UnreadableError(f"{patch.file} is damaged, or holds no binary numbers")
        return boxes[0], dtype


@dataclass(frozen=True)
class Plotfile:
    """The fields `names` at a `time`, between the corners `low` and `high`.

    Each level has one of the `domains`, and one of the `prefixes` for the names of its files.
    """

    path: str
    names: list[str]
    time: float
    low: np.ndarray
    high: np.ndarray
    is_axisymmetric: bool
    domains: list[Box]
    prefixes: list[str]

    @classmethod
    def at(cls, path: str) -> "Plotfile":
        header = Path(path, "Header")
        lines = [line.strip() for line in header.read_text("utf-8", "replace").splitlines()]
        try:
            count = int(lines[1])
            _, time, finest, low, high, _, domains, _, *rest = lines[2 + count :]
            levels = int(finest) + 1
            system = int(rest[levels])
        except (IndexError, ValueError):
            raise _cut_short(header) from None
        prefixes = [line for line in rest if "/" in line][:levels]
        if len(prefixes) < levels:
            raise _cut_short(header)
        corners = np.array(low.split(), float), np.array(high.split(), float)
        boxes = Box.all_in(domains)[:levels]
        return cls(path, lines[2 : 2 + count], float(time), *corners, system == 1, boxes, prefixes)

    @cached_property
    def levels(self) -> list[Level]:
        paths = [Path(self.path, f"{prefix}_H") for prefix in self.prefixes]
        return [*map(_level, self.domains, paths)]

    def check_whole(self) -> np.dtype:
        """Raise if any values are missing, and else give their type."""
        for level in self.levels:
            lasts = {patch.file: patch for patch in sorted(level.patches, key=lambda p: p.offset)}
            for path, patch in lasts.items():
                with open(path, "rb") as file:
                    stored, dtype = level.seek(file, patch)
                    size = len(self.names) * math.prod(stored.shape) * dtype.itemsize
                    if file.tell() + size > path.stat().st_size:
                        raise _cut_short(path)
        return dtype


def _level(domain: Box, path: Path) -> Level:
    text = path.read_text("latin-1")
    places = re.findall(r"FabOnDisk: *(\S+) +(\d+)\s", text)
    boxes, lines = Box.all_in(text), text.splitlines()
    counted = re.search(r"^\((\d+) ", text, re.MULTILINE)
    if not counted or not 0 < int(counted[1]) == len(boxes) == len(places):
        raise _cut_short(path)
    if (dtype := _dtype_in(text)) is None and int(lines[0]) > 1:
        raise _cut_short(path)
    patches = [Patch(box, path.parent / name, int(at)) for box, (name, at) in zip(boxes, places)]
    return Level(domain, patches, np.array(re.findall(r"\d+", lines[3]), int), dtype)


def _dtype_in(text: str) -> np.dtype | None:
    found = _REAL.search(text)
    return np.dtype(f"{'>' if found[2] == '1' else '<'}f{found[1]}") if found else None


def _cut_short(path: Path) -> UnreadableError:
    return UnreadableError(f"{path} {CUT_SHORT.removeprefix('it ')}")
