"""The one reader of tables: of runs, of sets of parameters, of points and of observations."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from ftr_dask.messages import InputError, listing, log
from ftr_dask.workflow.foam_probes import as_table
from ftr_dask.workflow.table_layout import SPACES, Layout, Row, layout_of, rows_of
from ftr_dask.workflow.table_numbers import decimal_marks, looks_like_a_number, number_in
from ftr_dask.workflow.text_file import text_of

UNITS = "_units"  # ends the name of the column that gives another's units
_MAX_BYTES = 5 * 10**8
_ROWS_AT_ONCE, _SAMPLED_ROWS = 2**16, 2000
_TEXT = np.dtypes.StringDType()
_WITH_UNITS = re.compile(r"(.+?) *(?:[\[(]([^\[\]]*)[\])]| / *(.+))")
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|mean|average|avg|median|min|max|std|count):?")
_NO_VALUE = re.compile(r"(?i)|[-–—]|-?nan|#?n/?a|null|none")


@dataclass(frozen=True)
class Table:
    """The text of the `cells` (rows, columns), and each row's line and number of cells."""

    path: Path
    layout: Layout
    cells: np.ndarray
    lines: np.ndarray
    lengths: np.ndarray

    @property
    def names(self) -> list[str]:
        return self.layout.names

    def find(self, wanted: Sequence[str]) -> dict[str, int]:
        """The column of each of the names that it has: as it is, with units, or in another case."""
        found: dict[str, int] = {}
        for form in (str, bare_name, lambda name: bare_name(name).casefold()):
            for name in (name for name in wanted if name not in found):
                forms = {name, name.casefold()} if form not in (str, bare_name) else {name}
                free = [k for k in range(len(self.names)) if k not in found.values()]
                if len(columns := [k for k in free if form(self.names[k]) in forms]) > 1:
                    raise InputError(f"{self.path} has two columns '{name}'. Rename one.")
                found |= dict.fromkeys([name] * len(columns), *columns[:1])
        return {name: found[name] for name in wanted if name in found}

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Where no cell tells, the separator may: semicolons go with decimal commas."""
        sample = self.cells[:: len(self.cells) // _SAMPLED_ROWS + 1]
        if found := decimal_marks(sample.ravel().tolist()):
            return found
        if self.layout.separator == ";" and len(self.names) > 1:
            return set() if (np.strings.find(sample, ",") < 0).all() else {","}
        return {".", ","}

    def parsed(self, column: int) -> np.ndarray:
        """NaN where a cell is not clearly a number."""
        cells, marks = self.cells[:, column], self._decimal_marks
        if "." in marks or (np.strings.find(cells, ".") < 0).all():
            with suppress(ValueError):
                plain = np.strings.replace(cells, ",", ".") if marks == {","} else cells
                values = plain.astype(float)
                return np.where(np.isfinite(values), values, np.nan)
        known = {text: number_in(text, marks) for text in set(cells.tolist())}
        return np.array([known[text] for text in cells.tolist()], float)

    def numbers(self, column: int, may_lack: bool = False) -> np.ndarray:
        """With `may_lack`, an empty cell is NaN."""
        values = self.parsed(column)
        for row in np.flatnonzero(np.isnan(values)).tolist():
            text = self.cells[row, column]
            if not _NO_VALUE.fullmatch(text):
                fault = f"'{text:.40}' is not clearly a number. Write one, such as 0.85"
            elif not may_lack:
                fault = "the value is missing. Write it, or remove the row"
            elif self.lengths[row] <= column:
                fault = "the row ends before it. Complete the row, or remove it"
            else:
                continue
            raise InputError(f"{self.place(row)}, column '{self.names[column]}': {fault}.")
        return values

    def variable(self, column: int, name: str, may_lack: bool = False) -> xr.Variable:
        """Its numbers, with the units that the header or a column of their own gives."""
        found, rest = _WITH_UNITS.fullmatch(self.names[column]), self.layout.units[column:]
        given = {found[2] or found[3]} if found and self.names[column] != name else {*rest[:1]}
        if (own := self.find([name + UNITS])) and not any(given):
            given = set(self.cells[:, own[name + UNITS]].tolist())
        if len(given := given - {"", "-", None}) > 1:
            raise InputError(f"In {self.path}, '{name}' is in {listing(given)}. Give it one unit.")
        attrs = {"units": given.pop()} if given else {}
        return xr.Variable("row", self.numbers(column, may_lack), attrs)

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"


def bare_name(header: str) -> str:
    """Without units, and without the quote that keeps it from being a formula."""
    found = _WITH_UNITS.fullmatch(header)
    return (found[1] if found else header).removeprefix("'")


def read_table(path: Path, is_expected: Callable[[str], bool], example: str) -> Table:
    """Its header is told from titles by names that are expected, such as those of the `example`."""
    text = text_of(path, _MAX_BYTES)
    text = as_table(text, path.name) or text
    layout = layout_of(io.StringIO(text[: 2**20]), lambda name: is_expected(bare_name(name)))
    blocks, lines, lengths = [], [], []
    try:
        rows = _body(path, text, layout) if layout else iter(())
        while layout and (block := list(itertools.islice(rows, _ROWS_AT_ONCE))):
            width = len(layout.names)
            blocks.append(
                np.array([row.cells + [""] * (width - len(row.cells)) for row in block], _TEXT)
            )
            lines.append(np.array([row.line for row in block]))
            lengths.append(np.array([row.length for row in block]))
    except csv.Error as error:
        raise InputError(f"{path} is no table: {error}. Check its quotes.") from None
    if not (layout and blocks):
        raise InputError(
            f"{path} is no table. It needs a header such as '{example}', and rows of numbers under "
            "it, as in a CSV file."
        )
    return Table(path, layout, *map(np.concatenate, (blocks, lines, lengths)))


def _body(path: Path, text: str, layout: Layout) -> Iterator[Row]:
    """The rows, less comments, repeated headers, sums and notes."""
    width, previous = len(layout.names), layout.last_line
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    for row in rows_of(lines, layout.separator):
        if row.line <= layout.last_line:
            continue
        cells, is_apart = row.cells, row.line > previous + 1
        if not cells[0][:1].isdigit() or len(cells) != width:
            first = next(filter(None, cells))
            if row.is_comment or cells in (layout.names, layout.units) or row.is_rule:
                continue
            is_summary = _SUMMARY.fullmatch(first) and not (path.parent / first).exists()
            is_note = is_apart and not looks_like_a_number(first) and len(cells) < min(width, 2)
            if is_summary or (is_note and " " in first):
                log.info("Line %d of %s, '%s', is no row of the table.", row.line, path, first)
                continue
            if len(cells) > width or (len(cells) < width and layout.separator == SPACES):
                fault = "more" if len(cells) > width else "fewer"
                raise InputError(
                    f"{path}, line {row.line}: there are {fault} cells than the columns "
                    f"{listing(layout.names)}. Give each column a name and each row a value, and "
                    "write decimals with a point."
                )
        previous = row.line
        yield row
