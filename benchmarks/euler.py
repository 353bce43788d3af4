"""Shocks that are not self-similar: the Euler equations by MUSCL with the HLL flux.

A state is (ρ, velocities…, p) along its first axis, on the unit interval or square.
"""

import numpy as np
import xarray as xr

GAMMA = 1.4


def _conserved(state):
    out = state * state[0]
    out[0], out[-1] = state[0], state[-1] / (GAMMA - 1) + state[0] * (state[1:-1] ** 2).sum(0) / 2
    return out


def _primitive(conserved):
    out = conserved / conserved[0]
    out[0] = conserved[0]
    out[-1] = (GAMMA - 1) * (conserved[-1] - out[0] * (out[1:-1] ** 2).sum(0) / 2)
    return out


def _sound(state):
    return np.sqrt(GAMMA * state[-1] / state[0])


def _flux(state, axis):
    flux = _conserved(state) * state[axis]
    flux[axis] += state[-1]
    flux[-1] += state[-1] * state[axis]
    return flux


def _outflow(state, axis):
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


def _solved(state, end, snapshots=41):
    def rate(conserved):
        return -cells * sum(_outflow(_primitive(conserved), k) for k in range(1, state.ndim))

    cells, now, kept = state.shape[-1], 0.0, []
    for time in (times := np.linspace(0, end, snapshots)):
        while now < time:
            step = min(0.4 / cells / (abs(state[1:-1]).max(0) + _sound(state)).max(), time - now)
            first = (start := _conserved(state)) + step * rate(start)
            state, now = _primitive((start + first + step * rate(first)) / 2), now + step
        kept.append(state)
    coords = {"time": times} | dict.fromkeys("yx"[3 - state.ndim :], _centres(cells))
    fields = {"rho": np.array(kept)[:, 0], "p": np.array(kept)[:, -1]}
    return xr.Dataset({name: ([*coords], q.astype("f4")) for name, q in fields.items()}, coords)


def _centres(cells):
    return (np.arange(cells) + 0.5) / cells


def blast(cells=160):
    """An elliptic charge in a gas whose density falls with height."""
    y, x = np.meshgrid(*[_centres(cells)] * 2, indexing="ij")
    pressure = np.where(np.hypot(x - 0.47, 1.4 * (y - 0.42)) < 0.09, 20, 0.5)
    return _solved(np.array([np.exp(0.8 - 2 * y), 0 * x, 0 * x, pressure]), 0.12)


def shock_and_layer(cells=1000):
    """A Mach 2 shock that passes through a layer of heavy gas."""
    x = _centres(cells)
    ahead = np.array([np.where(abs(x - 0.4) < 0.08, 4, 1), 0 * x, 1 + 0 * x])
    return _solved(np.where(x < 0.15, np.array([[2.667], [1.479], [4.5]]), ahead), 0.35)
