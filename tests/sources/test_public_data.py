"""Other people's files, as their solvers wrote them. Skipped where they are absent."""

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.field.mesh import mesh_of
from ftr_dask.model.export import export
from ftr_dask.store.export import reconstruction_output
from tests.helpers import error, from_reference, truncated

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "variable", "shape", "first_time"),
    [
        ("wrf_cropped.nc", "T2", (4, 26, 26), "2008-10-26T12"),
        ("wrf_packed_int16.nc", "T2", (4, 8, 10), "2005-09-21"),
        ("bout_1d_singletons.nc", "T", (101, 104), "0"),
        ("nemo_per_snapshot", "tos", (3, 330, 360), "2015-01-16"),
        ("blobmodel_time_last.nc", "n", (20, 100, 100), "0"),
        ("ipsl_tos_360day.nc", None, (24, 170, 180), "2001-01-16"),
        ("era_packed_desclat.nc", "u", (10, 2, 9, 9), "2017-08-20"),
        ("Tstorm.cdf", "t", (63, 33, 36), "0"),
        ("river_curvilinear.nc", "depth", (19, 201, 19), "0"),
    ],
)
def test_layouts_come_back_with_their_labels(
    public_data, name, variable, shape, first_time, tmp_path
):
    q = ftr.open_snapshots(public_data / "layouts" / name, variable)
    assert q.shape == shape
    assert str(q[q.dims[0]].values[0]).startswith(first_time)
    model = ftr.fit(q, rank=2, sweeps=2, weights="equal")
    for out in (tmp_path / "out.nc", tmp_path / "out.zarr"):
        export(model, reconstruction_output(out, False))
        with xr.open_dataset(out) as written:
            xr.testing.assert_equal(written[q.name].isnull(), q.isnull())
            assert written[q.name].attrs.get("units") == q.attrs.get("units")
            assert error(
                written[q.name] - from_reference(q), q - from_reference(q)
            ) == pytest.approx(float(model.errors["ftr"][-1]), rel=1e-3)


def test_packed_values_equal_those_of_xarray(public_data):
    for name, variable in (("wrf_packed_int16.nc", "T2"), ("era_packed_desclat.nc", "u")):
        with xr.open_dataset(public_data / "layouts" / name) as expected:
            found = ftr.open_snapshots(public_data / "layouts" / name, variable)
            np.testing.assert_allclose(found, expected[variable], rtol=1e-6)


def test_notices_and_refusals(public_data):
    folder = public_data / "layouts"
    with pytest.warns(ftr.FtrWarning, match="Snapshot 17"):
        ftr.open_snapshots(folder / "Tstorm.cdf")
    river = ftr.front_quantities(ftr.open_snapshots(folder / "river_curvilinear.nc", "depth"), 0.4)
    assert river.attrs["distances"].startswith("between the positions")
    with pytest.raises(ftr.InputError, match="split space"):
        ftr.open_snapshots(folder / "bout_split_x", "n")
    for group, message in ((None, "profiles, reference, timeseries"), ("profiles", "no snapshots")):
        with pytest.raises(ftr.InputError, match=message):
            ftr.open_snapshots(folder / "pycles_groups.nc", "thetas_mean", group=group)


@pytest.mark.parametrize(("method", "limit"), [("distance", 1.6e-2), ("refined", 8.1e-4)])
def test_corrosion(public_data, method, limit):
    q = ftr.open_snapshots(public_data / "fronts" / "corrosion_2pits.nc", "phi")
    assert error(ftr.fit(q, rank=5, threshold=0.5, method=method).reconstruct(), q) <= limit


@pytest.mark.parametrize(
    ("name", "variable"), [("burgers1d_deepxde", "u"), ("dambreak_tsunami_lab", "h")]
)
def test_poor_cases_are_no_worse_than_pod(public_data, name, variable):
    q = ftr.open_snapshots(public_data / "fronts" / f"{name}.nc", variable).load()
    assert error(ftr.fit(q, rank=5).reconstruct(), q) <= error(truncated(q, 5), q)


@pytest.mark.parametrize(
    ("name", "variable", "shape", "pod"),
    [
        ("dambreak_foam", "p_rgh", (51, 2268), 0.2900),
        ("dambreak_foam", "U", (51, 2268, 3), 0.4430),
        ("dambreak_vtk/dambreak.vtm.series", "alpha.water", (26, 2268), 0.2456),
        ("flame_sweep/phi_0.7", "T", (41, 2450), 0.1181),
        ("flame_species", "Qdot", (40, 2600), 0.6095),
        ("kpp_xdmf/kpp.xdmf", None, (41, 8583), 0.1436),
        ("kpp_pvd/kpp.pvd", None, (11, 1443), 0.0968),
        ("flood_dflowfm_ugrid.nc", "Mesh2D_waterdepth", (40, 11987), 0.0457),
        ("runup_anuga.sww", None, (51, 2500), 0.0421),
    ],
)
def test_meshes_give_the_values_that_other_readers_do(public_data, name, variable, shape, pod):
    q = ftr.open_snapshots(public_data / "meshes" / name, variable).load()
    q = q - q.z if name.endswith("sww") else q
    assert q.shape == shape and mesh_of(q).count == shape[1]
    assert error(truncated(q, 5), q) == pytest.approx(pod, abs=6e-5)


def test_an_adaptive_mesh_is_resampled(public_data):
    with pytest.warns(ftr.FtrWarning, match="mesh changes in time"):
        q = ftr.open_snapshots(public_data / "meshes" / "dambreak3d_adaptive")
    assert set(q.dims[1:]) == {"x", "y", "z"}


@pytest.mark.parametrize(
    ("name", "rank", "gains"),
    [
        ("kpp_xdmf", 5, {"u": 500}),
        ("flame_sweep/phi_0.9", 5, {"b": 100}),
        ("flame_species", 5, {"CH4": 30}),
        ("dambreak_foam", 10, {"alpha.water": 4}),
        ("flame_species", 5, {"CH4": 20, "O2": 20, "CO2": 20, "H2O": 20, "T": 4}),
    ],
)
def test_gains_over_pod_on_meshes(public_data, name, rank, gains):
    data = ftr.open_snapshots(public_data / "meshes" / name, list(gains)).load()
    out = ftr.fit(data, rank=rank).reconstruct()
    for variable, gain in gains.items():
        assert gain * error(out[variable], data[variable]) <= error(
            truncated(data[variable], rank), data[variable]
        )
