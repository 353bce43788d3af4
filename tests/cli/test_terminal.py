import json
import shlex

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.interpolate import CubicSpline

import ftr_dask as ftr
from ftr_dask import progress
from ftr_dask.cli import main
from ftr_dask.cli.displays import Bars
from ftr_dask.workflow import demo
from tests.helpers import blob, error, ftr_command


def test_a_piped_fit_is_short_and_its_next_command_runs(source, tmp_path, monkeypatch):
    done = ftr_command("fit", source, "-o", "my model.zarr", "--rank", 2, cwd=tmp_path)
    lines = (done.stderr + done.stdout).splitlines()
    assert done.returncode == 0 and len(lines) <= 16 and "Iteration" not in done.stderr
    label, program, *words = shlex.split(lines[-1])
    monkeypatch.chdir(tmp_path)
    assert (label, program, CliRunner().invoke(main, words).exit_code) == ("next", "ftr", 0)
    assert (tmp_path / "my model.html").exists()


def test_a_terminal_is_left_with_one_bar_a_stage(capsys):
    with progress.shown_by(Bars()):
        model = ftr.fit(blob(), rank=2, sweeps=3)
    bars = capsys.readouterr().err.splitlines()
    assert [bar.split()[0] for bar in bars] == ["Reading", "Finding", "Fitting", "Measuring"]
    assert f"error {100 * model.errors['ftr'].values[-1]:.2g}%" in bars[2]


def test_advice_comes_only_when_it_is_due(blob_model):
    noise = xr.DataArray(np.random.default_rng(0).random((8, 50)), dims=("time", "x"))
    assert "advice" not in repr(blob_model)
    assert "Most of the error is noise" in repr(ftr.fit(noise, rank=2, sweeps=2))
    assert "Save them more often" in repr(ftr.fit(blob(5), rank=4, validate=True))


@pytest.mark.clusters
def test_the_demo_reports_what_its_files_give(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "_SHAPE", {"points": 48, "snapshots": 14})
    monkeypatch.setitem(demo._FIT, "sweeps", 3)
    monkeypatch.setattr(demo, "_FAMILY_SWEEPS", 3)
    result = CliRunner().invoke(main, ["demo", "-o", str(tmp_path), "--json"])
    assert result.exit_code == 0, result.output
    facts, q = json.loads(result.stdout), xr.load_dataarray(tmp_path / "runs" / "speed_0.2.nc")
    family, values = ftr.load(facts["family"]), np.linalg.svd(q.values.reshape(14, -1))[1]
    assert 0.2 not in family.parameters["speed"]
    assert facts["unseen_run"]["error"] == pytest.approx(error(family.predict({"speed": 0.2}), q))
    runs = [xr.load_dataarray(tmp_path / "runs" / f"speed_{s}.nc") for s in demo.OTHER_SPEEDS]
    runs = np.reshape(runs, (4, 14, -1))
    modes = np.linalg.svd(runs.reshape(56, -1), full_matrices=False)[2][:10]
    spline = CubicSpline(demo.OTHER_SPEEDS, runs)(0.2)
    for key, found in (("spline_error", spline), ("pod_error", spline @ modes.T @ modes)):
        assert facts["unseen_run"][key] == pytest.approx(error(found, q), rel=1e-3)
    assert facts["paper"]["pod_error"] == pytest.approx(values[10] / values[0], rel=1e-3)
    assert facts["error"] == pytest.approx(
        error(ftr.load(facts["model"]).reconstruct(), q), rel=1e-3
    )
    for key in ("many_shocks", "new_start"):
        assert facts[key]["error"] < facts[key]["baseline_error"] / 3
    assert (tmp_path / "report.html").exists() and (tmp_path / "family.html").exists()


def test_the_verdict_comes_first_with_one_line_a_variable_and_advice_once():
    noise = [blob().copy(data=np.random.default_rng(k).normal(size=blob().shape)) for k in (0, 1)]
    q = blob().assign_coords({x: blob()[x].assign_attrs(units="m") for x in "xy"})
    model = ftr.fit(xr.Dataset({"q": q, "a": noise[0], "b": noise[1]}), rank=4)
    lines, each = repr(model).splitlines()[1:], model.attrs["variables"]
    assert f"Expect about {100 * each['q']['cross_validated_error']:.2g}% error between" in lines[0]
    assert " m (" in lines[0] and " cells). You can rely on it. POD has" in lines[0]
    assert "Do not use this model for a." in lines[1] and "for b." in lines[2]
    assert repr(model).count("Most of the error is noise") == 1 and "For a, b: Most" in repr(model)
