"""Fields with many fronts, in closed form."""

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from tests.helpers import error


def step(distance, width):
    return (1 + np.tanh(distance / width)) / 2


def staircase(x, t, speed=1.0, width=0.012):
    """Three jumps at their own speeds. Their heights depend on the `speed` too."""
    return (
        0.2
        + 0.5 * speed * step(0.3 - 0.18 * speed * t - x, width)
        + 0.3 * step(0.45 + 0.12 * speed * t - x, width)
        + 0.4 / speed * step(0.55 + 0.3 * speed * t - x, width)
    )


def tube(times=None, speed=1.0, points=160):
    t = np.linspace(0, 1, 21) if times is None else np.asarray(times)
    x = np.linspace(0, 1, points)
    return xr.DataArray(staircase(x, t[:, None], speed), {"time": t, "x": x}, name="rho")


def shells(radius, t, width=0.03):
    """Two fronts about a centre, of which the outer one slows down."""
    return (
        1
        + step(0.12 + 0.08 * t - radius, width)
        + step(0.25 + 0.3 * t - 0.1 * t**2 - radius, width)
    )


def rings(times=None, shape=(40, 44), width=0.03):
    t = np.linspace(0, 1, 9) if times is None else np.asarray(times)
    axes = {name: np.linspace(0, 1, n) for name, n in zip("zyx"[-len(shape) :], shape)}
    later, *places = np.ix_(t, *axes.values())
    radius = np.sqrt(sum((place - 0.45) ** 2 for place in places))
    return xr.DataArray(shells(radius, later, width), {"time": t, **axes}, name="p")


def midway(q):
    return (q.time.values[1:] + q.time.values[:-1]) / 2


def gain(found, known, truth):
    """How many times a spline through the `known` snapshots is further from the `truth`."""
    spline = CubicSpline(known.time, np.nan_to_num(known.values))(truth.time)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(truth))
    return error(spline, truth) / error(found, truth)
