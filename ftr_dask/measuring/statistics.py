"""What many samples say together: quantiles, and the probability that the front has come."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.measuring.description import SAMPLE

QUANTILE, LEVELS = "quantile", [0.05, 0.25, 0.5, 0.75, 0.95]
_SUMMARISED = ("volume", "area", "speed", "pieces", "centroid", "extent", "low", "high")


def quantiles_of(found: xr.Dataset) -> xr.Dataset:
    """Over the samples, such as ``volume_quantiles``. Those with no front do not count for it."""
    out = xr.Dataset(coords={QUANTILE: LEVELS})
    for name in _SUMMARISED:
        quantity = found[name]
        is_known = quantity.notnull().any(SAMPLE)
        levels = quantity.where(is_known, 0).quantile(LEVELS, SAMPLE).where(is_known)
        attrs = quantity.attrs | {"long_name": f"quantiles of the {quantity.long_name}"}
        out[f"{name}_quantiles"] = levels.assign_attrs(attrs)
    return out


class ArrivalStatistics(NamedTuple):
    """The share of the samples that have `reached` each point (times, …), and `quantiles`."""

    reached: np.ndarray
    quantiles: np.ndarray


def arrival_statistics(arrival: np.ndarray, times: np.ndarray) -> ArrivalStatistics:
    """For `arrival` (samples, …), where NaN is never, as in a quantile that too few reach."""
    ordered, slack = np.sort(np.moveaxis(arrival, 0, -1)), 1e-9 * abs(times).max()
    reached = [np.count_nonzero(ordered <= time + slack, -1) / len(arrival) for time in times]
    places = np.multiply(LEVELS, len(arrival) - 1)
    below, above = (ordered[..., end(places).astype(int)] for end in (np.floor, np.ceil))
    quantiles = below + (above - below) * (places % 1)
    return ArrivalStatistics(np.array(reached), np.moveaxis(quantiles, -1, 0))
