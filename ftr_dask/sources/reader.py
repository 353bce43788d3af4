"""The selected snapshots of many files, as one array that reads only what is asked of it."""

import itertools
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.sources.detection import Choice
from ftr_dask.sources.formats.protocol import Variable
from ftr_dask.sources.formats.registry import open_group
from ftr_dask.sources.formats.urls import is_zarr, stamp


@dataclass(frozen=True, eq=False)
class Reader:
    """The `Origin` of what `open_snapshots` gives.

    `records` (times, 2) gives each snapshot's file and record. `window` gives the indices taken
    from each of the other dimensions; those with a single index are dropped.
    """

    paths: list[str]
    choice: Choice
    records: np.ndarray
    window: dict[str, range]
    dtype: np.dtype
    fill: float | None
    time_chunk: int

    @property
    def dims(self) -> list[str]:
        return [dim for dim, taken in self.window.items() if len(taken) > 1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.records), *[len(self.window[dim]) for dim in self.dims])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def only(self, rows: np.ndarray) -> "Reader":
        return replace(self, records=self.records[rows])

    def unfilled(self) -> "Reader":
        return replace(self, fill=None)

    def fingerprint(self) -> str:
        """A hash that changes with the files and with what is taken from them."""
        inner = [part for part in (self.choice.group, self.choice.variable) if part]
        places = [
            "/".join([path, *inner])
            if is_zarr(path) and is_zarr("/".join([path, *inner]))
            else path
            for path in self.paths
        ]
        settings = (self.choice, self.records, self.window, self.dtype, self.fill)
        return digest(*settings, *map(stamp, places))

    def local_paths(self) -> list[str]:
        """The first and the last of the files that are not URLs."""
        return [path for path in (self.paths[0], self.paths[-1]) if os.path.isabs(path)]

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        parts = [part if isinstance(part, slice) else slice(part, part + 1 or None) for part in key]
        records = self.records[parts[0]]
        window = self.window | {d: self.window[d][part] for d, part in zip(self.dims, parts[1:])}
        out = np.empty((len(records), *[len(window[dim]) for dim in self.dims]), self.dtype)
        for file in np.unique(records[:, 0]) if out.size else ():
            rows = np.flatnonzero(records[:, 0] == file)
            with open_group(self.paths[file], self.choice.group) as group:
                self._read(group.variables[self.choice.variable], rows, records, window, out)
        if self.fill is not None:
            for snapshot in out:
                missing = np.isnan(snapshot)
                # A snapshot that was never written stays missing, so that it is left out.
                if not (missing.all() and snapshot.shape == self.shape[1:]):
                    snapshot[missing] = self.fill
        return out[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]

    def _read(
        self,
        field: Variable,
        rows: np.ndarray,
        records: np.ndarray,
        window: dict[str, range],
        out: np.ndarray,
    ) -> None:
        time_dim, wanted = self.choice.time_dim, records[rows, 1]
        order = [field.dims.index(dim) for dim in (time_dim, *window) if dim]
        # The libraries are slow at strides, so small ones are applied after reading.
        spans = {dim: _span(taken) for dim, taken in window.items()}
        after = (slice(None), *[span[1] for span in spans.values()])
        breaks = np.flatnonzero(np.diff(wanted) != 1) + 1
        for start, stop in itertools.pairwise([0, *breaks, len(rows)]):
            key = {dim: span[0] for dim, span in spans.items()}
            key[time_dim or ""] = slice(int(wanted[start]), int(wanted[stop - 1]) + 1)
            values = field.read(tuple(key[dim] for dim in field.dims)).transpose(order)
            values = (values if time_dim else values[None])[after]
            out[rows[start:stop]] = values.reshape(stop - start, *out.shape[1:])


def _span(taken: range) -> tuple[slice, slice]:
    """A slice to read, and one to apply to what was read."""
    low, high, step = min(taken[0], taken[-1]), max(taken[0], taken[-1]), taken.step
    if abs(step) <= 2:
        return slice(low, high + 1), slice(None, None, step)
    return slice(low, high + 1, abs(step)), slice(None, None, np.sign(step))
