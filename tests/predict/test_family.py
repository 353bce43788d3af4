import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.cli import main
from ftr_dask.fitting import validation
from ftr_dask.predict.schemes import CURVES, Run, Scheme, predicted, run_weights
from ftr_dask.predict.unplanned import Unplanned
from ftr_dask.report import figures, write_report
from ftr_dask.workflow import runner
from ftr_dask.workflow.definition import read_workflow
from ftr_dask.workflow.runs import by_table
from tests.helpers import blob, error, ftr_command

SPEEDS = [0.3, 0.4, 0.5, 0.6]


def wave(speed, times=None, start=0.15):
    coords = {
        "time": np.linspace(0, 1, 13) if times is None else times,
        "x": np.linspace(0, 1, 150),
    }
    phi = coords["x"] - start - speed * coords["time"][:, None]
    return xr.DataArray((1 + np.tanh(phi / 0.02)) / 2, coords, name="q", attrs={"units": "kg"})


@pytest.fixture(scope="module")
def family():
    return ftr.fit_parametric([*map(wave, SPEEDS)], {"speed": SPEEDS}, rank=3, sweeps=10)


def test_a_run_that_was_not_made_from_a_stored_family(family, tmp_path):
    family.save(tmp_path / "f.zarr")
    found = ftr.load(tmp_path / "f.zarr").predict({"speed": 0.46})
    assert found.chunks and found.units == "kg"
    xr.testing.assert_equal(found.copy(data=wave(0.46).values), wave(0.46))
    assert error(found, wave(0.46)) < 1e-3 < float(family.left_out["pod_error"].min()) / 30
    assert error(family.predict({"speed": 0.46}, [0.31]), wave(0.46, np.array([0.31]))) < 1e-3
    assert min(abs(family.next_run["speed"] - np.array(SPEEDS))) > 0.03
    assert family.left_out["extrapolated"].values.tolist() == [True, False, False, True]
    write_report(family, tmp_path / "r.html")
    assert "prediction" in figures(family) and "Runs left out" in (tmp_path / "r.html").read_text()


def test_the_expected_error_follows_the_gap_between_the_runs():
    def run(value):
        return wave(0.1 * np.exp(2 * np.sin(2.4 * value)) / 1.3)

    values = [0.2, 0.3, 0.5, 0.6]
    family = ftr.fit_parametric([*map(run, values)], {"s": values}, rank=3, sweeps=10)
    at_a_run, near, between = (family.predict({"s": s}) for s in (0.3, 0.31, 0.4))
    assert at_a_run.expected_error < near.expected_error < between.expected_error
    assert 0.25 < error(between, run(0.4)) / between.expected_error < 3


def test_arrival_times_are_exact_for_an_exponential_rate_between_slow_and_fast_runs():
    def run(place):
        times = np.linspace(0, 1, 201)
        progress = np.tanh(times * np.exp(2 * place - 1))
        return Run(np.array([place]), times, progress, progress[:, None])

    runs, wanted = [run(0), run(1)], run(0.4)
    found = {
        way: predicted(runs, Scheme(way, "linear"), wanted.place, wanted.times)
        for way in ("time", "arrival")
    }
    assert error(found["arrival"], wanted.coefficients) < 5e-3
    assert error(found["time"], wanted.coefficients) > 3e-2


def test_a_tail_far_behind_the_front_is_fitted():
    whole = cases.wildfire(560)[["S", "T"]].load()
    fire, unseen = whole.isel(time=slice(None, None, 4)), whole.isel(time=slice(22, -4, 4))
    model, burning = ftr.fit(fire, rank=5, method="refined"), {"time": slice(5, None)}
    # While it ignites, T is twice as hot as later, and no function of the fuel's level set.
    for found, truth in [
        (model.reconstruct().isel(burning), fire.isel(burning)),
        (model.reconstruct(times=unseen["time"]), unseen),
    ]:
        assert error(found["T"], truth["T"]) < 0.1 and error(found["S"], truth["S"]) < 0.01


def test_with_validate_the_stated_error_is_that_of_a_family_fitted_without_the_run():
    runs, options = [wave(s**2 + 0.2) for s in SPEEDS], {"rank": 2, "sweeps": 3}
    stated = ftr.fit_parametric(runs, {"s": SPEEDS}, validate=True, **options).left_out
    others = ftr.fit_parametric(runs[:1] + runs[2:], {"s": SPEEDS[:1] + SPEEDS[2:]}, **options)
    assert not stated.attrs["modes_saw_the_run"]
    assert stated["error"][1] == pytest.approx(error(others.predict({"s": 0.4}), runs[1]), rel=1e-3)
    assert np.hypot(stated["modes_share"], stated["interpolation_share"])[1] == pytest.approx(
        float(stated["error"][1])
    )


def test_no_value_of_a_run_reaches_the_model_or_the_scheme_that_predicts_it(monkeypatch):
    def prediction(second):
        seen, real = [], Unplanned.predicted

        def noting(model, plan, k, times):
            found = real(model, plan, k, times)
            if k == 1 and k not in model.runs(0):
                seen.append(found.coefficients.values)
            return found

        with monkeypatch.context() as patch:
            patch.setattr(Unplanned, "predicted", noting)
            ftr.fit_parametric(
                [wave(0.3), second, wave(0.5), wave(0.6)],
                {"s": SPEEDS},
                rank=2,
                sweeps=2,
                validate=True,
            )
        return seen[0]

    np.testing.assert_array_equal(prediction(wave(0.4)), prediction(1.7 * wave(0.1) - 0.3))


def test_no_held_out_snapshot_reaches_the_second_fit(monkeypatch):
    def second_fit(q):
        seen, real = [], validation.fit_without
        with monkeypatch.context() as patch:
            patch.setattr(
                validation, "fit_without", lambda *a: (seen.append(real(*a)), seen[-1])[1]
            )
            model = ftr.fit(q, rank=3, sweeps=3, validate=True)
        return seen[0].model.coefficients, seen[0].model.lead.form.front.values, model.attrs

    spoilt = blob()
    spoilt[2:-1:5] = 1.6 * spoilt[2:-1:5].values[:, ::-1] - 0.1
    (*first, attrs), (*second, _) = second_fit(blob()), second_fit(spoilt)
    for ours, theirs in zip(first, second):
        np.testing.assert_array_equal(ours, theirs)
    seen, unseen = blob().drop_isel(time=[2, 7, 12]), blob()[2:-1:5]
    by_hand = ftr.fit(seen, rank=3, sweeps=3).reconstruct(times=unseen.time)
    assert attrs["interpolation_error"] == pytest.approx(error(by_hand, unseen), rel=1e-3)
    assert attrs["interpolation_spline_error"] == pytest.approx(
        error(seen.interp(time=unseen.time, method="cubic"), unseen)
    )


def test_scattered_parameters_several_variables_and_uneven_runs():
    values = np.random.default_rng(0).uniform([0.3, 0.1], [0.5, 0.2], (7, 2))

    def run(speed, start, times=None):
        q = wave(speed, times, start)
        return xr.Dataset({"q": q, "T": 300 + 900 * q**2})

    runs = [run(*pair, np.linspace(0, 1 + 0.05 * k, 9 + k)) for k, pair in enumerate(values)]
    family = ftr.fit_parametric(
        runs, {"speed": values[:, 0], "start": values[:, 1]}, rank=3, sweeps=8
    )
    with pytest.warns(ftr.FtrWarning, match="as few as 6"):
        found = family.predict(dict(zip(family.parameters, values.mean(0))))
    assert 1 < found.time.max() <= 1.05 and family.left_out["error"].dims == ("variable", "run")
    for name, truth in run(*values.mean(0), found.time.values).items():
        assert error(found[name], truth) < 3e-3


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from(CURVES), st.booleans())
@settings(max_examples=25)
def test_every_curve_is_exact_for_a_linear_law_and_at_the_runs(seed, count, curve, lattice):
    rng = np.random.default_rng(seed)
    places = (
        np.array(list(np.ndindex((2,) * count)), float)
        if lattice
        else rng.random((4 * count, count))
    )
    wanted = rng.random(count)
    np.testing.assert_allclose(run_weights(places, wanted, curve) @ places, wanted, atol=1e-6)
    np.testing.assert_allclose(
        run_weights(places, places[1], curve), np.eye(len(places))[1], atol=1e-6
    )


@pytest.mark.parametrize(
    ("runs", "parameters", "message"),
    [
        ([wave(0.3)], {"s": [1]}, "at least 2 runs"),
        ([wave(0.3), wave(0.4)], {"s": [1]}, "1 values for 2 runs"),
        ([wave(0.3), wave(0.4)], {"s": [1, np.nan]}, "'s' is missing for run 2"),
        ([wave(0.3), wave(0.4)], {"s": [1, 1]}, "run 1 and run 2 repeat the values s=1"),
        ([wave(0.3), wave(0.4)[:, 1:]], {"s": [1, 2]}, "run 2, on the points of run 1"),
        ([wave(0.3), wave(0.1, np.array([2.0, 3]))], {"s": [1, 2]}, "share no span"),
    ],
)
def test_runs_that_make_no_family(runs, parameters, message):
    with pytest.raises(ftr.InputError, match=message):
        ftr.fit_parametric(runs, parameters)


def test_what_a_family_refuses_or_warns_of(family):
    with pytest.warns(ftr.FtrWarning, match="outside the sampled range"):
        family.predict({"speed": 0.7})
    for call, message in (
        (lambda: family.predict({"sped": 0.4}), "Did you mean 'speed'"),
        (lambda: family.predict({}), "one number for 'speed'"),
        (lambda: family.predict({"speed": 0.4}, [1.5]), "outside the fitted span"),
        (lambda: family.forecast([2]), "Give one number"),
    ):
        with pytest.raises(ftr.InputError, match=message):
            call()


@pytest.mark.clusters
def test_a_pattern_and_the_commands(tmp_path):
    for speed in SPEEDS:
        wave(speed).to_netcdf(tmp_path / f"u_{speed}.nc")
    done = ftr_command(
        "fit",
        "u_{speed}.nc",
        "-o",
        "f.zarr",
        "--rank=2",
        "--method=distance",
        "--workers=1",
        cwd=tmp_path,
    )
    assert done.returncode == 0 and "simulate next" in done.stdout, done.stderr
    command = [
        "predict",
        str(tmp_path / "f.zarr"),
        "--at",
        "speed=0.45",
        "-o",
        str(tmp_path / "q.nc"),
    ]
    assert json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)["at_speed"] == 0.45
    assert error(xr.load_dataarray(tmp_path / "q.nc"), wave(0.45)) < 1e-2


@pytest.mark.parametrize(
    "text",
    [
        "source,ratio,p\na.nc,0.7,1e5\nb c.nc,1,2\n",
        "\ufeffSweep of May;;\r\n\r\nratio;p;Path\r\n0,7;1e5;a.nc\r\n1;2;b c.nc\r\n;;\r\n",
        ',case,ratio,p,note\n0,a.nc,"0,7",100000,first\n1, "b c.nc", 1.0, 2, "x, y"\n',
        "source,ratio,p\n-,mol/mol,Pa\na.nc,0.7,1e5\nb c.nc,1,2\n",
        "run\tratio\tp\na.nc\t.7\t1E+05\nb c.nc\t1\t2",
    ],
)
def test_tables_as_people_save_them(text, tmp_path):
    (tmp_path / "t.csv").write_bytes(text.encode())
    sources, parameters = by_table(tmp_path / "t.csv")
    assert sources == [[str(tmp_path / "a.nc")], [str(tmp_path / "b c.nc")]]
    assert parameters == {"ratio": [0.7, 1], "p": [1e5, 2]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,a\nx,1\ny,\n", "line 3, column 'a': the value is missing"),
        ('source,a\nx,1\ny,"1,200"\n', "not clearly a number"),
        ("source,a\nx,1\ny,0,7\n", "more cells"),
        ("x,1\ny,2\n", "needs a header"),
    ],
)
def test_faults_in_a_table(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ftr.InputError, match=message):
        by_table(tmp_path / "t.csv")


def test_the_wildfire_in_a_workflow(tmp_path):
    small = {"points": 1500, "snapshots": 15}
    job = {
        "source": {"case": "wildfire", "parameters": small | {"beta": [540, 560, 580]}},
        "fit": {"rank": 4, "sweeps": 5},
        "predict": {"at": "beta=552"},
        "outputs": {"model": str(tmp_path / "f.zarr"), "prediction": str(tmp_path / "q.zarr")},
    }
    runner.run(read_workflow(job, {}, {}))
    truth = cases.wildfire(552, **small).load()
    assert error(xr.open_zarr(tmp_path / "q.zarr")["S"], truth["S"]) < 1e-2
    # Heat is gained only by burning, at the ratio of the two constants, and lost to cooling.
    gained = (
        187.93 / 0.1625 * (1 - truth["S"][-1]).sum() + truth["T"][0].sum() - truth["T"][-1].sum()
    )
    assert gained == pytest.approx(
        float(187.93 * 4.8372e-5 * truth["T"].sum("x").integrate("time")), rel=0.03
    )
