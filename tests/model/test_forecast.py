import json
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import ftr_dask as ftr
from ftr_dask.cli import main
from ftr_dask.model.export import export
from ftr_dask.model.verdict import on_a_forecast
from ftr_dask.store.export import reconstruction_output
from tests.helpers import blob, error


def held(q, count):
    return error(q[[-count - 1] * count], q[-count:])


@pytest.mark.parametrize("method", ["distance", "refined"])
def test_a_front_that_advances_with_an_honest_backtest(method):
    q = blob(25).where(blob(25).y > 0.05)
    found = ftr.fit(q[:20], rank=8, method=method, sweeps=10).forecast(q.time[20:])
    assert found.chunks and "holding" not in found.attrs["forecast_method"]
    xr.testing.assert_equal(found.isnull(), q[20:].isnull())
    assert error(found, q[20:]) < held(q, 5) / 4
    assert 1 / 3 < found.attrs["backtest_error"][-1] / error(found[-1:], q[-1:]) < 3
    assert found.attrs["backtest_holding_error"][-1] == pytest.approx(
        error(q[[14]], q[[19]]), rel=0.05
    )


def test_a_front_that_cycles_between_its_snapshots():
    t, x = np.linspace(0, 2.5, 58), np.linspace(0, 1, 120)
    q = xr.DataArray(
        np.tanh((x - 0.5 - 0.3 * np.sin(2 * np.pi * t)[:, None]) / 0.03), {"time": t, "x": x}
    )
    found = ftr.fit(q[:46], rank=3, sweeps=10).forecast(t[46:])
    assert "cycle" in found.attrs["forecast_method"] and error(found, q[46:]) < held(q, 12) / 100


def test_a_front_that_only_trembles_is_held_with_a_warning():
    places = (
        0.5 + 0.02 * np.random.default_rng(3).standard_normal((9, 1)) * (np.arange(9) < 5)[:, None]
    )
    q = xr.DataArray(np.tanh((np.linspace(0, 1, 80) - places) / 0.05), dims=("time", "x"))
    model = ftr.fit(q, rank=3, sweeps=3)
    with (
        pytest.warns(ftr.FtrWarning, match="holding"),
        pytest.warns(ftr.FtrWarning, match="beyond the horizon"),
    ):
        np.testing.assert_allclose(model.forecast([20])[0], model.reconstruct()[-1])


def test_times_on_the_wrong_side_are_refused(blob_model):
    with pytest.raises(ftr.InputError, match="after the last snapshot"):
        blob_model.forecast([0.5])
    with pytest.raises(ftr.InputError, match="outside the fitted span"):
        blob_model.reconstruct(times=[1.1])
    with pytest.raises(ftr.InputError, match="FTR model"):
        ftr.pod(blob(), rank=2).forecast([2])


@pytest.mark.parametrize(("version", "suffix"), [(1, ".nc"), (2, ".zarr")])
def test_the_command_on_stored_models_of_each_format(version, suffix, tmp_path):
    path, out = (
        Path(__file__).parents[1] / "data" / f"format_{version}.zarr",
        tmp_path / f"q{suffix}",
    )
    result = CliRunner().invoke(
        main, ["forecast", str(path), "--steps=2", "-o", str(out), "--json"]
    )
    assert result.exit_code == 0, result.stderr
    with xr.open_dataset(out) as written:
        expected = ftr.load(path).forecast(written.time)
        assert json.loads(result.stdout)["forecast_method"] == expected.attrs["forecast_method"]
        for name, values in (expected if version > 1 else expected.to_dataset()).items():
            np.testing.assert_allclose(written[name], values)
    assert os.listdir(tmp_path) == [out.name]


def test_through_distances_between_sparse_snapshots(tmp_path):
    q = blob(21, 60, 72)
    model = ftr.fit(q[::5], rank=5, sweeps=10)
    found = model.reconstruct(times=q.time[2::5], through="distances")
    assert (
        error(found, q[2::5]) < error(q[::5].interp(time=q.time[2::5], method="cubic"), q[2::5]) / 5
    )
    export(
        model,
        reconstruction_output(tmp_path / "q.nc", False),
        times=q.time[2::5],
        through="distances",
    )
    xr.testing.assert_allclose(xr.load_dataarray(tmp_path / "q.nc"), found)


@pytest.mark.parametrize(
    ("ahead", "words"),
    [
        (1.0, "Expect about 1% error by the last time, if the front goes on as before. You can"),
        (1.5, "Expect about 30% error"),
        (3.0, "Expect about 30% error"),
        (3.1, "The error was 30% up to 3 ahead. Do not rely"),
    ],
)
def test_the_verdict_is_that_of_the_backtests_that_went_as_far(ahead, words):
    attrs = {"backtest_horizon": [1, 2, 3], "backtest_error": [0.01, 0.3, 0.2]}
    attrs |= {"backtest_holding_error": [0.1, 0.4, 0.5], "forecast_horizon": ahead}
    assert on_a_forecast(attrs)["verdict"].startswith(words)
