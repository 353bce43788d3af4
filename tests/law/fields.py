"""Fronts whose law of motion is known, in closed form."""

import numpy as np
import xarray as xr

X = np.linspace(0, 1, 41)
TIMES = np.linspace(0, 1, 7)


def profile(distance, width=0.03):
    return (1 + np.tanh(distance / width)) / 2


def discs(centres, speed=0.2, wind=(0, 0), times=TIMES, radius=0.1, x=X, y=X, width=0.03):
    """The union of discs that grow at that `speed`, and drift with the `wind`."""
    t, up, across = np.ix_(times, y, x)
    gaps = [np.hypot(across - a - wind[0] * t, up - b - wind[1] * t) for a, b in centres]
    values = profile(radius + speed * t - np.min(gaps, 0), width)
    return xr.DataArray(values, {"time": times, "y": y, "x": x}, name="q")


def step(start, travel=0.3 * TIMES, times=TIMES):
    x = np.linspace(0, 1, 81)
    values = profile(start + np.asarray(travel)[:, None] - x)
    return xr.DataArray(values, {"time": times, "x": x}, name="q")


def wind(u, v):
    return xr.Dataset({"U": ("component", [u, v])}, {"component": ["x", "y"]})
