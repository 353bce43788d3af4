"""A wildfire with one parameter, from Burela, Krah and Reiss."""

import math

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.messages import InputError

_DIFFUSION, _HEATING, _COOLING, _BURNING = 0.2136, 187.93, 4.8372e-5, 0.1625
_LENGTH, _POINTS, _END = {1: 1000.0, 2: 500.0}, {1: 3000, 2: 300}, {1: 1400.0, 2: 700.0}


def wildfire(
    beta: float = 558.49, dimensions: int = 1, points: int | None = None, snapshots: int = 71
) -> xr.Dataset:
    """A fire that spreads from the middle of a periodic line or square, with no wind.

    ∂T/∂t = 0.2136 ΔT + 187.93 (S e^(−β/T) − 4.8372e-5 T) and ∂S/∂t = −0.1625 S e^(−β/T), from
    T = 1200 exp(−r²/200) and S = 1. It is solved when its values are first asked for, each time.

    Parameters
    ----------
    beta
        β, the activation temperature.
    dimensions
        1 for a length of 1000 up to t = 1400, or 2 for a side of 500 up to t = 700.
    points
        Along each side: by default 3000 in 1D, and 300 in 2D.

    Returns
    -------
    xarray.Dataset
        The fuel ``S`` and the temperature ``T`` above the ambient, over (time, x) or (time, y, x).

    Examples
    --------
    >>> from ftr_dask import cases
    >>> sorted(cases.wildfire(beta=550))
    ['S', 'T']
    """
    if dimensions not in _LENGTH:
        raise InputError(f"The wildfire has 1 or 2 dimensions, not {dimensions}.")
    x = np.linspace(0, _LENGTH[dimensions], points or _POINTS[dimensions], endpoint=False)
    coords = {"time": np.linspace(0, _END[dimensions], snapshots)} | dict.fromkeys(
        "yx"[-dimensions:], x
    )
    solved = dask.delayed(_solve)(beta, dimensions, x, coords["time"])
    both = da.from_delayed(solved, (2, *map(len, coords.values())), np.float32)
    return xr.Dataset(
        {"S": (list(coords), both[1]), "T": (list(coords), both[0], {"units": "K"})}, coords
    )


def _solve(beta: float, dimensions: int, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Runge–Kutta and differences, both of order 4."""
    from scipy.ndimage import correlate1d

    stencil = _DIFFUSION * np.array([-1, 16, -30, 16, -1]) / (12 * x[1] ** 2)

    def change(state: np.ndarray) -> np.ndarray:
        heat, fuel = state
        burnt = fuel * np.exp(-beta / heat.clip(5))
        spread = sum(correlate1d(heat, stencil, axis, mode="wrap") for axis in range(dimensions))
        return np.array([spread + _HEATING * (burnt - _COOLING * heat), -_BURNING * burnt])

    squared = sum(np.ix_(*[(x - _LENGTH[dimensions] / 2) ** 2] * dimensions))
    state = np.array([1200 * np.exp(-squared / 200), np.ones(np.shape(squared))])
    steps = math.ceil(times[1] / min(2, 2.5 / (dimensions * abs(stencil).sum())))
    dt, out = times[1] / steps, np.empty((2, len(times), *state.shape[1:]), np.float32)
    for row in range(len(times)):
        out[:, row] = state
        for _ in range(steps * (row < len(times) - 1)):
            first = change(state)
            second = change(state + dt / 2 * first)
            third = change(state + dt / 2 * second)
            state = state + dt / 6 * (first + 2 * (second + third) + change(state + dt * third))
    return out
