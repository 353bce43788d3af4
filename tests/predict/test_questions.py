"""Probes, snapshots that are seen in part, and calibration."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import ftr_dask as ftr
from ftr_dask.cli import main
from ftr_dask.workflow import runner
from ftr_dask.workflow.definition import read_workflow
from tests.helpers import blob, error
from tests.meshes import TIMES, blocks, front, write_pvd
from tests.predict.test_family import SPEEDS, wave

POINTS = {"x": [0.3, 0.4, 0.5]}


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    store = tmp_path_factory.mktemp("family") / "f.zarr"
    return ftr.fit_parametric([*map(wave, SPEEDS)], {"speed": SPEEDS}, rank=3, store=store)


def at_probes(speed, x=POINTS["x"]):
    time = wave(speed).time
    x = xr.DataArray(x, dims="probe")
    return ((1 + np.tanh((-0.15 - speed * time + x) / 0.02)) / 2).assign_coords(x=x).rename("q")


def test_probes_are_the_field_at_its_points_and_sharp_between(blob_model):
    q = blob_model.reconstruct(times=[0.31, 0.5])
    found = blob_model.probe({"x": q.x[[3, 20]], "y": q.y[[9, 15]]}, [0.31, 0.5])
    np.testing.assert_allclose(found, q.values[:, [9, 15], [3, 20]])
    assert found.dims == ("time", "probe") and found.units == "kg"
    fine = blob(14, 59, 71)[:, 27, 1::2]
    assert error(blob_model.probe({"x": fine.x, "y": fine.y}), fine) < error(
        blob().interp_like(fine).interp(y=fine.y), fine
    )
    with pytest.raises(ftr.InputError, match=r"point 1 \(x=2, y=0.5\) lies outside"):
        blob_model.probe({"x": [0.5, 2], "y": 0.5})
    with pytest.raises(ftr.InputError, match="lack y"):
        blob_model.probe({"x": [0.5]})


def test_probes_on_a_mesh_with_a_hole(tmp_path):
    mesh = blocks(30, 30, 1).extract_cells(np.arange(1, 900))
    # At full rank, what is left is the probes' own error.
    model = ftr.fit(ftr.open_snapshots(write_pvd(tmp_path, mesh, "cell")), rank=len(TIMES))
    at = np.array([[0.51, 0.52, 0.5], [0.3, 0.71, 0.5]])
    expected = [front(at, step) for step in range(len(TIMES))]
    np.testing.assert_allclose(model.probe({"x": at[:, 0], "y": at[:, 1]}), expected, atol=0.01)
    with pytest.raises(ftr.InputError, match="outside"):
        model.probe({"x": [0.01], "y": [0.01]})


def test_many_sets_of_parameters_in_one_call(family):
    speeds = np.linspace(0.3, 0.6, 7)
    found = family.probe({"speed": speeds}, POINTS)
    assert found.dims == ("sample", "time", "probe")
    np.testing.assert_allclose(found, [*map(at_probes, speeds)], atol=2e-3)
    measured = family.front_quantities({"speed": speeds[:3]})
    np.testing.assert_allclose(-measured["speed"].mean("time"), speeds[:3], rtol=0.01)


@pytest.mark.parametrize("method", ["refined", "distance"])
def test_a_snapshot_that_is_seen_in_part(method):
    model, truth = ftr.fit(blob(), rank=8, method=method), blob(27)[[7, 15]]
    is_seen = xr.DataArray(np.random.default_rng(0).random((30, 36)) < 0.05, dims=("y", "x"))
    assert error(model.inverse_transform(model.transform(truth.where(is_seen))), truth) < 0.02
    rows, columns = (xr.DataArray(index, dims="probe") for index in np.nonzero(is_seen.values))
    sensors = truth.isel(y=rows, x=columns)
    np.testing.assert_allclose(
        model.transform(sensors), model.transform(truth.where(is_seen)), atol=1e-3
    )


def test_the_front_is_as_far_from_its_place_as_stated():
    times = np.linspace(0, 1, 13)
    # Every second front is ahead, so that one between its neighbours misses by twice that.
    q = xr.concat([wave(0.5, times[[k]], 0.15 + 0.004 * (k % 4 == 0)) for k in range(13)], "time")
    smooth, shaky = (ftr.fit(own, rank=3).attrs["front_displacement"] for own in (wave(0.5), q))
    assert smooth["worst"] < 2e-4 and 0.001 < shaky["typical"] <= shaky["worst"] < 0.012


def test_the_posterior_is_that_of_a_sum_over_the_range(family):
    observed = at_probes(0.47) + 0.05 * np.random.default_rng(0).normal(size=(13, 3))
    found, speeds = family.calibrate(observed, noise=0.05), np.linspace(0.44, 0.5, 301)
    weights = np.exp([-((at_probes(s) - observed) ** 2).sum() / (2 * 0.05**2) for s in speeds])
    mean = np.average(speeds, weights=weights)
    deviation = np.sqrt(np.average((speeds - mean) ** 2, weights=weights))
    assert found.best["speed"] == pytest.approx(speeds[weights.argmax()], abs=3e-4)
    assert float(found.samples["speed"].mean()) == pytest.approx(mean, abs=deviation / 4)
    assert float(found.samples["speed"].std()) == pytest.approx(deviation, rel=0.2)
    image = wave(0.47)[[6]].where(lambda q: q.x > 0.35)
    assert family.calibrate(image, 0.01).best["speed"] == pytest.approx(0.47, abs=1e-3)


def test_observations_that_fix_nothing_or_that_nothing_explains(family):
    with pytest.warns(ftr.FtrWarning, match="do not fix speed"):
        assert family.calibrate(at_probes(0.47, [0.95]), 0.01).unfixed == ["speed"]
    with pytest.warns(ftr.FtrWarning, match="miss the observations"):
        family.calibrate(at_probes(0.9), 0.01)
    with pytest.raises(ftr.InputError, match="noise"):
        family.calibrate(at_probes(0.47), 0)


def test_the_commands(family, tmp_path, monkeypatch):
    def command(text):
        done = CliRunner().invoke(main, text.split())
        assert done.exit_code == 0, done.output
        return done.stdout

    monkeypatch.chdir(tmp_path)
    family.save("f.zarr")
    (tmp_path / "points.csv").write_text("name;x\na;0,3\nb;0,4\n")
    (tmp_path / "sets.csv").write_text("speed\n0.35\n0.45\n")
    command("predict f.zarr --samples sets.csv --probes points.csv -o many.csv")
    assert len(pd.read_csv("many.csv")) == 2 * 13 * 2
    for seen in ("seen.csv", "seen.nc"):
        command(f"predict f.zarr --at speed=0.42 --probes points.csv -o {seen}")
        found = json.loads(
            command(f"calibrate f.zarr {seen} --noise 0.01 --json -o draws.csv --overwrite")
        )
        assert found["best"]["speed"] == pytest.approx(0.42, abs=1e-4)
    command("measure f.zarr --at speed=0.42 -o front.csv")
    np.testing.assert_allclose(pd.read_csv("front.csv")["speed"], -0.42, rtol=0.01)
    command("predict f.zarr --at speed=0.42 --level-set -o q.nc")
    written = xr.load_dataset("q.nc")
    assert ((written["phi"] >= 0) == (written["q"] >= family.attrs["threshold"])).all()


def test_a_workflow_answers_them(tmp_path):
    for speed in SPEEDS:
        wave(speed).to_netcdf(tmp_path / f"u_{speed}.nc")
    at_probes(0.47).to_netcdf(tmp_path / "seen.nc")
    names = {"model": "f.zarr", "prediction": "q.nc", "quantities": "front.csv"}
    names |= {"probes": "probes.csv", "calibration": "draws.csv"}
    job = {
        "source": {"path": str(tmp_path / "u_{speed}.nc")},
        "fit": {"rank": 3, "sweeps": 9},
        "predict": {"at": "speed=0.45"},
        "probe": POINTS,
        "calibrate": {"observed": str(tmp_path / "seen.nc"), "noise": 0.01},
        "cluster": {"workers": 1},
        "outputs": {key: str(tmp_path / name) for key, name in names.items()},
    }
    runner.run(read_workflow(job, {}, {}))
    assert pd.read_csv(tmp_path / "draws.csv")["speed"].mean() == pytest.approx(0.47, abs=2e-3)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "probes.csv")["q"], at_probes(0.45).values.ravel(), atol=0.01
    )
    assert len(pd.read_csv(tmp_path / "front.csv")) == 13
