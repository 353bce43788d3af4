"""Tables as loggers, spreadsheets, NumPy and OpenFOAM write them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.model.model import rom_of
from ftr_dask.workflow.given_tables import columns_in, read_observations
from tests.helpers import ftr_here
from tests.model.test_inputs import SPEEDS, flame

POINTS = {
    "plain": "x,y\n0.5,1500\n-2,0.25\n",
    "a title and capitals": "Burner 4, May\n\nX,Y,note\n0.5,1500,a\n-2,0.25\n\nMean,1,2\n",
    "savetxt": "# x y\n5.0e-01 1.5e+03\n-2.0e+00 2.5e-01\n",
    "aligned": "   x\t  y\n 0.5\t1500\n  -2\t0.25\n",
    "German": "x;y;Notiz\r\n0,5;1.500;Fühler außen\r\n-2;0,25;\r\n;;\r\n".encode("cp1252"),
    "grouped": 'x,y\n0.5,"1,500"\n-2,.25\n',
    "a separator at the end": "x,y,\n0.5,1500,\n-2,0.25,\n",
    "UTF-16": "x\ty\r\n0.5\t1500\r\n-2\t0.25\r\n".encode("utf-16"),
    "pasted": "```csv\nx,y\n０．５,1500\n−2,0.25\n```\n",
    "a header on each page": "x|y\n---|---\n0.5|1500\nx|y\n-2|2.5D-1\n",
}


def columns(tmp_path, content, names=("x", "y")):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return columns_in(tmp_path / "t.csv", list(names))


@pytest.mark.parametrize("way", POINTS)
def test_one_table_in_many_ways(tmp_path, way):
    found = {k: v.values.tolist() for k, v in columns(tmp_path, POINTS[way]).items()}
    assert found == {"x": [0.5, -2], "y": [1500, 0.25]}


@pytest.mark.parametrize(
    "text",
    [
        "x [cm],y (mm)\n1,2\n",
        "x,y\ncm,[mm]\n1,2\n",
        "x [cm] y(mm)\n1 2\n",
        "x,y,x_units,y_units\n1,2,cm,mm\n",
    ],
)
def test_units_wherever_they_stand(tmp_path, text):
    assert [x.attrs["units"] for x in columns(tmp_path, text).values()] == ["cm", "mm"]


def test_one_column_with_decimal_commas_and_names_that_differ_in_case(tmp_path):
    assert columns(tmp_path, "v\r\n0,2\r\n1,25\r\n", "v")["v"].values.tolist() == [0.2, 1.25]
    assert {k: int(v[0]) for k, v in columns(tmp_path, "T,t\n1,2\n", "tT").items()} == {
        "t": 2,
        "T": 1,
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n0.7,0.5,0.1\n", "line 2: there are more cells"),
        ("x y\n1 2\n\n3\n", "line 4: there are fewer cells"),
        ("x,y\n1,2\n,3\n", "line 3, column 'x': the value is missing"),
        ("x;y\n1.500;750\n", "'1.500' is not clearly a number"),
        ("x,y\n1,2\n3,4 mm\n", "'4 mm' is not clearly"),
        ("x,x,y\n1,2,3\n", "two columns 'x'"),
        ("a,b\n1,2\n", "needs the columns x, y"),
        (b"PK\3\4", "Save it as CSV"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(ftr.InputError, match=message):
        columns(tmp_path, text)


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
)
def test_what_pandas_writes_comes_back(tmp_path_factory, rows, form):
    table = pd.DataFrame([*rows, (0.25, 0.5)], columns=["x", "y"])
    text = table.to_csv(sep=form[0], decimal=form[1], index=False)
    found = columns(tmp_path_factory.getbasetemp(), text)
    np.testing.assert_array_equal(np.transpose(list(found.values())), table)


@pytest.fixture(scope="module")
def family():
    return ftr.fit_parametric([*map(flame, SPEEDS)], {"speed": SPEEDS}, rank=3, method="refined")


def heat(time, x):
    return 1050 - 750 * np.tanh((x - 10 - 4.5 * time) / 4)


def test_openfoams_probes(family, tmp_path):
    lines = [
        "# Probe 0 (20 0 0)",
        "# Probe 1 (999 0 0)  # Not Found",
        "# Probe 2 (40 0 0)",
        "# Time",
    ]
    lines += [f"{t} {heat(t, 20)} -1e+300 {heat(t, 40)}" for t in (1, 2, 7)]
    (tmp_path / "T").write_text("\n".join(lines) + "\n")
    seen = read_observations(tmp_path / "T", rom_of(family))["T"]
    np.testing.assert_allclose(seen, heat(seen.time, seen.x).transpose(*seen.dims))
    assert seen.shape == (3, 2)


def test_a_long_log_is_averaged(family, tmp_path):
    time, x = np.linspace(0, 10, 20_000).repeat(2), np.tile([20, 40], 20_000)
    noisy = heat(time, x) + 200 * np.random.default_rng(0).normal(size=len(x))
    pd.DataFrame({"t": time, "x": x, "T": noisy}).to_csv(tmp_path / "log.dat", index=False)
    found = family.calibrate(read_observations(tmp_path / "log.dat", rom_of(family)), 200)
    low, high = found.intervals()["speed"]
    assert 4.4 < low < 4.5 < high < 4.6


def test_names_stay_apart_and_stay_text(tmp_path):
    runs = [flame(speed).rename("=1+1") for speed in SPEEDS[:3]]
    parameters = {"x": [1, 2, 3], "L/D": [1, 1, 1]}
    ftr.fit_parametric(runs, parameters, rank=2, method="refined", store=tmp_path / "f.zarr")
    (tmp_path / "p.csv").write_text("x\n20\n")
    for name in ("out.csv", "out.nc"):
        words = ["predict", "f.zarr", "--at", "x=1.5,L/D=1", "--probes", "p.csv", "-o", name]
        assert ftr_here(*words, cwd=tmp_path).returncode == 0
    row = pd.read_csv(tmp_path / "out.csv").iloc[0]
    assert (row["x"], row["parameter_x"]) == (20, 1.5) and "'=1+1" in row
    assert "L_D" in xr.load_dataset(tmp_path / "out.nc").variables
    assert len(read_observations(tmp_path / "out.csv", rom_of(ftr.load(tmp_path / "f.zarr")))) == 1
