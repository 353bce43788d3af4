"""A model as one netCDF file, and as a pickle."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.model.model import rom_of
from tests.domains import CASES
from tests.helpers import blob, ftr_here

DATA = Path(__file__).parents[1] / "data"
STORES = sorted(path.name for path in DATA.glob("*.zarr"))


def assert_alike(first, second):
    ours, theirs = (
        {**m.attrs, "format_version": 0, "ftr_dask_version": 0, "names": 0} for m in (first, second)
    )
    assert type(first) is type(second) and json.dumps(ours, sort_keys=True) == json.dumps(
        theirs, sort_keys=True
    )
    xr.testing.assert_identical(
        *[rom_of(m).mode_array.drop_vars("mesh", errors="ignore") for m in (first, second)]
    )
    for one, other in zip(rom_of(first).variables, rom_of(second).variables):
        xr.testing.assert_equal(one.diagnostics.arrays, other.diagnostics.arrays)
    if not isinstance(first, ftr.Law):
        xr.testing.assert_identical(
            *[m.reconstruct().drop_vars("mesh", errors="ignore") for m in (first, second)]
        )


@pytest.mark.parametrize("name", STORES)
def test_every_stored_format_becomes_one_file_and_a_pickle(name, tmp_path):
    model = ftr.load(shutil.copytree(DATA / name, tmp_path / name))
    model.save(tmp_path / "m.nc")
    pickled = pickle.dumps(model)
    shutil.rmtree(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["m.nc"]
    for copy in (ftr.load(tmp_path / "m.nc"), pickle.loads(pickled)):
        assert_alike(copy, ftr.load(DATA / name))


@pytest.mark.parametrize("kind", ["mesh", "dates", "calendar"])
def test_one_file_keeps_the_labels(kind, tmp_path):
    q = CASES["wedge of cells"].run() if kind == "mesh" else blob()
    if kind != "mesh":
        calendar = "noleap" if kind == "calendar" else "standard"
        q["time"] = xr.date_range("2020", periods=len(q), freq="6h", calendar=calendar)
        q = q.assign_coords(label="é", is_wall=q.x > 1).assign_attrs({"a/b": [1], "CLASS": None})
        q["x"].attrs |= {"NAME": "", "valid_range": [0, 2]}
    model = ftr.fit(q, rank=2, sweeps=2)
    model.save(tmp_path / "m.nc")
    assert_alike(ftr.load(tmp_path / "m.nc"), model)


def test_the_commands_write_and_open_one_file(source, tmp_path):
    for words in (
        "fit run.nc --rank 3 -o m.nc",
        "fit run.nc --rank 4 -o m.nc --overwrite",
        "inspect m.nc",
        "reconstruct m.nc -o q.nc",
        "forecast m.nc --steps 1 -o later.nc",
        "measure m.nc --times 0.2 0.4 -o front.csv",
        "report m.nc",
    ):
        done = ftr_here(*words.split(), cwd=tmp_path)
        assert done.returncode == 0, (words, done.stderr)
    assert pd.read_csv(tmp_path / "front.csv")["time"].tolist() == [0.2, 0.4]
    with xr.open_dataset(tmp_path / "m.nc") as m:
        q = np.interp(xr.dot(m.coefficients, m.modes), m.phi, m.front)
    np.testing.assert_allclose(q, xr.load_dataarray(tmp_path / "q.nc"), atol=1e-9)
    for words, cause in {
        "fit m.nc -o n.nc": "is a model",
        "fit run.nc -o q.nc --overwrite": "not just a model",
        "reconstruct m.nc -o m.nc --overwrite": "m.nc",
        "reconstruct run.nc -o r.nc": "not a model",
    }.items():
        done = ftr_here(*words.split(), cwd=tmp_path)
        assert done.returncode == 2 and cause in done.stderr, words


def test_a_damaged_file_is_never_read_as_data(blob_model, tmp_path):
    blob_model.save(path := tmp_path / "m.nc")
    whole = path.read_bytes()
    with h5py.File(path) as file:
        place = file["modes"].id.get_chunk_info(0).byte_offset + 100
    for content in (whole[: len(whole) // 2], whole[:place] + b"\xff" * 8 + whole[place + 8 :]):
        path.write_bytes(content)
        with pytest.raises(ftr.InputError, match="damaged"):
            ftr.load(path).reconstruct().load()


def test_a_pickle_outlives_the_process_that_fitted_it(tmp_path):
    runs = [blob(8) ** power for power in (1, 1.2, 1.4)]
    family = ftr.fit_parametric(runs, {"p": [1, 1.2, 1.4]}, rank=3, sweeps=2)
    expected = family.predict({"p": 1.3}).values
    family.front_quantities({"p": 1.3})
    (tmp_path / "family.pickle").write_bytes(pickle.dumps(family))
    shutil.rmtree(rom_of(family).location)
    script = "import pickle, numpy; family = pickle.load(open('family.pickle', 'rb'));"
    script += "numpy.save('q.npy', family.predict({'p': 1.3})); print(family)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "q.npy"), expected)
