"""Which records of a field are not valid, and why.

A small source is searched in full. Of a large or a remote one, only the records that something else
makes suspect are read; a fit finds any others as it reads.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ftr_dask.field.blanks import (
    HALF_WRITTEN,
    NO_VALUE,
    is_half_written,
    unwritten,
    unwritten_cause,
)
from ftr_dask.field.decoding import Missing
from ftr_dask.messages import listing, warn
from ftr_dask.sources.formats.protocol import FileVariable, Key, UnreadableError

_PROBED_VALUES = 2**22  # a small read, as every opening pays for it
_MAX_PROBES = 16  # records; the fit's own read judges the rest
_HOLED = "has a missing chunk, which was never written or is lost (see --fill)"
Causes = dict[int, str]


@dataclass(frozen=True)
class Records:
    """A `field` along its time `axis`, if it has one. `fill` is the user's, for what is missing."""

    field: FileVariable
    axis: int | None
    also: Missing
    fill: float | None

    def __len__(self) -> int:
        return 1 if self.axis is None else self.field.shape[self.axis]

    @cached_property
    def blank(self) -> float | None:
        """The value that unwritten parts read as, unless that is NaN, or the user wants it kept."""
        if self.field.blank is None or len(self) < 2:
            return None
        value = self.field.decoding(np.array([self.field.blank], self.field.dtype), self.also)[0]
        return None if np.isnan(value) or value == self.fill else float(value)

    def is_small(self, share: float) -> bool:
        return self.field.size <= _PROBED_VALUES * share

    def invalid(self, share: float, timeless: np.ndarray, probe_end: bool) -> Causes:
        """For a field that is `share` of a local source. Some records may be `timeless`."""
        if not self.field.size:
            return {}
        causes = self._lost()
        blank = np.zeros(len(self), bool)
        if self.is_small(share):
            values = self._rows(self.field.read(self.field.whole, self.also))
            missing = np.isnan(values).sum(1)
            empty, blank = missing == values.shape[1], (values == self.blank).all(1)
            held = np.flatnonzero(~empty & ~blank)
            if self.fill is None and is_half_written(missing[held]):
                causes.setdefault(int(held[-1]), HALF_WRITTEN)
        else:
            empty = np.zeros(len(self), bool)
            last = [len(self) - 1] * (
                probe_end and self.field.size <= 16 * _PROBED_VALUES * len(self)
            )
            for record in {*np.flatnonzero(timeless)[:_MAX_PROBES].tolist(), *last}:
                empty[record] = self._is_all(record, np.isnan)
                blank[record] = self._is_all(record, lambda values: values == self.blank)
        causes = dict.fromkeys(np.flatnonzero(empty).tolist(), NO_VALUE) | causes
        if self.blank is not None:
            causes = self._unwritten(blank, timeless, causes) | causes
        # A writer adds the time last. Elsewhere, a time that is missing is the clock's fault.
        if timeless.any() and not timeless.all():
            tail = range(np.flatnonzero(~timeless)[-1] + 1, len(self))
            causes = dict.fromkeys(tail, "has no time yet, as if still being written") | causes
        return causes

    def stored_sample(self, count: int, values: int) -> list[np.ndarray]:
        """About so many stored `values` from each of up to `count` records."""
        size = math.prod(self._space)
        step = 1 + size // values
        # Over a network, a strided read takes a request for each row. So it is thinned afterwards.
        in_the_file, afterwards = (step, 1) if size > _PROBED_VALUES else (1, step)
        box, kept = self._strided(in_the_file), self._key(0, self._strided(afterwards))
        records = np.unique(np.linspace(0, len(self) - 1, min(count, len(self))).astype(int))
        stored = (self.field.raw(self._key(record, box))[kept] for record in records.tolist())
        return [self.field.decoding.typed(part).ravel() for part in stored]

    def _strided(self, step: int) -> Key:
        """A box of space with that `step` along its first axis."""
        return tuple(slice(0, n, 1 if k else step) for k, n in enumerate(self._space))

    def _rows(self, values: np.ndarray) -> np.ndarray:
        moved = values[None] if self.axis is None else np.moveaxis(values, self.axis, 0)
        return moved.reshape(len(moved), -1)

    def _read(self, record: int, box: Key) -> np.ndarray:
        """A `box` of space in one record."""
        return self.field.read(self._key(record, box), self.also)

    def _key(self, record: int, box: Key) -> Key:
        at = self.axis
        return box if at is None else (*box[:at], slice(record, record + 1), *box[at:])

    @property
    def _space(self) -> list[int]:
        return [n for axis, n in enumerate(self.field.shape) if axis != self.axis]

    def _is_all(self, record: int, test: Callable[[np.ndarray], np.ndarray]) -> bool:
        if not self._space:
            return False
        # A thin slice through the middle settles it for nearly every file.
        (length, *rest), step = self._space, self._space[0] // 64 + 1
        parts = [
            slice(length // 2, length // 2 + 1),
            *[slice(k, k + step) for k in range(0, length, step)],
        ]
        return all(test(self._read(record, (part, *map(slice, rest)))).all() for part in parts)

    def _size(self, record: int, box: Key | None = None) -> float:
        """The norm about `blank` of a part of a record, or of a sample of all of it."""
        step = 1 + math.prod(self._space) // _PROBED_VALUES
        box = box or self._strided(step)
        return float(
            np.sqrt(
                np.nansum((self._read(int(record), box).astype(float) - (self.blank or 0)) ** 2)
            )
        )

    def _lost(self) -> Causes:
        causes: Causes = {}
        for box, where in self.field.lost():
            space = [part.stop - part.start for axis, part in enumerate(box) if axis != self.axis]
            records = range(1) if self.axis is None else range(len(self))[box[self.axis]]
            how = "lies" if space == self._space else "lies partly"
            causes |= dict.fromkeys(records, f"{how} in {where}")
        if len(causes) == len(self):
            raise UnreadableError(f"every snapshot of '{self.field.name}' {causes[0]}")
        return causes

    def _unwritten(self, blank: np.ndarray, timeless: np.ndarray, known: Causes) -> Causes:
        assert self.axis is not None and self.blank is not None
        stored, steps = self.field.stored_chunks(), self.field.chunks or self.field.shape
        step, causes = steps[self.axis], {}
        if stored is not None:
            stored = np.moveaxis(stored, self.axis, 0)
            absent = ~stored.reshape(len(stored), -1).any(1).repeat(step)[: len(self)]
            # Zeros that have a chunk of their own were written.
            blank = absent if step == 1 else blank | absent
            causes = self._holed(
                stored, [n for axis, n in enumerate(steps) if axis != self.axis], step
            )
        blank[list(known)] = False
        valid = np.setdiff1d(np.arange(len(self)), list(known))
        gone = valid[unwritten(blank[valid], lambda k: self._size(valid[k]))]
        gone = np.union1d(gone, np.flatnonzero(blank & timeless))
        if (
            stored is not None
            and len(kept := np.setdiff1d(np.flatnonzero(blank), gone))
            and not blank.all()
        ):
            warn(
                f"Snapshot {listing(kept)} (counted from 0) of '{self.field.name}' is taken to be "
                f"{self.blank:g} everywhere. If it was never written, leave it out with --select."
            )
        return causes | dict.fromkeys(gone.tolist(), unwritten_cause(self.blank))

    def _holed(self, stored: np.ndarray, steps: list[int], step: int) -> Causes:
        """Records that lack a chunk which held much of the field before, and does afterwards."""
        causes: Causes = {}
        written = np.flatnonzero(stored.reshape(len(stored), -1).any(1))
        if len(written) < 2:
            return causes
        around = stored[written[:-1]] & np.concatenate(
            [stored[written[2:]], stored[written[-2:-1]]]
        )
        holes = np.argwhere(around & ~stored[written[1:]])
        for k, *place in holes[-_MAX_PROBES:]:
            box = tuple(slice(at * n, (at + 1) * n) for at, n in zip(place, steps))
            before, first = (written[k] + 1) * step - 1, written[k + 1] * step
            lost, whole = self._size(before, box) ** 2, self._size(before) ** 2
            if lost > 0.02 * whole and self._size(first) ** 2 < whole - 0.5 * lost:
                records = range(first, min(first + step, len(self)))
                causes |= dict.fromkeys(records, _HOLED)
        return causes
