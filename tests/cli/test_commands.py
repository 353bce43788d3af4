import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from ftr_dask.cli import main
from tests.helpers import blob, error, ftr_command


def invoke(*args):
    return CliRunner().invoke(main, list(map(str, args)))


@pytest.mark.clusters
def test_fit_reconstruct_inspect_and_report(source, tmp_path):
    done = ftr_command(
        "fit", source, "-o", "m.zarr", "--rank", 3, "--workers", 2, "--json", "-v", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    facts, model = json.loads(done.stdout), tmp_path / "m.zarr"
    assert {"threshold", "pod_error", "front_error", "seconds"} <= facts.keys()
    assert [facts[key] for key in ("variable", "shape", "method", "rank")] == [
        "q",
        [14, 30, 36],
        "auto",
        3,
    ]
    assert "Iteration 1" in done.stderr and "\x1b" not in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.zarr", "run.nc"]

    source.unlink()
    assert invoke("reconstruct", model, "-o", tmp_path / "out.nc").exit_code == 0
    assert error(xr.load_dataarray(tmp_path / "out.nc"), blob()) == pytest.approx(facts["error"])
    some = tmp_path / "some.zarr"
    for times, expected in ((["0.25", "0.5"], [0.25, 0.5]), (["0.3,0.6"], [0.3, 0.6])):
        done = invoke("reconstruct", model, "--times", *times, "-o", some, "--overwrite")
        assert done.exit_code == 0, done.stderr
        np.testing.assert_array_equal(xr.open_zarr(some)["time"], expected)
    assert "POD, the best linear model" in invoke("inspect", model).stdout
    assert invoke("report", model, "-o", tmp_path / "report.html").exit_code == 0


@pytest.mark.clusters
def test_reconstruct_with_a_cluster(blob_model, tmp_path):
    blob_model.save(model := tmp_path / "m.zarr")
    done = ftr_command("reconstruct", model, "-o", tmp_path / "out.zarr", "--workers", 2, "-v")
    assert done.returncode == 0 and "Started 2 worker" in done.stderr, done.stderr
    xr.testing.assert_allclose(xr.load_dataarray(tmp_path / "out.zarr"), blob_model.reconstruct())
    refused = invoke("reconstruct", model, "-o", tmp_path / "out.nc", "--workers", 2)
    assert refused.exit_code == 2 and "only .zarr is written by a cluster" in refused.stderr


def test_inspect_shows_each_decision(source):
    shown = invoke("inspect", source, "--periodic", "x=2").stdout
    for part in (
        "q, the only field",
        "time, by its name",
        "14 × 30 × 36",
        "x has period 2",
        "range",
    ):
        assert part in shown
    facts = json.loads(invoke("inspect", source, "--json").stdout)
    assert facts["range"] == pytest.approx([blob().values.min(), blob().values.max()])


def test_dry_run_prints_the_plan_and_writes_nothing(source, tmp_path):
    shown = invoke("fit", source, "-o", tmp_path / "m.zarr", "--dry-run", "--workers", 3).stdout
    for part in ("chunks", "passes", "tasks", "peak memory", "scratch space"):
        assert part in shown
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["nowhere.nc"], "No such file"),
        (["--variable", "p"], "Choose from: q"),
        (["--rank", "99"], "at most 14"),
        (["--rank", "many"], "valid integer"),
        (["--memory-limit", "200MB"], "raise --memory-limit"),
        (["--memory-limit", "lots"], "such as 4GB"),
        (["--scheduler", "tcp://127.0.0.1:1", "--workers", "2"], "cannot apply"),
    ],
)
def test_bad_input_exits_with_2(args, message, source, tmp_path):
    result = invoke("fit", source, "-o", tmp_path / "m.zarr", *args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.clusters
def test_bad_data_found_on_the_cluster_gives_no_traceback(source, tmp_path):
    done = ftr_command("fit", source, "-o", tmp_path / "m.zarr", "--threshold", 9, "--workers", 1)
    assert done.returncode == 2
    assert "crosses the threshold" in done.stderr and "Traceback" not in done.stderr
    assert list(tmp_path.iterdir()) == [source]


def test_reconstruct_never_replaces_the_source(source, blob_model, tmp_path):
    blob_model.save(tmp_path / "m.zarr")
    assert invoke("reconstruct", tmp_path / "m.zarr", "-o", source, "--overwrite").exit_code == 2
    xr.testing.assert_identical(xr.load_dataarray(source), blob())
