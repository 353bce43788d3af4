import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.fitting.lowrank import errors
from ftr_dask.model.model import rom_of
from tests.helpers import blob, error, truncated


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("rank", [5, 30])
def test_randomized_is_within_a_percent_of_the_optimum(dtype, rank):
    phi = cases.moving_disc(50, 51, 120)["distance"].load().astype(dtype)
    model = ftr.pod(phi, rank=rank, svd="randomized")
    assert error(model.reconstruct(), phi) <= 1.01 * error(truncated(phi, rank), phi)


def test_exact_gives_the_whole_spectrum_far_below_the_gram_limit():
    rng, values = np.random.default_rng(0), np.logspace(0, -13, 20)
    u, v = (np.linalg.qr(rng.standard_normal((n, 20)))[0] for n in (20, 500))
    model = ftr.pod(xr.DataArray(u * values @ v.T, dims=("time", "x")), rank=3, svd="exact")
    np.testing.assert_allclose(model.singular_values["q"], values, rtol=1e-6, atol=2e-15)


@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.integers(1, 6),
    st.sampled_from(["exact", "randomized"]),
    st.sampled_from(["f4", "f8"]),
)
def test_modes_are_orthonormal_even_past_the_rank_of_the_data(seed, true_rank, svd, dtype):
    rng = np.random.default_rng(seed)
    values = rng.integers(1, 5, (6, true_rank)) @ rng.integers(-3, 4, (true_rank, 40))
    q = xr.DataArray(values.astype(dtype), dims=("time", "x"))
    model = ftr.pod(q, rank=6, svd=svd)
    modes = model.modes.values.astype(float)
    np.testing.assert_allclose(modes @ modes.T, np.eye(6), atol=1e-5)
    assert error(model.reconstruct(), q) < 1e-6


@pytest.mark.parametrize("svd", ["exact", "randomized"])
def test_chunking_changes_neither_modes_nor_signs(svd, small_chunks):
    q = cases.moving_disc(30, 31, 16)["q"].load()
    whole = ftr.fit(q, rank=5, method="distance", svd=svd)
    small_chunks(9000)
    cut = ftr.fit(q.chunk({"time": 5, "y": 7}), rank=5, method="distance", svd=svd)
    np.testing.assert_allclose(cut.modes, whole.modes, atol=1e-8)
    np.testing.assert_allclose(cut.coefficients, whole.coefficients, atol=1e-8)


def test_iterated_spectral_norms_equal_numpy(monkeypatch):
    monkeypatch.setattr(errors, "GRAM_BYTES", 0)
    q = blob(30)
    model = (
        ftr.fit(q, rank=3, method="distance", norm="spectral").errors,
        ftr.fit(q, rank=3, method="distance"),
    )
    for rank in (1, 3):
        found = model[0].sel(rank=rank)
        assert found["ftr"] == pytest.approx(error(model[1].reconstruct(rank), q, 2), rel=1e-3)
        assert found["pod"] == pytest.approx(error(truncated(q, rank), q, 2), rel=1e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_snapshots_that_are_even_in_a_slab_count_in_full(weighted):
    q = blob(16).astype("f4")
    q[::2] = np.arange(8)[:, None, None] - 2
    q[4, 3, 5] = 9
    weights = (1 + q["x"]) * (1 + q["y"]) if weighted else None
    scaled = q.astype(float) * (np.sqrt(weights) if weighted else 1)
    found = ftr.pod(q, rank=4, weights=weights).errors["pod"][-1]
    assert found == pytest.approx(error(truncated(scaled, 4), scaled), rel=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_what_the_spectrum_says_of_each_snapshot_is_numpys(dtype):
    q = blob().astype(dtype)
    model, linear = ftr.fit(q, rank=3, method="distance"), truncated(q, 3)
    found, values = rom_of(model).lead.diagnostics.arrays, q.values.astype(float)
    np.testing.assert_allclose(found["squares_pod"], ((linear - values) ** 2).sum((1, 2)), 1e-8)
    np.testing.assert_allclose(found["squares_q"], (values**2).sum((1, 2)), 1e-8)
    assert model.attrs["pod_range"] == pytest.approx([linear.min(), linear.max()], abs=1e-5)
