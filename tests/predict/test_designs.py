"""Families on the designs that people use."""

import itertools
import logging
import warnings

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.predict import assessment
from ftr_dask.report import write_report
from ftr_dask.workflow.runs import by_table
from tests.helpers import during, error, ftr_here
from tests.meshes import TIMES, blocks, sites, write_pvd
from tests.predict.test_family import SPEEDS, wave

pytestmark = pytest.mark.slow

QUICK = {"rank": 3, "sweeps": 9}


def test_the_stated_error_grows_towards_an_empty_corner():
    def run(a, b):
        return wave(0.3 + 0.2 * np.sin(2 * a + b), start=0.15 + 0.1 * np.cos(3 * b) * a)

    places = [p for p in itertools.product(np.linspace(0, 1, 4), repeat=2) if sum(p) < 1.4]
    values = dict(zip("ab", np.transpose(places)))
    family = ftr.fit_parametric([run(*place) for place in places], values, **QUICK)
    stated = []
    for a, b in [(0.2, 0.45), (1, 1)]:
        found = family.predict({"a": a, "b": b})
        assert error(found, run(a, b)) < 3 * found.expected_error
        stated.append(found.expected_error)
    assert stated[1] > 5 * stated[0] and min(family.next_run.values()) > 0.8


def test_a_prediction_off_a_line_of_runs_is_warned_of():
    starts = [0.1, 0.15, 0.2, 0.25]
    runs = [wave(speed, start=start) for speed, start in zip(SPEEDS, starts)]
    family = ftr.fit_parametric(runs, {"speed": SPEEDS, "start": starts}, **QUICK)
    with warnings.catch_warnings(action="error"):
        family.predict({"speed": 0.35, "start": 0.125})
    with pytest.warns(ftr.FtrWarning, match="off that line"):
        family.predict({"speed": 0.3, "start": 0.25})


def test_a_parameter_that_is_sampled_by_decades():
    def run(value):
        return wave(0.7 + 0.1 * np.log10(value))

    values = [1e-4, 1e-3, 1e-2, 1e-1]
    chosen, given = (
        ftr.fit_parametric([*map(run, values)], {"nu": values}, scales=scales, **QUICK)
        for scales in (None, {"nu": "linear"})
    )
    assert "(log scale)" in repr(chosen) and "(log scale)" not in repr(given)
    ours, theirs = (error(family.predict({"nu": 0.03}), run(0.03)) for family in (chosen, given))
    assert ours < 1e-3 < theirs / 10
    with pytest.raises(ftr.InputError, match="positive"):
        ftr.fit_parametric([wave(0.3), wave(0.4)], {"s": [0, 1]}, scales={"s": "log"})


def test_a_scale_is_found_by_leaving_runs_out_where_their_spacing_says_nothing():
    values = [1.0, 1.9, 3.2, 5.5, 8.0]
    runs = [wave(0.2 + 0.2 * np.log(value)) for value in values]
    assert "(log scale)" in repr(ftr.fit_parametric(runs, {"s": values}, **QUICK))


@pytest.mark.parametrize("domain", ["grid", "mesh"])
def test_a_parameter_that_moves_the_spark(domain, tmp_path):
    mesh = blocks(40, 12)
    x, y, _ = sites(mesh, "cell").T

    def run(place):
        radius = 0.04 + 0.01 * TIMES[:, None]
        values = (1 + np.tanh((np.hypot(x - place, (y - 0.5) / 3) - radius) / 0.02)) / 2
        if domain == "grid":
            coords = {"time": TIMES, "y": np.unique(y.round(6)), "x": np.unique(x.round(6))}
            return xr.DataArray(values.reshape(-1, 12, 40), coords)
        (folder := tmp_path / str(place)).mkdir()
        return ftr.open_snapshots(write_pvd(folder, mesh, "cell", q=values))

    places = [0.25, 0.35, 0.5, 0.6, 0.75]
    family = ftr.fit_parametric([*map(run, places)], {"place": places}, rank=10)
    found, truth = family.predict({"place": 0.425}), run(0.425)
    assert "at a common centre" in repr(family) and error(found, truth) < 0.01
    assert ((found < 0.5) != (truth < 0.5))[0].sum() <= 0.1 * (truth[0] < 0.5).sum()
    family.save(tmp_path / "f.zarr")
    done = ftr_here("predict", "f.zarr", "--at", "place=0.425", "-o", "q.nc", cwd=tmp_path)
    np.testing.assert_allclose(ftr.open_snapshots(tmp_path / "q.nc"), found, err_msg=done.stderr)
    write_report(family, tmp_path / "r.html")


def test_times_in_other_units_are_converted_or_refused():
    def run(speed, factor=1, units="s"):
        q = wave(speed)
        return q.assign_coords(time=("time", factor * q.time.values, {"units": units}))

    runs = [run(0.3), run(0.4, 1000, "ms"), run(0.5), run(0.6, 1 / 60, "minutes")]
    found = ftr.fit_parametric(runs, {"s": SPEEDS}, **QUICK).predict({"s": 0.45})
    assert error(found, wave(0.45)) < 1e-3
    with pytest.raises(ftr.InputError, match="'steps'"):
        ftr.fit_parametric([run(0.3), run(0.4, 1, "steps")], {"s": SPEEDS[:2]})


def test_a_run_that_stopped_early_cuts_nothing_short():
    runs = [wave(0.3), wave(0.4)[:4], wave(0.5), wave(0.6)]
    family = ftr.fit_parametric(runs, {"s": SPEEDS}, **QUICK)
    with pytest.warns(ftr.FtrWarning, match=r"times 0.33+ to 1.* as few as 3"):
        assert error(family.predict({"s": 0.45}), wave(0.45)) < 1e-3


def test_steady_runs(tmp_path):
    def run(speed):
        return wave(speed)[-1].drop_vars("time")

    family = ftr.fit_parametric([*map(run, SPEEDS)], {"s": SPEEDS}, rank=2)
    assert error(family.predict({"s": 0.45}), run(0.45).values[None]) < 0.01
    write_report(family, tmp_path / "r.html")
    for speed in SPEEDS:
        run(speed).expand_dims(y=[0, 1.0]).to_netcdf(tmp_path / f"u_{speed}.nc")
    done = ftr_here("fit", "u_{s}.nc", "-o", "f.zarr", "--rank=2", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert error(ftr.load(tmp_path / "f.zarr").predict({"s": 0.45})[0], [run(0.45)] * 2) < 0.01


def test_of_many_runs_only_some_are_left_out():
    speeds = np.linspace(0.3, 0.6, 40)
    family = ftr.fit_parametric(
        [wave(s)[::3, ::3] for s in speeds], {"s": speeds}, rank=2, sweeps=2
    )
    assert family.left_out["error"].count() == 8


def test_no_false_notices_and_refits_that_resume(tmp_path, caplog, monkeypatch):
    runs = [wave(speed).where(lambda q: q.time > 0, 0) for speed in SPEEDS]
    options = {"rank": 2, "sweeps": 2, "validate": True, "store": tmp_path / "f.zarr"}
    refits, real = [], assessment.fit_without
    monkeypatch.setattr(assessment, "fit_without", lambda *given: refits.append(1) or real(*given))

    def stop():
        raise KeyboardInterrupt

    with caplog.at_level(logging.INFO, "ftr_dask"), warnings.catch_warnings(action="error"):
        with during("Leaving runs out", stop), pytest.raises(KeyboardInterrupt):
            ftr.fit_parametric(runs, {"s": SPEEDS}, **options)
        ftr.fit_parametric(runs, {"s": SPEEDS}, **options)
    assert len(refits) == 4 and "'fit' is made afresh" not in caplog.text


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("case,source,a\n1,x,5\n2,y,7\n3,z,6\n", [], {"a": [5, 7, 6]}),
        ("trial,source,a\n1,x,5\n2,y,7\n3,z,6\nTotal,,18\n", [], {"a": [5, 7, 6]}),
        ("source,blades\nx,1\ny,2\nz,3\n", [], {"blades": [1, 2, 3]}),
        ('source,ID,Re\nx,0.02,"1,250"\ny,0.05,800\n', [], {"ID": [0.02, 0.05], "Re": [1250, 800]}),
        ("source,ID,a,cost\nx,20,1,7\ny,30,2,9\n", ["ID", "a"], {"ID": [20, 30], "a": [1, 2]}),
    ],
)
def test_which_columns_are_parameters(text, columns, expected, tmp_path, caplog):
    (tmp_path / "t.csv").write_text(text)
    with caplog.at_level(logging.INFO, "ftr_dask"):
        assert by_table(tmp_path / "t.csv", columns).parameters == expected
    assert f"columns {', '.join(expected)}" in caplog.text
