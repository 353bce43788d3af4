import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front, residual_from_sums
from ftr_dask.kernels.residuals import truncation_misfits
from ftr_dask.kernels.threshold import midway

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.booleans())
def test_evaluation_and_misfits_equal_numpy(seed, is_even):
    rng = np.random.default_rng(seed)
    support = np.linspace(-3, 3, 12) if is_even else np.cumsum(rng.uniform(1e-3, 1, 12)) - 3
    front = Front(support, rng.random(12))
    a, modes, q = (
        rng.normal(0, 3, (4, 3)),
        np.cumsum(rng.normal(0, 0.1, (3, 700)), 1),
        rng.random((4, 700)),
    )
    fields = [np.interp(a[:, :k] @ modes[:k], front.support, front.values) for k in (1, 2, 3)]
    np.testing.assert_allclose(front(a @ modes), fields[-1], atol=1e-13)
    expected = np.transpose([((q - field) ** 2).sum(1) for field in fields])
    sums, largest, sizes = truncation_misfits(q, a, modes, front)
    np.testing.assert_allclose(sizes, (q.astype(float) ** 2).sum(1))
    np.testing.assert_allclose(sums, expected)
    np.testing.assert_allclose(largest, [((q - field) ** 2).max() for field in fields])


def test_sums_from_blocks_give_the_least_squares_fit_of_a_shape_with_a_bump():
    rng = np.random.default_rng(0)
    phi = rng.uniform(-30, 30, 20_000)
    q = np.tanh(phi / 2) + np.exp(-((phi - 4) ** 2) / 4) + rng.normal(0, 0.02, phi.shape)
    sums = sum(bin_sums(p, v, 1.0, 0.0) for p, v in zip(np.split(phi, 4), np.split(q, 4)))
    front = fit_front(sums, 1.0, 0.0, (q.min(), q.max()))
    hats = np.transpose(
        [np.interp(phi, front.support, unit) for unit in np.eye(len(front.support))]
    )
    np.testing.assert_allclose(front.values, np.linalg.lstsq(hats, q)[0], atol=1e-4)
    assert front.values.max() > 1.9 > 1.1 > front.values[-1]
    assert np.ptp(front.support) < 30


@given(seeds, st.sampled_from([0.3, 1e-3]))
def test_the_misfit_from_the_sums_equals_the_direct_one(seed, noise):
    rng = np.random.default_rng(seed)
    phi = rng.uniform(-0.3, 0.2, 5000)
    q = 300 + np.tanh(phi / 0.03) + rng.normal(0, noise, phi.shape)
    sums = bin_sums(phi, q, 0.01, 300.2)
    front = fit_front(sums, 0.01, 300.2, (q.min(), q.max()))
    direct = ((q - np.interp(phi, front.support, front.values)) ** 2).sum()
    assert residual_from_sums(sums, 0.01, 300.2, front) == pytest.approx(direct, rel=1e-7)


def test_a_misfit_that_cancels_is_not_taken_from_the_sums():
    phi = np.linspace(-8, 8, 5000)
    sums = bin_sums(phi, phi, 1.0, 0.0)
    assert residual_from_sums(sums, 1.0, 0.0, Front(phi[[0, -1]], phi[[0, -1]])) is None


@given(seeds)
def test_fit_stays_within_the_range(seed):
    phi = np.random.default_rng(seed).uniform(-9, 9, 300)
    front = fit_front(bin_sums(phi, 1.0 * (phi > 0), 1.0, 0.5), 1.0, 0.5, (0, 1))
    assert 0 <= front.values.min() < front.values.max() <= 1


@pytest.mark.parametrize("share", [0.5, 0.05, 0.004])
@pytest.mark.parametrize("outliers", [[], [1e6, 900, -500]])
def test_threshold_is_midway_whatever_the_shares_and_outliers(share, outliers):
    x = np.linspace(0, 1, 50_000)
    sample = np.append(2 + 6 * (1 + np.tanh((share - x) / (0.1 * share))) / 2, outliers)
    assert midway(sample, sample.min(), sample.max()) == pytest.approx(5, abs=0.1)
