"""Numbers that may or may not mark missing values. A sample of the snapshots decides.

255 is land in one file, and the burnt state in the next. What tells them apart is that a mark lies
far from the other values, or stays in one place while the field moves.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ftr_dask.field.decoding import DEFAULT_FILLS, Missing, numbers
from ftr_dask.field.fill_values import HUGE, REASON, is_customary, min_gap
from ftr_dask.messages import listing, warn
from ftr_dask.sources.contents.records import Records
from ftr_dask.sources.formats.protocol import FileVariable

_SNAPSHOTS, _VALUES = 5, 2**18  # a small read, as every opening pays for it
_FLAGGED = "among its flag_values"


class _FillCandidate(NamedTuple):
    """`rule` holds if what it takes out lies so many times the others' range away from them."""

    rule: Missing
    origin: str
    if_fixed: float
    if_moving: float


class FillValueDetector:
    """Gathers snapshots of a field, and says what is missing besides what is declared."""

    def __init__(self) -> None:
        self._field: FileVariable | None = None
        self._candidates: list[_FillCandidate] = []
        self._rows: list[np.ndarray] = []

    def take(self, records: Records, eager: bool) -> bool:
        """Sample some `records`, and say whether that is of use: if `eager`, or for a candidate."""
        if self._field is None:
            field = self._field = records.field
            self._candidates = _declared(field)
            if field.decoding.ignored:
                warn(
                    f"'{field.name}' has {listing(field.decoding.ignored)}, which is not "
                    "understood and is ignored. Name the missing values with --missing."
                )
        useful = bool(self._candidates or eager) and records.field.dtype.kind != "b"
        if useful and records.field.size and records.field.dtype == self._field.dtype:
            self._rows += records.stored_sample(
                _SNAPSHOTS if eager and not self._rows else 2, _VALUES
            )
        return useful

    def verdict(self) -> Missing:
        found = Missing()
        if self._field is None or not self._rows:
            return found
        name, decoding = self._field.name, self._field.decoding
        stored = np.stack([row for row in self._rows if row.shape == self._rows[0].shape])
        known = np.isfinite(stored) & ~decoding.missing.among(stored)
        # Lazily, so that a second mark shows once the first is gone.
        customary = (candidate for _ in range(2) for candidate in _customary(stored[known]))
        flags = [mark for d in self._candidates if d.origin == _FLAGGED for mark in d.rule.marks]
        unflagged = stored[known & ~np.isin(stored, flags)]
        are_classes = (unflagged == unflagged[:1]).all()
        for candidate in itertools.chain(self._candidates, customary):
            if are_classes and candidate.origin == _FLAGGED:
                continue
            hit = known & candidate.rule.among(stored)
            if _holds(candidate, stored, known, hit):
                found, known = found | candidate.rule, known & ~hit
                if hit.any() and candidate.rule.marks:
                    warn(
                        f"In '{name}', {decoding(stored[hit][:1])[0]:g} is taken to be missing: it "
                        f"is {candidate.origin}. If it is data, give it back with --fill."
                    )
        return found


def shows_a_fill_value(records: Records) -> bool:
    """Whether an extreme of the first snapshot is a customary fill value."""
    (stored,) = records.stored_sample(1, _VALUES)
    return bool(_customary(stored[np.isfinite(stored)]))


def _declared(field: FileVariable) -> list[_FillCandidate]:
    decoding = field.decoding
    candidates = [
        _FillCandidate(rule, "outside the valid range", -1, 0.05) for rule in decoding.ranges
    ]
    if (flags := numbers(field.attrs.get("flag_values", ""))) is not None:
        for flag in decoding.typed(flags.astype(field.dtype)).tolist()[:32]:
            candidates.append(_FillCandidate(Missing((flag,)), _FLAGGED, 0, math.inf))
    if field.blank and not math.isnan(field.blank):
        candidates.append(
            _FillCandidate(Missing((field.blank,)), "the array's own fill value", 0.02, 0.25)
        )
    if decoding.is_packed and field.dtype.kind in "iu":
        marks = [decoding.packed(mark) for mark in decoding.missing.marks if abs(mark) < HUGE]
        candidates += [
            _FillCandidate(Missing((mark,)), "its missing_value, once unpacked", 0.02, 0.25)
            for mark in marks
            if field.dtype != np.ravel(field.attrs.get("missing_value", field.dtype.type(0))).dtype
        ]
    default = DEFAULT_FILLS.get(field.dtype.str[1:])
    if default and field.is_netcdf and "_FillValue" not in field.attrs and field.dtype.itemsize < 4:
        # The netCDF guide takes the default for missing, except in bytes.
        limits = (-1, 0.25) if field.dtype.itemsize > 1 else (0.02, 1)
        mark = decoding.typed(np.array(default, field.dtype)).item()
        candidates.append(_FillCandidate(Missing((mark,)), "netCDF's default fill value", *limits))
    return [
        candidate
        for candidate in candidates
        if not set(candidate.rule.marks) & set(decoding.missing.marks)
    ]


def _customary(values: np.ndarray) -> list[_FillCandidate]:
    """The extremes, if they are numbers that people use as marks."""
    ends = {float(values.min()), float(values.max())} if values.size else set()
    marks = filter(is_customary, sorted(ends, key=abs, reverse=True))
    return [_FillCandidate(Missing((mark,)), REASON, min_gap(mark), math.inf) for mark in marks]


def _holds(
    candidate: _FillCandidate, stored: np.ndarray, known: np.ndarray, hit: np.ndarray
) -> bool:
    others = stored[known & ~hit].astype(float)
    if not others.size:
        return False
    low, high = others.min(), others.max()
    taken = stored[hit].astype(float) if hit.any() else np.array(candidate.rule.marks, float)
    if not taken.size:
        return True
    gap = np.maximum(low - taken, taken - high).min()
    if not candidate.rule.marks and stored.dtype.kind in "iu":
        gap -= 1  # whole numbers are never closer
    partly = hit[(known & ~hit).any(1)]
    fixed = hit.any() and (partly == partly[0]).all()
    # With one other value, this is a field of two states. With one snapshot, all seems fixed.
    if low == high or (fixed and len(partly) < 2 and partly.any()):
        return low < high and gap > candidate.if_moving * (high - low)
    return bool(gap > (candidate.if_fixed if fixed else candidate.if_moving) * (high - low))
