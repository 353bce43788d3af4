"""netCDF outputs pass IOOS's CF checker, and ParaView's lie where the data does."""

import json

import numpy as np
import pytest
import pyvista as pv
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

import ftr_dask as ftr
from tests.domains import CASES
from tests.helpers import ftr_here


def ran(words, folder):
    done = ftr_here(*words.split(), cwd=folder)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, days = tmp_path_factory.mktemp("cf"), np.arange(7.0)
    q = CASES["70 N"].run(count=16).assign_attrs(units="1", cell_methods="time: mean")
    q.attrs |= {"standard_name": "sea_ice_area_fraction", "actual_range": [q.min(), q.max()]}
    clock = {"units": "days since 2000-01-01", "bounds": "span", "calendar": "noleap"}
    data = q.to_dataset().assign_coords(time=("time", days, clock))
    data["span"] = (("time", "nv"), np.c_[days - 0.5, days + 0.5])
    data["lat_ends"] = (("lat", "nv"), q.lat.values[:, None] + [-1, 1])
    data["lat"].attrs["bounds"] = "lat_ends"
    data.to_netcdf(folder / "run.nc")
    ran("fit run.nc --rank 2 -o m.zarr", folder)
    ran("compress run.nc --tol 0.01 -o run.ftr", folder)
    return folder


def faults_in(path):
    CheckSuite.load_all_available_checkers()
    report = path.with_suffix(".json")
    ComplianceChecker.run_checker(
        str(path), ["cf:1.11"], 0, "normal", None, None, str(report), "json"
    )
    found = json.loads(report.read_text())["cf:1.11"]
    checks = found["high_priorities"] + found["medium_priorities"]
    assert len(checks) > 10
    return [
        text for check in checks if check["value"][0] < check["value"][1] for text in check["msgs"]
    ]


@pytest.mark.parametrize(
    "command",
    [
        "reconstruct m.zarr --level-set",
        "reconstruct run.ftr",
        "forecast m.zarr --steps 2",
        "measure m.zarr",
    ],
)
def test_the_checker_finds_no_fault(folder, command):
    name = f"{command.split()[0]}_{len(command)}.nc"
    ran(f"{command} -o {name}", folder)
    assert faults_in(folder / name) == []


def test_bounds_stay_with_the_cells_that_they_belong_to(folder):
    q = ftr.open_snapshots(folder / "run.nc", select="lat=2:9")
    ftr.pod(
        q.isel(time=slice(1, None, 2), lat=slice(None, None, -1)), rank=2, store=folder / "p.zarr"
    )
    ran("reconstruct p.zarr -o part.nc", folder)
    ran("reconstruct p.zarr --times 2000-01-03T06 -o between.nc", folder)
    part, whole = (xr.load_dataset(folder / name) for name in ("part.nc", "run.nc"))
    np.testing.assert_array_equal(part["span"], whole["span"][1::2])
    np.testing.assert_array_equal(part["lat_ends"], whole["lat_ends"][8:1:-1])
    assert "actual_range" not in part["q"].attrs
    assert "span" not in xr.load_dataset(folder / "between.nc")


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
@pytest.mark.parametrize("name", ["graded", "curvilinear"])
def test_vtk_finds_each_value_in_its_place(tmp_path, small_chunks, name, suffix):
    small_chunks(2**11)
    q = CASES[name].run().isel({"y" if name == "graded" else "j": slice(None, None, -1)})
    ftr.pod(q, rank=7, store=tmp_path / "m.zarr")
    ran(f"reconstruct m.zarr -o out.{suffix}", tmp_path)
    sites = q[0, 1:-1, 1:-1].stack(site=q.dims[1:])
    x, y = (sites[k].values for k in ("xy" if name == "graded" else "XY"))
    grid = pv.read(tmp_path / f"out.{suffix}")
    found = pv.PolyData(np.c_[x, y, 0 * x]).sample(grid[0] if suffix == "pvd" else grid)
    np.testing.assert_allclose(found["q"], sites, atol=1e-5)
