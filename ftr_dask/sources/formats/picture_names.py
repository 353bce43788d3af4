"""Pictures whose names count channels, slices or places besides the time."""

import itertools
import re
from typing import NamedTuple

from ftr_dask.sources.access.urls import base_name

IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")
# The words that come before a number. A short one may also be a variable's name.
_WORDS = {
    "channel": ("channel|chan|wavelength", "ch|c|w"),
    "z": ("slice|plane", "z"),
    "run": ("position|pos", "s|p|xy"),
}


class NamedAxes(NamedTuple):
    """The `numbers` along each dimension, and the `paths` by their indices along those."""

    numbers: dict[str, list[int]]
    paths: dict[tuple[int, ...], str]

    def missing(self) -> list[tuple[int, ...]]:
        every = itertools.product(*[range(len(each)) for each in self.numbers.values()])
        return [index for index in every if index not in self.paths]


def axes_in_names(paths: list[str]) -> NamedAxes | None:
    """None unless they are pictures, whose names count more than time and differ in no more."""
    if len(paths) < 2 or not all(base_name(p).lower().endswith(IMAGE_SUFFIXES) for p in paths):
        return None
    split = [re.split(r"(\d+)", base_name(path)) for path in paths]
    if len({tuple(parts[::2]) for parts in split}) > 1:
        return None
    columns = [[*map(int, column)] for column in zip(*[parts[1::2] for parts in split])]
    varying = [k for k, column in enumerate(columns) if len(set(column)) > 1]
    by_dim = {_dimension(split[0][2 * k], len(varying) > 1): columns[k] for k in varying}
    if by_dim.keys() <= {"time"} or len(by_dim) < len(varying):
        return None
    numbers = {dim: sorted(set(by_dim[dim])) for dim in sorted(by_dim, key=lambda d: d != "time")}
    places = [{number: k for k, number in enumerate(each)} for each in numbers.values()]
    indices = zip(*[map(own.__getitem__, by_dim[dim]) for dim, own in zip(numbers, places)])
    found = dict(zip(indices, paths))
    return NamedAxes(numbers, found) if len(found) == len(paths) else None


def _dimension(before: str, has_others: bool) -> str:
    for dim, (whole, short) in _WORDS.items():
        words = f"{whole}|{short}" if has_others else whole
        if re.search(rf"(?i)(?<![a-z])({words})[-_ =]?$", before):
            return dim
    return "time"
