import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from ftr_dask.kernels import band
from ftr_dask.kernels.coding import entropy, front_table
from ftr_dask.kernels.coding.wavelets import Wavelets

NUMBERS = st.integers(-3, 3) | st.integers(-(2**38), 2**38)


@given(st.lists(hnp.arrays(int, hnp.array_shapes(min_dims=2, max_dims=4), elements=NUMBERS)))
def test_the_range_coder_loses_nothing(arrays):
    found = entropy.decode(entropy.encode(arrays), [array.shape for array in arrays])
    assert [part.tolist() for part in found] == [array.tolist() for array in arrays]


def test_the_range_coder_comes_near_the_entropy():
    numbers = np.random.default_rng(0).laplace(0, 1.5, (100, 100, 2)).round().astype(int)
    odds = np.unique(numbers, return_counts=True)[1] / numbers.size
    ideal = -numbers.size * odds @ np.log2(odds) / 8
    assert ideal < len(entropy.encode([numbers])) < 1.05 * ideal


@given(hnp.array_shapes(max_dims=3, min_side=2, max_side=21), st.integers(0, 2), st.integers(1, 2))
def test_the_adjoint_of_the_wavelets_is_their_transpose(shape, depth, stride):
    basis, strides, rng = Wavelets(shape, depth), (stride,) * len(shape), np.random.default_rng(0)
    weights = rng.normal(size=(*basis.knots, 2))
    values = basis.values(weights, strides)
    other = rng.normal(size=values.shape)
    assert np.vdot(values, other) == pytest.approx(np.vdot(weights, basis.adjoint(other, strides)))


def test_a_plane_has_no_details_and_comes_back():
    basis, plane = Wavelets((37, 50)), np.add.outer(np.arange(37.0), -2 * np.arange(50))
    weights = basis.through(plane[..., None])
    assert abs(weights[basis.levels > 0]).max() < 1e-4
    np.testing.assert_allclose(basis.values(weights).reshape(plane.shape), plane, atol=1e-9)


def test_the_misfit_and_the_band_against_numpy():
    rng, places = np.random.default_rng(1), np.linspace(-band.REACH, band.REACH, 1025)
    f, v, a = (1 + np.tanh(places)) / 2, 3 * rng.normal(size=(60, 3)), rng.normal(size=(9, 3))
    fitted = np.interp(a @ v.T, places, f)
    q = (fitted + rng.uniform(-0.01, 0.01, fitted.shape)).clip(0, 1).astype("f4")
    q[2, 5] = np.nan
    np.testing.assert_allclose(front_table.expand(a, v.T.copy(), f), fitted, atol=1e-12)
    near, squares = band.linearise(band.point_by_point(q), v, a, f)
    found = band.misfit(band.point_by_point(q), v, a, f, 0)
    assert [squares, found.squares] == pytest.approx([np.nansum((q - fitted) ** 2)] * 2)
    by_v, by_a = np.zeros(v.shape), np.zeros(a.shape)
    band.gradients(near, v, a, by_v, by_a)
    pulls = np.nan_to_num((q - fitted) * 2 * fitted * (1 - fitted))
    np.testing.assert_allclose(by_v, pulls.T @ a, atol=5e-4)  # less the flat tails
    np.testing.assert_allclose(by_a, pulls @ v, atol=2e-3)


@given(st.integers(0, 999), st.integers(1, 5))
def test_the_normal_product_and_its_blocks_equal_numpy(seed, rank):
    rng, (points, times) = np.random.default_rng(seed), (11, 7)
    hessian = (rng.random((points, times)) * (rng.random((points, times)) < 0.5)).astype("f4")
    starts = np.append(0, np.count_nonzero(hessian, 1).cumsum()).astype("u8")
    entries = hessian[hessian > 0]
    near = band.Band(starts, hessian.nonzero()[1].astype("u4"), entries, entries)
    v, dv = rng.normal(size=(2, points, rank))
    a, da = rng.normal(size=(2, times, rank))
    # Of φ[p, t] = v[p] · a[t], by all of v and then all of a.
    parts = np.einsum("pq,tk->ptqk", np.eye(points), a), np.einsum("ts,pk->ptsk", np.eye(times), v)
    jacobian = np.hstack([part.reshape(points * times, -1) for part in parts])
    normal = jacobian.T @ (hessian.reshape(-1, 1) * jacobian)
    expected, by_a = normal @ np.append(dv, da), np.zeros(a.shape)
    band.normal_product(near, v, a, dv, da, by_a)
    np.testing.assert_allclose(np.append(dv, by_a), expected, atol=1e-12)

    rows, columns = np.tril_indices(rank)
    blocks, outer = np.zeros((points + times, len(rows))), (a[:, rows] * a[:, columns]).copy()
    band.curvatures(near, v, outer, np.arange(points), blocks[:points], blocks[points:])
    diagonal = np.einsum("bibj->bij", normal.reshape(len(blocks), rank, len(blocks), rank))
    np.testing.assert_allclose(blocks, diagonal[:, rows, columns], atol=1e-12)


@given(st.integers(0, 999), st.integers(1, 16))
def test_the_factorisation_and_the_solve_equal_numpy(seed, rank):
    rng, (rows, columns) = np.random.default_rng(seed), np.tril_indices(rank)
    roots, right = rng.normal(size=(5, rank, rank + 3)), rng.normal(size=(5, rank))
    matrices = roots @ roots.mT
    blocks, lower = (
        matrices[:, rows, columns].copy(),
        np.linalg.cholesky(matrices)[:, rows, columns],
    )
    band.factorise(blocks)
    np.testing.assert_allclose(blocks, np.where(rows == columns, 1 / lower, lower), rtol=1e-8)
    expected = np.linalg.solve(matrices, right[..., None])[..., 0]
    band.solve(blocks, right)
    np.testing.assert_allclose(right, expected, rtol=1e-8)
