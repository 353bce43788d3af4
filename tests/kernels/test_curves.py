import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.optimize import isotonic_regression

from ftr_dask.kernels.curves import monotone, spline


@given(st.integers(0, 999), st.sampled_from([2, 3, 4, 5, 40]), st.sampled_from([1e-9, 1, 1e18]))
def test_the_spline_is_scipys(seed, count, unit):
    rng = np.random.default_rng(seed)
    known = unit * np.cumsum(10 ** rng.uniform(-2, 1, count))
    values = rng.normal(size=(count, 3))
    wanted = np.append(known, rng.uniform(0.9 * known[0], 1.1 * known[-1], 30))
    expected = CubicSpline(known / unit, values)(wanted / unit)
    found = spline(known, values, wanted)
    np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())
    np.testing.assert_array_equal(found[:count], values)


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=60))
def test_the_monotone_fit_is_scipys(values):
    rises, found = values[-1] >= values[0], monotone(np.array(values))
    np.testing.assert_allclose(found, isotonic_regression(values, increasing=rises).x, atol=1e-14)
    assert (np.diff(found if rises else -found) >= 0).all()
