"""The runs of a family: from a pattern with braces, or from a table."""

import csv
import glob
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

from natsort import natsorted

from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.location import Location, is_url
from ftr_dask.messages import InputError, listing, log, suggestion, warn
from ftr_dask.sources.access.urls import anchored, sibling
from ftr_dask.sources.ftr_outputs import is_ours, log_left_out
from ftr_dask.workflow.catalog import anchor
from ftr_dask.workflow.text_file import text_of

_BRACES = re.compile(r"\{([A-Za-z_]\w*)\}")
_NUMBER = r"[-+]?(?:\d+(?:[.p]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_SOURCE = re.compile(r"(?i)(sources?|paths?|files?(name)?|folder|dir(ectory)?|case|run)")
_COUNTER = re.compile(
    r"(?i)|#|unnamed: ?\d+|"
    r"((run|case|job|row|sample|sim\w*|exp\w*)[-_ ]?)?(#|id|index|idx|n[or]\.?|num(ber)?)?"
)
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|mean|average|avg|median|min|max|std|count):?")


class NamedRuns(NamedTuple):
    """Each run's `sources`, and each parameter's value in each run."""

    sources: list[list[str]]
    parameters: dict[str, list[float]]

    @property
    def labels(self) -> list[str]:
        return [public_name(paths[0]) for paths in self.sources]


def is_pattern(path: str) -> bool:
    return bool(_BRACES.search(path)) and not os.path.exists(path)


def by_pattern(pattern: str) -> NamedRuns:
    """``sweep/phi_{ratio}`` matches each number in that place. A run may have many files."""
    pattern = anchored(pattern) if is_url(pattern) else os.path.abspath(os.path.expanduser(pattern))
    parts, names = _BRACES.split(pattern), list(dict.fromkeys(_BRACES.findall(pattern)))
    expression = ""
    for k, part in enumerate(parts):
        if k % 2:
            expression += f"(?P={part})" if part in parts[1:k:2] else f"(?P<{part}>{_NUMBER})"
        else:
            expression += re.escape(part).replace(r"\*", "[^/]*?")
    wild = re.sub(r"\*+", "*", "*".join(part.replace("[", "[[]") for part in parts[::2]))
    location = Location(wild)
    matches = (
        [sibling(pattern, match) for match in location.system.glob(location.key)]
        if is_url(wild)
        else glob.glob(wild)
    )
    runs: dict[tuple[str, ...], list[str]] = {}
    for path in natsorted(matches):
        if found := re.fullmatch(expression, path):
            runs.setdefault(tuple(found[name] for name in names), []).append(path)
        elif not path.endswith(".scratch"):
            warn(f"{public_name(path)} has no number in the place of the braces, and is left out.")
    if not runs:
        raise InputError(
            f"Nothing matches {public_name(pattern)}, with a number for each name in braces. "
            "Check the path."
        )
    # A prediction that is named like the runs is not one of them, unless all are predictions.
    ours = [key for key, paths in runs.items() if all(map(is_ours, paths))]
    if 0 < len(ours) < len(runs):
        log_left_out([path for key in ours for path in runs.pop(key)])
    values = {texts: [float(text.replace("p", ".")) for text in texts] for texts in runs}
    ordered = sorted(runs, key=values.__getitem__)
    return NamedRuns(
        [runs[key] for key in ordered],
        {name: [values[key][k] for key in ordered] for k, name in enumerate(names)},
    )


def by_table(path: Path, wanted: Sequence[str] = ()) -> NamedRuns:
    """A CSV file with a header, a column of sources, and a column of numbers for each parameter.

    By default, those are all that do more than number the runs.
    """
    header, rows, separator = _rows(path, text_of(path))
    for name in set(wanted) - set(header):
        raise InputError(f"{path} has no column '{name}'. {suggestion(name, header)}")
    for line, cells in list(rows.items()):
        first = next(filter(None, cells))
        if _SUMMARY.fullmatch(first) and not (path.parent / first).exists():
            log.info("Line %d of %s, '%s', is no run.", line, path, rows.pop(line) and first)
    # Beside decimal points, a comma can only set thousands apart.
    if (
        any(re.fullmatch(r"-?\d*\.\d+", cell) for cells in rows.values() for cell in cells)
        and separator != ";"
    ):
        rows = {line: [*map(_without_commas, cells)] for line, cells in rows.items()}
    columns = {k: [cells[k] for cells in rows.values()] for k in range(len(header))}
    numbers = {k: [_number(text, separator) for text in column] for k, column in columns.items()}
    worded = [
        k for k in columns if any(columns[k]) and not any(map(_looks_like_a_number, columns[k]))
    ]
    named = [k for k in columns if _SOURCE.fullmatch(header[k])]
    source = next(
        iter([k for k in named if k in worded] or named or worded[:1] * (len(worded) == 1)), None
    )
    if source is None:
        raise InputError(
            f"{path} has the columns {listing(header)}. Call the one with the runs' paths 'source'."
        )
    parameters = {}
    for k, name in enumerate(header):
        if k == source or (wanted and name not in wanted):
            continue
        if not wanted and (k in worded or not any(columns[k])):
            log.info("The column '%s' holds no numbers, and is no parameter.", name)
            continue
        if not wanted and _COUNTER.fullmatch(name) and _could_number_runs(numbers[k]):
            log.info("The column '%s' only numbers the runs, and is no parameter.", name)
            continue
        if name in parameters:
            raise InputError(f"{path} has two columns '{name}'. Rename one.")
        for line, text, number in zip(rows, columns[k], numbers[k]):
            if number is None:
                fault = f"'{text}' is not clearly a number" if text else "the value is missing"
                raise InputError(
                    f"{path}, line {line}, column '{name}': {fault}. Write one, such as 0.85."
                )
        parameters[name] = cast(list[float], numbers[k])
    for name in [] if wanted else list(parameters):
        rest = set(zip(*[values for other, values in parameters.items() if other != name]))
        counts = [[*range(first, first + len(rows))] for first in (0, 1)]
        if parameters[name] in counts and len(rest) == len(rows) > 2:
            log.info("The column '%s' only counts the rows, and is no parameter.", name)
            del parameters[name]
    why = "as given" if wanted else "as they hold numbers; --columns names others"
    log.info("The parameters are the columns %s, %s.", listing(parameters), why)
    for line in (line for line, text in zip(rows, columns[source]) if not text):
        raise InputError(f"{path}, line {line}: the source is missing. Add it.")
    folder = path.absolute().parent
    return NamedRuns(
        [[anchor(text.replace("\\", "/"), folder)] for text in columns[source]], parameters
    )


def _without_commas(text: str) -> str:
    return (
        text.replace(",", "") if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text) else text
    )


def _looks_like_a_number(text: str) -> bool:
    return _number(text, ";") is not None or _without_commas(text) != text


def _could_number_runs(numbers: list[float | None]) -> bool:
    known = [number for number in numbers if number is not None]
    return all(map(float.is_integer, known)) and len(set(known)) == len(known)


def _rows(path: Path, text: str) -> tuple[list[str], dict[int, list[str]], str]:
    """The header, the rows below it by their lines, and the separator. Titles are passed over."""
    best: tuple[list[str], dict[int, list[str]], str] = ([], {}, "")
    for separator in "\t;,|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = {}
        try:
            for cells in reader:
                rows[reader.line_num] = [cell.strip() for cell in cells]
        except csv.Error:
            continue
        rows = {
            line: cells
            for line, cells in rows.items()
            if any(cells) and not cells[0].startswith("# ")
        }
        full = [line for line, cells in rows.items() if sum(map(bool, cells)) > 1]
        numbered = [
            line
            for line in full
            if any(_number(cell, separator) is not None for cell in rows[line])
        ]
        above = [line for line in full if numbered and line < numbered[0]]
        if above:
            # A row of units may lie between the names and the values.
            named = [line for line in above[-2:] if any(map(_SOURCE.fullmatch, rows[line]))]
            header = rows[(named or above)[-1]]
            below = {
                line: cells for line, cells in rows.items() if line > above[-1] and cells != header
            }
            if len(numbered) > len(best[1]):
                best = header, below, separator
    header, rows, separator = best
    if not rows:
        raise InputError(
            f"{path} is no table of runs. It needs a header such as 'source,ratio', and a row for "
            "each run."
        )
    for line, cells in rows.items():
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: there are more cells than columns. Write decimals with a "
                "point."
            )
    return (
        header,
        {line: (cells + [""] * len(header))[: len(header)] for line, cells in rows.items()},
        separator,
    )


def _number(text: str, separator: str) -> float | None:
    """A decimal comma counts, unless it could set thousands apart."""
    text = text.replace("−", "-")
    if not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text) or separator == ";":
        text = text.replace(",", ".")
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else None
