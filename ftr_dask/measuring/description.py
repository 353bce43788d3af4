"""The names, units and coordinates of a front's quantities, as CF has them."""

from typing import Any

import dask.array as da
import xarray as xr

from ftr_dask.field import clock
from ftr_dask.field.domains.domain import Domain
from ftr_dask.field.units import power
from ftr_dask.measuring.series import Fronts

SAMPLE, AXIS, AXIS_UNITS = "sample", "axis", "axis_units"
KINDS = ("number", "length", "area", "volume")  # of a size, by its dimension
_BY_AXIS = {
    "centroid": "centroid of the front",
    "extent": "extent of the front",
    "low": "least coordinate of the front",
    "high": "greatest coordinate of the front",
}


def described(
    fronts: Fronts, arrival: da.Array, domain: Domain, axes: list[str], threshold: float
) -> xr.Dataset:
    """By sample, for snapshots like those of the `domain`."""
    q, system = domain.field.array, fronts.system
    time, dims = q[q.dims[0]], (SAMPLE, q.dims[0], AXIS)
    quantities = xr.Dataset(
        {name: (dims[: values.ndim], values) for name, values in fronts.quantities.items()}
        | {"arrival": ((SAMPLE, *q.dims[1:]), arrival)},
        {AXIS: axes},
        {"threshold": threshold, "distances": domain.metric.description},
    )
    dimension, length = fronts.dimension + system.swept_dimensions, system.unit
    duration = clock.duration_units(time)
    each = [system.unit_of(k) for k in range(quantities.sizes[AXIS])]
    shared = {"degree" if str(units).startswith("degree") else units for units in each if units}
    speed = " ".join(filter(None, [length, duration and power(duration, -1)])) if duration else None
    about: dict[str, dict[str, Any]] = {
        "volume": {
            "long_name": f"{KINDS[dimension]} at or above the threshold",
            "units": length and power(length, dimension),
        },
        "area": {
            "long_name": f"{KINDS[dimension - 1]} of the front" + "'s points" * (dimension == 1),
            "units": length and power(length, dimension - 1),
        },
        "speed": {"long_name": "mean normal speed of the front", "units": speed},
        "pieces": {"long_name": "number of the front's connected parts"},
        "arrival": {
            "long_name": "time of the front's arrival",
            "comment": "The first time where it had passed already; missing where it never comes.",
            **clock.number_attrs(time),
        },
        AXIS: {"long_name": "coordinate of space"},
    }
    for name, text in _BY_AXIS.items():
        about[name] = {"long_name": text, "units": next(iter(shared)) if len(shared) == 1 else None}
    out = quantities.assign_attrs(space_dimensions=dimension)
    for name, attrs in about.items():
        out[name].attrs = {key: value for key, value in attrs.items() if value}
    if len(shared) > 1:
        out.coords[AXIS_UNITS] = (AXIS, [units or "" for units in each], {"long_name": "units"})
    kept = {k: v.variable for k, v in q.coords.items() if v.ndim < 2 or time.name not in v.dims}
    return out.assign_coords({f"{k}_" if k in out.variables else k: v for k, v in kept.items()})
