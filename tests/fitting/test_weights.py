import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from tests.helpers import blob, error, truncated


def stretched():
    return blob().isel(x=[0, 1, 2, 4, 6, 9, 10, 11, 12, 14, 16, 17, 19, 21, 24, 28, 35])


def weights_for(q, seed=0):
    return q[0].drop_vars("time").copy(data=np.random.default_rng(seed).uniform(0, 5, q.shape[1:]))


@pytest.mark.parametrize("svd", ["exact", "randomized"])
@pytest.mark.parametrize(("norm", "order"), [("frobenius", None), ("spectral", 2)])
def test_every_error_equals_numpy(norm, order, svd, small_chunks):
    small_chunks(6000)
    q = stretched().where(stretched().y > 0.1)
    w = weights_for(q)
    model = ftr.fit(q, rank=3, threshold=0.5, method="distance", norm=norm, svd=svd, weights=w.T)
    root, phi = np.sqrt(w.values[3:]), ftr.signed_distance(q, 0.5).values[:, 3:]
    values = q.values[:, 3:]

    def miss(level):
        return error(np.interp(level, model.front["phi"], model.front) * root, values * root, order)

    assert model.errors.attrs["front_error"] == pytest.approx(miss(phi))
    for rank in (1, 3):
        found, low = model.errors.sel(rank=rank), truncated(phi * root, rank)
        assert found["pod"] == pytest.approx(
            error(truncated(values * root, rank), values * root, order)
        )
        assert found["level_set"] == pytest.approx(error(low, phi * root, order))
        assert found["ftr"] == pytest.approx(miss(low / root))
    modes = (model.modes.values[:, 3:] * root / np.sqrt(np.mean(root**2))).reshape(3, -1)
    np.testing.assert_allclose(modes @ modes.T, np.eye(3), atol=1e-9)
    np.testing.assert_allclose(model.transform(q), model.coefficients, atol=1e-5)


@given(st.integers(0, 999))
@settings(max_examples=3)
def test_whole_weights_act_as_repeated_points_in_f_and_in_the_refinement(seed):
    q = blob(8, 10, 12).stack(x_=("y", "x"), create_index=False).drop_vars(["x", "y"])
    counts = np.random.default_rng(seed).integers(1, 4, 120)
    level = q.copy(data=np.arctanh((2 * q.values - 1).clip(-0.999, 0.999)))
    options, again = (
        {"rank": 2, "method": "refined", "sweeps": 1, "threshold": 0.5},
        np.repeat(range(120), counts),
    )
    weighted = ftr.fit(q, level_set=level, weights=xr.DataArray(counts, dims="x_"), **options)
    repeated = ftr.fit(q[:, again], level_set=level[:, again], **options)
    xr.testing.assert_allclose(weighted.errors["pod"], repeated.errors["pod"])
    assert weighted.errors["ftr"][-1] == pytest.approx(float(repeated.errors["ftr"][-1]), rel=0.05)


def test_refinement_lowers_the_weighted_error_and_validation_measures_it():
    q = stretched()
    w = weights_for(q) * xr.where(q.x < 0.5, 1, 1e-3)
    root, options = np.sqrt(w), {"rank": 1, "threshold": 0.5, "weights": w, "sweeps": 12}
    model = ftr.fit(q, validate=True, **options)
    ours = error(model.reconstruct() * root, q * root)
    assert ours == pytest.approx(float(model.errors["ftr"][-1]))
    assert ours < error(ftr.fit(q, rank=1, sweeps=12).reconstruct() * root, q * root) / 1.5
    other, unseen = ftr.fit(q.drop_isel(time=[2, 7, 12]), **options), q[2:-1:5]
    expected = error(other.inverse_transform(other.transform(unseen)) * root, unseen * root)
    assert model.attrs["validation_error"] == pytest.approx(expected, rel=1e-3)


def test_volumes_of_a_stretched_grid_and_of_the_sphere():
    q = stretched()
    widths = q.x.copy(data=np.gradient(q.x))
    xr.testing.assert_allclose(
        ftr.pod(q, rank=3, weights="volume").errors, ftr.pod(q, rank=3, weights=widths).errors
    )
    q = q.assign_coords(y=("y", np.linspace(0, 80, 30), {"units": "degrees_north"}))
    by_hand = ftr.pod(q, rank=3, weights=widths * np.cos(np.radians(q.y)))
    xr.testing.assert_allclose(ftr.pod(q, rank=3, weights="volume").errors, by_hand.errors)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("area", "'volume'"),
        (np.ones((30, 36)), "DataArray over y, x"),
        (blob()[0] - 0.5, "not negative"),
        (blob()[0].where(blob().x > 0.1), "finite"),
        (blob()[0, 1:], "sizes"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ftr.InputError, match=message):
        ftr.pod(blob(), weights=weights)
