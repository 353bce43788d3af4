import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import ftr_dask as ftr
from ftr_dask import cases
from tests.helpers import blob, error, truncated


def test_the_result_is_orthonormal_ordered_in_range_and_honestly_measured(blob_model):
    q, modes = blob(), blob_model.modes.values.reshape(4, -1)
    np.testing.assert_allclose(modes @ modes.T, np.eye(4), atol=1e-10)
    assert (np.diff(np.linalg.norm(blob_model.coefficients, axis=0)) < 0).all()
    assert q.min() <= blob_model.front.min() and blob_model.front.max() <= q.max()
    assert (np.diff(blob_model.attrs["sweep_errors"]) < 0).all()
    measured = [error(blob_model.reconstruct(rank), q) for rank in range(1, 5)]
    np.testing.assert_allclose(blob_model.errors["ftr"], measured)
    assert measured[-1] < error(truncated(q, 4), q) / 30


@settings(max_examples=10)
@given(
    st.integers(0, 999),
    st.integers(1, 7),
    st.sampled_from([0, 1, 3]),
    st.sampled_from([(40,), (12, 13)]),
)
def test_never_worse_than_pod(seed, rank, smooth, shape):
    values = gaussian_filter(np.random.default_rng(seed).standard_normal((7, *shape)), smooth)
    q = xr.DataArray(values, dims=("time", "y", "x")[: values.ndim])
    fitted = ftr.fit(q, rank=rank, sweeps=4).reconstruct()
    assert error(fitted, q) <= error(truncated(q, rank), q) + 1e-12


def test_the_summary_says_when_pod_wins_or_is_the_start():
    x, t = np.linspace(0, 6, 80), np.linspace(0, 3, 12)[:, None]
    q = xr.DataArray(np.sin(x - t) + 0.01 * np.sin(7 * x * t), dims=("time", "x"))
    assert "The distance method gains little over POD" in repr(
        ftr.fit(q.copy(data=q.values * (1 + t)), rank=2, method="distance")
    )
    assert "from POD" in repr(
        ftr.fit(np.sin(xr.DataArray(x - t, dims=q.dims)), rank=2, method="refined")
    )


def test_the_disc_at_rank_3_beats_the_paraboloid_from_q_alone():
    assert ftr.fit(cases.moving_disc()["q"], rank=3, norm="spectral").errors["ftr"][-1] < 3.9426e-4


def test_unseen_snapshots_and_times_of_the_disc():
    q = cases.moving_disc()["q"].load()
    model, linear, odd = ftr.fit(q[::2], rank=10), ftr.pod(q[::2], rank=10), q[1:-1:2]
    assert error(model.inverse_transform(model.transform(odd)), odd) <= 9.7e-3
    between = [error(m.reconstruct(times=odd["time"]), odd) for m in (model, linear)]
    assert between[0] <= between[1] / 3


def test_tol_finds_the_least_refined_rank():
    errors = [float(ftr.fit(blob(), rank=rank, sweeps=6).errors["ftr"][-1]) for rank in (2, 3)]
    model = ftr.fit(blob(), tol=np.sqrt(np.prod(errors)), sweeps=6)
    assert model.rank == 3
    assert error(model.reconstruct(), blob()) == pytest.approx(errors[1])


@pytest.mark.parametrize("method", ["distance", "refined"])
def test_validation_equals_a_fit_by_hand(method):
    q, options = blob(), {"rank": 3, "method": method, "threshold": 0.5, "sweeps": 5}
    model, unseen, seen = (
        ftr.fit(q, validate=True, **options),
        q[2:-1:5],
        q.drop_isel(time=[2, 7, 12]),
    )
    for key, other in (("error", ftr.fit(seen, **options)), ("pod_error", ftr.pod(seen, rank=3))):
        expected = error(other.inverse_transform(other.transform(unseen)), unseen)
        assert model.attrs[f"validation_{key}"] == pytest.approx(expected, rel=1e-4)
    assert "held out" in repr(model)


def test_an_own_front_is_kept():
    disc = cases.moving_disc(30, 31, 10, width=0.04)
    model = ftr.fit(disc["q"], rank=3, front=cases.tanh_front(0.04), method="refined", sweeps=8)
    np.testing.assert_allclose(model.front, (1 + np.tanh(model.front["phi"] / 0.04)) / 2, atol=1e-8)
    assert model.errors["ftr"][-1] < model.errors["pod"][-1] / 5
