"""Level sets under a given law, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import as_field
from ftr_dask.kernels.front_fit import Tanh
from ftr_dask.kernels.level_set import Response
from ftr_dask.law.runs import Conditions, Driver
from ftr_dask.law.speed import SpeedLaw, Thickness
from ftr_dask.law.spline_map import SplineBasis
from ftr_dask.law.stepping import Stepper, TooFastError, initial_state
from ftr_dask.law.terms import Factor, Origin, Term
from ftr_dask.settings import GridSettings
from tests.law.fields import profile

N, CONSTANT, CURVATURE = 48, Term(), Term(Response.CURVATURE)
AXIS = np.arange(N) / N


def stepped(phi, terms, end, thickness=Thickness.SHARP, periodic=(), conditions=Conditions()):  # noqa: B008
    dims = "zyx"[-phi.ndim :]
    like = xr.DataArray(phi[None], dict.fromkeys(dims, AXIS), ("time", *dims))
    settled = GridSettings(periodic=dict.fromkeys(periodic, 1.0))
    grid = domain_of(as_field(like, None), settled).even_grid()
    coefficients = np.array([*terms.values()], float)
    law = SpeedLaw((*terms,), coefficients, None, thickness, Tanh(0, 0.04, 0, 1), interval=0.1)
    stepper = Stepper(law, grid, conditions, initial_state(law, grid, profile(phi, 0.04), 0.5))
    stepper.advance(0, end)
    return stepper.level_set()


def radius(*centre):
    return np.sqrt(sum((x - c) ** 2 for x, c in zip(np.ix_(*[AXIS] * len(centre)), centre)))


def assert_front(found, expected, cells=0.3):
    near = abs(expected) < 1 / N
    assert near.any() and abs(found - expected)[near].max() < cells / N


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("speed", [0.15, -0.1])
def test_a_ball_grows_or_shrinks(dimension, speed):
    r = radius(*[0.5] * dimension)
    assert_front(stepped(0.25 - r, {CONSTANT: speed}, 1), 0.25 + speed - r)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("thickness", [Thickness.SHARP, Thickness.DIFFUSE])
def test_curvature_shrinks_a_ball_until_it_is_gone(dimension, thickness):
    r, law = radius(*[0.5] * dimension), {CURVATURE: 0.02 / (dimension - 1)}
    assert_front(stepped(0.3 - r, law, 1, thickness), np.sqrt(0.3**2 - 0.04) - r)
    assert stepped(0.3 - r, law, 2.5, thickness).max() < 0


def test_two_discs_merge_and_a_dumbbell_pinches_off():
    gaps = np.minimum(radius(0.5, 0.35), radius(0.5, 0.65))
    assert_front(stepped(0.1 - gaps, {CONSTANT: 0.12}, 1), 0.22 - gaps, cells=0.6)
    parted = stepped(0.18 - gaps, {CONSTANT: -0.12}, 1)
    assert parted[N // 2, N // 2] < 0 < min(parted[N // 2, 17], parted[N // 2, 31])


@settings(max_examples=5)
@given(st.floats(-0.6, 0.6), st.floats(-0.6, 0.6))
def test_a_wind_carries_a_disc_across_periodic_seams(u, v):
    drivers = {"U": [Driver(np.zeros(1), np.array([[part]])) for part in (v, u)]}
    law = {Term(Response.ALONG, vector="U"): 1}
    found = stepped(
        0.25 - radius(0.5, 0.5), law, 1, periodic="xy", conditions=Conditions({}, drivers)
    )
    offsets = [(AXIS - part) % 1 - 0.5 for part in (v, u)]
    assert_front(found, 0.25 - np.hypot(offsets[0][:, None], offsets[1]), cells=0.7)


def test_a_speed_that_falls_with_the_root_of_time():
    law = {Term(factors=(Factor(Origin.AGE, "t", -0.5),)): 0.1}
    assert_front(stepped(0.2 - AXIS, law, 2.25), 0.5 - AXIS)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_spark_of_one_cell_grows(sign):
    r = radius(0.5, 0.5)
    assert_front(
        stepped(sign * (0.6 / N - r), {CONSTANT: sign / 4}, 1), sign * (0.2625 - r), cells=1
    )


def test_a_wall_is_a_mirror_and_a_mask_stops_the_front():
    assert_front(stepped(0.2 - radius(0, 0.5), {CONSTANT: 0.2}, 1), 0.4 - radius(0, 0.5))
    walled = np.where(np.arange(N) == 30, np.nan, 0.2 - radius(0.5, 0.3))
    found = stepped(walled, {CONSTANT: 0.5}, 1)
    assert (
        (found[20:28, :30] > 0).all() and np.isnan(found[:, 30]).all() and (found[:, 31:] < 0).all()
    )


def test_a_law_that_would_not_end_is_refused():
    with pytest.raises(TooFastError, match="units"):
        stepped(0.2 - AXIS, {CONSTANT: 1e9}, 1)


@given(st.integers(1, 5), st.integers(1, 5), st.booleans())
def test_splines_add_up_to_one_and_both_evaluations_agree(first, second, wraps):
    basis = SplineBasis((9, 11), (wraps, False), (first, second))
    design = basis.at(np.arange(99))
    coefficients = np.random.default_rng(0).random(design.shape[1])
    np.testing.assert_allclose(design.sum(1), 1)
    np.testing.assert_allclose(design @ coefficients, basis.field(coefficients))
    np.testing.assert_allclose(basis.bending.sum(1), 0, atol=1e-12)
