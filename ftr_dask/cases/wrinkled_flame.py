"""A thin flame among vortices, with its burning speed as a parameter."""

import math

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.messages import InputError

_WIDTH, _KERNEL_RADIUS = 0.004, 0.15
_MIN_POINTS, _MAX_SPEED = 32, 2
_ATTRS = {"long_name": "normalised fuel fraction of a stand-in flame", "units": "1"}
# Each vortex's place at t = 0, its drift in y, its radius, and its peak speed.
_VORTICES = [
    (0.46, 0.76, -0.36, 0.065, -1.0),
    (0.61, 0.73, -0.36, 0.06, 0.9),
    (0.23, 0.47, 0, 0.05, 0.5),
    (0.78, 0.36, 0, 0.045, -0.55),
    (0.58, 0.18, 0, 0.04, 0.5),
    (0.32, 0.2, 0, 0.045, -0.5),
]


def vortex_flame(speed: float = 0.2, points: int = 256, snapshots: int = 48) -> xr.Dataset:
    """A thin flame kernel that vortices wrinkle, and from which they pinch off a pocket of fuel.

    The burnt fraction c solves ∂c/∂t + u·∇c = sℓ ∇²c + (2s/ℓ) c²(1 − c) on the periodic unit square
    for one unit of time. A plane front is 1/(1 + exp(x/ℓ)), and moves at the `speed` s. This is a
    stand-in for the paper's hydrogen flame, with one step of chemistry and a prescribed flow u. It
    is solved when its values are first asked for, each time.

    Parameters
    ----------
    speed
        s, up to 2.
    points
        Along each side. ℓ is 0.004, or one cell if that is more.

    Returns
    -------
    xarray.Dataset
        ``fuel`` = 1 − c, over (time, y, x).

    Examples
    --------
    >>> from ftr_dask import cases
    >>> cases.vortex_flame(0.2, points=32, snapshots=4)["fuel"].shape
    (4, 32, 32)
    """
    if not 0 < speed <= _MAX_SPEED or points < _MIN_POINTS or snapshots < 2:
        raise InputError(
            f"The vortex flame needs a speed above 0 and up to {_MAX_SPEED}, at least "
            f"{_MIN_POINTS} points, and at least 2 snapshots."
        )
    x, times = np.arange(points) / points, np.linspace(0, 1, snapshots)
    solved = dask.delayed(_solve)(speed, x, times)
    fuel = da.from_delayed(solved, (snapshots, points, points), np.float32)
    return xr.Dataset({"fuel": (("time", "y", "x"), fuel, _ATTRS)}, {"time": times, "y": x, "x": x})


def _flow(x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    """The velocity along y and along x, from Gaussian stream functions that decay."""
    across, up, drift, core, peak = np.array(_VORTICES).T
    dx, dy = (x[:, None] - across) / core, (x[:, None] - up - drift * t) / core
    bells = peak * math.exp(0.5 - 2 * t**2) * np.exp(-(dy**2) / 2), np.exp(-(dx**2) / 2)
    rows, columns, dy, dx = ((a * (abs(a) > 1e-9)).astype(np.float32) for a in (*bells, dy, dx))
    return rows @ (columns * dx).T, -(rows * dy) @ columns.T


def _solve(speed: float, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Runge–Kutta in three stages, and differences of order 4."""
    n, width = len(x), max(_WIDTH, 1 / len(x))
    diffusion, rate = speed * width * n**2 / 12, 2 * speed / width

    def change(c: np.ndarray, flow: list[np.ndarray]) -> np.ndarray:
        wide = np.pad(c, 2, "wrap")
        out = c * (rate * c * (1 - c) - 60 * diffusion)
        shifts = (
            [wide[k : k + n, 2:-2] for k in range(5)],
            [wide[2:-2, k : k + n] for k in range(5)],
        )
        for (far_back, back, _, ahead, far_ahead), velocity in zip(shifts, flow):
            out += diffusion * (16 * (ahead + back) - far_ahead - far_back)
            out -= velocity * (8 * (ahead - back) - far_ahead + far_back)
        return out

    steps = math.ceil(times[1] * max(2.2 * n, 64 * diffusion))
    dt, out = float(times[1]) / steps, np.empty((len(times), n, n), np.float32)
    radius = np.hypot(x - 0.5, x[:, None] - 0.46)
    c = ((1 - np.tanh((radius - _KERNEL_RADIUS) / (2 * width))) / 2).astype(np.float32)
    for row, start in enumerate(times):
        out[row] = 1 - c
        for step in range(steps * (row < len(times) - 1)):
            flow = [part * (n / 12) for part in _flow(x, start + (step + 0.5) * dt)]
            ahead = c + dt / 2 * change(c + dt / 3 * change(c, flow), flow)
            c = (c + dt * change(ahead, flow)).clip(1e-9, 1)  # denormal numbers are slow
    return out
