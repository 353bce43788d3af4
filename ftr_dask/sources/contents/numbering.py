"""The order of names that differ in a number: of files, or of a group or dataset for each step."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from natsort import natsorted

from ftr_dask.messages import listing, warn

_UNSIGNED = r"\d+(?:[.p]\d+)?(?:[eE][-+]?\d+)?"
# A dash is a sign after another separator. If the names then differ in form, it is one anywhere.
_NUMBERS = [re.compile(rf"((?:(?<![^_= /.])-)?{_UNSIGNED})"), re.compile(rf"([-+]?{_UNSIGNED})")]
_NUMBERS += [re.compile(r"(\d+)")]
_DATE = re.compile(r"(19|20)\d\d[01]\d")
_ROUNDING = 0.1  # of a step, as when thirds are written with two digits


@dataclass(frozen=True)
class Numbering:
    """The `names` in order, each one's number if only one varies, and any `ambiguity`."""

    names: list[str]
    numbers: np.ndarray | None = None
    ambiguity: str = ""

    def places(self) -> np.ndarray | None:
        """Each name's number in usual steps from the first, if the numbers count in such steps."""
        if self.numbers is None or _DATE.match(f"{self.numbers[0]:.0f}"):
            return None
        steps = np.diff(self.numbers)
        ratios = steps / (steps.min() or np.inf)
        if ratios.max() < 1 + _ROUNDING:
            return None
        if abs(ratios - ratios.round()).max() > _ROUNDING or np.median(ratios.round()) > 1.5:
            warn(
                "The snapshots have no times, and the numbers in their names rise unevenly "
                f"({listing(map('{:g}'.format, self.numbers), 6)}). They are taken to be evenly "
                "spaced in time all the same."
            )
            return None
        skipped = listing(map("{:g}".format, self.numbers[np.flatnonzero(ratios > 1.5)]), 6)
        warn(f"The numbers in the names skip after {skipped}, and so does the time.")
        return np.append(0, np.cumsum(ratios.round())).astype(int)


def numbering(names: Iterable[str]) -> Numbering:
    """Order by value, so that 2 comes before 10, and 0.125 before 0.25."""
    names = natsorted(names)
    for pattern in _NUMBERS:
        parts = [pattern.split(_with_point(name)) for name in names]
        if len({tuple(split[::2]) for split in parts}) == 1:
            return _by_columns(names, [*zip(*[split[1::2] for split in parts])])
    return Numbering(names, ambiguity="they do not differ in a number alone")


def template(name: str) -> str:
    """A name less its numbers. In ``Y2_0100``, the first belongs to the word."""
    word = re.match(r"[A-Za-z]+\d+(?=[_-]\D*\d)", name)
    cut = word.end() if word else 0
    return name[:cut] + _NUMBERS[0].sub("#", _with_point(name[cut:]))


def _with_point(name: str) -> str:
    """FEniCS names the time 12.5 ``12_5``."""
    return name.replace("_", ".") if re.fullmatch(r"\d+_\d+(e[-+]?\d+)?", name) else name


def _by_columns(names: list[str], columns: list[tuple[str, ...]]) -> Numbering:
    varying = [[text.replace("p", ".") for text in c] for c in columns if len(set(c)) > 1]
    if not varying:
        return Numbering(names)
    values = np.array(varying, float)
    order = np.lexsort(values[::-1])
    ordered = [names[k] for k in order]
    fractions = [text.partition(".")[2] for column in varying for text in column]
    padded = any(re.fullmatch(r"[1-9]\d*0", fraction) for fraction in fractions)
    if padded and len(set(map(len, fractions))) > 1 and ordered != names:
        return Numbering(names, ambiguity="1.10 is taken to follow 1.9, and not as a decimal")
    if len(varying) == 1:
        return Numbering(ordered, values[0][order])
    day_first = re.search(r"(?<!\d)\d\d?([-_.])\d\d?\1(19|20)\d\d(?!\d)", names[0])
    return Numbering(ordered, ambiguity="their dates do not start with the year" * bool(day_first))
