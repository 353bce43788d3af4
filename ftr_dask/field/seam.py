"""The period of an axis that wraps, which depends on whether its last point repeats the first."""

import numpy as np
import xarray as xr

from ftr_dask.field.field import Field
from ftr_dask.messages import InputError, log

_SEAM_SNAPSHOTS, _SEAM_LINES = 16, 64


def period_of(
    field: Field, dim: str, x: np.ndarray, own: xr.Variable | None, given: float | None
) -> float:
    """The `given` period, or the likely one. `x` is the axis from 0, and `own` its coordinate."""
    span, step = float(x[-1]), float(x[1] + x[-1] - x[-2]) / 2
    if given is not None:
        if given < span - 1e-3 * step:
            raise InputError(
                f"--periodic {dim}={given:g} is shorter than the axis, which spans {span:g}. "
                "Leave out ghost cells with --select, or give the true period."
            )
        return given if given > span + 1e-3 * step else span
    repeats = _seam_repeats(field, dim)
    if repeats is None:
        # The field is flat at the seam. Domains tend to have round lengths, such as 1, 360 or 2π.
        length = span if own is None else float(abs(own.values[-1] - own.values[0]))
        repeats = _digits(length) < _digits(length * (1 + step / span))
    log.info(
        "Periodic in %s; its last point %s the first.", dim, "repeats" if repeats else "precedes"
    )
    return span if repeats else span + step


def _digits(length: float) -> int:
    """How many digits it takes to write a length, or its ratio to π."""
    return min(
        next(k for k in range(1, 8) if k == 7 or abs(float(f"{v:.{k}g}") - v) < 1e-6 * v)
        for v in (length, length / np.pi)
    )


def _seam_repeats(field: Field, dim: str) -> bool | None:
    """Whether the last point holds the first one's values; None if the data cannot tell."""
    rows = np.unique(np.linspace(0, field.times - 1, _SEAM_SNAPSHOTS).astype(int))
    sparse = {
        d: slice(None, None, 1 if len(field.dims) < 3 else -(-n // _SEAM_LINES))
        for d, n in zip(field.dims, field.shape)
    }

    def line(part: slice) -> np.ndarray:
        key = tuple((sparse | {dim: part}).values())
        if field.origin:
            values = field.origin.only(rows)[(slice(None), *key)]
        else:
            values = field.array.variable[(rows, *key)].values
        return np.moveaxis(values.astype(float), 1 + field.dims.index(dim), 0)

    (first, second), (before, last) = line(slice(0, 2)), line(slice(-2, None))
    across = np.nansum(abs(first - last))
    beside = (np.nansum(abs(second - first)) + np.nansum(abs(last - before))) / 2
    if max(across, beside) <= 1e-6 * np.nansum(abs(first)):
        return None
    if across < 1e-3 * beside:
        # Points half a cell to either side of a line of symmetry are equal too.
        return None if np.nansum(abs(second - before)) < 1e-3 * beside else True
    return False
