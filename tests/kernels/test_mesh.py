import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyvista.examples import cells as examples
from scipy.spatial import KDTree

import ftr_dask as ftr
from ftr_dask.kernels.mesh.cells import checked_cells
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.kernels.mesh.xdmf_cells import from_mixed, to_mixed
from ftr_dask.sources.access.vtk_reader import _cells
from tests.helpers import to_segments, to_triangles
from tests.meshes import (
    blocks,
    polyhedra,
    quadratic,
    series,
    simplices,
    sites,
)

seeds = st.integers(0, 2**32 - 1)
MESHES = {
    "triangles": lambda seed: simplices(2, 60, seed),
    "quadrilaterals": lambda seed: blocks(7, 6, jitter=0.3, seed=seed),
    "tetrahedra": lambda seed: simplices(3, 25, seed),
    "hexahedra": lambda seed: blocks(4, 3, 3, jitter=0.3, seed=seed),
    "polyhedra": lambda seed: polyhedra(blocks(3, 3, 3, jitter=0.3, seed=seed)),
    "one cell thick": lambda seed: blocks(6, 1, 5),
    "quadratic": lambda seed: quadratic(simplices(2, 15, seed)),
}


def sites_of(mesh, location):
    return Sites(checked_cells(*_cells(mesh)), location == "point")


@pytest.mark.parametrize("dimension", [2, 3])
@given(seeds)
@settings(max_examples=12)
def test_at_the_points_of_simplices_it_equals_brute_force_to_vtks_contour(dimension, seed):
    mesh = simplices(dimension, 150 // dimension, seed)
    values = mesh["q"] = np.random.default_rng(seed).normal(mesh.points[:, 0] - 0.5, 0.2)
    cut = mesh.contour([0.0])
    if dimension == 2:
        expected = to_segments(mesh.points, cut.points[cut.lines.reshape(-1, 3)[:, 1:]])
    else:
        expected = to_triangles(mesh.points, cut.points[cut.regular_faces])
    found = sites_of(mesh, "point").distance(values, 0)
    np.testing.assert_allclose(found, np.sign(values) * expected, atol=1e-6)


@pytest.mark.parametrize("location", ["cell", "point"])
@pytest.mark.parametrize("name", MESHES)
@given(seeds)
@settings(max_examples=3)
def test_any_cells_give_the_distance_to_a_contour_through_every_crossing(name, location, seed):
    mesh, rng = MESHES[name](seed), np.random.default_rng(seed)
    sites = sites_of(mesh, location)
    at = sites.positions
    values = rng.normal(at[:, 0] - 0.5, 0.1)
    contour = sites.contour(values, 0)
    np.testing.assert_allclose(
        sites.distance(values, 0), np.sign(values) * to_triangles(at, contour), atol=1e-9
    )
    if location == "cell":
        shared = "edges" if mesh.get_cell(0).dimension == 2 else "faces"
        pairs = [
            (k, other) for k in range(mesh.n_cells) for other in mesh.cell_neighbors(k, shared)
        ]
    else:
        pairs = [
            edge.point_ids[::2] if edge.n_points == 3 else edge.point_ids
            for cell in mesh.cell
            for edge in cell.edges
        ]
    a, b = np.transpose([pair for pair in pairs if values[pair[0]] * values[pair[1]] < 0])
    crossings = at[a] + (values[a] / (values[a] - values[b]))[:, None] * (at[b] - at[a])
    assert KDTree(contour.reshape(-1, 3)).query(crossings)[0].max() < 1e-9

    normal = rng.normal([1, 0, 0], 0.2)
    plane = sites.contour((at - 0.47) @ normal, 0)
    np.testing.assert_allclose((plane - 0.47) @ normal, 0, atol=1e-9)


def test_square_cells_give_what_a_grid_does():
    mesh = blocks(20, 20)
    at = sites(mesh, "cell")
    values = series(at)[3]
    centres = at[:20, 0]
    grid = xr.DataArray(values.reshape(1, 20, 20), {"y": centres, "x": centres}, ("time", "y", "x"))
    expected = ftr.signed_distance(grid, 0.5).values.ravel()
    np.testing.assert_allclose(sites_of(mesh, "cell").distance(values, 0.5), expected, atol=1e-9)


@pytest.mark.parametrize("location", ["cell", "point"])
def test_a_sphere_in_many_pieces_and_with_a_mask(location, monkeypatch):
    monkeypatch.setattr("ftr_dask.kernels.mesh.nearest._AT_ONCE", 100)
    sites = sites_of(blocks(20, 20, 20, jitter=0.2), location)
    exact = np.linalg.norm(sites.positions - 0.45, axis=1) - 0.3
    exact[(sites.positions > 0.8).all(1)] = np.nan
    np.testing.assert_allclose(sites.distance(exact, 0), exact, atol=0.006)


@pytest.mark.parametrize("name", MESHES)
def test_volumes_add_up_and_equal_vtks(name):
    mesh = MESHES[name](1)
    assert sites_of(mesh, "point").volumes.sum() == pytest.approx(1)
    sizes = mesh.compute_cell_sizes()
    if name not in ("hexahedra", "polyhedra"):  # VTK cuts warped faces another way
        np.testing.assert_allclose(
            sites_of(mesh, "cell").volumes, abs(sizes["Area"] + sizes["Volume"])
        )


@pytest.mark.parametrize(
    "kind", ["Wedge", "Pyramid", "Voxel", "Pixel", "PentagonalPrism", "HexagonalPrism", "Polygon"]
)
def test_single_cells_of_other_kinds(kind):
    mesh = getattr(examples, kind)()
    sizes = mesh.compute_cell_sizes()
    assert sites_of(mesh, "cell").volumes == pytest.approx(
        abs(sizes["Area"] + sizes["Volume"]), rel=1e-5
    )
    level = mesh.points @ [1, 0.1, 0.2] - 0.55
    np.testing.assert_allclose(
        sites_of(mesh, "point").contour(level, 0) @ [1, 0.1, 0.2], 0.55, atol=1e-6
    )


@pytest.mark.parametrize(
    ("types", "offsets", "connectivity"),
    [
        ([5], [0, 3], [0, 1, 9]),
        ([5], [0, 2], [0, 1]),
        ([6], [0, 3], [0, 1, 2]),
        ([42], [0, 4], [2, 9, 0, 1]),
    ],
)
def test_cells_that_would_lead_a_kernel_astray_are_refused(types, offsets, connectivity):
    with pytest.raises(ValueError):
        checked_cells(np.eye(3), *map(np.array, (types, offsets, connectivity)))


@pytest.mark.parametrize("name", ["polyhedra", "quadratic"])
def test_xdmfs_mixed_list_gives_the_cells_back(name):
    cells = sites_of(MESHES[name](0), "cell").cells
    for ours, again in zip(cells, from_mixed(cells.points, to_mixed(cells))):
        np.testing.assert_array_equal(ours, again)
