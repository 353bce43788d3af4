"""What a pass over a field counts, and what that says of its validity."""

import math
from dataclasses import dataclass

import numpy as np

from ftr_dask.engine.reduction import joined, maximised, minimised
from ftr_dask.field.blanks import (
    HALF_WRITTEN,
    NO_VALUE,
    is_half_written,
    unwritten,
    unwritten_cause,
)
from ftr_dask.field.decoding import decoding_of
from ftr_dask.field.field import Field
from ftr_dask.field.fill_values import Outlier
from ftr_dask.messages import listing, warn
from ftr_dask.settings import RUN


@dataclass(frozen=True)
class Counts:
    """Of some blocks. For each snapshot: the values `missing` and `filled`, and a hash of where.

    `varied` counts its blocks that are not all blank, and `squares` is its sampled norm about that.
    """

    missing: np.ndarray
    filled: np.ndarray
    pattern: np.ndarray
    varied: np.ndarray
    squares: np.ndarray
    content: int
    low: float = minimised()
    high: float = maximised()
    first_infinite: int = minimised()
    sample: np.ndarray = joined()


def blank_of(field: Field) -> float:
    return (field.origin and field.origin.blank) or 0.0


def invalid_snapshots(field: Field, counts: Counts) -> dict[int, str]:
    empty = counts.missing + counts.filled == math.prod(field.shape)
    causes = dict.fromkeys(np.flatnonzero(empty).tolist(), NO_VALUE)
    held = np.flatnonzero(~empty)
    gone = held[unwritten(counts.varied[held] == 0, np.sqrt(counts.squares[held]).__getitem__)]
    if field.origin and field.origin.blank is not None:
        causes |= dict.fromkeys(gone.tolist(), unwritten_cause(field.origin.blank))
        held = np.setdiff1d(held, gone)
    elif (
        len(gone := np.setdiff1d(gone, _starts_of_runs(field, counts)))
        and not causes
        and not (field.origin and field.origin.fill == 0)
    ):
        warn(
            f"'{field.name}' is suddenly 0 everywhere at {listing(map(field.place, gone), 6)}. If "
            "that was never written, leave it out with --select."
        )
    if is_half_written(counts.missing[held]) and len(set(counts.pattern[held[:-1]])) == 1:
        causes[int(held[-1])] = HALF_WRITTEN
    return causes


def _starts_of_runs(field: Field, counts: Counts) -> list[int]:
    """In a family, the snapshots before each run has any other value than 0."""
    if RUN not in field.array.coords:
        return []
    runs = np.split(np.arange(field.times), np.flatnonzero(np.diff(field.array[RUN].values)) + 1)
    return [row for rows in runs for row in rows[np.cumsum(counts.varied[rows]) == 0]]


def warn_of_marks(field: Field, counts: Counts, outliers: list[Outlier]) -> None:
    remedy = "mask it with --missing (in Python, with q.where)"
    for value in (outlier.value for outlier in outliers if outlier.is_suspect):
        warn(
            f"'{field.name}' holds {value:g}, far from all its other values, and that is fitted as "
            f"data. If it is a fill value, {remedy}."
        )
    limits = {
        key: value for key, value in field.array.attrs.items() if str(key).startswith("valid_")
    }
    rule = decoding_of(field.name, limits, np.dtype(float)).missing
    if not field.array.encoding and (counts.low < rule.low or counts.high > rule.high):
        warn(
            f"'{field.name}' has values beyond its {listing(limits)}, {rule.low:g} to "
            f"{rule.high:g}, and they are fitted as data. If the attribute still holds, {remedy}."
        )
