"""The period of an axis that wraps, from how many of its last points repeat its first."""

import numpy as np
import xarray as xr

from ftr_dask.field.field import Field, as_floats
from ftr_dask.messages import InputError, log, warn

_SNAPSHOTS, _LINES = 16, 64  # enough for a front to cross the seam in some, at a small read
_MAX_REPEATS = 12  # six ghost cells at each end


def period_of(
    field: Field, dim: str, x: np.ndarray, coordinate: xr.Variable | None, given: float | None
) -> float:
    """The `given` period, or the likely one. `x` is the axis of the `coordinate`, from 0."""
    span, step = float(x[-1]), float(x[1] + x[-1] - x[-2]) / 2
    if given is not None:
        ends = x[len(x) // 2 :][-_MAX_REPEATS:]
        end = float(ends[abs(ends - given).argmin()])
        if given < span and abs(given - end) > 1e-3 * step:
            raise InputError(
                f"--periodic {dim}={given:g} is shorter than the axis, which spans {span:g}, and "
                "not by a few ghost cells. Give the true period, or cut the axis with --select."
            )
        return given if given > span + 1e-3 * step else end
    repeats = _repeats(field, dim)
    if repeats is None:
        # The field is flat at the seam. Domains tend to have round lengths, such as 1, 360 or 2π.
        length = (
            span if coordinate is None else float(abs(coordinate.values[-1] - coordinate.values[0]))
        )
        repeats = int(_digits(length) < _digits(length * (1 + step / span)))
    if repeats > 1:
        warn(
            f"The last {repeats} points along {dim} repeat the first, as ghost cells do, so the "
            f"period is {x[-repeats]:g}. They count twice in the errors; leave them out with "
            f"--select {dim}={repeats // 2}:{repeats // 2 - repeats}."
        )
    else:
        log.debug(
            "Periodic in %s; its last point %s the first.",
            dim,
            "repeats" if repeats else "precedes",
        )
    return float(x[-repeats]) if repeats else span + step


def _digits(length: float) -> int:
    """How many digits it takes to write a length, or its ratio to π."""
    return min(
        next(k for k in range(1, 8) if k == 7 or abs(float(f"{v:.{k}g}") - v) < 1e-6 * v)
        for v in (length, length / np.pi)
    )


def _repeats(field: Field, dim: str) -> int | None:
    """How many of the last points hold the first ones' values; None if the data cannot tell."""
    count = max(2, min(_MAX_REPEATS, field.array.sizes[dim] // 2))
    head, tail = (_lines(field, dim, part) for part in (slice(0, count), slice(-count, None)))

    def gap(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.nansum(abs(first - second)))

    across, beside = gap(head[0], tail[-1]), (gap(head[1], head[0]) + gap(tail[-1], tail[-2])) / 2
    flat = 1e-6 * np.nansum(abs(head[0]))
    # Points half a cell to either side of a line of symmetry are equal too.
    if across < 1e-3 * beside > 1e-3 * flat and gap(head[1], tail[-2]) >= 1e-3 * beside:
        return 1
    for repeats in range(2, count + 1):
        change = gap(head[1:repeats], head[: repeats - 1])
        if change > flat and gap(head[:repeats], tail[-repeats:]) < 1e-4 * change:
            return repeats
    return None if max(across, beside) <= flat or across < 1e-3 * beside else 0


def _lines(field: Field, dim: str, part: slice) -> np.ndarray:
    """A sample of the values in a `part` of the axis, with that axis first."""
    # From a URL, a line may cost as much as its snapshot.
    remote = field.origin and field.origin.is_remote
    count = min(_SNAPSHOTS, field.times // 32 + 1) if remote else _SNAPSHOTS
    rows = np.unique(np.linspace(field.times - 1, 0, count).astype(int))
    sparse = {
        d: slice(None, None, 1 if len(field.dims) < 3 else -(-n // _LINES))
        for d, n in zip(field.dims, field.shape)
    }
    key = tuple((sparse | {dim: part}).values())
    if field.origin:
        values = field.origin.only(rows)[(slice(None), *key)]
    else:
        values = as_floats(field.missing, field.array.variable[(rows, *key)].values)
    return np.moveaxis(values.astype(float), 1 + field.dims.index(dim), 0)
