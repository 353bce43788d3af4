import json

import numpy as np
import pytest
import xarray as xr
import yaml
from PIL import Image

import ftr_dask as ftr
from tests.helpers import error, ftr_here
from tests.law.fields import TIMES, discs, step, wind

TRUTH = discs([(0.55, 0.65)], 0.12, (-0.05, -0.2))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fires")
    for k, own in enumerate([(0.2, 0.05), (-0.1, 0.15)]):
        run = discs([(0.45, 0.4)], 0.12, own).to_dataset(name="burnt")
        run.assign(wind(*own).broadcast_like(run.isel(time=0, drop=True))).to_netcdf(
            folder / f"fire_{k}.nc"
        )
    wind(-0.05, -0.2).to_netcdf(folder / "wind.nc")
    done = ftr_here(
        *["learn", "fire_*.nc", "--variable", "burnt", "--driver", "U", "-o", "law.zarr"],
        cwd=folder,
    )
    assert done.returncode == 0 and "U·n" in done.stdout, done.stderr
    return folder


@pytest.mark.parametrize("start", ["spark.nc", "mask.nc", "run.nc", "spark.png"])
def test_a_fire_from_a_new_start(folder, start):
    spark = TRUTH.isel(time=0, drop=True)
    flags = ["--drivers", "wind.nc"] * (start != "spark.nc")
    spark.to_dataset(name="burnt").assign(wind(-0.05, -0.2)).to_netcdf(folder / "spark.nc")
    (spark > 0.5).astype("i1").to_dataset(name="lit").to_netcdf(folder / "mask.nc")
    TRUTH.to_netcdf(folder / "run.nc")
    Image.fromarray((255 * spark.values[::-1]).astype("u1")).resize((90, 90)).save(
        folder / "spark.png"
    )
    output = f"{start}-out.nc"
    words = ["predict", "law.zarr", "--start", start, "--times", "0:1:0.5", "-o", output, "--json"]
    done = ftr_here(*words, *flags, "--level-set", cwd=folder)
    assert done.returncode == 0, done.stderr
    found = xr.load_dataset(folder / output)
    assert error(found["burnt"][1:], TRUTH[[3, 6]]) < 0.07
    assert json.loads(done.stdout)["expected_error"]["burnt"] == found["burnt"].expected_error
    np.testing.assert_array_equal(
        found["phi"] > 0, found["burnt"] > ftr.load(folder / "law.zarr").attrs["threshold"]
    )


def test_the_summary_and_the_report(folder):
    facts = json.loads(ftr_here("inspect", "law.zarr", "--json", cwd=folder).stdout)
    assert facts["needs_drivers"] == ["U"] and facts["unseen_error"] < facts["holding_error"] / 3
    assert ftr_here("report", "law.zarr", cwd=folder).returncode == 0
    page = (folder / "report.html").read_text()
    assert facts["equation"] in page and page.count("<img") == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("reconstruct law.zarr -o a.nc", "is a law"),
        ("measure law.zarr -o a.csv", "is a law"),
        ("predict law.zarr -o a.nc", "--start"),
        ("predict law.zarr --start fire_0.nc -o a.nc", "--times"),
        ("predict law.zarr --start fire_0.nc --times 0:1:-1 -o a.nc", "no range"),
        ("predict law.zarr --start fire_0.nc --times 0 1 -o fire_0.nc --overwrite", "fire_0.nc"),
        ("learn fire_*.nc --variable burnt --driver V -o a.zarr", "driver 'V'"),
    ],
)
def test_bad_input_exits_with_2(folder, words, cause):
    done = ftr_here(*words.split(), cwd=folder)
    assert done.returncode == 2 and cause in done.stderr


def test_a_workflow_learns_from_braces_and_a_family_forecasts(tmp_path):
    for rate in (1, 2, 3):
        step(0.2, 0.1 * rate * TIMES).to_netcdf(tmp_path / f"rate_{rate}.nc")
    (truth := step(0.4, 0.25 * TIMES))[0].to_netcdf(tmp_path / "start.nc")
    job = {
        "source": {"path": "rate_{rate}.nc"},
        "learn": {},
        "predict": {"start": "start.nc", "times": TIMES.tolist(), "at": {"rate": 2.5}},
        "outputs": {"model": "law.zarr", "prediction": "new.nc", "report": "law.html"},
    }
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))
    assert ftr_here("run", tmp_path / "job.yaml", "--dry-run").returncode == 0
    assert (done := ftr_here("run", tmp_path / "job.yaml")).returncode == 0, done.stderr
    assert error(xr.load_dataarray(tmp_path / "new.nc"), truth) < 0.01

    ftr_here(*["fit", "rate_{rate}.nc", "--rank", "3", "-o", "family.zarr"], cwd=tmp_path)
    done = ftr_here(
        *["forecast", "family.zarr", "--at", "rate=2.5", "--steps", "1", "-o", "later.nc"],
        cwd=tmp_path,
    )
    assert "law of motion" in done.stdout, done.stderr
    later = xr.load_dataarray(tmp_path / "later.nc")
    assert error(later, step(0.2, [0.25 * 7 / 6], [7 / 6])) < 0.01
