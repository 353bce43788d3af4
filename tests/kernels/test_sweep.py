import numpy as np
import pytest

from ftr_dask.kernels.refining.sweep import Companions, Effort, Shape, sweep, unpack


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


def test_the_sums_with_weights_and_a_further_variable_equal_numpy():
    rng, knots = np.random.default_rng(1), np.linspace(-4, 4, 33)
    shapes = np.array([(1 + np.tanh(knots)) / 2, np.exp(-(knots**2))])
    a, truth, w = rng.standard_normal((25, 3)), rng.normal(0, 5, (50, 3)), rng.random(50)

    def fields(v):
        return np.array([np.interp(a @ v.T + 16, range(33), shape) for shape in shapes])

    q, start = (
        fields(truth) + rng.normal(0, 0.01, (2, 25, 50)),
        truth + rng.normal(0, 1, truth.shape),
    )
    pulse = Companions(q[1:], shapes[1:], np.array([0.7]))
    v, sums = sweep(q[0], (0, 1), a, start[None], start, Shape(shapes[0], -16, 8), 1e-8, w, pulse)
    residual, say = q - fields(v), np.array([1, 0.7])
    slope = np.pad(np.diff(shapes), [(0, 0), (1, 1)])[:, (a @ v.T + 17).clip(0, 33).astype(int)]
    np.testing.assert_allclose([sums.cost, *sums.companion_costs], (residual**2 @ w).sum(1))
    assert sums.companion_costs[0] < 0.1 * ((q - fields(start))[1] ** 2 @ w).sum()
    np.testing.assert_allclose(
        sums.gradient, np.einsum("k,ktp,ktp,p,pi->ti", say, slope, residual, w, v), atol=1e-9
    )
    np.testing.assert_allclose(
        unpack(sums.normal, 3), np.einsum("k,ktp,p,pi,pj->tij", say, slope**2, w, v, v)
    )
    np.testing.assert_allclose(
        sums.companion_hats[0].sum(0)[[0, 3]], [25 * w.sum(), (residual[1] @ w).sum()]
    )


def test_a_march_comes_back_for_the_points_where_it_entered_the_rows():
    t, x = np.linspace(0, 1, 60), np.tile(np.arange(48), 8)
    a = np.stack([np.cos(np.pi * k * t) for k in range(4)], 1)
    values = (1 + np.tanh(np.linspace(-7, 7, 33))) / 2
    truth = np.stack([x - 30.0, 0 * x + 150, 2.0 * x, 0 * x + 200], 1)
    q = np.interp(a @ truth.T + 16, range(33), values)
    start = np.where(x[:, None] < 12, -truth, truth)[None]

    def swept(effort):
        v, sums = sweep(q, (0, 1), a, start, 0 * truth, Shape(values, -16, 5), 1e-10, effort=effort)
        squares = (q - np.interp(a @ v.T + 16, range(33), values)) ** 2
        assert sums.cost == pytest.approx(squares.sum())
        assert sums.hats[:, 0].sum() == q.size
        return sums.cost

    assert swept(Effort(2, 1e-4, 48)) < 1e-3 * swept(Effort(2))
