import numpy as np
import pytest

from ftr_dask.kernels.sweep import Shape, sweep, unpack


def test_a_sweep_lowers_the_cost_and_its_sums_equal_numpy():
    rng, values = np.random.default_rng(0), (1 + np.tanh(np.linspace(-4, 4, 33))) / 2
    a, truth = rng.standard_normal((25, 3)), rng.normal(0, 5, (50, 3))

    def field(v):
        return np.interp(a @ v.T + 16, range(33), values)

    q, start = field(truth), truth + rng.normal(0, 1, truth.shape)
    v, found = sweep(q, (0, 1), a, start[None], start, Shape(values, -16, 8), 1e-8)
    sums = vars(found)
    residual, slope = (
        q - field(v),
        np.pad(np.diff(values), 1)[(a @ v.T + 17).clip(0, 33).astype(int)],
    )
    slope[slope < 1e-3 / 8] = 0
    assert sums["cost"] == pytest.approx((residual**2).sum())
    assert sums["cost"] < 0.02 * ((q - field(start)) ** 2).sum()
    np.testing.assert_allclose(sums["gradient"], slope * residual @ v, atol=1e-12)
    np.testing.assert_allclose(
        unpack(sums["normal"], 3), np.einsum("tp,pi,pj->tij", slope**2, v, v)
    )
