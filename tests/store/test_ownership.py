"""What --overwrite may replace, and what a run's folder may hold besides the run."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import ftr_dask as ftr
from tests.helpers import blob, ftr_here


@pytest.fixture
def here(tmp_path, monkeypatch, blob_model):
    monkeypatch.chdir(tmp_path)
    blob_model.save("m.zarr")
    return tmp_path


def contents(path):
    files = [path] if path.is_file() else sorted(filter(lambda p: p.is_file(), path.rglob("*")))
    return [file.read_bytes() for file in files]


def assert_refused(path, cause, *words):
    before, done = contents(path), ftr_here(*words, "-o", path, "--overwrite")
    assert done.returncode == 2 and cause in done.stderr, done.stderr
    assert contents(path) == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *[("reconstruct", f"q.{suffix}") for suffix in ("nc", "zarr", "pvd", "xdmf")],
        *[("measure", f"t.{suffix}") for suffix in ("nc", "csv")],
    ],
)
def test_an_output_replaces_its_own_kind(command, name, here):
    for flags in ([], ["--overwrite"]):
        assert ftr_here(command, "m.zarr", "-o", name, *flags).returncode == 0


def test_what_a_user_derived_from_an_output_is_not_replaced(here):
    for name in ("q.nc", "more.nc", "q.zarr", "more.zarr"):
        ftr_here("reconstruct", "m.zarr", "-o", name)
    ftr_here("measure", "m.zarr", "-o", "t.csv")
    assert_refused(here / "q.nc", "not just a table", "measure", "m.zarr")
    field = xr.load_dataset("q.nc")
    field.copy(data={"q": 2 * field["q"].values}).to_netcdf("q.nc")
    field.rename(q="mine").to_netcdf("more.nc", mode="a")
    xr.load_dataset("q.zarr").to_zarr("q.zarr", mode="w")
    field.rename(q="mine").to_zarr("more.zarr", mode="a")
    for name in ("q.nc", "more.nc", "q.zarr", "more.zarr"):
        assert_refused(here / name, "not just a reconstruction", "reconstruct", "m.zarr")
    pd.read_csv("t.csv").assign(speed=1.5).to_csv("t.csv", index=False)
    assert_refused(here / "t.csv", "not just a table", "measure", "m.zarr")


def test_a_model_is_replaced_only_as_it_was_written(here, blob_model, request):
    xr.open_zarr("m.zarr").drop_encoding().to_zarr("copy.zarr")
    (here / "m.zarr/diagnostics/notes.txt").write_text("Fitted on Monday.")
    for name in ("copy.zarr", "m.zarr"):
        with pytest.raises(ftr.InputError, match="leaves it alone"):
            ftr.pod(blob(), rank=1, store=name, overwrite=True)
    shutil.copytree(request.path.parents[1] / "data/format_2.zarr", "old.zarr")
    assert ftr.pod(blob(), rank=1, store="old.zarr", overwrite=True).rank == 1


def test_no_input_is_replaced(here):
    ftr_here("reconstruct", "m.zarr", "-o", "q.xdmf")
    ftr.compress(blob(), "q.ftr", tol=0.1)
    (here / "link.ftr").symlink_to("q.ftr")
    assert_refused(here / "q.ftr", "is an input", "compress", "link.ftr", "--tol=0.2")
    with pytest.raises(ftr.InputError, match="is an input"):
        ftr.compress(xr.open_dataset("q.ftr"), "q.ftr", tol=0.2, overwrite=True)
    with pytest.raises(ftr.InputError, match="is an input"):
        ftr.pod(ftr.load("m.zarr").reconstruct(), store="m.zarr", overwrite=True)
    outputs = "{model: new.zarr, reconstruction: q.xmf, overwrite: true}"  # whose values are q.h5
    (here / "job.yaml").write_text(f"source: {{path: q.xdmf}}\noutputs: {outputs}")
    assert "q.h5 is an input" in ftr_here("run", "job.yaml").stderr


def test_a_model_is_a_model_whatever_lies_in_its_folder(here):
    ftr_here("measure", "m.zarr", "-o", "before.csv")
    (here / "m.zarr/notes.txt").write_text("Fitted on Monday.")
    ftr_here("measure", "m.zarr", "-o", "after.csv")
    assert contents(here / "after.csv") == contents(here / "before.csv")
    assert "FTR model" in ftr_here("inspect", "m.zarr").stdout


def test_models_and_tables_are_no_snapshots(here):
    ftr_here("measure", "m.zarr", "-o", "t.nc")
    for name, cause in {"m.zarr": "is a model", "t.nc": "is a table", ".": "is a"}.items():
        with pytest.raises(ftr.InputError, match=cause):
            ftr.open_snapshots(name)


@pytest.mark.parametrize("pattern", [".", "*"])
def test_our_outputs_neither_hide_a_run_nor_join_it(pattern, here):
    frames = (255 * blob().values).astype("u1")
    for k, frame in enumerate(frames):
        Image.fromarray(frame).save(f"{k}.png")
    expected = ftr.open_snapshots("*.png").load()
    for words in ("measure -o t.nc", "measure -o t.csv", "reconstruct -o q.pvd", "report"):
        assert ftr_here(*words.split(), "m.zarr").returncode == 0
    np.testing.assert_array_equal(ftr.open_snapshots(pattern), expected)


def test_a_prediction_that_is_named_like_the_runs_is_no_run(here):
    for power in (1, 2, 3):
        (blob(6) ** power).to_netcdf(f"run_{power}.nc")
    ftr_here("reconstruct", "m.zarr", "-o", "run_2.5.nc")
    assert "Runs: 3," in ftr_here("fit", "run_{k}.nc", "-o", "f.zarr", "--dry-run").stderr


@pytest.mark.parametrize(
    "words",
    [
        "measure m.zarr -o t.csv --select time=0:3",
        "measure m.zarr -o t.csv --spacing 10",
        "measure m.zarr -o t.csv --variable q --variable q",
        "inspect m.zarr --fill 0",
        "reconstruct m.zarr -o q.nc --through values",
        "reconstruct m.zarr -o q.nc --workers 2",
        "predict m.zarr -o t.csv --probes p.csv --level-set",
        "compress q.nc -o q.ftr --tol 0.1 --periodic x",
        "fit q.nc -o n.zarr --columns a",
        "fit q.nc -o n.zarr --method distance --sweeps 3",
    ],
)
def test_a_flag_that_cannot_apply_is_refused(words, here):
    done, flag = ftr_here(*words.split()), [w for w in words.split() if w.startswith("--")][-1]
    assert done.returncode == 2 and flag in done.stderr
    assert [path.name for path in here.iterdir()] == ["m.zarr"]
