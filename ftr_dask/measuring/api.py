"""`front_quantities`: what an engineer asks of a front."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.distance.boxes import refuse_infinity
from ftr_dask.distance.chunked import distances, in_task_chunks
from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field import clock
from ftr_dask.field.domains.domain import Cut, Cutter, Domain, Metric
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import as_field
from ftr_dask.kernels.threshold import midway
from ftr_dask.measuring.contours import Shape, shape_of
from ftr_dask.measuring.description import AXIS, described
from ftr_dask.messages import InputError
from ftr_dask.resampling.arrays import CELL_METHODS, MEANS
from ftr_dask.settings import FitSettings, Periodic, Spacing, checked

_SAMPLED_TIMES, _SAMPLED_VALUES = 8, 2**15  # for the default threshold: snapshots, and of each
_GROWTH = 0.02  # of the smaller side; a lesser change may be the grid's own error


def front_quantities(
    q: xr.DataArray,
    threshold: float | None = None,
    *,
    periodic: Periodic = None,
    spacing: Spacing = None,
    coordinates: Sequence[str] | str | None = None,
    axisymmetric: str | None = None,
    time_dim: str | None = None,
) -> xr.Dataset:
    """Measure the front q = `threshold` in each snapshot. A worker holds one at a time.

    Parameters
    ----------
    q
        Snapshots (time, *space) on a grid or a mesh: a source, a reconstruction, a prediction or
        a forecast. NaN marks a mask.
    threshold
        By default, midway between q's two states.
    periodic, spacing, coordinates, time_dim
        As for `signed_distance`.
    axisymmetric
        For a section through a body of revolution, the coordinate that is the distance from its
        axis. A wedge, and a radius named ``r`` beside ``z``, are recognised without it.

    Returns
    -------
    xarray.Dataset
        By time: the ``volume`` V at or above the threshold; the front's ``area`` A, which is its
        length in 2D and its number of points in 1D; its mean normal ``speed`` (dV/dt)/A; and the
        number of its connected ``pieces``. By time and ``axis``: its ``centroid``, its bounds
        ``low`` and ``high``, and the ``extent`` between those. Over space, lazily: the time of its
        first ``arrival``. That is the first time where it had passed already, and NaN where it
        never comes. Dates count as seconds from the first. On the globe, lengths are in metres.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> length = ftr.front_quantities(q)["area"]  # of a circle with the radius 0.15
    >>> round(float(length.mean()), 2)
    0.94
    """
    given: dict[str, object] = {"threshold": threshold, "periodic": periodic, "spacing": spacing}
    given |= {"coordinates": coordinates, "axisymmetric": axisymmetric}
    settings = checked(FitSettings, given)
    return measured(domain_of(as_field(q, time_dim), settings), settings.threshold)


class _Measured(NamedTuple):
    """Of one snapshot: the `cut` without its elements, and the front's `shape`."""

    cut: Cut
    shape: Shape


def measured(domain: Domain, threshold: float | None) -> xr.Dataset:
    """See `front_quantities`."""
    field = domain.field
    q, dim = field.array, field.time_dim
    times = q[dim].values if clock.is_measurable(q[dim].values) else np.arange(len(q))
    numbers, values = clock.as_numbers(times, times[0]), field.lazy()
    if not (np.diff(numbers) > 0).all():
        raise InputError(f"The times '{dim}' must rise. Sort them, or take one run of a family.")
    level = _usual_threshold(values) if threshold is None else threshold
    cutter = domain.cutter(MEANS in str(q.attrs.get(CELL_METHODS)))
    batch = min(max(CHUNK_VALUES // (values.size // len(q)), 1), values.chunksize[0])
    whole = values.rechunk((batch, *field.shape), method="tasks")
    cuts, shapes = zip(*run_on_chunks("Measuring", partial(_snapshots, cutter, level), whole))
    volumes = np.array([cut.volume for cut in cuts])
    area, centroid, low, high, pieces = map(np.array, zip(*shapes))
    growth = np.full(len(q), np.nan)
    if len(q) > 1:
        growth = np.gradient(volumes, numbers, edge_order=2 if len(q) > 2 else 1)
    by_time = {"volume": volumes, "area": area, "speed": growth / np.where(area, area, np.nan)}
    by_axis = {"centroid": centroid, "extent": high - low, "low": low, "high": high}
    arrival = _arrival(values, domain.metric, level, numbers, _advances_above(cuts))
    out = xr.Dataset(
        {name: (dim, column) for name, column in (by_time | {"pieces": pieces}).items()}
        | {name: ((dim, AXIS), table) for name, table in by_axis.items()}
        | {"arrival": (field.dims, arrival)},
        {AXIS: cutter.names},
        {"threshold": level, "distances": domain.metric.description},
    )
    return described(out, q, cuts[0])


def _usual_threshold(values: da.Array) -> float:
    rows = np.unique(np.linspace(0, len(values) - 1, _SAMPLED_TIMES).astype(int))
    stride = values.size // len(values) // _SAMPLED_VALUES + 1
    sample = np.concatenate(run_on_chunks("", partial(_sampled, stride), values[rows]))
    if not len(sample := sample[np.isfinite(sample)]):
        raise InputError("The field holds only missing values (NaN). Check the variable.")
    return midway(sample, float(sample.min()), float(sample.max()))


def _sampled(stride: int, index: int, chunk: np.ndarray) -> list[np.ndarray]:
    ends = [np.fmin.reduce(chunk, axis=None), np.fmax.reduce(chunk, axis=None)]
    return [np.append(chunk.ravel()[::stride], ends)]


def _snapshots(cutter: Cutter, threshold: float, index: int, chunk: np.ndarray) -> list[_Measured]:
    refuse_infinity(chunk)
    cuts = (cutter.cut(snapshot, threshold) for snapshot in chunk)
    return [_Measured(cut._replace(elements=np.zeros(0)), shape_of(cut)) for cut in cuts]


def _advances_above(cuts: Sequence[Cut]) -> bool:
    """Whether the side behind the front is that above the threshold.

    It is the one that grows; or if the front only travels, the smaller one.
    """
    first, last = (cut.volume / (cut.whole or 1) for cut in (cuts[0], cuts[-1]))
    return last > first if abs(last - first) > _GROWTH * min(first, 1 - first) else first < 0.5


def _arrival(
    values: da.Array, metric: Metric, threshold: float, times: np.ndarray, advances_above: bool
) -> da.Array:
    """Where the signed distance first changes its sign, which is nearly linear in time."""
    phi = distances(in_task_chunks(values, metric), metric, threshold).astype(float)
    uncrossed = da.where(phi[0] >= 0 if advances_above else phi[0] < 0, times[0], np.nan)
    if len(times) < 2:
        return uncrossed
    before, after = phi[:-1], phi[1:]
    starts, steps = (
        part.reshape(-1, *[1] * (phi.ndim - 1)) for part in (times[:-1], np.diff(times))
    )
    is_crossed = ((before < 0) != (after < 0)) & ~da.isnan(before + after)
    shares = before / da.where(is_crossed, before - after, 1)
    first = da.where(is_crossed, starts + steps * shares, np.inf).min(0)
    return da.where(da.isfinite(first), first, uncrossed)
