"""Runs and snapshots that are added without the old files."""

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from tests.domains import CASES
from tests.helpers import blob, error, ftr_here

T, X = np.linspace(0, 1, 9), np.linspace(0, 1, 80)
QUICK = {"rank": 3, "sweeps": 6}


def step(speed, times=T, start=0.15):
    values = (1 + np.tanh((start + speed * (times + 0.3 * times**2)[:, None] - X) / 0.04)) / 2
    return xr.DataArray(values, {"time": ("time", times, {"units": "s"}), "x": X}, name="q")


@pytest.fixture(scope="module")
def family():
    speeds = [0.2, 0.3, 0.5]
    return ftr.fit_parametric([*map(step, speeds)], {"v": speeds}, scales={"v": "log"}, **QUICK)


def test_a_family_grows_as_if_it_had_all_the_data(family):
    speeds = [0.2, 0.3, 0.5, 0.4, 0.58]
    grown = family.update([step(0.4)], {"v": [0.4]}).update(step(0.58), {"v": 0.58})
    whole = ftr.fit_parametric([*map(step, speeds)], {"v": speeds}, scales={"v": "log"}, **QUICK)
    assert grown.parameters == {"v": speeds} and family.parameters == {"v": speeds[:3]}
    assert grown.attrs["family"]["scales"] == {"v": "log"} and grown.rank == 3
    found, once = (error(f.predict({"v": 0.54}), step(0.54)) for f in (grown, whole))
    assert found < max(1.5 * once, 2e-3) and found < grown.predict({"v": 0.54}).expected_error


@pytest.mark.parametrize("method", ["auto", "distance", "transport", "pod"])
def test_the_stated_error_counts_what_the_stand_ins_lost(method):
    q = blob(16)
    model = (
        ftr.pod(q[:8], rank=2)
        if method == "pod"
        else ftr.fit(q[:8], rank=2 + (method == "transport"), method=method)
    )
    model = model.update(q[8:12]).update(q[12:])
    stated = float(model.errors["pod" if method == "pod" else "ftr"][-1])
    assert 0.85 * stated < error(model.reconstruct(), q) < 1.1 * stated
    assert model.attrs["method"] == method
    xr.testing.assert_identical(model.reconstruct().copy(data=q.values), q)


def test_a_tolerance_holds_against_all_the_data():
    q = blob(16)
    assert error(ftr.pod(q[:8], tol=0.03).update(q[8:]).reconstruct(), q) < 0.03


def test_snapshots_fill_gaps_and_replace_stand_ins_in_any_units():
    q = blob(13)
    model = ftr.fit(q[::2], **QUICK)
    more = q[[7, 2, 5]].isel(x=slice(None, None, -1)).transpose("x", "time", "y") * 1000
    more = more.assign_coords(time=("time", 1000 * more.time.values, {"units": "ms"}))
    found = model.update(more.assign_attrs(units="g")).update(q[9]).reconstruct()
    rows = [0, 2, 4, 5, 6, 7, 8, 9, 10, 12]
    np.testing.assert_allclose(found.time, q.time[rows])
    assert error(found, q[rows]) < 0.02


def test_a_run_of_a_family_goes_on(family):
    later = np.array([1.0, 1.1, 1.2])
    longer = family.update([step(0.2, later), step(0.3, later)], {"v": [0.2, 0.3]})
    assert longer.parameters == family.parameters
    assert error(longer.predict({"v": 0.25}, [1.15]), step(0.25, np.array([1.15]))) < 0.02


def test_several_variables_a_mask_a_mesh_and_own_weights():
    q = CASES["wedge of cells"].run()
    q = q.where(q.cell > 3)
    both = xr.Dataset({"a": q, "b": 300 - 10 * q})
    model = ftr.fit(both.isel(time=slice(5)), lead="b", weights=1 + q.cell % 2, **QUICK)
    grown = model.update(both.isel(time=slice(5, None)))
    assert grown.attrs["variable"] == "b" and grown.attrs["weights"] == "own"
    assert error(grown.reconstruct()["a"], q) < 0.03 and grown.attrs["masked_points"] == 4
    with pytest.raises(ftr.InputError, match="lacks b"):
        model.update(both[["a"]])


@pytest.mark.parametrize(
    "run, values, cause",
    [
        (step(0.4)[:, ::2], {"v": 0.4}, "sizes"),
        (step(0.4).assign_coords(x=X + 0.3), {"v": 0.4}, "other values of 'x'"),
        (step(0.4), {"v": 0.3}, "contradicts"),
        (step(0.1, T[:-1] + 0.05, 0.7), {"v": 0.3}, "contradicts"),
        (step(0.4), {"w": 0.4}, "no parameter 'w'"),
        (step(0.4), {}, "lack their values"),
        (step(0.4, T + 5), {"v": 0.4}, "no span of time"),
    ],
)
def test_what_does_not_belong_is_refused(run, values, cause, family):
    with pytest.raises(ftr.InputError, match=cause):
        family.update(run, values)


def test_the_command_replaces_a_model_only_when_the_new_one_is_whole(family, tmp_path):
    for speed in (0.3, 0.4):
        step(speed).to_netcdf(tmp_path / f"v_{speed}.nc")
    step(0.45).where(lambda q: q.time != 0.5, np.inf).where(lambda q: q.x + q.time < 1.5).to_netcdf(
        tmp_path / "bad.nc"
    )
    for name in ("f.zarr", "f.nc"):
        family.save(tmp_path / name)
        done = ftr_here("update", name, "bad.nc", "--at", "v=0.45", cwd=tmp_path)
        assert done.returncode == 2 and ftr.load(tmp_path / name).parameters == family.parameters
        done = ftr_here("update", name, "v_{v}.nc", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert ftr.load(tmp_path / name).parameters == {"v": [0.2, 0.3, 0.5, 0.4]}
    assert not [path for path in tmp_path.iterdir() if path.name.startswith(".")]


def test_a_workflow_updates_and_measures(family, tmp_path):
    family.save(tmp_path / "f.nc")
    step(0.4).to_netcdf(tmp_path / "new.nc")
    (tmp_path / "sets.csv").write_text("v\n0.35\n0.45\n")
    (tmp_path / "job.yaml").write_text(
        "source: {path: new.nc}\nupdate: {model: f.nc, at: {v: 0.4}}\n"
        "measure: {samples: sets.csv}\noutputs: {model: g.nc, quantities: answers.nc}\n"
    )
    done = ftr_here("run", tmp_path / "job.yaml")
    assert done.returncode == 0, done.stderr
    found = xr.load_dataset(tmp_path / "answers.nc")["volume"][:, -1]
    np.testing.assert_allclose(found, 0.15 + 1.3 * np.array([0.35, 0.45]), atol=5e-3)
    assert len(ftr.load(tmp_path / "f.nc").parameters["v"]) == 3


def line(speed, start):
    values = np.tanh((start + speed * T[:, None] - X) / 0.04)
    return xr.DataArray(values, {"time": T, "x": X}, name="q")


def test_a_law_learns_a_parameter_from_old_speeds_and_new_runs(tmp_path):
    ftr.learn([line(0.3, 0.1), line(0.3, 0.2)], {"u": [3, 3]}, store=tmp_path / "law.nc")
    for u, start in ((5, 0.15), (6, 0.1)):
        line(u / 10, start).to_netcdf(tmp_path / f"u_{u}.nc")
    done = ftr_here("update", "law.nc", "u_{u}.nc", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    law = ftr.load(tmp_path / "law.nc")
    assert law.attrs["law"]["parameters"] == {"u": [3, 3, 5, 6]}
    assert error(law.predict(line(0.4, 0.3)[0], T, {"u": 4}), line(0.4, 0.3)) < 0.01
    again = law.update(line(0.5, 0.15), {"u": 5})
    assert again.attrs["law"]["parameters"] == {"u": [3, 3, 6, 5]}
    assert error(again.predict(line(0.4, 0.3)[0], T, {"u": 4}), line(0.4, 0.3)) < 0.01
    with pytest.raises(ftr.InputError, match="sizes"):
        law.update(line(0.5, 0.15)[:, ::2], {"u": 5})


def test_a_front_that_had_hardly_moved_does_not_keep_its_start_from_pod():
    times = np.append(np.linspace(0, 0.02, 14), np.linspace(0.1, 1, 10))
    q = step(0.5, times)
    early = ftr.fit(q[:14], rank=4)
    assert early.attrs["prior"]["shape"] == "linear"
    assert error(early.update(q[14:]).reconstruct(), q) < 1e-3


def test_an_excluded_run_is_left_out_and_can_be_added_later(tmp_path):
    for speed in (0.2, 0.3, 0.4, 0.5):
        step(speed).to_netcdf(tmp_path / f"v_{speed}.nc")
    words = "fit", "v_{v}.nc", "-o", "f.nc", "--rank", "3", "--sweeps", "2", "--exclude"
    assert "Exclude fewer" in ftr_here(*words, "v_*", cwd=tmp_path).stderr
    ftr_here(*words, "v_0.4.nc", cwd=tmp_path)
    assert ftr.load(tmp_path / "f.nc").parameters == {"v": [0.2, 0.3, 0.5]}
    ftr_here("update", "f.nc", "v_{v}.nc", "--exclude", "v_0.[235].nc", cwd=tmp_path)
    assert ftr.load(tmp_path / "f.nc").parameters == {"v": [0.2, 0.3, 0.5, 0.4]}
    done = ftr_here("measure", "g.nc", "--at", "v=0.3", "-o", "m.csv", cwd=tmp_path)
    assert "g.nc" in done.stderr and "--at" not in done.stderr
