"""Pictures, and stacks of them, as the variable ``intensity``."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.formats.camera import camera_file
from ftr_dask.sources.formats.diagnosis import reading
from ftr_dask.sources.formats.picture import PictureFile, Scale
from ftr_dask.sources.formats.picture_names import NamedAxes, axes_in_names
from ftr_dask.sources.formats.protocol import (
    FileVariable,
    InMemoryCoordinate,
    Key,
    Lost,
    Node,
    UnreadableError,
)
from ftr_dask.sources.formats.series_files import members_of
from ftr_dask.sources.formats.tiff import tiff_file

BITS = "bits_per_sample"  # an attribute, which all pictures of a series must share
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SIGNATURES = (*_TIFF, b"\x89PNG", b"\xff\xd8\xff", b"BM")
_ORDER = ("time", "run", "case", "channel", "band", "z")
_COLOURS = ["red", "green", "blue", "grey"]
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601


class Images:
    def guess_can_open(self, source: Source) -> bool:
        return source.head.startswith(_SIGNATURES)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        named = axes_in_names(members_of(source.path)) or NamedAxes({}, {(): str(source.path)})
        yield Node({}, {"intensity": _Pictures(named)}, dict)


@contextmanager
def _opened(path: str) -> Iterator[PictureFile]:
    source = Source(path)
    with reading(path), source.open() as file:
        reader = tiff_file if source.head.startswith(_TIFF) else camera_file
        with reader(file) as pictures:
            yield pictures


class _Pictures(FileVariable):
    """Frames (y, x) with any colours last, along what the files' names and their pages count.

    y counts rows from the top, unless a map gives it.
    """

    is_series = True

    def __init__(self, named: NamedAxes) -> None:
        self.name, self._named = "intensity", named
        with _opened(next(iter(named.paths.values()))) as file:
            self._stack = stack = file.stack
        sizes = {dim: n for dim, n in stack.sizes.items() if n > 1}
        if twice := sizes.keys() & named.numbers.keys():
            raise UnreadableError(f"both its name and its pages count '{twice.pop()}'. Name fewer")
        if "time" not in named.numbers and (lacking := named.missing()):
            raise UnreadableError(f"the picture {self._label(lacking[0])} beside it is missing")
        sizes |= {dim: len(numbers) for dim, numbers in named.numbers.items()}
        sizes = {dim: sizes[dim] for dim in _ORDER if dim in sizes} or {"time": 1}
        sizes |= dict(zip("yx", stack.frame)) | ({"component": 4} if stack.is_colour else {})
        self._dims, self.shape, self.dtype = tuple(sizes), tuple(sizes.values()), stack.dtype
        self.usual_selection = {"component": "grey"} if stack.is_colour else {}
        self.usual_time = "z" if "z" in sizes else None

    @property
    def dims(self) -> tuple[str, ...]:
        return self._dims

    @property
    def attrs(self) -> dict[str, Any]:
        found = {BITS: self._stack.bits, **self._stack.attrs}
        if "time" in self._stack.sizes and (time := self._stack.scales.get("time")):
            found |= {"frame_interval": time.step, "frame_interval_units": time.units}
        return found

    def scales(self) -> dict[int, list[FileVariable]]:
        found = {}
        for axis, (dim, length) in enumerate(zip(self.dims, self.shape)):
            scale = self._stack.scales.get(dim, Scale(0, 1, None))
            if dim == "component":
                found[axis] = InMemoryCoordinate(dim, np.array(_COLOURS))
            elif dim in self._named.numbers:
                found[axis] = InMemoryCoordinate(dim, np.array(self._named.numbers[dim]))
            elif dim in ("z", "y", "x"):
                attrs = {"units": scale.units} if scale.units else {}
                places = scale.first + scale.step * np.arange(length)
                found[axis] = InMemoryCoordinate(dim, places, attrs)
        return {axis: [coordinate] for axis, coordinate in found.items()}

    def raw(self, key: Key) -> np.ndarray:
        taken = [range(n)[part] for n, part in zip(self.shape, key)]
        out, outer = np.full([*map(len, taken)], np.nan, self.dtype), self.dims.index("y")
        frames: dict[str | None, list[tuple[tuple[int, ...], dict[str, int]]]] = {}
        for place in itertools.product(*[range(len(each)) for each in taken[:outer]]):
            index = {dim: each[k] for dim, each, k in zip(self.dims, taken, place)}
            path = self._named.paths.get(tuple(index[dim] for dim in self._named.numbers))
            pages = {dim: k for dim, k in index.items() if dim not in self._named.numbers}
            frames.setdefault(path, []).append((place, pages))
        for path in filter(None, frames):
            with _opened(path) as file:
                self._check_alike(file)
                for place, pages in frames[path]:
                    out[place] = self._with_grey(file.frame(pages))[key[outer:]]
        return out

    def _check_alike(self, file: PictureFile) -> None:
        ours, theirs = ((s.sizes, s.frame, s.is_colour, s.bits) for s in (self._stack, file.stack))
        if ours != theirs:
            raise UnreadableError("its size, colours or bits are not those of the first picture")

    def _with_grey(self, frame: np.ndarray) -> np.ndarray:
        return np.dstack([frame, frame.astype(self.dtype) @ _LUMA]) if frame.ndim > 2 else frame

    def _label(self, index: tuple[int, ...]) -> str:
        numbers = (f"{dim} {each[k]}" for (dim, each), k in zip(self._named.numbers.items(), index))
        return f"of {', '.join(numbers)}"

    def files(self) -> list[str]:
        return list(self._named.paths.values()) if self._named.numbers else []

    def lost(self) -> list[Lost]:
        found, first = [], base_name(next(iter(self._named.paths.values())))
        for index in self._named.missing():
            box = (slice(index[0], index[0] + 1), *[slice(0, n) for n in self.shape[1:]])
            found.append(
                Lost(box, f"the picture {self._label(index)}, which is not beside {first}")
            )
        return found
