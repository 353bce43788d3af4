"""Sizes, distances and weights on every kind of domain, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.kernels.mesh.cutting import shares_of
from ftr_dask.resampling.arrays import resampled
from tests import meshes
from tests.domains import CASES, EARTH, EAST, NORTH, TIMES, lattice, metres, on_mesh, refined_half
from tests.helpers import ftr_here


def assert_sizes(found, expected, rtol=0.02):
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=rtol, err_msg=name)


def film(height, tops, width):
    """Below the `tops` by time."""
    return np.tanh((xr.DataArray(tops, {"time": TIMES}) - height) / width)


@pytest.mark.parametrize("name", CASES)
def test_a_drop_has_its_sizes_and_distances(name):
    case = CASES[name]
    q = case.run(count=40)
    found = ftr.front_quantities(q, 0.5, **case.options)
    assert_sizes(found, case.sizes())
    assert (found["pieces"] == 1).all()
    assert found["volume"].units == ("m3" if case.shape == "ball" else "m2")
    phi = ftr.signed_distance(q[3:4], 0.5, **case.options)
    np.testing.assert_allclose(phi[0] / case.scale, 0.25 - case.blank(40), atol=2e-3)


@pytest.mark.parametrize("name", ["graded", "r-z", "70 N", "over the pole", "wedge of cells"])
def test_a_model_keeps_its_geometry_and_counts_cells_by_their_size(name, tmp_path):
    case = CASES[name]
    ftr.fit(case.run(), rank=3, store=tmp_path / "m.zarr")
    model = ftr.load(tmp_path / "m.zarr")
    assert_sizes(
        ftr.front_quantities(model.reconstruct(), 0.5)[["volume", "area"]],
        {k: case.sizes()[k] for k in ("volume", "area")},
    )
    weights = xr.open_zarr(tmp_path / "m.zarr")["weights"].values.ravel()
    inside = [weights @ snapshot.ravel() for snapshot in case.run(width=0.03).values]
    np.testing.assert_allclose(
        inside / inside[-1], case.sizes()["volume"] / case.sizes()["volume"][-1], rtol=0.05
    )


def test_uniform_cells_have_no_weights_and_any_may_count_alike():
    assert "weights" not in ftr.pod(CASES["plane"].run(), rank=2).attrs
    q = CASES["graded"].run()
    values = np.linalg.svd(q.values.reshape(len(q), -1), compute_uv=False)
    found = ftr.pod(q, rank=2, weights="equal").errors["pod"][-1]
    assert float(found) == pytest.approx(np.linalg.norm(values[2:]) / np.linalg.norm(values), 1e-3)


@pytest.mark.parametrize("kind", ["grid", "cell", "point"])
def test_a_film_on_cells_that_are_graded_100_fold(kind):
    y = 0.01 * (100 ** np.linspace(0, 1, 65) - 1) / 99
    x, tops = np.linspace(0, 1, 9), 0.001 + 0.004 * TIMES
    if kind == "grid":
        height = metres("y", y) + 0 * metres("x", x)
    else:
        height = on_mesh(lattice(x, y), kind, lambda x, y, z: y)
    found = ftr.front_quantities(film(height, tops, 1e-3), 0)
    assert_sizes(found, {"volume": tops, "area": 1, "speed": 0.004})


@pytest.mark.parametrize("location", ["cell", "point"])
@pytest.mark.parametrize("tilt", [0, 0.3])
def test_a_plane_crosses_hanging_nodes_in_one_piece(location, tilt):
    height = on_mesh(refined_half(6, 3), location, lambda x, y, z: x + tilt * (y + z - 1) / 2)
    tops = 0.37 + 0.24 * TIMES
    found = ftr.front_quantities(film(height, tops, 1), 0)
    assert (found["pieces"] == 1).all()
    assert_sizes(found, {"volume": tops, "area": np.sqrt(1 + tilt**2 / 2)})


@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3), st.floats(-0.5, 0.5))
@settings(max_examples=20)
def test_a_plane_cuts_a_cell_as_counting_points_does(normal, offset):
    cube, places = lattice(*[[-0.5, 0.5]] * 3), np.random.default_rng(0).random((40_000, 3)) - 0.5
    found = shares_of(cube, cube.points @ normal - offset).above[0]
    assert found == pytest.approx(np.mean(places @ normal - offset >= 0), abs=0.01)


def test_axes_in_different_units_of_length():
    q = CASES["plane"].run()
    mixed = q.assign_coords(x=("x", q.x.values / 1000, {"units": "kilometers"}))
    xr.testing.assert_allclose(*[ftr.front_quantities(each, 0.5)["extent"] for each in (q, mixed)])
    probed = ftr.pod(mixed, rank=7).probe({"x": [q.x.values[4] / 1000], "y": [q.y.values[9]]})
    np.testing.assert_allclose(probed[:, 0], q[:, 9, 4], atol=1e-6)


@pytest.mark.parametrize("on_a_mesh", [False, True])
def test_the_user_names_the_radius(on_a_mesh):
    edges = np.linspace(0, 1, 41)
    if on_a_mesh:
        distance = on_mesh(lattice(edges, edges), "cell", lambda x, y, z: np.hypot(x - 0.5, y))
    else:
        distance = np.hypot(metres("x", edges) - 0.5, metres("y", edges))
    q = film(distance, 0.2 + 0.1 * TIMES, 0.08)
    assert_sizes(ftr.front_quantities(q, 0, axisymmetric="y"), CASES["r-z"].sizes())
    with pytest.raises(ftr.InputError, match=r"axisymmetric|x, y and z"):
        ftr.front_quantities(q, 0, axisymmetric="time")


def test_a_layer_of_the_ocean():
    lon, lat = np.arange(5, 360, 10), np.arange(-87.5, 90, 5)
    depth = ("depth", np.linspace(0, 4, 21), {"units": "km"})
    axes = xr.Dataset(
        coords={"depth": depth, "lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)}
    )
    tops = 1 + TIMES
    found = ftr.front_quantities(film(axes.depth + 0 * axes.lat + 0 * axes.lon, tops, 1), 0)
    surface = 4 * np.pi * EARTH**2
    assert_sizes(found, {"volume": surface * 1e3 * tops, "area": surface, "speed": 1e3})
    assert found["axis_units"].values.tolist() == ["m", "degrees_north", "degrees_east"]


@pytest.mark.parametrize("dims", [("lat", "lon"), ("level", "lat", "lon")])
def test_a_spacing_makes_the_globe_flat(dims, tmp_path):
    axes = xr.Dataset(coords={dim: 10.0 + 5 * np.arange(8) for dim in dims})
    q = film(sum(axes[dim] * (dim == "lat") for dim in dims), 24 + 5 * TIMES, 10).rename("q")
    ftr.fit(q, rank=3, sweeps=2, spacing=2, store=tmp_path / "m.zarr")
    size = ftr.front_quantities(q, 0, spacing=2)["area"]
    np.testing.assert_allclose(size, 14 ** (len(dims) - 1), rtol=0.02)
    model, corner = ftr.load(tmp_path / "m.zarr"), {dim: [10.0] for dim in dims}
    np.testing.assert_allclose(model.probe(corner)[:, 0], q.sel(corner).squeeze(), atol=0.02)


def write_cyclic_case(folder, patches):
    """A unit square of 20² cells, whose sides x = 0 and x = 1 or y = 0 are two `patches`."""
    mesh = meshes.blocks(20, 20, 1)
    x, y, _ = meshes.sites(mesh, "cell").T
    drifted = (x - 0.7 - 0.1 * np.arange(7)[:, None] + 0.5) % 1 - 0.5
    drop = np.tanh((0.25 - np.hypot(drifted, y - 0.5)) / 0.08)
    return meshes.write_foam(folder, mesh, {"alpha": drop}, cyclic=patches)


def test_cyclic_patches_are_joined_in_the_source_the_model_and_the_grid(tmp_path):
    case = write_cyclic_case(tmp_path / "case", [(0, 0), (0, 1)])
    q = ftr.open_snapshots(case)
    ftr.pod(q, rank=7, store=tmp_path / "m.zarr")
    ftr.compress(q, tmp_path / "q.ftr", tol=1e-3)
    for field in (
        q,
        ftr.load(tmp_path / "m.zarr").reconstruct(),
        ftr.open_snapshots(tmp_path / "q.ftr"),
        ftr.open_snapshots(case, resample=0.025),
    ):
        found = ftr.front_quantities(field, 0)
        assert (found["pieces"] == 1).all() and found["speed"].units == "m s-1"
        assert_sizes(found, {"area": np.pi / 2, "volume": np.pi / 16})


def test_cyclic_patches_that_are_no_translation_are_named(tmp_path):
    with pytest.warns(ftr.FtrWarning, match="cyclic patches side0 and side1"):
        ftr.open_snapshots(write_cyclic_case(tmp_path, [(0, 0), (1, 0)]))


def write_steps(folder, grids, values):
    for k, mesh in enumerate(grids):
        mesh = mesh.cast_to_unstructured_grid()
        mesh.cell_data["q"] = values(k, *mesh.cell_centers().points.T)
        mesh.field_data["TimeValue"] = [TIMES[k]]
        mesh.save(folder / f"s{k}.vtu")
    return folder


@pytest.mark.parametrize(("motion", "resample"), [(0.03, None), (0, 0.005), (0, 0.02)])
def test_resampling_keeps_a_fronts_length_and_speed(tmp_path, motion, resample):
    even = np.linspace(0, 1, 41)
    lines = [even + motion * t * np.sin(2 * np.pi * even) for t in TIMES]

    def drop(k, x, y, z):
        return np.tanh((0.2 + 0.1 * TIMES[k] - np.hypot(x - 0.5, y - 0.5)) / 0.05)

    write_steps(tmp_path, [pv.RectilinearGrid(x, x, [0.0]) for x in lines], drop)
    found = ftr.front_quantities(ftr.open_snapshots(tmp_path, resample=resample), 0)
    assert_sizes(found, CASES["plane"].sizes(), 0.03)


def test_a_resampled_wedge_is_still_a_body_of_revolution():
    q = resampled(CASES["wedge of cells"].run(count=40), [0.0125])
    assert_sizes(ftr.front_quantities(q, 0.5), CASES["r-z"].sizes())


def test_a_moving_mesh_is_measured_as_it_is_and_fitted_where_it_stays(tmp_path):
    lengths = np.array([1, 0.8, 0.6, 0.4, 0.6, 0.8, 1])
    grids = [
        pv.RectilinearGrid(np.linspace(0, n, 17), np.linspace(0, 1, 5), [0.0]) for n in lengths
    ]
    write_steps(tmp_path, grids, lambda k, x, y, z: np.tanh((x - 0.25 * lengths[k]) / 0.1))
    q = ftr.open_snapshots(tmp_path)
    assert_sizes(ftr.front_quantities(q, 0), {"volume": 0.75 * lengths})
    found = ftr.pod(q.isel(time=slice(1, None)).load(), rank=6).reconstruct()
    np.testing.assert_allclose(found, q[1:].where(q.x < 0.4), atol=1e-6)


def test_a_table_says_its_units_and_kinds(tmp_path):
    q = CASES["70 N"].run().assign_coords(time=pd.date_range("2001-02-03", periods=7))
    q.assign_coords(area=q[0].variable, speed=3).to_netcdf(tmp_path / "run.nc")
    for name in ("a.csv", "a.nc"):
        done = ftr_here("measure", "run.nc", "--variable", "q", "-o", name, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    row = pd.read_csv(tmp_path / "a.csv").iloc[0]
    said = row[["volume_kind", "volume_units", "area_kind", "speed_units", "low_lat_units"]]
    assert said.tolist() == ["area", "m2", "length", "m s-1", "degree"]
    arrival = pd.Series(xr.load_dataset(tmp_path / "a.nc")["arrival"].values.ravel())
    assert arrival.min() == q.time[0] and arrival.max() <= q.time[-1] and arrival.hasnans
