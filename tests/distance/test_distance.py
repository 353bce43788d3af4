import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import ftr_dask as ftr
from ftr_dask.engine import layout
from ftr_dask.kernels.grid.contour import extract
from tests.helpers import blob, crossings, nodes, segments, to_segments, to_triangles

seeds = st.integers(0, 2**32 - 1)


def distance(values, axes, level=0.0, **options):
    dims = "zyx"[-len(axes) :]
    q = xr.DataArray(values[None], dict(zip(dims, axes)), ("time", *dims))
    return ftr.signed_distance(q, level, **options).values[0]


def random_case(seed, shape, smooth):
    rng = np.random.default_rng(seed)
    values = gaussian_filter(rng.standard_normal(shape), smooth, mode="wrap")
    axes = [rng.choice([-1, 1]) * np.cumsum(rng.uniform(0.5, 2, n)) for n in shape]
    return values - np.quantile(values, rng.uniform(0.05, 0.95)), axes


def signed(lengths, values):
    return np.where(values < 0, -1, 1) * lengths.reshape(values.shape)


@given(seeds, st.integers(2, 80))
def test_1d_equals_brute_force(seed, n):
    values, axes = random_case(seed, (n,), 0)
    expected = abs(axes[0][:, None] - crossings(values, axes, 0).T).min(1)
    np.testing.assert_allclose(distance(values, axes), signed(expected, values), atol=1e-9, rtol=0)


@given(seeds, st.integers(2, 45), st.integers(2, 45), st.sampled_from([0, 1, 4]))
def test_2d_equals_brute_force(seed, ny, nx, smooth):
    values, axes = random_case(seed, (ny, nx), smooth * (min(ny, nx) > 4))
    expected = signed(to_segments(nodes(axes), segments(values, axes, 0)), values)
    np.testing.assert_allclose(distance(values, axes), expected, atol=1e-9, rtol=0)


@given(seeds)
def test_values_at_the_threshold_count_as_above_it(seed):
    values = np.random.default_rng(seed).integers(-1, 2, (9, 11)).astype(float)
    axes = [np.arange(9.0), np.arange(11.0)]
    phi = distance(values, axes)
    np.testing.assert_allclose(
        abs(phi).ravel(), to_segments(nodes(axes), segments(values, axes, 0)), atol=1e-9
    )
    np.testing.assert_array_equal(phi < 0, values < 0)


@given(seeds, st.tuples(*[st.integers(2, 7)] * 3), st.sampled_from([0, 0.7]))
def test_3d_equals_brute_force_on_a_surface_through_every_crossing(seed, shape, smooth):
    values, axes = random_case(seed, shape, smooth)
    triangles = extract(values, axes, 0)
    gaps = np.linalg.norm(crossings(values, axes, 0)[:, None] - triangles.reshape(-1, 3), axis=-1)
    assert gaps.min(1).max() < 1e-12
    expected = signed(to_triangles(nodes(axes), triangles), values)
    np.testing.assert_allclose(distance(values, axes), expected, atol=1e-9, rtol=0)


@given(seeds)
def test_3d_surface_has_no_holes(seed):
    values = np.pad(np.random.default_rng(seed).standard_normal((4, 5, 4)), 1, constant_values=1)
    triangles = extract(values, [np.arange(float(n)) for n in values.shape], 0).round(9)
    edges = [
        sorted(map(tuple, t[list(pair)])) for t in triangles for pair in ((0, 1), (1, 2), (2, 0))
    ]
    assert (np.unique(np.reshape(edges, (-1, 6)), axis=0, return_counts=True)[1] % 2 == 0).all()


def test_3d_is_exact_near_the_front_and_close_beyond():
    axes = [np.arange(48.0), np.arange(44.0), np.arange(40.0)]
    points = nodes(axes)
    values = (np.linalg.norm(points - [7.2, 8.4, 6.3], axis=1) - 4.5).reshape(48, 44, 40)
    expected = to_triangles(points[::23], extract(values, axes, 0))
    phi = distance(values, axes)
    miss = abs(abs(phi).ravel()[::23] - expected)
    assert miss[expected <= 8].max() < 1e-9
    assert miss.max() <= 0.05
    np.testing.assert_allclose(phi, values, atol=0.15)


@given(seeds, st.sampled_from([(13,), (9, 12), (17, 6), (4, 3, 4)]), st.booleans())
def test_periodic_equals_brute_force_on_a_tiling(seed, shape, repeats):
    values = random_case(seed, shape, 0.8)[0]
    wraps = [True, *(np.random.default_rng(seed).random(len(shape) - 1) < 0.5)]
    closed = np.pad(values, [(0, int(wrap)) for wrap in wraps], mode="wrap")
    grid = [np.arange(float(n)) for n in closed.shape]
    make, measure = {
        1: (lambda *a: crossings(*a)[:, None].repeat(2, 1), to_segments),
        2: (segments, to_segments),
        3: (extract, to_triangles),
    }[len(shape)]
    shifts = itertools.product(*[(-n, 0, n) if wrap else (0,) for n, wrap in zip(shape, wraps)])
    given_values = closed if repeats else values
    axes = [np.arange(float(n)) for n in given_values.shape]
    images = np.concatenate([nodes(axes) + shift for shift in shifts])
    expected = measure(images, make(closed, grid, 0)).reshape(-1, given_values.size).min(0)
    periodic = list(itertools.compress("zyx"[-len(shape) :], wraps))
    found = distance(given_values, axes, periodic=periodic)
    np.testing.assert_allclose(found, signed(expected, given_values), atol=1e-9, rtol=0)


@pytest.mark.parametrize("x", [np.arange(40) / 40, np.linspace(0, 1, 41)])
def test_period_is_found_where_the_field_is_flat_at_the_seam(x):
    values = np.where(abs(x - 0.2) < 0.09, -1.0, 1.0)
    assert distance(values, [x], periodic="x")[38] == pytest.approx(1 - x[38] + 0.1125)


def test_a_snapshot_without_a_front_has_a_modest_distance_of_the_right_sign():
    q = blob()
    q[0], q[-1] = 1, 0
    phi = ftr.signed_distance(q, 0.5).values
    assert (phi[0] > 0).all() and (phi[-1] < 0).all()
    assert abs(phi[[0, -1]]).max() <= abs(phi[1:-1]).max()


def test_a_mask_makes_no_front():
    x = np.arange(12.0)
    values = np.tile(x - 2.5, (8, 1))
    values[2:5, 7:10] = np.nan
    np.testing.assert_allclose(distance(values, [np.arange(8.0), x]), values, atol=1e-12)


def test_distance_is_lazy_and_keeps_the_labels():
    q = blob().transpose("y", "x", "time").chunk({"x": 7})
    phi = ftr.signed_distance(q, 0.5, time_dim="time")
    assert phi.chunks and phi.dims == q.dims
    np.testing.assert_array_equal(phi.transpose("time", ...), ftr.signed_distance(blob(), 0.5))


@pytest.mark.parametrize("shape", [(20, 21), (7, 8, 9)])
def test_snapshots_cut_into_boxes_give_the_same_distance(shape, monkeypatch):
    values, axes = random_case(3, shape, 1.5)
    whole = distance(values, axes, periodic=["x", "y"])
    monkeypatch.setattr(layout, "CHUNK_VALUES", 50)
    np.testing.assert_allclose(distance(values, axes, periodic=["x", "y"]), whole, atol=1e-12)


def test_unlike_units_give_cells_unless_spacing_is_set():
    q = blob()
    q["x"].attrs["units"], q["y"].attrs["units"] = "m", "Pa"
    with pytest.warns(ftr.FtrWarning, match="in cells"):
        cells = ftr.signed_distance(q, 0.5).values
    indexed = q.assign_coords(x=np.arange(36), y=np.arange(30))
    np.testing.assert_allclose(cells, ftr.signed_distance(indexed, 0.5))
    spaced = ftr.signed_distance(q, 0.5, spacing={"x": 1.2 / 35, "y": 1 / 29})
    np.testing.assert_allclose(spaced, ftr.signed_distance(blob(), 0.5), atol=1e-12)
