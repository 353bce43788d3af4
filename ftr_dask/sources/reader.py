"""The selected snapshots of many files, as one array that reads only what is asked of it."""

import itertools
import os
import uuid
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ftr_dask.engine.credentials import is_private
from ftr_dask.engine.location import is_url
from ftr_dask.engine.scratch import digest
from ftr_dask.field.decoding import Missing
from ftr_dask.field.origin import Staging
from ftr_dask.sources.access.urls import stamp
from ftr_dask.sources.contents.choice import FieldInFile
from ftr_dask.sources.contents.registry import open_file
from ftr_dask.sources.formats.diagnosis import among, reading
from ftr_dask.sources.formats.protocol import FileVariable, UnreadableError


@dataclass(frozen=True, eq=False)
class Reader:
    """The `Origin` of what `open_snapshots` gives.

    `records` (times, 2) gives each snapshot's part and record, and `orders` each part's own
    dimensions. `window` gives the indices taken from each dimension of space; those with a single
    index are dropped. `also` is missing among the stored numbers, and `missing` among the values.
    """

    parts: list[FieldInFile]
    orders: list[tuple[str, ...]]
    time_dim: str | None
    records: np.ndarray
    window: dict[str, range]
    dtype: np.dtype
    also: Missing
    missing: Missing
    fill: float | None
    blank: float | None
    time_chunk: int
    held: list[FileVariable | None]  # the fields that need no open file
    files: list[str]  # that they read
    names_its_files: bool  # or else nothing shows that they are unchanged
    resampled: str = ""  # what tells its target from any other
    staging: Staging | None = None

    @property
    def dims(self) -> list[str]:
        return [dim for dim, taken in self.window.items() if len(taken) > 1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.records), *[len(self.window[dim]) for dim in self.dims])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_remote(self) -> bool:
        return is_url(self.parts[0].path)

    @property
    def is_private(self) -> bool:
        return any(is_private(part.path) for part in self.parts if is_url(part.path))

    def only(self, rows: np.ndarray) -> "Reader":
        return replace(self, records=self.records[rows])

    def also_missing(self, missing: Missing) -> "Reader":
        return replace(self, missing=self.missing | missing)

    def for_blocks(self, staging: Staging) -> "Reader":
        return replace(self, fill=None, staging=staging)

    def fingerprint(self) -> str:
        def place(part: FieldInFile) -> str:
            inner = f"{part.path}/{part.location}"
            return inner if os.path.isdir(inner) and not part.steps else part.path

        if not self.names_its_files:
            return uuid.uuid4().hex
        taken = (self.records, self.window, self.time_dim, [part.location for part in self.parts])
        values = (self.dtype, self.also, self.missing, self.fill, self.resampled)
        # A case's folder holds much else, and often the model and its scratch too.
        places = [
            place(part) for part in self.parts if not (self.held[0] and os.path.isdir(part.path))
        ]
        return digest(*taken, *values, *map(stamp, dict.fromkeys([*places, *self.files])))

    def paths(self) -> list[str]:
        return [*dict.fromkeys([*[part.path for part in self.parts], *self.files])]

    def local_paths(self) -> list[str]:
        return [part.path for part in (self.parts[0], self.parts[-1]) if os.path.isabs(part.path)]

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        parts = [part if isinstance(part, slice) else slice(part, part + 1 or None) for part in key]
        records = self.records[parts[0]]
        window = self.window | {d: self.window[d][part] for d, part in zip(self.dims, parts[1:])}
        out = np.empty((len(records), *[len(window[dim]) for dim in self.dims]), self.dtype)
        needed = np.unique(records[:, 0]).tolist() if out.size else []
        for path, same in itertools.groupby(needed, lambda k: self.parts[k].path):
            with (
                among(len({self.parts[0].path, self.parts[-1].path})),
                reading(path),
                nullcontext() if self.held[0] else open_file(path, self.staging) as root,
            ):
                for k in same:
                    field = root.find(f"/{self.parts[k].location}") if root else self.held[k]
                    if field is None:
                        raise UnreadableError(f"'{self.parts[k].location}' is no longer in it")
                    self._read(field, k, records, window, out)
        for snapshot in out if self.fill is not None or self.missing.marks else ():
            snapshot[self.missing.among(snapshot)] = np.nan
            missing = np.isnan(snapshot)
            # A snapshot that was never written stays missing, so that it is left out.
            if self.fill is not None and not (missing.all() and snapshot.shape == self.shape[1:]):
                snapshot[missing] = self.fill
        return out[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]

    def _read(
        self,
        field: FileVariable,
        part: int,
        records: np.ndarray,
        window: dict[str, range],
        out: np.ndarray,
    ) -> None:
        rows, dims = np.flatnonzero(records[:, 0] == part), self.orders[part]
        wanted, order = records[rows, 1], [dims.index(d) for d in (self.time_dim, *window) if d]
        # The libraries are slow at strides, so small ones are applied after reading.
        spans = {dim: _span(taken) for dim, taken in window.items()}
        after = (slice(None), *[span[1] for span in spans.values()])
        breaks = np.flatnonzero(np.diff(wanted) != 1) + 1
        for start, stop in itertools.pairwise([0, *breaks, len(rows)]):
            key = {dim: span[0] for dim, span in spans.items()}
            key[self.time_dim or ""] = slice(int(wanted[start]), int(wanted[stop - 1]) + 1)
            values = field.read(tuple(key[dim] for dim in dims), self.also).transpose(order)
            values = (values if self.time_dim else values[None])[after]
            out[rows[start:stop]] = values.reshape(stop - start, *out.shape[1:])


def _span(taken: range) -> tuple[slice, slice]:
    """A slice to read, and one to apply to what was read."""
    low, high, step = min(taken[0], taken[-1]), max(taken[0], taken[-1]), taken.step
    if abs(step) <= 2:
        return slice(low, high + 1), slice(None, None, step)
    return slice(low, high + 1, abs(step)), slice(None, None, np.sign(step))
