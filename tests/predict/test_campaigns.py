"""Many sets of parameters: statistics, error bars, derivatives and memory."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import ftr_dask as ftr
from ftr_dask.kernels.grid.shares import share_corrections
from tests.helpers import ftr_here

T, X = np.linspace(0, 1, 9), np.linspace(0, 1, 40)
SPEEDS = [0.1, 0.17, 0.23, 0.3]


def disc(speed, at=0.5):
    gap = np.hypot(X - at, X[:, None] - 0.5) - 0.15 - speed**2 / 0.3 * T[:, None, None]
    values = ((1 - np.tanh(gap / 0.05)) / 2).astype("f4")
    q = xr.DataArray(values, {"time": T, "y": X, "x": X}, name="q")
    return q.where((q.x > 0.05) | (q.y > 0.05))


@pytest.fixture(scope="module")
def family():
    return ftr.fit_parametric([*map(disc, SPEEDS)], {"v": SPEEDS}, rank=4, threshold=0.5)


@pytest.mark.parametrize("kind", ["plain", "centred", "transport"])
def test_many_sets_give_what_each_prediction_gives(kind, family):
    if kind != "plain":
        runs = [disc(0.15, at) for at in (0.35, 0.45, 0.55, 0.65)]
        method = "refined" if kind == "centred" else kind
        family = ftr.fit_parametric(runs, {"v": SPEEDS}, rank=8, sweeps=3, method=method)
        assert ("centres" in family.attrs["family"]) == (kind == "centred")
    found = family.front_quantities({"v": [0.12, 0.2, 0.28]})
    for k, speed in enumerate([0.12, 0.2, 0.28]):
        own = ftr.front_quantities(family.predict({"v": speed}), found.threshold)
        for name, values in own.items():
            slack = 0.02 if name == "arrival" else 1e-5
            np.testing.assert_allclose(found[name][k], values, atol=slack, err_msg=name)


def test_the_statistics_against_a_closed_form(family, tmp_path):
    family.save(tmp_path / "f.nc")
    speeds = np.linspace(0.1, 0.3, 101)
    pd.DataFrame({"v": speeds}).to_csv(tmp_path / "sets.csv", index=False)
    words = "measure f.nc --samples sets.csv --times 0.5 1 -o a.nc --json"
    done = ftr_here(*words.split(), cwd=tmp_path)
    assert done.returncode == 0 and done.stderr.count("done") == 1, done.stderr
    found, rates = xr.load_dataset(tmp_path / "a.nc"), speeds**2 / 0.3
    areas = np.quantile(np.pi * (0.15 + rates) ** 2, found["quantile"])
    np.testing.assert_allclose(found["volume_quantiles"].sel(time=1), areas, rtol=0.01)
    np.testing.assert_allclose(json.loads(done.stdout)["volume"], areas, rtol=0.01)
    arrival = (np.hypot(X - 0.5, X[:, None] - 0.5) - 0.15) / rates[:, None, None]
    reached = np.array([(arrival <= t).mean(0) for t in (0.5, 1)]) + 0 * disc(0.1).values[0]
    np.testing.assert_allclose(found["reached"], reached, atol=0.04)
    median, ours = np.median(arrival, 0), found["arrival_quantiles"].sel(quantile=0.5).values
    passed = (median > 0.05) & (median < 0.95)
    np.testing.assert_allclose(ours[passed], median[passed], atol=0.02)
    assert np.isnan(ours[median > 1.05]).all()


def test_error_bars_hold_the_truth_and_are_narrow(family):
    speeds, columns = np.linspace(0.11, 0.29, 7), np.arange(20, 38, 2)
    found = family.front_quantities({"v": speeds})
    true = xr.concat([ftr.front_quantities(disc(v), 0.5)["volume"] for v in speeds], "sample")
    probes = family.probe({"v": speeds}, {"x": X[columns], "y": X[20]})
    seen = np.array([disc(v).values[:, 20, columns] for v in speeds])
    for gaps, bars in [(found.volume - true, found.volume_error), (probes - seen, probes.q_error)]:
        assert (abs(gaps) <= bars).mean() > 0.75
        assert bars.mean() < 30 * abs(gaps).mean()


def test_scipys_default_step_gives_the_derivative(family):
    def answers(v):
        front = family.front_quantities({"v": v}).isel(sample=0, time=-1)
        probes = family.probe({"v": v}, {"x": [0.76, 0.8, 0.84], "y": 0.5})[0, -1]
        return np.array([front.volume, front.area, *probes])

    for v in (0.19, 0.21):
        careful = (answers(v + 1e-3) - answers(v - 1e-3)) / 2e-3
        np.testing.assert_allclose(approx_fprime([v], answers)[:, 0], careful, rtol=0.02)


def test_costs_grow_no_faster_than_the_job(family):
    def peak(work):
        tracemalloc.start()
        work()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(lambda: family.calibrate(disc(0.2), noise=0.01)) < 6e7
    t = np.linspace(0, 1, 1500)
    runs = [
        xr.DataArray(np.tanh(0.2 + v * t[:, None] - X[::4]), {"time": t, "x": X[::4]})
        for v in (1, 2)
    ]
    long = ftr.fit_parametric(runs, {"v": [1, 2]}, rank=2, method="distance")
    assert peak(lambda: long.predict({"v": 1.5})) < 5e6
    with pytest.raises(ftr.InputError, match="fewer at a time"):
        family.probe({"v": np.full(10**6, 0.2)}, {"x": np.full(10**5, 0.5), "y": 0.5})


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=3), st.floats(-0.5, 0.5))
@settings(max_examples=20)
def test_a_plane_cuts_a_cell_of_a_grid_as_counting_points_does(normal, offset):
    places = np.random.default_rng(0).random((40_000, len(normal))) - 0.5
    corners = (np.array([*np.ndindex(*[2] * len(normal))]) - 0.5) @ normal - offset
    found = share_corrections(corners[None])[0] + np.mean(corners >= 0)
    assert found == pytest.approx(np.mean(places @ normal - offset >= 0), abs=0.01)


def test_a_cluster_measures_the_same(family, client, tmp_path):
    family.save(tmp_path / "f.nc")
    (tmp_path / "sets.csv").write_text("v\n0.15\n0.25\n")
    words = f"measure f.nc --samples sets.csv -o a.nc --scheduler {client.scheduler.address}"
    done = ftr_here(*words.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    expected = family.front_quantities({"v": [0.15, 0.25]}).compute(scheduler="sync")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc")[[*expected]], expected)
