"""The runs of a family: from a pattern with braces, or from a table."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from natsort import natsorted

from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.location import Location, is_url
from ftr_dask.messages import InputError, listing, log, suggestion, warn
from ftr_dask.sources.access.urls import anchored, sibling
from ftr_dask.sources.ftr_outputs import is_ours, log_left_out
from ftr_dask.sources.paths import is_excluded
from ftr_dask.workflow.catalog import anchor
from ftr_dask.workflow.table import Table, read_table
from ftr_dask.workflow.table_numbers import looks_like_a_number

_BRACES = re.compile(r"\{([A-Za-z_]\w*)\}")
_NUMBER = r"[-+]?(?:\d+(?:[.p]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_SOURCE = re.compile(r"(?i)(sources?|paths?|files?(name)?|folder|dir(ectory)?|case|run)")
_COUNTER = re.compile(
    r"(?i)|#|unnamed: ?\d+|"
    r"((run|case|job|row|sample|sim\w*|exp\w*)[-_ ]?)?(#|id|index|idx|n[or]\.?|num(ber)?)?"
)


class NamedRuns(NamedTuple):
    """Each run's `sources`, and each parameter's value in each run."""

    sources: list[list[str]]
    parameters: dict[str, list[float]]

    @property
    def labels(self) -> list[str]:
        return [public_name(paths[0]) for paths in self.sources]

    def without(self, patterns: Sequence[str]) -> "NamedRuns":
        """Less the runs whose sources all match one of those."""
        kept = [
            k
            for k, paths in enumerate(self.sources)
            if not all(is_excluded(path, patterns) for path in paths)
        ]
        if not kept:
            raise InputError("No run is left to read. Exclude fewer.")
        parameters = {name: [values[k] for k in kept] for name, values in self.parameters.items()}
        return NamedRuns([self.sources[k] for k in kept], parameters)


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
    table = read_table(path, lambda name: name in wanted or _names_sources(name), "source,ratio")
    chosen = table.find(wanted)
    for name in set(wanted) - set(chosen):
        raise InputError(f"{path} has no column '{name}'. {suggestion(name, table.names)}")
    source = _column_of_sources(table)
    parameters = {name: table.numbers(k).tolist() for name, k in chosen.items()}
    parameters = parameters or _parameters_in(table, source)
    why = "as given" if wanted else "as they hold numbers; --columns names others"
    log.info("The parameters are the columns %s, %s.", listing(parameters), why)
    texts, folder = table.cells[:, source].tolist(), path.absolute().parent
    for row in (row for row, text in enumerate(texts) if not text):
        raise InputError(f"{table.place(row)}: the source is missing. Add it.")
    return NamedRuns([[anchor(text.replace("\\", "/"), folder)] for text in texts], parameters)


def _names_sources(name: str) -> bool:
    return bool(_SOURCE.fullmatch(name))


def _has_numbers(table: Table, column: int) -> bool:
    return any(map(looks_like_a_number, table.cells[:, column].tolist()))


def _column_of_sources(table: Table) -> int:
    columns = range(len(table.names))
    worded = [k for k in columns if any(table.cells[:, k]) and not _has_numbers(table, k)]
    named = [k for k in columns if _names_sources(table.names[k])]
    if not (found := [k for k in named if k in worded] or named or worded * (len(worded) == 1)):
        raise InputError(
            f"{table.path} has the columns {listing(table.names)}. Call the one with the runs' "
            "paths 'source'."
        )
    return found[0]


def _parameters_in(table: Table, source: int) -> dict[str, list[float]]:
    parameters: dict[str, list[float]] = {}
    for k, name in enumerate(table.names):
        if k == source:
            continue
        if not _has_numbers(table, k):
            log.info("The column '%s' holds no numbers, and is no parameter.", name)
        elif _COUNTER.fullmatch(name) and _could_number_runs(table.parsed(k)):
            log.info("The column '%s' only numbers the runs, and is no parameter.", name)
        elif name in parameters:
            raise InputError(f"{table.path} has two columns '{name}'. Rename one.")
        else:
            parameters[name] = table.numbers(k).tolist()
    count = len(table.cells)
    for name in list(parameters):
        rest = set(zip(*[values for other, values in parameters.items() if other != name]))
        counts = [[*range(first, first + count)] for first in (0, 1)]
        if parameters[name] in counts and len(rest) == count > 2:
            log.info("The column '%s' only counts the rows, and is no parameter.", name)
            del parameters[name]
    return parameters


def _could_number_runs(numbers: np.ndarray) -> bool:
    known = numbers[~np.isnan(numbers)]
    return not (known % 1).any() and len(set(known)) == len(known)
