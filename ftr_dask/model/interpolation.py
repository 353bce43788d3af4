"""A model between its fitted times."""

import operator
import typing
from typing import Any, Literal

import numpy as np
import xarray as xr

from ftr_dask.messages import InputError, suggestion
from ftr_dask.model.distance_view import DistanceView
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.store.model_store import Stored

Through = Literal["coefficients", "distances"]
_NEAR = 6  # snapshots to each side; further ones have under 1e-3 of a spline's weight


def reconstruction(
    stored: Stored, rank: int | None = None, times: Any = None, through: str = "coefficients"
) -> Expansion:
    """See `Model.reconstruct`."""
    most = stored.attrs["rank"]
    rank = most if rank is None else rank
    if not hasattr(rank, "__index__") or not 1 <= operator.index(rank) <= most:
        raise InputError(f"The model has {most} modes; rank must be 1 to that, not {rank}.")
    if through not in typing.get_args(Through):
        raise InputError(f"through is '{through}'. {suggestion(through, typing.get_args(Through))}")
    known = stored["coefficients"][:, :rank].copy()
    if times is None:
        return Expansion(known)
    if stored.is_family:
        raise InputError("A family holds several runs. For other times, use predict.")
    if through == "distances":
        return through_distances(stored, known, times)
    return Expansion(interpolated(known, times))


def spline_weights(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(wanted, known): what each of the ascending `known` times adds to a cubic spline."""
    return spline(known, np.eye(len(known)), wanted)


def spline(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`values` (known, …) at the `wanted` times, with de Boor's not-a-knot ends."""
    from scipy.interpolate import CubicSpline  # slow to import

    return CubicSpline(known, values)(wanted)


def near_rows(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rows of the ascending `known` times that matter to a spline at the `wanted` ones."""
    rows = np.searchsorted(known, wanted)[:, None] + np.arange(-_NEAR, _NEAR)
    return np.unique(rows.clip(0, len(known) - 1))


def interpolated(known: xr.DataArray, times: Any) -> xr.DataArray:
    """The coefficients `known` (time, mode) at other `times`, by a cubic spline."""
    axis = FittedTimes.of(known)
    wanted = axis.within(times)
    return wanted.labelled(spline(axis.numbers, known.values[axis.order], wanted.numbers), known)


def through_distances(stored: Stored, known: xr.DataArray, times: Any) -> Expansion:
    """A cubic spline through the signed distances of the snapshots that `known` gives."""
    axis = FittedTimes.of(known)
    wanted = axis.within(times)
    rows = near_rows(axis.numbers, wanted.numbers)
    fronts = DistanceView(stored, known.values[axis.order][rows])
    coefficients = wanted.labelled(spline_weights(axis.numbers[rows], wanted.numbers), known)
    return Expansion(
        coefficients,
        fronts.distances,
        fronts.forms(np.unique(np.linspace(0, len(rows) - 1, 4).astype(int))),
    )
