"""The equations on a model, against closed forms."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import ftr_dask as ftr
from ftr_dask.field.domains.axes import Axis
from ftr_dask.model.simulation import api
from ftr_dask.model.simulation.equation import _Differences
from tests.helpers import error
from tests.meshes import blocks, sites, write_pvd

X, TIMES, WIDTH = np.linspace(0, 1, 201), np.linspace(0, 1, 21), 0.03


def wave(speed, times=TIMES):
    values = (1 - np.tanh((X - 0.2 - speed * times[:, None]) / WIDTH)) / 2
    return xr.DataArray(values, {"time": times, "x": X}, name="q", attrs={"units": "kg"})


def nagumo(speed):
    """Its travelling wave has that speed and our width."""
    rate = 4 * speed / WIDTH
    return ftr.ReactionAdvectionDiffusion(speed * WIDTH / 2, None, lambda q: rate * q**2 * (1 - q))


def advection(speed):
    return lambda t, q: -speed * CubicSpline(X, q)(X, 1)


@pytest.fixture(scope="module")
def model():
    return ftr.fit(wave(0.5), rank=3)


@pytest.mark.parametrize("solver", ["RK45", "BDF", "LSODA"])
def test_a_travelling_wave_has_its_speed(model, solver):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ftr.FtrWarning)
        found = model.simulate(nagumo(0.3), TIMES, solver=solver)
    np.testing.assert_allclose(ftr.front_quantities(found, 0.5)["speed"], 0.3, rtol=5e-3)
    assert error(found, wave(0.3)) < 2e-3 and found.unfollowed.max() < 0.1
    assert found.chunks and found.units == "kg" and found.dims == ("time", "x")


def test_the_start_is_fitted_between_or_given(model):
    for first, initial in ((0.5, None), (0.525, None), (7, wave(0.5)[10]), (7, wave(0.5)[10].data)):
        found = model.simulate(advection(-0.2), [first, first + 0.5], initial)
        place = 0.5 * (first if initial is None else 0.5)
        assert error(found, wave(1, np.array([place, place - 0.1])).data) < 3e-3


def test_pod_is_projected_as_usual():
    def decaying(rate):
        parts = [np.outer(np.exp(-rate * k**2 * TIMES), np.cos(k * np.pi * X)) for k in (1, 2)]
        return wave(0).copy(data=sum(parts))

    heat = ftr.ReactionAdvectionDiffusion(0.5 / np.pi**2)
    assert error(ftr.pod(decaying(1), rank=2).simulate(heat, TIMES), decaying(0.5)) < 1e-3


def test_weights_count():
    q = wave(0).copy(data=np.outer(1 + TIMES, np.ones(len(X))))
    pod = ftr.pod(q, rank=1, weights=xr.DataArray(1 + 9 * X, {"x": X}))
    found = pod.simulate(lambda t, q: X, [0, 1])
    np.testing.assert_allclose(found[-1], 1 + np.average(X, weights=1 + 9 * X), rtol=1e-6)


@pytest.mark.parametrize("method", ["refined", "general"])
def test_several_variables_come_by_name(method):
    def state(speed):
        return xr.Dataset({"q": wave(speed), "T": 300 + 900 * wave(speed)})

    model = ftr.fit(state(0.5), rank=4, method=method)
    found = model.simulate(lambda t, q: {k: advection(0.3)(t, v) for k, v in q.items()}, TIMES)
    assert all(error(found[name], state(0.3)[name]) < 5e-3 for name in ("q", "T"))


def test_a_function_on_a_mesh(tmp_path):
    mesh = blocks(40, 6, jitter=0.2)
    q = np.tanh((0.2 + 0.08 * np.arange(7)[:, None] - sites(mesh, "cell")[:, 0]) / 0.06)
    model = ftr.fit(ftr.open_snapshots(write_pvd(tmp_path, mesh, "cell", q=q)), rank=3)
    found = model.simulate(lambda t, q: 0.04 / 0.06 * (1 - q**2), 2 * np.arange(7))
    assert error(found, q) < 5e-3
    with pytest.raises(ftr.InputError, match="rectilinear"):
        model.simulate(nagumo(1), TIMES)


def test_a_sample_follows_a_disc_across_periodic_ends_and_past_a_mask():
    x = np.arange(160) / 160

    def disc(times):
        dx = (x - 0.7 - 0.4 * times[:, None, None] + 0.5) % 1 - 0.5
        q = np.tanh((0.2 - np.hypot(dx, x[:, None] - 0.5)) / 0.03)
        return xr.DataArray(q, {"time": times, "y": x, "x": x}).where(lambda q: q.y + q.x > 0.1)

    model, seen = ftr.fit(disc(TIMES), rank=8, periodic=["x"]), []

    def velocity(t, points):
        seen.append(len(points["x"]))
        return {"x": 0.8 * t + 0 * points["y"]}

    steady = {"x": xr.full_like(disc(TIMES)[0], 0.2).T}
    for flow, travelled in ((velocity, TIMES**2), (steady, TIMES / 2)):
        found = model.simulate(ftr.ReactionAdvectionDiffusion(velocity=flow), TIMES)
        assert error(found.fillna(0), disc(travelled).fillna(0).data) < 0.01
    assert np.median(seen) < 0.1 * x.size**2


def test_a_front_that_leaves_the_fitted_region_is_warned_of():
    x = np.linspace(0, 1, 60)
    radius = np.hypot(x - 0.3 - 0.4 * TIMES[:, None, None], x[:, None] - 0.3)
    q = xr.DataArray(np.tanh((0.12 - radius) / 0.04), {"time": TIMES, "y": x, "x": x})
    model = ftr.fit(q, rank=5)
    with pytest.warns(ftr.FtrWarning, match="cannot follow"):
        model.simulate(ftr.ReactionAdvectionDiffusion(velocity={"x": 0.2, "y": 0.4}), TIMES)
    with pytest.warns(ftr.FtrWarning, match="cannot hold `initial`"):
        model.simulate(lambda t, q: 0 * q, TIMES, q[0].roll(y=25))


@pytest.mark.parametrize(
    ("rhs", "more", "message"),
    [
        (lambda t, q: q * (np.nan if t > 0.5 else 0), {}, r"stopped at t = .* NaN"),
        (lambda t, q: 1e7 * (wave(0.5)[3].data - q), {}, "tiny. Try solver='BDF'"),
        (lambda t, q: q[1:], {}, r"shape \(200,\)"),
        ("heat", {}, "must be a function"),
        (nagumo(1), {"solver": "Euler"}, "Choose from"),
        (nagumo(1), {"times": [1, 0]}, "rising"),
        (nagumo(1), {"initial": wave(1)}, "21 snapshots"),
        (ftr.ReactionAdvectionDiffusion(velocity={"y": 1}), {}, "no axis 'y'"),
    ],
)
def test_failures_are_explained(model, rhs, more, message):
    with pytest.raises(ftr.InputError, match=message):
        model.simulate(rhs, **({"times": TIMES} | more))


def test_modes_that_do_not_fit_are_refused(model, monkeypatch):
    monkeypatch.setattr(api.psutil, "virtual_memory", lambda: SimpleNamespace(available=1000))
    with pytest.raises(ftr.InputError, match="modes in memory"):
        model.simulate(nagumo(1), TIMES)


@settings(max_examples=25)
@given(st.lists(st.floats(0.3, 2), min_size=12, max_size=20), st.sampled_from([1, -1]))
def test_differences_are_exact_for_quartics_on_any_axis(steps, sign):
    x = sign * np.cumsum(steps)
    table = _Differences.of(Axis("x", x), 2)
    values = x[table.neighbours] ** 4
    np.testing.assert_allclose((table.first * values).sum(1)[4:-4], 4 * x[4:-4] ** 3, rtol=1e-7)
    np.testing.assert_allclose((table.second * values).sum(1)[4:-4], 12 * x[4:-4] ** 2, rtol=1e-7)
