"""Vectors go in as vectors, and come out as vectors."""

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

import ftr_dask as ftr
from ftr_dask.archive.reading import Archive
from ftr_dask.compression.export import decompress
from ftr_dask.model.export import export
from ftr_dask.store.export import reconstruction_output
from tests.helpers import blob, error, ftr_here, truncated
from tests.meshes import blocks, series, sites, write_foam
from tests.sources.writers import opened

pytestmark = pytest.mark.filterwarnings("ignore:The front of")
FACTORS = xr.DataArray([1.0, -2.0, 0.0], {"component": list("xyz")})
FLOW = (blob(7, 10, 12) * FACTORS).rename("U").assign_attrs(units="m/s")
SUFFIXES = [".nc", ".zarr", ".pvd", ".xdmf"]


@pytest.mark.parametrize("method", ["distance", "refined", "general"])
def test_every_method_takes_and_gives_a_vector(method):
    given = FLOW.transpose("component", ...)
    model = ftr.fit(given, rank=6, method=method, sweeps=4)
    found = model.reconstruct()
    assert found.dims == given.dims and error(found, given) < 0.05
    xr.testing.assert_identical(found.coords.to_dataset(), given.coords.to_dataset())
    assert (found.name, found.attrs) == ("U", {"units": "m/s"})
    assert error(model.inverse_transform(model.transform(given)), given) < 1.1 * error(found, given)
    assert model.reconstruct(times=[0.3]).sizes["component"] == 3


def test_pod_of_a_vector():
    model = ftr.pod(FLOW, rank=3)
    for rank in (2, 3):
        expected = truncated(FLOW[..., 0], rank)[..., None] * FACTORS.values
        np.testing.assert_allclose(model.reconstruct(rank), expected, atol=1e-9)
    assert "POD model of U" in repr(model)


def test_a_family_of_vectors():
    runs = [xr.Dataset({"U": FLOW, "b": FLOW.isel(component=0, drop=True)})] * 3
    family = ftr.fit_parametric(runs, {"a": [1, 2, 3]}, rank=6, sweeps=4)
    found = family.predict({"a": 1.5})
    assert error(found["U"], FLOW) < 0.01 and found["U"].expected_error < 0.01


@pytest.fixture(scope="module", params=["grid", "mesh"])
def flow(request, tmp_path_factory):
    if request.param == "grid":
        return xr.Dataset({"U": FLOW, "b": FLOW.isel(component=0, drop=True)})
    mesh = blocks(6, 5, 1)
    b = series(sites(mesh, "cell"))
    case = write_foam(
        tmp_path_factory.mktemp("case"), mesh, {"U": b[..., None] * [1, 2, 3], "b": b}
    )
    assert "U[y]" in ftr_here("inspect", case, "--variable", "U").stdout
    return ftr.open_snapshots(case, ["U", "b"])


def assert_written(path, expected):
    found = opened(path, variable=["U", "b"])
    for name in ("U", "b"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-12)
    if path.suffix == ".pvd":
        assert pv.read(path)[0]["U"].shape[1] == 3


def test_a_model_writes_vectors_in_every_format(flow, tmp_path):
    model = ftr.fit(flow, rank=3, sweeps=2)
    for suffix in SUFFIXES:
        export(model, reconstruction_output(tmp_path / f"q{suffix}", False))
        assert_written(tmp_path / f"q{suffix}", model.reconstruct())


def test_vectors_are_compressed(flow, tmp_path):
    found = ftr.compress(flow, tmp_path / "q.ftr", max_error=1e-3)
    np.testing.assert_allclose(found["U"], flow["U"], atol=1e-3)
    assert found["U"].attrs == flow["U"].attrs and list(found.component) == list(flow.component)
    np.testing.assert_array_equal(found["U"][2, ..., 1], found["U"].values[2, ..., 1])
    assert_written(tmp_path / "q.ftr", found)
    for suffix in SUFFIXES:
        output = reconstruction_output(tmp_path / f"q{suffix}", False)
        decompress(Archive.at(tmp_path / "q.ftr"), output)
        assert_written(output.location, found)
