"""A front's quantities against closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from tests.helpers import ftr_here
from tests.meshes import TIMES, blocks, simplices, sites, write_pvd

RADII = 0.25 + 0.01 * TIMES


def on_grid(phi, dimension, count, is_centred=False):
    x = (np.arange(count) + 0.5) / count if is_centred else np.linspace(0, 1, count)
    coords = {name: (name, x, {"units": "m"}) for name in "zyx"[-dimension:]}
    at = np.stack(np.meshgrid(*[x] * dimension, indexing="ij")[::-1], -1)
    time = ("time", TIMES, {"units": "s"})
    return xr.DataArray(np.tanh(phi(at) / 0.06), {"time": time} | coords, ("time", *coords), "q")


def on_mesh(phi, mesh, location, folder):
    at = sites(mesh, location)[:, : 2 + (np.ptp(mesh.cell_centers().points[:, 2]) > 1e-9)]
    return ftr.open_snapshots(write_pvd(folder, mesh, location, q=np.tanh(phi(at) / 0.06)))


def slab(count):
    """Uneven cells, drawn out to one layer as a 2D case is."""
    mesh = blocks(count, count, 1, jitter=0.15)
    below, above = np.split(np.array(mesh.points), 2)
    above[:, :2] = below[:, :2]
    mesh.points = np.vstack([below, above])
    return mesh


def ball(at):
    return np.add.outer(RADII, -np.linalg.norm(at - 0.5, axis=-1))


def plane(at):
    return np.add.outer(RADII, -at[..., 0])


DOMAINS = {
    "line": (1, lambda phi, _: on_grid(phi, 1, 101)),
    "nodes": (2, lambda phi, _: on_grid(phi, 2, 61)),
    "centres": (2, lambda phi, _: on_grid(phi, 2, 50, is_centred=True)),
    "cube": (3, lambda phi, _: on_grid(phi, 3, 51)),
    "triangles": (
        2,
        lambda phi, at: on_mesh(phi, blocks(60, 60, jitter=0.2).triangulate(), "point", at),
    ),
    "slab": (2, lambda phi, at: on_mesh(phi, slab(50), "cell", at)),
    "hexahedra": (3, lambda phi, at: on_mesh(phi, blocks(48, 48, 48), "cell", at)),
}


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_ball_that_grows(domain, tmp_path):
    dimension, make = DOMAINS[domain]
    q = make(ball, tmp_path).isel(time=[2, 4, 5, 6])
    found, r = ftr.front_quantities(q, 0), RADII[[2, 4, 5, 6]]
    area = [2, 2 * np.pi, 4 * np.pi][dimension - 1] * r ** (dimension - 1)
    expected = {"volume": area * r / dimension, "area": area, "speed": 0.01 + 0 * r}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=0.01, err_msg=name)
    np.testing.assert_allclose(found["centroid"].sel(axis="x"), 0.5, rtol=2e-3)
    np.testing.assert_allclose(found["extent"].sel(axis="x"), 2 * r, rtol=0.01)
    assert (found["pieces"] == 1 + (dimension == 1)).all()
    radius = np.sqrt(sum((q[name] - 0.5) ** 2 for name in "xyz"[:dimension]))
    radius = radius.transpose(*found["arrival"].dims).values
    passed, never = abs(radius - 0.32) < 0.05, radius > 0.38
    np.testing.assert_allclose(
        found["arrival"].values[passed], 100 * radius[passed] - 25, atol=0.125
    )
    assert np.isnan(found["arrival"].values[never]).all()
    assert (found["arrival"].values[radius < 0.25] == q.time.values[0]).all()


@pytest.mark.parametrize("domain", ["nodes", "centres", "triangles", "slab"])
def test_a_plane_front_reaches_the_walls(domain, tmp_path):
    found = ftr.front_quantities(DOMAINS[domain][1](plane, tmp_path), 0)
    np.testing.assert_allclose(found["volume"], RADII, rtol=0.01)
    np.testing.assert_allclose(found["area"], 1, rtol=0.01)


@given(st.floats(0, 1), st.floats(0, 1))
@settings(max_examples=10)
def test_a_disc_anywhere_on_periodic_axes(x, y):
    q = on_grid(lambda at: ball((at - [x, y] + 0.5) % 1), 2, 50, is_centred=True)[-1:]
    found = ftr.front_quantities(q, 0, periodic={"x": 1, "y": 1}).isel(time=0)
    assert found["pieces"] == 1 and float(found["area"]) == pytest.approx(0.75 * np.pi, 0.01)
    assert float(found["volume"]) == pytest.approx(np.pi * 0.375**2, 0.01)
    np.testing.assert_allclose((found["centroid"] - [y, x] + 0.5) % 1, 0.5, atol=2e-3)
    np.testing.assert_allclose(found["extent"], 0.75, rtol=0.01)


@pytest.mark.parametrize("domain", ["grid", "mesh"])
def test_pieces_follow_a_merger_and_a_pinch_off(domain, tmp_path):
    def pair(at):
        gaps = [np.linalg.norm(at - centre, axis=-1) for centre in ([0.3, 0.5], [0.7, 0.5])]
        return np.add.outer(-np.array([-0.1, 0.1, 0.15, 0.25, 0.25, 0.15, 0.1]), np.minimum(*gaps))

    q = (
        on_grid(pair, 2, 41)
        if domain == "grid"
        else on_mesh(pair, simplices(2, 4000), "cell", tmp_path)
    )
    found = ftr.front_quantities(q, 0)
    assert found["pieces"].values.tolist() == [0, 2, 2, 1, 1, 2, 2]
    assert float(found["volume"][0]) == pytest.approx(1) and found["centroid"][0].isnull().all()


def test_units_a_mask_and_the_default_threshold():
    q = 300 + 100 * on_grid(ball, 2, 80, is_centred=True)
    found = ftr.front_quantities(q.where(q.x < 0.5).chunk(x=7))
    np.testing.assert_allclose(found["volume"], np.pi * RADII**2 / 2, rtol=0.01)
    assert (found["pieces"] == 1).all() and found.threshold == pytest.approx(300, abs=1)
    units = [found[name].units for name in ("volume", "area", "speed", "arrival")]
    assert units == ["m2", "m", "m s-1", "s"]


def test_the_command_on_a_source_and_on_a_model(tmp_path):
    (q := on_grid(ball, 2, 41)).to_netcdf(tmp_path / "run.nc")
    ftr.fit(q, rank=3, store=tmp_path / "m.zarr")
    for words in ("run.nc -o a.csv", "m.zarr -o a.csv --overwrite", "m.zarr -o a.nc"):
        done = ftr_here("measure", *words.split(), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(table["extent_x"], 2 * RADII, rtol=0.01)
    assert xr.load_dataset(tmp_path / "a.nc")["arrival"].dims == ("y", "x")
