"""`front_quantities`: what an engineer asks of a front."""

from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.distance.boxes import refuse_infinity
from ftr_dask.distance.chunked import distances, in_task_chunks
from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field import clock
from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import Field, as_field
from ftr_dask.kernels.threshold import midway
from ftr_dask.measuring.contours import Shape, shape_of
from ftr_dask.measuring.geometry import FrontGeometry, geometry_of
from ftr_dask.messages import InputError
from ftr_dask.resampling.arrays import CELL_METHODS, MEANS
from ftr_dask.settings import FitSettings, Periodic, Spacing, checked

_SAMPLED_TIMES, _SAMPLED_VALUES = 8, 2**15  # for the default threshold: snapshots, and of each


def front_quantities(
    q: xr.DataArray,
    threshold: float | None = None,
    *,
    periodic: Periodic = None,
    spacing: Spacing = None,
    coordinates: Sequence[str] | str | None = None,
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

    Returns
    -------
    xarray.Dataset
        By time: the ``volume`` V at or above the threshold; the front's ``area`` A, which is its
        length in 2D and its number of points in 1D; its mean normal ``speed`` (dV/dt)/A; and the
        number of its connected ``pieces``. By time and ``axis``: its ``centroid``, its bounds
        ``low`` and ``high``, and the ``extent`` between those. Over space, lazily: the time of its
        first ``arrival``, or NaN where it never comes. Dates count as seconds from the first.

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
    settings = checked(FitSettings, given | {"coordinates": coordinates})
    field = as_field(q, time_dim)
    return measured(field, domain_of(field).metric(settings), settings.threshold)


def measured(field: Field, metric: Metric, threshold: float | None) -> xr.Dataset:
    """See `front_quantities`."""
    q, dim = field.array, field.time_dim
    times = q[dim].values if clock.is_measurable(q[dim].values) else np.arange(len(q))
    numbers, values = clock.as_numbers(times, times[0]), field.lazy()
    if not (np.diff(numbers) > 0).all():
        raise InputError(f"The times '{dim}' must rise. Sort them, or take one run of a family.")
    level = _usual_threshold(values) if threshold is None else threshold
    geometry = geometry_of(field, metric, q.attrs.get(CELL_METHODS) == MEANS)
    batch = min(max(CHUNK_VALUES // (values.size // len(q)), 1), values.chunksize[0])
    whole = values.rechunk((batch, *field.shape), method="tasks")
    found = run_on_chunks("Measuring", partial(_snapshots, geometry, metric, level), whole)
    volumes, dimension = np.array([volume for volume, _, _ in found]), found[0][1]
    area, centroid, low, high, pieces = map(np.array, zip(*[shape for _, _, shape in found]))
    growth = np.full(len(q), np.nan)
    if len(q) > 1:
        growth = np.gradient(volumes, numbers, edge_order=2 if len(q) > 2 else 1)
    by_time = {"volume": volumes, "area": area, "speed": growth / np.where(area, area, np.nan)}
    by_axis = {"centroid": centroid, "extent": high - low, "low": low, "high": high}
    out = xr.Dataset(
        {name: (dim, column) for name, column in (by_time | {"pieces": pieces}).items()}
        | {name: ((dim, "axis"), table) for name, table in by_axis.items()}
        | {"arrival": (field.dims, _arrival(values, metric, level, numbers))},
        {k: v for k, v in q.coords.items() if v.ndim < 2 or dim not in v.dims},
        {"threshold": level, "distances": metric.description, "space_dimensions": dimension},
    ).assign_coords(axis=list(geometry.periods))
    return _with_units(out, field, metric, dimension)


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


def _snapshots(
    geometry: FrontGeometry, metric: Metric, threshold: float, index: int, chunk: np.ndarray
) -> list[tuple[float, int, Shape]]:
    """Of each: the volume, the domain's dimension, and the front's shape."""
    refuse_infinity(chunk)
    found = []
    for snapshot in chunk:
        phi = metric.distance(snapshot, threshold=threshold)
        contour = geometry.contour(snapshot - np.float64(threshold), phi)
        shape = shape_of(contour, list(geometry.periods.values()))
        sharp = phi if shape.pieces else np.where(phi < 0, -np.inf, np.inf) + 0 * phi
        found.append((geometry.volume_above(sharp), contour.dimension, shape))
    return found


def _arrival(values: da.Array, metric: Metric, threshold: float, times: np.ndarray) -> da.Array:
    """Where the signed distance first changes its sign, which is nearly linear in time."""
    phi = distances(in_task_chunks(values, metric), metric, threshold).astype(float)
    if len(times) < 2:
        return phi[0] * np.nan
    before, after = phi[:-1], phi[1:]
    starts, steps = (
        part.reshape(-1, *[1] * (phi.ndim - 1)) for part in (times[:-1], np.diff(times))
    )
    is_crossed = (before < 0) != (after < 0)
    shares = before / da.where(is_crossed, before - after, 1)
    first = da.where(is_crossed, starts + steps * shares, np.inf).min(0)
    return da.where(da.isfinite(first), first, np.nan)


def _with_units(out: xr.Dataset, field: Field, metric: Metric, dimension: int) -> xr.Dataset:
    q, time = field.array, field.array[field.time_dim]
    lengths = {q[name].attrs.get("units") for name in out["axis"].values if name in q.coords}
    length = lengths.pop() if len(lengths) == 1 and not metric.settings.spacing else None
    duration = (
        "s" if time.dtype.kind in "mMO" else time.attrs.get("units", "").partition(" since")[0]
    )
    units = {"arrival": "s" if time.dtype.kind in "mMO" else time.attrs.get("units")}
    if length:
        powers = ["1", length, f"{length}2", f"{length}3"]
        units |= dict.fromkeys(("centroid", "extent", "low", "high"), length)
        units |= {"volume": powers[dimension], "area": powers[dimension - 1]}
        units["speed"] = duration and f"{length} {duration}-1"
    for name, text in units.items():
        out[name].attrs = {"units": text} if text else {}
    return out
