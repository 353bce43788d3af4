"""`front_quantities`: what an engineer asks of a front."""

from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field import clock
from ftr_dask.field.domains.domain import Cutter, Domain
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import as_field
from ftr_dask.kernels.threshold import midway
from ftr_dask.measuring.description import SAMPLE, described
from ftr_dask.measuring.series import arrival_times, fronts_of, signed_distances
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
    domain = domain_of(as_field(q, time_dim), settings)
    times, values = rising_times(domain), domain.field.lazy()
    level = usual_threshold(values) if settings.threshold is None else settings.threshold
    cutter = cutter_of(domain)
    fronts = fronts_of(values[None], cutter, level, times)
    arrival = arrival_times(
        signed_distances(values[None], domain.metric, level), times, fronts.advance_above
    )
    return described(fronts, arrival, domain, cutter.names, level).squeeze(SAMPLE)


def rising_times(domain: Domain) -> np.ndarray:
    """Those of its field, as numbers."""
    dim, given = domain.field.time_dim, domain.field.array[domain.field.time_dim].values
    times = given if clock.is_measurable(given) else np.arange(len(given))
    if not (np.diff(numbers := clock.as_numbers(times, times[0])) > 0).all():
        raise InputError(f"The times '{dim}' must rise. Sort them, or take one run of a family.")
    return numbers


def cutter_of(domain: Domain) -> Cutter:
    return domain.cutter(MEANS in str(domain.field.array.attrs.get(CELL_METHODS)))


def usual_threshold(values: da.Array) -> float:
    """Midway between the two states of `values` (times, *space)."""
    rows = np.unique(np.linspace(0, len(values) - 1, _SAMPLED_TIMES).astype(int))
    stride = values.size // len(values) // _SAMPLED_VALUES + 1
    sample = np.concatenate(run_on_chunks("", partial(_sampled, stride), values[rows]))
    if not len(sample := sample[np.isfinite(sample)]):
        raise InputError("The field holds only missing values (NaN). Check the variable.")
    return midway(sample, float(sample.min()), float(sample.max()))


def _sampled(stride: int, index: int, chunk: np.ndarray) -> list[np.ndarray]:
    ends = [np.fmin.reduce(chunk, axis=None), np.fmax.reduce(chunk, axis=None)]
    return [np.append(chunk.ravel()[::stride], ends)]
