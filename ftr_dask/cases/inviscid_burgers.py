"""A shock between states that vary, with two parameters."""

import math

import numpy as np
import xarray as xr

from ftr_dask.messages import InputError

_LENGTH, _END, _SOURCE = 100.0, 22.0, 0.02
_COURANT = 0.8  # below 1, which upwind needs to be stable


def burgers(
    inflow: float = 4.875, growth: float = 0.0225, points: int = 1024, snapshots: int = 80
) -> xr.Dataset:
    """The inviscid Burgers equation, as Lee and Carlberg use it (J. Comput. Phys. 404, 2020).

    ∂w/∂t + ∂(w²/2)/∂x = 0.02 exp(μ₂x) on [0, 100] up to t = 22, with w(0, t) = μ₁ and
    w(x, 0) = 1. It is solved by first-order upwind differences.

    Parameters
    ----------
    inflow, growth
        μ₁ and μ₂. The usual ranges are 4.25 to 5.5, and 0.015 to 0.03.

    Returns
    -------
    xarray.Dataset
        ``w`` over (time, x).

    Examples
    --------
    >>> from ftr_dask import cases
    >>> cases.burgers(points=128, snapshots=10)["w"].shape
    (10, 128)
    """
    if not (0 < inflow <= 100 and growth <= 0.1):
        raise InputError("Burgers' inflow must lie between 0 and 100, and its growth below 0.1.")
    cell, times = _LENGTH / points, np.linspace(0, _END, snapshots)
    x = cell * (np.arange(points) + 0.5)
    source, w, out = _SOURCE * np.exp(growth * x), np.ones(points), np.empty((snapshots, points))
    # No characteristic gains more speed than by crossing the whole source.
    fastest = math.sqrt(max(inflow, 1) ** 2 + 2 * cell * source.sum())
    steps = math.ceil(times[1] * fastest / (_COURANT * cell))
    for row in range(snapshots):
        out[row] = w
        for _ in range(steps):
            w = w + times[1] / steps * (source - np.diff(w**2, prepend=inflow**2) / (2 * cell))
    return xr.Dataset({"w": (("time", "x"), out)}, {"time": times, "x": x})
