"""The pipeline against the paper's curves; data/README.md has the credit."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import ftr_dask as ftr
from ftr_dask import cases

ADVECTION, DISC = (
    np.genfromtxt(Path(__file__).parents[1] / "data" / f"{name}.csv", delimiter=",", names=True)
    for name in ("advection_1d", "moving_disc")
)


def analytic_fit(case, level_set, rank):
    front = cases.tanh_front(case.attrs["width"])
    return ftr.fit(case["q"], rank=rank, level_set=case[level_set], front=front, norm="spectral")


def test_advection():
    model = analytic_fit(cases.advection_1d(), "distance", 2)
    q, phi = (values / values[0] for values in model.singular_values[["q", "level_set"]].values())
    np.testing.assert_allclose(q[: len(ADVECTION)], ADVECTION["sigma_q"], rtol=1e-6)
    assert phi[1] == pytest.approx(ADVECTION["sigma_phi"][1], rel=1e-6)
    assert phi[2] < 1e-14
    assert model.errors["ftr"][-1] < 1e-8


def test_disc_with_its_own_distance():
    errors = analytic_fit(cases.moving_disc(), "distance", 20).errors
    for ours, theirs in {
        "pod": "pod",
        "level_set": "distance_level_set",
        "ftr": "distance_ftr",
    }.items():
        np.testing.assert_allclose(errors[ours], DISC[theirs][1:], rtol=1e-6)


def test_disc_with_the_paraboloid():
    errors = analytic_fit(cases.moving_disc(), "paraboloid", 6).errors
    np.testing.assert_allclose(errors["ftr"], DISC["paraboloid_ftr"][1:7], rtol=1e-5)
    np.testing.assert_allclose(errors["ftr"][2:], 3.9426e-4, rtol=1e-4)


def test_disc_from_q_alone():
    errors = ftr.fit(cases.moving_disc()["q"], rank=10, method="distance", norm="spectral").errors
    np.testing.assert_allclose(errors["ftr"], DISC["distance_ftr"][1:11], rtol=0.05)
    assert errors.attrs["front_error"] <= 2e-4


@pytest.fixture(scope="module")
def flame(tmp_path_factory):
    return ftr.open_snapshots(cases.flame(tmp_path_factory.mktemp("flame"))).load()


def test_a_pocket_of_the_stand_in_flame_detaches_and_burns_out(flame):
    # In a plane, closed curves number one less than the regions that they separate.
    curves = [ndimage.label(s >= 0.5)[1] + ndimage.label(s < 0.5)[1] - 1 for s in flame.values]
    assert len(curves) == 40
    assert [n for k, n in enumerate(curves) if not k or n != curves[k - 1]] == [1, 2, 1]


def test_on_the_flame_ftr_keeps_the_range_and_is_ten_times_better(flame):
    model, linear = ftr.fit(flame, rank=10), ftr.pod(flame, rank=10).reconstruct().values
    fitted, low, high = model.reconstruct().values, flame.values.min(), flame.values.max()
    assert low <= fitted.min() and fitted.max() <= high
    assert linear.min() < low - 0.005 and linear.max() > high + 0.005
    assert 10 * np.linalg.norm(fitted - flame.values) <= np.linalg.norm(linear - flame.values)
