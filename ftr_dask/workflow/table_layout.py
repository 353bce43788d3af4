"""Where a table's header is, among titles and comments, and what separates its cells."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ftr_dask.field.units import is_unit
from ftr_dask.workflow.table_numbers import looks_like_a_number

SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_SEARCHED_LINES, _SAMPLED_ROWS = 300, 20
_IN_BRACKETS = re.compile(r"[\[(](.*)[\])]")


class Row(NamedTuple):
    """The `cells` on a `line`, less empty ones at its end. With those it has this `length`."""

    line: int
    cells: list[str]
    length: int

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("# ", "#\t", "##", "% ", "//")) or self.cells == ["#"]

    @property
    def is_rule(self) -> bool:
        return not "".join(self.cells).strip("-=_+: ") or self.cells[0].startswith("```")

    @property
    def has_numbers(self) -> bool:
        return any(map(looks_like_a_number, self.cells))


class Layout(NamedTuple):
    """The `names` and any `units` of the columns. The rows begin after the `last_line` of those."""

    separator: str
    names: list[str]
    units: list[str]
    last_line: int


def rows_of(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Those that are not empty."""
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for listed in reader:
        cells = [cell.strip() for cell in listed]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(reader.line_num, cells, len(listed))


def layout_of(lines: Iterable[str], is_expected: Callable[[str], bool]) -> Layout | None:
    """The header is the row of names that has the most expected ones, and that numbers follow."""
    first, candidates = list(itertools.islice(lines, _SEARCHED_LINES)), []
    for separator in _SEPARATORS:
        try:
            rows = list(rows_of(first, separator))
        except csv.Error:
            continue
        for k, header in enumerate(rows):
            below = (row for row in rows[k + 1 :] if not row.is_comment and not row.is_rule)
            is_new = all(row.cells != header.cells for row in rows[:k])  # not that of a later page
            if (
                is_new
                and not header.has_numbers
                and (body := [*itertools.islice(below, _SAMPLED_ROWS)])
            ):
                layout = _layout(separator, header, body[0])
                body = [row for row in body if row.line > layout.last_line]
                if any(row.has_numbers for row in body[:3]) or is_expected(layout.names[0]):
                    candidates.append((_merit(layout, body, is_expected), layout))
    return max(candidates, key=lambda pair: pair[0])[1] if candidates else None


def _layout(separator: str, header: Row, following: Row) -> Layout:
    """NumPy writes the header as a comment."""
    names = [" ".join(cell.split()) for cell in header.cells]
    if len(names) > 1 and names[0] == "#" and separator == SPACES:
        names = names[1:]
    names[0] = re.sub(r"^[#%]+ *(?=.)", "", names[0])
    if separator == SPACES:  # as in "time [s]"
        names = re.findall(r"\S+(?: [\[(][^\])]*[\])])?", " ".join(names))
    if following.has_numbers or not all(map(_could_be_units, following.cells)):
        return Layout(separator, names, [], header.line)
    units = [_IN_BRACKETS.sub(r"\1", cell) for cell in following.cells]
    return Layout(separator, names, units, following.line)


def _could_be_units(cell: str) -> bool:
    return cell in ("", "-") or bool(_IN_BRACKETS.fullmatch(cell)) or is_unit(cell)


def _merit(layout: Layout, body: list[Row], is_expected: Callable[[str], bool]) -> tuple:
    width = len(layout.names)
    fitting = [row.has_numbers and min(width, 2) <= len(row.cells) <= width for row in body]
    share = sum(fitting) / max(len(body), 1)
    return sum(map(is_expected, layout.names)), round(2 * share), width, -layout.last_line
