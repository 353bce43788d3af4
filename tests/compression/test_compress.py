import json
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from pysz import sz, szConfig

import ftr_dask as ftr
from ftr_dask.archive.reading import Archive
from ftr_dask.cli import main
from ftr_dask.compression import job, pipeline, shares
from ftr_dask.field.mesh import mesh_of
from ftr_dask.workflow import runner
from ftr_dask.workflow.definition import read_workflow
from tests.helpers import blob, error, ftr_command, passes_shown_by
from tests.meshes import simplices, write_xdmf


def invoke(*args):
    return CliRunner().invoke(main, list(map(str, args)))


@pytest.fixture
def brief(monkeypatch):
    """A short search. The limit must hold however poor the model is."""
    monkeypatch.setattr(shares, "_MIN_EFFORT", 2e7)


@pytest.fixture
def small_windows(monkeypatch, brief):
    monkeypatch.setattr(job, "MAX_WINDOW_POINTS", 400)


@st.composite
def fields(draw):
    shape = (draw(st.integers(2, 20)), *draw(st.sampled_from([(7,), (300,), (23, 31), (6, 9, 11)])))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    t, *space = np.ix_(*[np.linspace(0, 1, n) for n in shape])
    phi = sum(rng.uniform(0.5, 1) * x**2 for x in space) - 0.1 - 0.5 * t
    values = np.tanh(phi / draw(st.sampled_from([1e-9, 0.05, 1])))
    values = values + draw(st.sampled_from([0, 1e-3, 5])) * rng.normal(size=shape)
    dtype = draw(st.sampled_from(["f4", "f8", ">f4", "i2"]))
    if dtype == "i2":
        return (100 * values).astype(dtype)
    scale = 10.0 ** draw(st.integers(-30, 30) if dtype != "f8" else st.integers(-200, 200))
    values = (values + draw(st.sampled_from([0, 1, -3000]))) * scale
    masks = {"none": False, "fixed": rng.random(shape[1:]) < 0.2, "moving": phi > 0.4}
    return np.where(masks[draw(st.sampled_from(list(masks)))], np.nan, values).astype(dtype)


@settings(max_examples=60)
@given(fields(), st.booleans(), st.sampled_from([1e-12, 1e-7, 1e-4, 1e-2, 0.3]))
def test_the_limit_the_mask_and_the_range_hold(tmp_path_factory, values, pointwise, share):
    path, exact = tmp_path_factory.mktemp("bound") / "run.ftr", values.astype(float)
    low, high = np.nanmin(exact), np.nanmax(exact)
    limit = {"max_error": share * (high - low or 1)} if pointwise else {"tol": share}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shares, "_MIN_EFFORT", 2e7)
        ftr.compress(xr.DataArray(values, name="q"), path, **limit)
    found, size = xr.load_dataset(path)["q"].values.astype(float), max(-low, high)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(exact))
    assert low <= np.nanmin(found) and np.nanmax(found) <= high
    if pointwise:
        assert np.nanmax(abs(found - exact)) <= limit["max_error"]
    else:
        assert error(found / size, exact / size) <= share


def test_a_front_is_far_smaller_than_by_sz3_and_its_errors_are_true(tmp_path):
    q, config = blob(40, 80, 96).astype("f4"), szConfig()
    found = ftr.compress(q, tmp_path / "run.ftr", max_error=0.01)["q"]
    config.errorBoundMode, config.absErrorBound = 0, 0.01
    assert 3 * (tmp_path / "run.ftr").stat().st_size < len(sz.compress(q.values, config)[0])
    assert found.dtype == q.dtype
    xr.testing.assert_identical(found.copy(data=q.values), q)
    facts = json.loads(invoke("inspect", tmp_path / "run.ftr", "--json").stdout)
    assert facts["error"] == pytest.approx(error(found, q))
    assert facts["worst"] == pytest.approx(abs(found - q).max().item()) and facts["worst"] <= 0.01


def test_noise_falls_back_to_sz3_and_says_so(tmp_path):
    q = xr.DataArray(np.random.default_rng(0).normal(size=(20, 30, 30)), name="q")
    with pytest.warns(ftr.FtrWarning, match="SZ3 alone"):
        assert error(ftr.compress(q, tmp_path / "run.ftr", tol=0.01)["q"], q) <= 0.01


def test_variables_dates_and_the_order_of_dimensions_come_back(tmp_path, small_windows):
    q = blob().assign_coords(time=pd.date_range("2020", periods=14, freq="7h"), run="ä<b>")
    q = q.assign_coords(area=q["x"] * q["y"]).transpose("y", "time", "x")
    data = xr.Dataset({"a": q, "b": 300 + 1500 * q**2, "power": q.sum(["x", "y"])}, attrs={"n": 3})
    found = ftr.compress(data, tmp_path / "run.ftr", tol=1e-3, time_dim="time")
    assert max(error(found[name], data[name]) for name in "ab") <= 1e-3
    xr.testing.assert_identical(
        found.assign({name: found[name].copy(data=data[name].values) for name in "ab"}), data
    )
    source = ftr.open_snapshots(tmp_path / "run.ftr", "b")
    xr.testing.assert_equal(source.transpose(*q.dims), found["b"])
    assert invoke("reconstruct", tmp_path / "run.ftr", "-o", tmp_path / "out.nc").exit_code == 0
    written = xr.load_dataset(tmp_path / "out.nc").reset_coords("power")
    xr.testing.assert_equal(written.transpose(*q.dims), found)


def test_a_mesh_comes_back_and_goes_on_to_paraview_and_a_fit(tmp_path, brief):
    q = ftr.open_snapshots(write_xdmf(tmp_path, simplices(2, 400)))
    found = ftr.compress(q, tmp_path / "run.ftr", max_error=0.02)[q.name]
    assert abs(found.values - q.values).max() <= 0.02 and mesh_of(found)
    assert invoke("reconstruct", tmp_path / "run.ftr", "-o", tmp_path / "out.pvd").exit_code == 0
    for name in ("run.ftr", "out.pvd"):
        again = ftr.open_snapshots(tmp_path / name)
        np.testing.assert_array_equal(again, found)
        np.testing.assert_array_equal(again["x"], q["x"])
    assert ftr.fit(xr.open_dataset(tmp_path / "run.ftr")[q.name], rank=3, sweeps=1).rank == 3


def test_an_interrupted_job_keeps_its_windows(source, small_windows, monkeypatch):
    @contextmanager
    def display(label, total):
        def advance():
            if label.startswith("Compressing"):
                raise KeyboardInterrupt

        yield advance

    q, path = ftr.open_snapshots(source), source.with_name("run.ftr")
    with passes_shown_by(display), pytest.raises(KeyboardInterrupt):
        ftr.compress(q, path, tol=1e-2)
    assert not path.exists()
    coded, real = [], pipeline.smallest_coding
    monkeypatch.setattr(pipeline, "smallest_coding", lambda *a: (coded.append(1), real(*a))[1])
    ftr.compress(q, path, tol=1e-2)
    assert len(coded) < len(Archive.at(path).header.variables["q"].windows)
    ftr.compress(q, other := source.with_name("other.ftr"), tol=1e-2)
    assert path.read_bytes() == other.read_bytes() and len(list(source.parent.iterdir())) == 3


@pytest.mark.clusters
def test_the_command_on_workers(source, tmp_path):
    flags = ("compress", source, "-o", tmp_path / "run.ftr", "--tol", 0.01)
    assert "windows" in invoke(*flags, "--dry-run").stdout
    done = ftr_command(*flags, "--workers", 2, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["file_bytes"] == (tmp_path / "run.ftr").stat().st_size
    assert invoke("reconstruct", tmp_path / "run.ftr", "-o", tmp_path / "out.zarr").exit_code == 0
    assert error(xr.open_zarr(tmp_path / "out.zarr")["q"], blob()) <= 0.01
    refusals = {
        "already exists": flags,
        "either --tol or": (*flags, "--max-error", 1),
        "is an input of this job": ("compress", source, "-o", source, "--tol", 1),
        "greater than 0": (*flags[:-1], 0),
        "are for models": ("reconstruct", flags[3], "-o", tmp_path / "a.nc", "--rank", 2),
    }
    for text, arguments in refusals.items():
        refused = invoke(*arguments)
        assert refused.exit_code == 2 and text in refused.stderr, refused.stderr


def test_a_workflow_needs_a_model_for_all_but_compression():
    job = {"source": {"case": "advection_1d"}, "compress": {"tol": 0.1}}
    outputs = {"compressed": "run.ftr"}
    both = read_workflow(job | {"outputs": outputs | {"model": "m.zarr"}}, {}, {})
    assert [planned.plan.method for planned in runner.dry_run(both)] == ["auto", "compress"]
    with pytest.raises(ftr.InputError, match=r"outputs\.model"):
        read_workflow(job | {"outputs": outputs | {"report": "r.html"}}, {}, {})


def test_infinite_values_are_refused(tmp_path):
    with pytest.raises(ftr.InputError, match="infinite"):
        ftr.compress(blob().where(lambda q: q < 0.999, np.inf), tmp_path / "run.ftr", tol=0.1)
    assert not list(tmp_path.iterdir())
