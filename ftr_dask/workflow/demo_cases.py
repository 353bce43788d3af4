"""The demo's two small cases: many shocks between their snapshots, and a fire from a new start."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ftr_dask import cases
from ftr_dask.fitting.api import fit
from ftr_dask.predict.learning import learn

_SHOCKS = {"points": 80, "snapshots": 25}


class Comparison(NamedTuple):
    """Relative Frobenius errors on what the fit never saw."""

    error: float
    baseline_error: float


def relative_error(found: object, q: xr.DataArray) -> float:
    return float(np.linalg.norm(np.asarray(found, float) - q.values) / np.linalg.norm(q.values))


def many_shocks(store: str) -> Comparison:
    """Every second snapshot is fitted. The baseline is a spline through those."""
    q = cases.four_shocks(**_SHOCKS)["rho"][4:]  # until then the four shocks lie within a few cells
    seen, unseen = q[::2], q[1::2]
    model = fit(seen, rank=10, method="transport", store=store, overwrite=True)
    fields = model.reconstruct(times=unseen.time), CubicSpline(seen.time, seen)(unseen.time)
    return Comparison(*[relative_error(found, unseen) for found in fields])


def new_start(store: str) -> Comparison:
    """Two fires teach the law for a third, in another wind. The baseline holds the start."""
    runs, new = [_fire(40, 45, 0.2, 0), _fire(55, 40, -0.1, 0.2)], _fire(35, 65, 0.15, -0.2)
    law = learn(runs, drivers="U", store=store, overwrite=True)
    fields = law.predict(new.isel(time=0), new.time)["burnt"], new["burnt"][:1]
    return Comparison(*[relative_error(found, new["burnt"]) for found in fields])


def _fire(x0: float, y0: float, u: float, v: float) -> xr.Dataset:
    """A circle that grows at the speed 0.3, and drifts with the wind (u, v)."""
    x, times = np.linspace(0, 100, 51), np.linspace(0, 60, 9)
    run = xr.Dataset({"U": ("component", [u, v])}, {"time": times, "y": x, "x": x})
    radius = ((run.y - y0 - v * run.time) ** 2 + (run.x - x0 - u * run.time) ** 2) ** 0.5
    burnt = (1 + xr.apply_ufunc(np.tanh, (8 + 0.3 * run.time - radius) / 3)) / 2
    return run.assign(burnt=burnt.transpose("time", "y", "x"))
