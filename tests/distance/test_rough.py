"""The rough distances of a large default fit, against closed forms and the exact ones."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.kernels.distance import FrontPiece, distance_in_box, front_elements, snapshot_distance
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.kernels.mesh.nearest import distances_to, tree_of

AXES = np.arange(26.0), np.arange(24.0) * 1.2, np.arange(22.0) ** 1.05
FAR_OFF = 2  # a cell's diagonal; its eight nodes share a disc even where two fronts are as near


def sphere(seed, period=0.0):
    centre = np.random.default_rng(seed).uniform(10, 14, 3) - [period / 3, 0, 0]
    x, y, z = (axis - at for axis, at in zip(np.ix_(*AXES), centre))
    x = (x + period / 2) % period - period / 2 if period else x
    return np.sqrt(x**2 + y**2 + z**2) - 7


@given(st.integers(0, 999), st.sampled_from([0.0, 26.0]))
def test_discs_give_a_spheres_distance_whole_and_in_a_box(seed, period):
    geometry, exact = Geometry(AXES, (period, 0, 0), 1.0, is_rough=True), sphere(seed, period)
    q = np.tanh(exact / 3)
    gaps = abs(snapshot_distance(q, geometry, 0.0) - exact)
    assert gaps[abs(exact) < 1].max() < 0.2 and gaps[abs(exact) < 3].mean() < 0.05
    assert gaps.max() < FAR_OFF and gaps.mean() < 0.1
    pieces = [*map(FrontPiece.of, front_elements(q, geometry, geometry.whole, 0.0))]
    box = (slice(20, 24), slice(0, 24), slice(0, 22))
    gaps = abs(distance_in_box(q[box], pieces, geometry, box, 0.0) - exact[box])
    assert gaps.max() < FAR_OFF and gaps.mean() < 0.15


def test_discs_keep_the_mask_and_make_no_front_of_it():
    exact, geometry = sphere(0), Geometry(AXES, (0, 0, 0), 1.0, is_rough=True)
    q = np.tanh(exact / 3)
    q[:3, :3] = q[12, :, 11] = np.nan
    found = snapshot_distance(q, geometry, 0.0)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(q))
    assert np.nanmax(abs(found - exact)) < FAR_OFF


@given(st.integers(0, 999))
def test_a_rough_walk_is_at_most_a_few_percent_too_long(seed):
    random = np.random.default_rng(seed)
    tree = tree_of(random.uniform(0, 30, (4000, 3)) * [1, 0.1, 0.1])
    triangles = random.uniform(0, 3, (200, 1, 3)) * [0, 1, 1] + random.normal(0, 0.1, (200, 3, 3))
    ratios = distances_to(tree, triangles, True) / distances_to(tree, triangles)
    assert 1 - 1e-12 <= ratios.min() <= ratios.max() < 1.03


@given(st.integers(0, 999))
def test_beside_a_front_of_one_cell_it_is_the_exact_distance(seed):
    q, is_beside = sphere(seed).clip(-0.5, 0.5), abs(sphere(seed)) < 0.5
    exact, rough = (
        snapshot_distance(q, Geometry(AXES, (0, 0, 0), 1.0, is_rough=is_rough), 0.0)
        for is_rough in (False, True)
    )
    assert abs(rough - exact)[is_beside].mean() < 0.003


@pytest.mark.parametrize(("width", "is_rough"), [(2.5, True), (0.4, False)])
def test_only_a_refined_fit_of_a_resolved_front_is_rough(width, is_rough, monkeypatch):
    t, (x, y, z) = np.linspace(0, 1, 12)[:, None, None, None], np.ix_(*AXES)
    phi = np.sqrt((x - 9 - 7 * t) ** 2 + (y - 13) ** 2 + (z - 12) ** 2) - 4 - 3 * t
    q = xr.DataArray(np.tanh(phi / width), dict(zip(["time", *"xyz"], [t.ravel(), *AXES])))
    exact = [ftr.fit(q, rank=4, method=method) for method in ("refined", "distance")]
    monkeypatch.setattr("ftr_dask.field.domains.grid.ROUGH_POINTS", 0)
    rough = [ftr.fit(q, rank=4, method=method) for method in ("refined", "distance")]
    assert rough[1].errors.equals(exact[1].errors)
    assert rough[0].errors.equals(exact[0].errors) != is_rough
    for error in (lambda m: m.errors["ftr"].values[-1], lambda m: m.attrs["cross_validated_error"]):
        assert error(rough[0]) == pytest.approx(error(exact[0]), rel=0.1)


@pytest.mark.parametrize("scale", [0.1, 1 / 3, 7.7])
def test_round_off_in_the_axes_loses_no_disc(scale):
    geometry = Geometry(tuple(scale * x for x in AXES), (0, 0, 0), 1.0, is_rough=True)
    found = snapshot_distance(np.tanh(sphere(0) / 3), geometry, 0.0)
    gaps = abs(found / scale - sphere(0))
    assert gaps.max() < FAR_OFF and gaps[abs(sphere(0)) < 1].max() < 0.2
