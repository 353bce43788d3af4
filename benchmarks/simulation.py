"""The equations on the model, at parameter values that were not fitted."""

import time

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import ftr_dask as ftr
from benchmarks.common import table
from ftr_dask import cases
from ftr_dask.cases import wrinkled_flame

X, TIMES = 30 * np.arange(4000) / 4000, np.linspace(0, 1, 101)
WIDTH = 0.004  # the vortex flame's, from 250 points


def _derivatives(q, axis, step):
    """The first and the second, periodic and of order 4."""
    far_back, back, ahead, far_ahead = (np.roll(q, k, axis) for k in (2, 1, -1, -2))
    first = (8 * (ahead - back) - far_ahead + far_back) / (12 * step)
    return first, (16 * (ahead + back) - far_ahead - far_back - 30 * q) / (12 * step**2)


def on_grid(equation, like):
    """The same equation as a function of the whole field."""
    axes = {name: like[name].values for name in like.dims[1:]}
    points = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True)))

    def rhs(t, q):
        out, flow = equation.reaction(q), equation.velocity(t, points) if equation.velocity else {}
        for axis, (name, x) in enumerate(axes.items()):
            first, second = _derivatives(q, axis, x[1] - x[0])
            out += equation.diffusivity * second - flow.get(name, 0) * first
        return out

    return rhs


def wave(delta):
    """The 1D case of Krah, Büchholz, Häringer and Reiss (2023): its run, and its equation."""
    equation = ftr.ReactionAdvectionDiffusion(1, None, lambda q: 8 / delta**2 * q**2 * (1 - q))
    like = xr.DataArray(np.empty((len(TIMES), len(X))), {"time": TIMES, "x": X}, name="q")
    start = (1 - np.tanh((abs(X - 15) - 2) / delta)) / 2
    band = {"lband": 2, "uband": 2, "rtol": 1e-8, "atol": 1e-10}
    solved = solve_ivp(on_grid(equation, like), (0, 1), start, "LSODA", TIMES, **band)
    return like.copy(data=solved.y.T), equation


def _vortices(t, points):
    u = v = 0
    for across, up, drift, core, peak in wrinkled_flame._VORTICES:  # noqa: SLF001
        dx, dy = (points["x"] - across) / core, (points["y"] - up - drift * t) / core
        bell = peak * np.exp(0.5 - 2 * t**2 - dx**2 / 2) * np.exp(-(dy**2) / 2)
        u, v = u - bell * dy, v + bell * dx
    return {"x": u, "y": v}


def flame(speed, points=128):
    width = max(WIDTH, 1 / points)
    rate = 2 * speed / width
    equation = ftr.ReactionAdvectionDiffusion(
        speed * width, _vortices, lambda fuel: -rate * (1 - fuel) ** 2 * fuel
    )
    return cases.vortex_flame(speed, points)["fuel"].load(), equation


def _error(found, q):
    return f"{np.linalg.norm(found.values - q.values) / np.linalg.norm(q.values):.1e}"


def _rows(make, fitted, tested, rank, periodic):
    runs = [make(value)[0] for value in fitted]
    family = ftr.fit_parametric(runs, {"value": fitted}, rank=rank, periodic=periodic)
    joined = xr.concat(runs, "time")
    pod = ftr.pod(joined.assign_coords(time=np.arange(len(joined))), rank=rank)
    for value in tested:
        q, equation = make(value)
        rhs = on_grid(equation, q)
        full, sampled = (family.simulate(given, q.time, q[0]) for given in (rhs, equation))
        fields = [family.predict({"value": value}), pod.simulate(rhs, q.time, q[0]), full, sampled]
        yield value, *[_error(field, q) for field in fields], f"{full.unfollowed.max().item():.2f}"


def _timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def _speed(rank):
    speeds = [0.14, 0.18, 0.22, 0.26]
    runs = [flame(speed, 512)[0] for speed in speeds]
    family = ftr.fit_parametric(runs, {"speed": speeds}, rank=rank, periodic=["x", "y"])
    (q, equation), tuned = _timed(flame, 0.2, 512)
    rhs, shape = on_grid(equation, q), q.shape[1:]

    def flat(t, values):
        return rhs(t, values.reshape(shape)).ravel()

    plain = _timed(solve_ivp, flat, (0, 1), q[0].values.ravel(), "RK45", q.time.values)[1]
    family.simulate(equation, q.time[:2])  # which imports and compiles
    (sampled, ours), (full, whole) = (_timed(family.simulate, f, q.time) for f in (equation, rhs))
    yield "hyper-reduced", f"{ours:.2f}", "", _error(sampled, q)
    yield "projected", f"{whole:.1f}", f"{whole / ours:.0f}", _error(full, q)
    yield "on the grid, by solve_ivp", f"{plain:.1f}", f"{plain / ours:.0f}", ""
    yield "on the grid, by the case's own solver", f"{tuned:.1f}", f"{tuned / ours:.0f}", ""


def run(folder):
    header = ["value", "interpolated", "POD–Galerkin", "projected", "hyper-reduced", "unfollowed"]
    waves = _rows(wave, [0.2, 1], [0.3, 0.5, 0.7, 0.9, 1.5], 6, ["x"])
    table("The 1D waves, fitted at δ = 0.2 and 1", header, waves)
    flames = _rows(flame, [0.14, 0.18, 0.22, 0.26], [0.16, 0.2, 0.1, 0.32], 20, ["x", "y"])
    table("The vortex flame, fitted at 0.14 to 0.26", header, flames)
    table("512² at the speed 0.2", ["run", "seconds", "times ours", "error"], _speed(20))
