"""Many shocks: the Euler equations by MUSCL with the HLL flux.

A state is (ρ, velocities…, p) along its first axis, on the unit interval or square.
"""

import numpy as np
import xarray as xr

GAMMA = 1.4


def _conserved(state: np.ndarray) -> np.ndarray:
    out = state * state[0]
    out[0], out[-1] = state[0], state[-1] / (GAMMA - 1) + state[0] * (state[1:-1] ** 2).sum(0) / 2
    return out


def _primitive(conserved: np.ndarray) -> np.ndarray:
    out = conserved / conserved[0]
    out[0] = conserved[0]
    out[-1] = (GAMMA - 1) * (conserved[-1] - out[0] * (out[1:-1] ** 2).sum(0) / 2)
    return out


def _sound(state: np.ndarray) -> np.ndarray:
    return np.sqrt(GAMMA * state[-1] / state[0])


def _flux(state: np.ndarray, axis: int) -> np.ndarray:
    flux = _conserved(state) * state[axis]
    flux[axis] += state[-1]
    flux[-1] += state[-1] * state[axis]
    return flux


def _outflow(state: np.ndarray, axis: int) -> np.ndarray:
    """Each cell's net flux along an `axis`, with van Leer's slopes and open ends."""
    padded = np.pad(state.swapaxes(axis, -1), [(0, 0)] * (state.ndim - 1) + [(2, 2)], "edge")
    before, after = np.diff(padded)[..., :-1], np.diff(padded)[..., 1:]
    half = np.divide(before * after, before + after, out=0 * before, where=before * after > 0)
    left, right = (padded[..., 1:-1] + half)[..., :-1], (padded[..., 1:-1] - half)[..., 1:]
    low = np.minimum(left[axis] - _sound(left), right[axis] - _sound(right)).clip(max=0)
    high = np.maximum(left[axis] + _sound(left), right[axis] + _sound(right)).clip(min=0)
    jump = _conserved(right) - _conserved(left)
    flux = (high * _flux(left, axis) - low * _flux(right, axis) + low * high * jump) / (high - low)
    return np.diff(flux).swapaxes(axis, -1)


def solved(state: np.ndarray, end: float, snapshots: int = 41) -> xr.Dataset:
    """The density and the pressure, from that first `state`."""

    def rate(conserved: np.ndarray) -> np.ndarray:
        return -cells * np.sum(
            [_outflow(_primitive(conserved), k) for k in range(1, state.ndim)], 0
        )

    cells, now, kept = state.shape[-1], 0.0, []
    for time in (times := np.linspace(0, end, snapshots)):
        while now < time:
            step = min(0.4 / cells / (abs(state[1:-1]).max(0) + _sound(state)).max(), time - now)
            first = (start := _conserved(state)) + step * rate(start)
            state, now = _primitive((start + first + step * rate(first)) / 2), now + step
        kept.append(state)
    coords = {"time": times} | dict.fromkeys("yx"[3 - state.ndim :], centres(cells))
    fields = {"rho": np.array(kept)[:, 0], "p": np.array(kept)[:, -1]}
    return xr.Dataset({name: ([*coords], q.astype("f4")) for name, q in fields.items()}, coords)


def centres(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


def four_shocks(points: int = 128, snapshots: int = 25) -> xr.Dataset:
    """Four states that meet at a point, and send out four shocks which collide.

    This is the third of the Riemann problems of Lax and Liu (1998). It is self-similar.

    Returns
    -------
    xarray.Dataset
        The density ``rho`` and the pressure ``p``, as (time, y, x).

    Examples
    --------
    >>> from ftr_dask import cases
    >>> cases.four_shocks(24, 3)["rho"].shape
    (3, 24, 24)
    """
    lower, upper = (
        [[0.138, 1.206, 1.206, 0.029], [0.5323, 1.206, 0, 0.3]],
        [[0.5323, 0, 1.206, 0.3], [1.5, 0, 0, 1.5]],
    )
    side = (centres(points) > 0.8).astype(int)
    state = np.array([lower, upper])[side[:, None], side]
    return solved(np.moveaxis(state, -1, 0), 0.7, snapshots)
