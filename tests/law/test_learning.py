"""Laws are learned from closed forms, and judged on starts that they have not seen."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import ftr_dask as ftr
from ftr_dask.law import prediction
from tests.helpers import error
from tests.law.fields import TIMES, X, discs, profile, step, wind
from tests.meshes import simplices, sites, write_xdmf

DATA = Path(__file__).parents[1] / "data"
NEW = [(0.3, 0.6), (0.65, 0.4)]


@pytest.fixture(scope="module")
def law():
    return ftr.learn([discs([(0.4, 0.45)]), discs([(0.6, 0.55)])])


@pytest.fixture(scope="module")
def windy():
    winds = [(0.2, 0.05), (-0.1, 0.15)]
    runs = [discs([(0.45, 0.4)], 0.12, own) for own in winds]
    return ftr.learn(runs, drivers=[wind(*own) for own in winds])


def test_two_new_fronts_merge_and_the_stated_error_holds(law):
    truth, found = discs(NEW), law.predict(discs(NEW)[0], TIMES)
    assert law.coefficients["1"] == pytest.approx(0.2, rel=0.02) and "V = 0.2" in repr(law)
    assert error(found, truth) < 0.015 and found.dims == truth.dims
    truth = discs([(0.5, 0.5)])
    found = law.predict(truth, TIMES)
    assert 0.25 < error(found[1:], truth[1:]) / found.expected_error < 2
    assert law.attrs["holding_error"] > 0.5 and law.map is None


def test_the_result_does_not_depend_on_its_chunks(law, monkeypatch):
    whole = law.predict(discs(NEW)[0], TIMES)
    monkeypatch.setattr(prediction, "CHUNK_VALUES", 2 * X.size**2)
    pieces = law.predict(discs(NEW)[0], TIMES)
    assert pieces.data.numblocks[0] == 4
    xr.testing.assert_equal(pieces, whole)


def test_a_mask_a_picture_and_a_turned_snapshot_start_alike(law):
    truth = discs(NEW)
    fine = discs(NEW, x=np.linspace(0, 1, 205), y=np.linspace(0, 1, 123))[0] > 0.5
    starts = [truth[0] > 0.5, truth[0].values > 0.5, 300 + 1700 * (truth[0] > 0.5)]
    for start in (*starts, Image.fromarray(fine.values[::-1]), truth[0].T[::-1]):
        assert error(law.predict(start, TIMES)[1:], truth[1:]) < 0.06


def test_a_prediction_is_measured_like_any_field(law):
    found = ftr.front_quantities(law.predict(discs([(0.5, 0.5)]), TIMES), 0.5)
    np.testing.assert_allclose(found["volume"], np.pi * (0.1 + 0.2 * TIMES) ** 2, rtol=0.03)


def test_a_wind_that_was_not_seen_and_one_that_turns(windy):
    assert windy.coefficients["U·n"] == pytest.approx(1, rel=0.05)
    truth = discs([(0.55, 0.65)], 0.12, (-0.05, -0.2))
    field = wind(-0.05, -0.2).broadcast_like(truth[0].drop_vars("time"))
    for drivers in (wind(-0.05, -0.2), field.isel(component=[1, 0], x=slice(None, None, -1))):
        assert error(windy.predict(truth, TIMES, drivers=drivers), truth) < 0.03
    turning = xr.concat([wind(0.3, 0), wind(-0.3, 0)], pd.Index([0.0, 1.0], name="time"))
    back = windy.predict(discs([(0.5, 0.5)]), [0, 1], drivers=turning)[1:]
    assert error(back, discs([(0.5, 0.5)], 0.12)[-1:]) < 0.04


def test_parameters_and_a_further_variable():
    def run(start, rate):
        q = step(start, 0.1 * rate * TIMES)
        return xr.Dataset({"heat": 4 * q * (1 - q), "T": 300 + 900 * q})

    law = ftr.learn([run(0.2, 1), run(0.3, 2), run(0.1, 4)], {"rate": [1, 2, 4]}, lead="T")
    found, truth = law.predict(run(0.4, 3), TIMES, {"rate": 3}), run(0.4, 3)
    assert error(found["T"], truth["T"]) < 0.01 and error(found["heat"], truth["heat"]) < 0.05
    assert found["heat"].expected_error > found["T"].expected_error
    with pytest.raises(ftr.InputError, match="'rate'"):
        law.predict(truth, TIMES)


def test_a_map_and_ground_that_no_front_has_crossed():
    def run(start):  # V = x / 2
        return step(start, start * np.expm1(TIMES / 2))

    law = ftr.learn([run(start) for start in (0.15, 0.2, 0.25, 0.3)])
    known = law.predict(run(0.22), TIMES)
    assert error(known, run(0.22)) < 0.01
    speeds = law.coefficients["1"] + law.map.sel(x=slice(0.2, 0.45))
    np.testing.assert_allclose(speeds, speeds.x / 2, rtol=0.05)
    with pytest.warns(ftr.FtrWarning, match="No run has crossed"):
        assert law.predict(run(0.75), TIMES).expected_error > 3 * known.expected_error
    errors = [law.predict(run(0.22), TIMES * k).expected_error for k in (0.5, 1, 1.5)]
    assert errors[0] <= errors[1] < errors[2]


def test_a_scalar_driver_and_dates():
    def run(start, fuel, day):
        q = step(start, 0.2 * fuel * TIMES, pd.date_range(day, periods=7, freq="min"))
        return q.to_dataset().assign(fuel=fuel + 0 * q[0].drop_vars("time"))

    runs = [run(0.2, 1, "2020-01-01"), run(0.3, 2, "2020-02-01"), run(0.2, 3, "2020-03-01")]
    truth = run(0.4, 1.5, "2021-06-01")
    found = ftr.learn(runs, drivers="fuel").predict(truth, truth.time)
    assert error(found["q"], truth["q"]) < 0.01 and (found.time == truth.time).all()


@pytest.mark.parametrize("kind", ["point", "cell", "graded", "masked"])
def test_other_domains(kind, tmp_path):
    def run(centre):
        if kind == "graded":
            return discs([centre], x=X**1.3, y=X[::-1])
        if kind == "masked":
            return discs([centre]).where(lambda q: q.x + q.y < 1.7)
        places = sites(mesh := simplices(2, 1200), kind)[:, :2]
        like = ftr.open_snapshots(write_xdmf(tmp_path, mesh, kind))[:4]
        t = np.linspace(0, 1, 4)
        values = profile(0.12 + 0.2 * t[:, None] - np.hypot(*(places - centre).T), 0.05)
        return like.copy(data=values).assign_coords(time=t)

    ftr.learn(run((0.45, 0.5)), store=tmp_path / "law.zarr")
    truth = run((0.55, 0.4))
    found = ftr.load(tmp_path / "law.zarr").predict(truth, truth.time)
    assert error(found, truth) < 0.04
    np.testing.assert_array_equal(found.isnull(), truth.isnull())


def test_no_change_of_description_changes_a_law(windy):
    def changed(q):
        coords = {"x": ("x", 1e3 * X, {"units": "mm"}), "y": ("y", X, {"units": "m"})}
        other = (300 - 40 * q).assign_coords(coords | {"time": 60 * q.time})
        return other.transpose("time", "x", "y").isel(y=slice(None, None, -1))

    winds = [(0.2, 0.05), (-0.1, 0.15)]
    runs = [changed(discs([(0.45, 0.4)], 0.12, own)) for own in winds]
    law = ftr.learn(runs, drivers=[wind(*own) for own in winds])
    assert law.coefficients["1"] == pytest.approx(-0.12 * 1e3 / 60, rel=0.03)
    found = law.predict(changed(discs(NEW)), 60 * TIMES, drivers=wind(0.1, 0))
    expected = changed(windy.predict(discs(NEW), TIMES, drivers=wind(0.1, 0)))
    assert error(300 - found, 300 - expected) < 0.01


def test_a_front_with_no_law_is_called_that():
    rng = np.random.default_rng(0)
    runs = [step(0.5, rng.normal(0, 0.05, 7)) for _ in range(3)]
    with pytest.warns(ftr.FtrWarning, match="No law"):
        law = ftr.learn(runs)
    assert "do not use" in repr(law)
    with pytest.warns(ftr.FtrWarning, match="no better than holding"):
        law.predict(runs[0], TIMES)


def test_bad_input_names_its_cause(law, windy):
    start, breeze = discs(NEW)[0], wind(0.1, 0.1)
    elsewhere = breeze.broadcast_like(start.drop_vars("time")).assign_coords(x=X + 0.5)
    for ask, cause in (
        (lambda: law.predict(0 * start, TIMES), "has no front"),
        (lambda: law.predict(0.4 * start, TIMES), "has no front"),
        (lambda: law.predict(start[1:], TIMES), "sizes"),
        (lambda: law.predict(discs(NEW), [0.1, 0.2]), "none at the first"),
        (lambda: law.predict(start, [0, 11]), "the limit is 10"),
        (lambda: law.predict(start, [1, 0]), "rising order"),
        (lambda: law.predict(start, TIMES, {"a": 1}), "no parameter 'a'"),
        (lambda: windy.predict(start, TIMES), "'U' is missing"),
        (lambda: windy.predict(start, TIMES, drivers=elsewhere), "other values of 'x'"),
        (lambda: windy.predict(start, TIMES, drivers=breeze * np.nan), "NaN"),
        (lambda: windy.predict(start, TIMES, drivers=breeze.isel(component=0)), "a vector"),
        (lambda: windy.predict(start, TIMES, drivers=breeze.expand_dims(time=[0, 0.5])), "only"),
        (lambda: windy.predict(start, TIMES, drivers=breeze * 1e9).load(), "units"),
        (lambda: ftr.learn(step(0.2)[:2]), "Too few snapshots"),
        (lambda: ftr.learn([step(0.2)] * 2, drivers=[breeze]), "1 sets of drivers"),
        (lambda: ftr.learn([]), "no run"),
    ):
        with pytest.raises(ftr.InputError, match=cause):
            ask()


def test_a_copy_and_a_stored_law_open_whole(windy, tmp_path):
    windy.save(tmp_path / "law.zarr")
    ask = {"start": discs(NEW), "times": TIMES, "drivers": wind(0.1, 0)}
    for copy in (ftr.load(tmp_path / "law.zarr"), pickle.loads(pickle.dumps(windy))):
        xr.testing.assert_identical(copy.predict(**ask), windy.predict(**ask))
    found = ftr.load(DATA / "law_4.zarr").predict(step(0.22), TIMES)
    np.testing.assert_allclose(found, np.load(DATA / "law_4.npy"), atol=1e-3)


def test_a_forecast_follows_the_law_where_no_trend_does():
    times = np.linspace(0, 1, 17)
    q = step(0.1, 0.7 * times**0.5, times)
    found = ftr.fit(q[:9], rank=4).forecast(times[9:][::-1])
    assert found.forecast_method == "the front's law of motion" and error(found, q[9:][::-1]) < 0.01


def coalescing_drops():
    """Allen–Cahn's equation by finite differences. The neck closes far faster than all else."""
    x, fields = np.arange(48) / 48, []
    gaps = np.minimum(*[np.hypot(x - centre, x[:, None] - 0.5) for centre in (0.27, 0.73)])
    u = np.tanh((0.2 - gaps) / 0.03)
    for _ in range(1301):
        fields.append((u + 1) / 2)
        laplacian = sum(np.roll(u, side, axis) - u for side in (1, -1) for axis in (0, 1))
        u = u + 0.02 * (laplacian + u - u**3 + 0.03 * (1 - u**2))
    return xr.DataArray(fields[::100], {"time": np.arange(14.0), "y": x, "x": x}, name="q")[:13]


def test_between_snapshots_a_merger_is_crossed_by_the_law():
    q = coalescing_drops()
    model, truth = ftr.fit(q[::2], rank=5, periodic=["x", "y"]), q[1::2]
    merger, usual = model.attrs["mergers"][0], model.attrs["through"]
    found, blurred = (model.reconstruct(times=truth.time, through=way) for way in (None, usual))
    assert error(found[[merger]], truth[[merger]]) < error(blurred[[merger]], truth[[merger]]) / 2
    wave = np.sin(6 * q.x - q.time / 9) + 0 * q
    both = xr.Dataset({"q": q, "wave": wave.transpose(*q.dims)})
    found = ftr.fit(both.isel(time=slice(None, None, 2)), rank=5).reconstruct(times=truth.time)
    assert error(found["wave"], both["wave"][1::2]) < 0.01  # it does not follow the front
    just_after = model.reconstruct(times=[2 * merger + 1e-6])
    np.testing.assert_allclose(just_after[0], model.reconstruct()[merger], atol=1e-3)


def test_a_merger_that_interpolation_gets_right_is_left_to_it():
    x, times = np.linspace(0, 1, 64), np.linspace(0, 1, 15)
    q = discs([(0.3, 0.5), (0.7, 0.55)], 0.3, times=times, radius=0.06, x=x, y=x, width=0.012)
    model = ftr.fit(q[::2], rank=3)
    truth = q[[2 * model.attrs["mergers"][0] + 1]]
    assert error(model.reconstruct(times=truth.time), truth) < 0.005
