"""Meshes that change, and resampling."""

import numpy as np
import pytest
import pyvista as pv
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.kernels.mesh.cells import checked_cells
from ftr_dask.kernels.mesh.measures import measures
from ftr_dask.resampling.target import Snapshot, Target, TargetAxis
from ftr_dask.sources.access.vtk_reader import _cells
from tests.helpers import error, ftr_here
from tests.meshes import blocks, front, polyhedra, quadratic, simplices, sites, write_pvd
from tests.sources.adaptive import refined, write_exodus, write_plotfile, write_series
from tests.sources.writers import opened


def grid_of(dimension, count, low=0.0, high=1.0):
    return Target([TargetAxis(name, np.linspace(low, high, count)) for name in "zyx"[-dimension:]])


def nodes_of(target):
    named = dict(zip([a.name for a in target.axes], np.ix_(*[a.nodes for a in target.axes])))
    return np.stack(np.broadcast_arrays(*[named.get(name, 0) for name in "xyz"]), -1)


def on(target, mesh, values, at_points):
    snapshot = Snapshot(checked_cells(*_cells(mesh)), np.asarray(values, float)[:, None], at_points)
    return target.resampled(snapshot)[..., 0]


def wedges():
    flat = simplices(2, 20)
    corners = flat.cell_connectivity.reshape(-1, 3)
    listed = {pv.CellType.WEDGE: np.hstack([corners, corners + flat.n_points])}
    return pv.UnstructuredGrid(listed, np.vstack([flat.points, flat.points + np.eye(3)[2]]))


MESHES = {
    "triangles": lambda: simplices(2),
    "tetrahedra": lambda: simplices(3, 40),
    "quadrilaterals": lambda: blocks(5, 4, jitter=0.25),
    "hexahedra": lambda: blocks(3, 4, 3, jitter=0.2),
    "polyhedra": lambda: polyhedra(blocks(3, 4, 3, jitter=0.2), 1),
    "wedges": wedges,
    "quadratic": lambda: quadratic(simplices(2, 30)),
}


@pytest.mark.parametrize("kind", MESHES)
def test_a_linear_field_is_exact_in_any_element(kind):
    mesh = MESHES[kind]()
    target = grid_of(mesh.GetMaxSpatialDimension(), 13, -0.1, 1.1)
    nodes = nodes_of(target)
    inside = ((nodes > -1e-9) & (nodes < 1 + 1e-9)).all(-1)
    expected = np.where(inside, nodes @ [1, -2, 3], np.nan)
    found = on(target, mesh, mesh.points @ np.array([1.0, -2, 3]), True)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["triangles", "tetrahedra", "quadrilaterals", "hexahedra"])
def test_any_field_at_points_is_as_vtk_samples_it(kind):
    mesh = MESHES[kind]()
    mesh.point_data["q"] = values = np.random.default_rng(0).random(mesh.n_points)
    target = grid_of(mesh.GetMaxSpatialDimension(), 9, 0.031, 0.957)
    expected = pv.PolyData(nodes_of(target).reshape(-1, 3)).sample(mesh, tolerance=1e-12)["q"]
    gaps = abs(on(target, mesh, values, True).ravel() - expected)
    assert np.mean(gaps < 1e-4) > 0.98  # VTK lets its cells overlap a little


@pytest.mark.parametrize("counts", [(7, 6), (5, 6, 5)])
def test_cells_keep_their_range_and_inside_a_linear_field(counts):
    mesh, target = blocks(*counts, jitter=0.1), grid_of(len(counts), 21, 0.3, 0.7)
    centres = measures(checked_cells(*_cells(mesh))).centres
    found = on(target, mesh, centres @ [1, -2, 3], False)
    np.testing.assert_allclose(found, nodes_of(target) @ [1, -2, 3], atol=1e-6)
    jump = on(target, mesh, centres @ [1, 1, 0] > 1, False)
    assert -1e-12 <= jump.min() < 0.01 and 0.99 < jump.max() <= 1 + 1e-12


@given(st.sampled_from([2, 3]), st.floats(0.2, 0.8), st.integers(2, 21))
def test_nested_cells_keep_their_integral_on_any_grid(dimension, centre, count):
    mesh = refined(dimension, centre, 4)
    values = np.random.default_rng(count).random(mesh.n_cells)
    sizes = mesh.compute_cell_sizes()["Volume" if dimension == 3 else "Area"]
    found = on(grid_of(dimension, count, 0.5 / count, 1 - 0.5 / count), mesh, values, False)
    assert found.mean() == pytest.approx(sizes @ values)


@pytest.fixture(scope="module", params=[2, 3])
def adaptive(request, tmp_path_factory):
    meshes = [refined(request.param, 0.3 + 0.05 * step) for step in range(6)]
    for step, mesh in enumerate(meshes):
        mesh.cell_data["q"] = front(sites(mesh, "cell"), step)
    return write_series(tmp_path_factory.mktemp("adaptive"), meshes), meshes


def test_an_adaptive_series_goes_onto_its_finest_cells(adaptive):
    folder, meshes = adaptive
    q = opened(folder, "resampled onto a grid of .*x 16 by 0.0625")
    for snapshot, mesh in zip(q, meshes):
        target = Target([TargetAxis(dim, q[dim].values) for dim in q.dims[1:]])
        cells = mesh.find_containing_cell(nodes_of(target).reshape(-1, 3))
        means = np.bincount(cells, snapshot.values.ravel()) / np.bincount(cells)
        np.testing.assert_allclose(means, mesh["q"])
    part = opened(folder, "resampled", select="x=3:12:2")
    np.testing.assert_array_equal(part, q[..., 3:12:2])


def test_resample_takes_a_spacing_a_grid_or_a_mesh(adaptive, tmp_path):
    folder, _ = adaptive
    fine, coarse = opened(folder, resample=1 / 16), opened(folder, resample=0.25)
    np.testing.assert_allclose(coarse, fine.coarsen(dict.fromkeys(fine.dims[1:], 4)).mean())
    turned = coarse.isel(x=slice(None, None, -1)).transpose("time", "x", ...)
    xr.testing.assert_allclose(opened(folder, resample=turned), turned)
    mesh = blocks(*[16] * (fine.ndim - 1))
    like = opened(write_pvd(tmp_path, mesh, "cell"))
    found = opened(folder, resample=like)
    at = {dim: found[dim].variable for dim in fine.dims[1:]}
    np.testing.assert_allclose(found, fine.sel(at, method="nearest"))
    with pytest.raises(ftr.InputError, match=r"10000000 × 10000000.* too large"):
        ftr.open_snapshots(folder, resample=1e-7)


def test_the_commands_say_what_resampling_did(adaptive, tmp_path):
    folder, _ = adaptive
    assert "changed the integral" in ftr_here("inspect", folder, "--resample", 0.1).stdout
    with pytest.warns(ftr.FtrWarning, match="resampled"):
        assert "x 16 by 0.0625" in repr(ftr.pod(ftr.open_snapshots(folder), rank=2))


def test_a_grid_far_larger_than_the_data_is_made_coarser(tmp_path):
    meshes = [blocks(8, 8), blocks(9, 9)]
    for mesh in meshes:
        mesh.points = mesh.points**4
        mesh.point_data["q"] = mesh.points[:, 0]
    q = opened(write_series(tmp_path, meshes), "coarser than the finest cells")
    assert q[0].size < 300 * 100
    np.testing.assert_allclose(q, q.x.broadcast_like(q), atol=1e-6)


def test_an_outline_that_moves(tmp_path):
    meshes = [blocks(8, 4).translate([step / 8, 0, 0]) for step in range(3)]
    for mesh in meshes:
        mesh.cell_data["q"] = sites(mesh, "cell")[:, 0]
    q = opened(write_series(tmp_path, meshes), "outline moves: 40.0%")
    first = xr.DataArray(np.arange(3) / 8, dims="time")
    np.testing.assert_allclose(q, q.x.where(abs(q.x - first - 0.5) < 0.5).broadcast_like(q))
    filled = opened(tmp_path, "is filled", fill=-1)
    np.testing.assert_allclose(filled[0, 0], q.x.where(q.x < 1, -1))


def test_a_fixed_mesh_in_netcdf_is_resampled_if_asked(tmp_path):
    mesh = simplices(2)
    values = np.arange(7)[:, None] + mesh.points[:, 0]
    model = ftr.pod(opened(write_pvd(tmp_path, mesh, q=values)), rank=2, store=tmp_path / "m.zarr")
    assert not ftr_here("reconstruct", "m.zarr", "-o", "q.nc", cwd=tmp_path).returncode
    q = opened(tmp_path / "q.nc", resample=0.1)
    assert q.shape == (model.attrs["shape"][0], 11, 11)
    np.testing.assert_allclose(q[3], 3 + q.x.broadcast_like(q[3]), atol=1e-6)


def test_a_family_whose_runs_have_different_meshes(tmp_path):
    def run(count, shift):
        (folder := tmp_path / str(count)).mkdir()
        mesh = simplices(2, count, seed=count)
        values = np.tanh(4 * mesh.points[:, 0] - np.linspace(1, 2, 7)[:, None] - shift)
        return opened(write_pvd(folder, mesh, q=values))

    runs = [run(400, 0.0), run(500, 0.5), run(450, 1.0)]
    with pytest.warns(ftr.FtrWarning, match="meshes differ, so all take that of run 2"):
        family = ftr.fit_parametric(runs, {"shift": [0, 0.5, 1]}, rank=3)
    found = family.predict({"shift": 0.7})
    expected = np.tanh(4 * found.x.values - np.linspace(1, 2, 7)[:, None] - 0.7)
    assert error(found, expected) < 0.02


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_refined_amrex_series(dimension, tmp_path):
    import yt

    folders = [tmp_path / f"plt{10 * k:05}" for k in range(3)]
    finest = [write_plotfile(folder, k / 4, dimension, k + 1) for k, folder in enumerate(folders)]
    theirs = yt.load(str(folders[1]), hint="BoxlibDataset")
    covering = theirs.covering_grid(
        1, theirs.domain_left_edge, [16, 16, 16 if dimension > 2 else 1]
    )
    np.testing.assert_allclose(np.asarray(covering["boxlib", "c"]).squeeze().T, finest[1])
    for source in (tmp_path, tmp_path / "plt*"):
        q = opened(source, "levels of refinement")
        coarse = dict.fromkeys(q.dims[1:], 2)
        xr.testing.assert_allclose(*[a.coarsen(coarse).mean() for a in (q, q.copy(data=finest))])
        np.testing.assert_allclose(q.time, [0, 0.25, 0.5])


def bilinear(x, y, time):
    return x * y + time


def test_an_adaptive_exodus_series(tmp_path):
    write_exodus(tmp_path / "out.e", blocks(4, 4), [0.0, 1.0], bilinear)
    write_exodus(tmp_path / "out.e-s003", blocks(8, 8), [2.5], bilinear)
    for source in (tmp_path, tmp_path / "out.e", tmp_path / "out.e*"):
        q = opened(source, "resampled")
        np.testing.assert_array_equal(q.time, [0, 1, 2.5])
        xr.testing.assert_allclose(q, bilinear(q.x, q.y, q.time).transpose(*q.dims))


def test_exodus_in_pieces(tmp_path):
    mesh = blocks(4, 4)
    for rank, own in enumerate([range(8), range(8, 16)]):
        write_exodus(tmp_path / f"out.e.2.{rank}", mesh.extract_cells(own), [0.0, 1.0], bilinear)
    q = opened(tmp_path / "out.e.2.1")
    assert q.shape == (2, 25)
    np.testing.assert_allclose(q, bilinear(q.x, q.y, q.time).T)
    (tmp_path / "out.e.2.0").unlink()
    with pytest.raises(ftr.InputError, match="1 of its 2 pieces"):
        ftr.open_snapshots(tmp_path)


def test_a_limit_that_cannot_hold_against_the_files_is_refused(adaptive, tmp_path):
    words = ["compress", adaptive[0], "-o", tmp_path / "q.ftr"]
    done = ftr_here(*words, "--max-error=0.01")
    assert done.returncode == 2 and "--resample" in done.stderr
    assert ftr_here(*words, "--max-error=0.01", "--resample=0.0625").returncode == 0
