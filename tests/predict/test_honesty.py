"""A family's stated errors: they are of fits without the run, and on the cautious side."""

import logging

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.messages import log
from ftr_dask.model.model import rom_of
from ftr_dask.predict.schemes import run_weights
from ftr_dask.predict.unplanned import Unplanned
from ftr_dask.report.opening import openings
from tests.fitting.test_auto import state
from tests.helpers import error

RATES = [1, 1.25, 1.5, 1.75, 2]


def run(rate):
    x, t = np.linspace(0, 1, 128), np.linspace(0, 1, 12)
    phi = x - 0.1 - 0.7 * np.exp(3 * (1 - rate)) * t[:, None]
    return xr.DataArray((1 - np.tanh(phi / 0.02)) / 2, {"time": t, "x": x}, name="q")


def family_of(rates):
    return ftr.fit_parametric([*map(run, rates)], {"rate": rates}, rank=3)


@pytest.fixture(scope="module")
def family():
    return family_of(RATES)


def ratios(family):
    found = {rate: family.predict({"rate": rate}) for rate in (1.4, 1.6, 1.9)}
    return np.array([error(q, run(rate)) / q.expected_error for rate, q in found.items()])


def test_the_true_error_is_near_the_stated_one(family):
    assert ratios(family).min() > 0.1 and ratios(family).max() < 2


@pytest.mark.parametrize("gap", [1e-7, 1e-3])
def test_a_nearly_repeated_run_disturbs_neither(gap):
    found = ratios(family_of([*RATES, 1.5 + gap]))
    assert found.min() > 0.1 and found.max() < 2


@pytest.mark.parametrize("curve", ["linear", "cubic"])
def test_the_weights_of_nearly_repeated_runs_stay_small_and_interpolate(curve):
    places = np.array([0, 0.3, 0.5, 0.5 + 1e-7, 1])[:, None]
    np.testing.assert_allclose(run_weights(places, places, curve), np.eye(5), atol=1e-9)
    assert abs(run_weights(places, np.linspace(0, 1, 50)[:, None], curve)).max() < 2


def test_a_run_is_scored_by_modes_that_were_fitted_without_it(monkeypatch):
    seen, real = [], Unplanned.predicted

    def noting(model, plan, k, times):
        seen.append((k, set(model.runs(0)), len(model.rom.coefficients)))
        return real(model, plan, k, times)

    monkeypatch.setattr(Unplanned, "predicted", noting)
    family_of(RATES)
    blind = {k for k, runs, rows in seen if k not in runs and rows == 4 * 12}
    assert blind == set(range(5))


def test_the_summary_and_the_report_state_one_figure(family, caplog):
    between = family.left_out["error"][1:-1]
    figure = f"{100 * float(np.sqrt((between**2).mean())):.2g}%"
    assert figure in repr(family) and "modes' share" not in repr(family)
    stated = openings(rom_of(family))[0].headlines[0].figure
    assert f"Expect about {stated} error in a new run" in repr(family)
    with caplog.at_level(logging.DEBUG, log.name):
        assert "the modes' share" in repr(family)


def test_a_calibration_at_the_edge_has_an_open_interval(family):
    with pytest.warns(ftr.FtrWarning, match="upper edge"):
        beyond = family.calibrate(run(2.1), noise=0.01)
    assert beyond.at_edge == {"rate": "upper"} and beyond.intervals()["rate"][1] == np.inf
    within = family.calibrate(run(1.6), noise=0.01)
    low, high = within.intervals()["rate"]
    assert not within.at_edge and low < 1.6 < high < 2


def test_variables_keep_their_limits_and_their_own_schemes(tmp_path):
    speeds = [0.3, 0.4, 0.5, 0.6]
    runs = [state(10 * s**2, s, 10)[["u", "p"]] for s in speeds]
    ftr.fit_parametric(runs, {"speed": speeds}, rank=4, store=tmp_path / "f.zarr")
    both = ftr.load(tmp_path / "f.zarr")
    alone = ftr.fit_parametric([each["p"] for each in runs], {"speed": speeds}, rank=4)
    found = both.predict({"speed": 0.44})
    assert both.attrs["family"]["separate"]["p"]["scheme"] == alone.attrs["family"]["scheme"]
    assert error(found["p"], alone.predict({"speed": 0.44})) < 0.01
    assert found["p"].min() > 0 and found["u"].min() > 0
    probed = both.probe({"speed": [0.44]}, {"x": found["x"].values[[30]]})
    np.testing.assert_allclose(probed["p"].squeeze(), found["p"][:, 30], rtol=1e-5)
