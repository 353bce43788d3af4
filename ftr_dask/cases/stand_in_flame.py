"""A stand-in for the paper's hydrogen flame, whose data is not available."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import fft

from ftr_dask import progress
from ftr_dask.store.outputs import Output, local_location

_SPEED, _WIDTH, _KERNEL_RADIUS = 0.12, 0.012, 0.17
_CORE, _PEAK, _GAP = 0.045, 0.6, 0.12  # the vortices' radius, peak speed and separation
_ATTRS = {"long_name": "normalised fuel fraction of a stand-in flame", "units": "1"}


def flame(folder: str | os.PathLike, points: int = 256, snapshots: int = 40) -> list[Path]:
    """Simulate a flame kernel hit by a vortex pair, and write one netCDF file a snapshot.

    The burnt fraction c solves ∂c/∂t + u·∇c = D∇²c + A c²(1 − c) on the periodic unit square for
    one unit of time, by a Fourier method. The vortices drive a finger of unburnt gas into the
    kernel, where it detaches and burns out. This is a stand-in with one step of chemistry and a
    prescribed flow, not the paper's simulation.

    Parameters
    ----------
    folder
        A new or empty folder for the files, which hold ``fuel`` = 1 − c over (time, y, x).
    points
        The nodes along each side. Fewer than about 128 do not resolve the front.

    Returns
    -------
    list of pathlib.Path
        The files, in order of time.

    Examples
    --------
    >>> from ftr_dask import cases
    >>> all(path.exists() for path in cases.flame("flame", points=32, snapshots=4))
    True
    """
    output = Output(local_location(folder, "flame"), "flame", lambda path: False, False)
    frame, names = flame_frame(points, snapshots), [f"flame_{k:03d}.nc" for k in range(snapshots)]
    with (
        output.claimed(),
        output.draft() as draft,
        progress.track("Simulating the stand-in flame", snapshots) as advance,
    ):
        Path(draft).mkdir()
        for k, burnt in enumerate(_solve(frame["x"].values, frame["time"].values)):
            fuel = (1 - burnt).clip(0, 1).astype(np.float32)
            frame[k : k + 1].copy(data=fuel[None]).to_netcdf(
                Path(draft, names[k]), engine="netcdf4"
            )
            advance()
    return [Path(output.location, name) for name in names]


def flame_frame(points: int = 256, snapshots: int = 40) -> xr.DataArray:
    """The shape and the labels of the flame's output, with no values behind them."""
    x = np.arange(points) / points
    coords = {"time": np.linspace(0, 1, snapshots), "y": x, "x": x}
    nothing = np.broadcast_to(np.float32(0), (snapshots, points, points))
    return xr.DataArray(nothing, coords, tuple(coords), "fuel", _ATTRS)


def _flow(x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Two Gaussian vortices that turn against each other, and decay as they descend."""
    dy = (x - (0.72 - 0.3 * t))[:, None]
    strength = _PEAK * math.exp(0.5 - 3 * t**2) / _CORE * np.exp(-(dy**2) / (2 * _CORE**2))
    u = v = np.zeros(len(x))
    for sign in (-1, 1):
        dx = x - (0.5 + sign * _GAP / 2)
        bell = sign * np.exp(-(dx**2) / (2 * _CORE**2))
        u, v = u - bell, v + bell * dx
    return strength * dy * u, strength * v


def _solve(x: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
    """Runge–Kutta of order 4, with diffusion taken exactly by an integrating factor."""
    n = len(x)
    ky, kx = 2j * np.pi * n * fft.fftfreq(n)[:, None], 2j * np.pi * n * fft.rfftfreq(n)
    diffusivity, rate = _SPEED * _WIDTH, 2 * _SPEED / _WIDTH

    def change(spectrum: np.ndarray, t: float) -> np.ndarray:
        c, along_x, along_y = (fft.irfft2(k * spectrum, (n, n)) for k in (1, kx, ky))
        u, v = _flow(x, t)
        return fft.rfft2(rate * c * c * (1 - c) - u * along_x - v * along_y)

    interval = times[1] - times[0]
    steps = math.ceil(interval * max(2 * n, 10 * rate))
    dt = interval / steps
    half = np.exp(diffusivity * (kx**2 + ky**2).real * dt / 2)
    radius = np.hypot(x - 0.5, x[:, None] - 0.42)
    state = fft.rfft2((1 - np.tanh((radius - _KERNEL_RADIUS) / _WIDTH)) / 2)
    yield fft.irfft2(state, (n, n))
    for start in times[:-1]:
        for t in start + dt * np.arange(steps):
            first = change(state, t)
            second = change(half * (state + dt / 2 * first), t + dt / 2)
            third = change(half * state + dt / 2 * second, t + dt / 2)
            fourth = change(half * (half * state + dt * third), t + dt)
            state = (
                half * (half * (state + dt / 6 * first) + dt / 3 * (second + third))
                + dt / 6 * fourth
            )
        yield fft.irfft2(state, (n, n))
