"""States that vary, and a form for each variable."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.field.domains.neighbourhood import GridNeighbourhood
from ftr_dask.fitting.jobs import plan
from ftr_dask.fitting.solver.iteration import Step
from ftr_dask.fitting.solver.two_states import SUPPORT, RankSplit, TwoStatesObjective, state_target
from ftr_dask.form.base import Block
from ftr_dask.form.two_states import TwoStates
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.refining.stepping import WarmStart
from ftr_dask.kernels.steepest import sides_of
from ftr_dask.report import write_report
from tests.helpers import blob, during, error, truncated
from tests.meshes import TIMES, series, simplices, write_pvd

UNSEEN = np.arange(6, 39, 4)


def blast(times=20, ny=30, nx=40):
    """A front whose height falls tenfold, with a wave ahead of it."""
    share = blob(times, ny, nx)
    inside, outside = (10 + share.x) / (1 + 9 * share.time), 0.2 * np.sin(3 * share.x + share.time)
    return (share * (outside - inside) + inside).rename("p")


def general(q, **options):
    return ftr.fit(q, method="general", **options)


@pytest.fixture(scope="module")
def shock():
    return cases.burgers(points=256, snapshots=40)["w"]


@pytest.fixture(scope="module")
def shock_model(shock):
    return general(shock.drop_isel(time=UNSEEN), rank=10)


@pytest.fixture(scope="module")
def state():
    p = blast()
    smooth = 0 * p + np.cos(p.x) * p.time + p.y
    data = xr.Dataset({"p": p, "b": blob(20, 30, 40), "smooth": smooth, "flat": 0 * p + 3})
    return data.where(data.x + data.y < 2)


@pytest.fixture(scope="module")
def state_model(state):
    return general(state, rank=7, weights="volume")


def test_burgers_shock_moves_as_rankine_and_hugoniot_say():
    w = cases.burgers(inflow=4, growth=-1e3, points=500, snapshots=3)["w"]  # with no source
    np.testing.assert_allclose(w.x[(w > 2.5).sum("x")[1:]], 2.5 * w.time[1:], atol=0.4)


@given(st.floats(-6, 6), st.floats(0.3, 6), st.floats(20, 80), st.booleans())
def test_the_steepest_front_is_found_at_any_height(decades, width, place, falls):
    x = np.arange(100.0)
    values = 10**decades * (np.tanh((x - place) / width) * (-1) ** falls + x / 300)
    grid = GridNeighbourhood((100,))
    sides = sides_of(values, grid.neighbours())
    is_above = sides.above[grid.nearest(sides.points)] > 0
    assert (is_above == ((x > place) != falls))[abs(x - place) > 1].all()


def test_the_jacobian_is_the_derivative():
    rng = np.random.default_rng(0)
    form = TwoStates(Front(SUPPORT, np.tanh(SUPPORT)), Block((2, 4)), Block((1,)), Block((0, 5)))
    a, modes = rng.normal(size=6), rng.normal(size=(6, 40))
    differences = (form.values(a + 1e-7 * np.eye(6), modes) - form.values(a[None], modes)) / 1e-7
    np.testing.assert_allclose(form.jacobian(a, modes), differences.T, atol=1e-5)


def test_a_points_steps_reach_the_minimum_that_scipy_finds():
    t = np.linspace(-1, 1, 25)
    phi, a = 4 * t[:, None], np.transpose([1 + 0 * t, t] * 3)
    q = 1 + t[:, None] ** 2 / 9 + 2 * (1 + np.tanh(1.2 * phi - 0.3))
    f, jumps = (1 + np.tanh(SUPPORT)) / 2, np.full(25, 4.0)
    objective = TwoStatesObjective(RankSplit(2, 2, 2), 1.0, jumps, 1e-3, (0, 0))
    step = Step(a, f[None], (*np.geomspace(1, 0.0101, 12), 0.01), np.zeros(0))
    batch = objective.prepared([q], phi, slice(0, 1))
    modes, sums = objective.update_modes(step, batch, None, np.ones(1))
    for _ in range(10):
        again = step._replace(regularisation=(0.01,))
        modes, sums = objective.update_modes(again, batch, WarmStart(a, modes.T), np.ones(1))

    def residuals(v):
        ours, left, right = (a * v).reshape(25, 3, 2).sum(2).T
        aim = phi[:, 0]
        weight = 0.01 * 16 * (1 / np.cosh(aim) + 1e-3 / (1 + (aim / 6) ** 2))
        targets = [state_target(q.T, sign * phi.T)[0] for sign in (-1, 1)]
        misfit = q[:, 0] - left - (right - left) * np.interp(ours, SUPPORT, f)
        states = np.sqrt(1e-3) * (np.array([left, right]) - targets)
        return np.concatenate([misfit, np.sqrt(weight) * (ours - aim), *states])

    best = least_squares(residuals, [0, 4, 1, 0, 5, 0])
    np.testing.assert_allclose(modes[0], best.x, atol=2e-3)
    assert sums.costs @ [1, 0.01, 1] == pytest.approx(2 * best.cost, rel=1e-4)


def test_a_shock_at_unseen_times(shock, shock_model):
    seen, truth = shock.drop_isel(time=UNSEEN), shock[UNSEEN]
    pod = error(CubicSpline(seen.time, truncated(seen, 10))(truth.time), truth)
    ours = error(shock_model.reconstruct(times=truth.time), truth)
    assert ours < pod / 10 and ours / 3 < shock_model.attrs["cross_validated_error"] < pod
    assert sum(shock_model.attrs["split"]) == len(shock_model.modes) == 10
    assert "varying states" in repr(shock_model)


def test_the_refined_method_points_to_the_default_for_a_shock(shock):
    assert "out --method" in repr(ftr.fit(shock, rank=10, method="refined"))


def test_a_shock_is_forecast_and_transformed(shock, shock_model):
    later = shock[25:30]
    found = general(shock[:25], rank=10).forecast(later.time)
    assert error(found, later) < error(0 * later + shock[24].values, later) / 3
    assert error(found, later) < 3 * found.backtest_error[-1]
    again = shock_model.inverse_transform(shock_model.transform(shock[UNSEEN]))
    between = shock_model.reconstruct(times=shock.time[UNSEEN])
    assert error(again, shock[UNSEEN]) <= error(between, shock[UNSEEN])


def test_each_variable_gets_what_suits_it(state, state_model):
    kinds = {name: own["kind"] for name, own in state_model.attrs["variables"].items()}
    assert "varying" in kinds["p"] and "front" in kinds["b"]
    assert (kinds["smooth"], kinds["flat"]) == ("POD", "a constant")
    assert (state_model.errors["ftr"][:3, -1] <= state_model.errors["pod"][:3, -1]).all()
    assert (state_model.reconstruct().to_array().isnull() == state.to_array().isnull()).all()


@pytest.mark.parametrize("rank", [1, 4, 7])
def test_the_stated_errors_are_those_of_the_truncations(rank, state, state_model):
    found = state_model.reconstruct(rank)
    for name in ("p", "b", "smooth"):
        stated = float(state_model.errors["ftr"].sel(variable=name, rank=rank))
        assert error(found[name].fillna(0), state[name]) == pytest.approx(stated, 1e-3, 1e-9)


def test_the_store_is_read_as_the_manual_says(state_model, tmp_path):
    state_model.save(tmp_path / "m.zarr")
    m = xr.open_zarr(tmp_path / "m.zarr").sel(variable="p")
    phi, left, right = (xr.dot(m.coefficients * (m.role == k), m.modes) for k in (1, 2, 3))
    own = m.attrs["variables"]["p"]
    left, right = left + own["offsets"]["left"], right + own["offsets"]["right"]
    q = (left + (right - left) * np.interp(phi, m.phi, m.front)).clip(*own["limits"])
    np.testing.assert_allclose(q, state_model.reconstruct()["p"], atol=1e-9)
    assert m.format_version == 4


@pytest.mark.parametrize("states", ["constant", "varying"])
def test_a_variable_on_the_leads_front(states, shock, monkeypatch):
    if states == "varying":  # the lead is cut short in the cross-validation
        monkeypatch.setattr("ftr_dask.fitting.selection.by_variable._SLACK", 100)
    q = shock if states == "varying" else blob()
    model = general(xr.Dataset({"q": q, "E": 5 - 2 * q}), rank=7)
    assert model.attrs["variables"]["E"]["kind"] == f"the shared front, {states} states"
    assert len(model.modes) == 14 - model.attrs["split"][0]
    found = model.reconstruct()
    assert error(found["E"], 5 - 2 * q) < 0.01


def test_a_lead_with_no_front_is_left_to_pod(state):
    q = 0 * state["p"] + state.time
    assert error(general(q, rank=3).reconstruct(), q) < 1e-12


def test_a_threshold_is_used(shock):
    assert general(shock, rank=6, threshold=3.5).attrs["threshold"] == 3.5
    with pytest.raises(ftr.InputError, match="crosses"):
        general(shock, threshold=50)


def test_a_tolerance_and_validation(shock):
    model = general(shock[:24, :160], tol=3e-3, validate=True)
    assert error(model.reconstruct(), shock[:24, :160]) <= 3e-3 and model.rank <= 8
    assert model.attrs["interpolation_error"] < model.attrs["interpolation_pod_error"] / 3


def test_on_a_mesh(tmp_path):
    mesh = simplices(2, 600)
    values = series(mesh.points) * (1 + TIMES[:, None] + mesh.points[:, 0])
    q = ftr.open_snapshots(write_pvd(tmp_path, mesh, q=values))[:4]
    assert error(general(q, rank=3).reconstruct(), q) <= error(truncated(q, 3), q) + 1e-12


def test_in_pieces_on_a_subsample_and_resumed(small_chunks, monkeypatch, tmp_path):
    q = blast(16, 40, 60)
    whole = error(general(q, rank=7).reconstruct(), q)
    small_chunks(2**16)
    for name, value in {
        "_SUBSAMPLE_GRID": 0,
        "_SUBSAMPLE_VALUES": 0,
        "_SUBSAMPLE_POINTS": 900,
    }.items():
        monkeypatch.setattr(plan, name, value)
    uncut = general(q, rank=7).reconstruct()
    assert error(uncut, q) < 2 * whole

    def stop():
        raise KeyboardInterrupt

    with during("Refining", stop), pytest.raises(KeyboardInterrupt):
        general(q, rank=7, store=tmp_path / "m.zarr")
    xr.testing.assert_allclose(general(q, rank=7, store=tmp_path / "m.zarr").reconstruct(), uncut)


def test_a_run_that_was_not_made(tmp_path):
    def run(inflow):
        return cases.burgers(inflow, points=200, snapshots=20)["w"]

    inflows = [4.25, 4.7, 5.1, 5.5]
    family = ftr.fit_parametric([*map(run, inflows)], {"inflow": inflows}, method="general")
    found = family.predict({"inflow": 4.9})
    plain = CubicSpline(inflows, [*map(run, inflows)])(4.9)
    assert error(found, run(4.9)) < error(plain, run(4.9)) / 3


def test_the_report(state_model, tmp_path):
    write_report(state_model, tmp_path / "report.html")
    assert "FTR keeps\nto the limits" in (tmp_path / "report.html").read_text()


def test_a_model_of_format_3_opens_whole():
    data = Path(__file__).parents[1] / "data"
    model, expected = ftr.load(data / "format_3.zarr"), np.load(data / "format_3.npz")
    for name, field in model.reconstruct().items():
        np.testing.assert_allclose(field, expected[name], rtol=1e-5, atol=1e-6)
    assert model.transform(model.reconstruct()).shape == model.coefficients.shape
    assert model.reconstruct(times=[0.5])["U"].dims == ("time", "x", "component")
