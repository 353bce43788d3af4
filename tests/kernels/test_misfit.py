import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ftr_dask.kernels.front import Front
from ftr_dask.kernels.misfit import squared_residuals


@given(st.integers(0, 999), st.integers(1, 600), st.booleans())
def test_squared_residuals_equal_numpy(seed, points, is_even):
    rng = np.random.default_rng(seed)
    support = np.linspace(-1, 1, 9) if is_even else np.sort(rng.uniform(-1, 1, 9))
    front, q, a = Front(support, rng.random(9)), rng.random((7, points)), rng.normal(size=(7, 3))
    modes = rng.normal(0, 0.2, (3, points)).cumsum(1)
    squares = (q - np.interp(a @ modes, front.support, front.values)) ** 2
    found = squared_residuals(q, a, modes, front)
    np.testing.assert_allclose(found.sums, squares.sum(0))
    np.testing.assert_allclose(found.largest, squares.max(1))
