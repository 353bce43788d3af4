from functools import cache

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask import cases
from tests.helpers import blob, error, truncated


@pytest.mark.parametrize(("norm", "order"), [("frobenius", None), ("spectral", 2)])
def test_every_error_equals_numpy(norm, order):
    q = blob()
    model = ftr.fit(q, rank=4, threshold=0.5, method="distance", norm=norm)
    phi = ftr.signed_distance(q, 0.5).values

    def shaped(level):
        return np.interp(level, model.front["phi"], model.front)

    assert model.errors.attrs["front_error"] == pytest.approx(error(shaped(phi), q, order))
    for rank in range(1, 5):
        found = model.errors.sel(rank=rank)
        assert found["pod"] == pytest.approx(error(truncated(q, rank), q, order))
        assert found["level_set"] == pytest.approx(error(truncated(phi, rank), phi, order))
        assert found["ftr"] == pytest.approx(error(shaped(truncated(phi, rank)), q, order))
        assert found["ftr"] == pytest.approx(error(model.reconstruct(rank), q, order))


def test_tol_gives_the_least_rank_that_meets_it():
    errors = ftr.fit(blob(), rank=14, method="distance").errors["ftr"].values
    tol = 1.001 * errors[3]
    assert ftr.fit(blob(), tol=tol, method="distance").rank == 1 + np.argmax(errors <= tol)
    with pytest.warns(ftr.FtrWarning, match="Δf"):
        best = ftr.fit(blob(), tol=1e-9, method="distance")
    assert best.errors["ftr"][-1] == pytest.approx(errors.min())


@cache
def unchanged(method):
    return ftr.fit(blob(), rank=3, method=method, sweeps=5).reconstruct().load()


@pytest.mark.parametrize("method", ["distance", "refined"])
@pytest.mark.parametrize(
    "change",
    [
        lambda q: q.assign_coords(x=q["x"] * 1e-9, y=q["y"] * 1e-9),
        lambda q: q.assign_coords(x=q["x"] * 1e9, y=q["y"] * 1e9),
        lambda q: q * 1e-9,
        lambda q: q * 1e9,
        lambda q: q.transpose("time", "x", "y"),
        lambda q: q.transpose("x", "time", "y"),
        lambda q: q.isel(y=slice(None, None, -1)),
    ],
)
def test_units_order_and_direction_do_not_matter(change, method):
    expected = change(unchanged(method))
    found = ftr.fit(change(blob()), rank=3, method=method, sweeps=5).reconstruct()
    assert found.dims == expected.dims
    assert error(found, expected) < 1e-6


@pytest.mark.parametrize("method", ["distance", "refined"])
def test_a_mask_counts_nowhere_and_comes_back(method, small_chunks):
    small_chunks(6000)
    q = blob()
    model = ftr.fit(q.where(q["y"] > 0.1), rank=3, method=method, threshold=0.5, sweeps=4)
    cropped = ftr.fit(q[:, 3:], rank=3, method=method, threshold=0.5, sweeps=4)
    fitted = model.reconstruct()
    assert fitted[:, :3].isnull().all()
    assert error(fitted[:, 3:], cropped.reconstruct()) < 1e-6
    xr.testing.assert_allclose(model.errors, cropped.errors, rtol=1e-4)
    assert error(model.inverse_transform(model.transform(q)), fitted) < 2 * model.errors["ftr"][-1]


@pytest.mark.parametrize("size", [400, 2600])
def test_snapshots_larger_than_a_block_give_the_same_model(size, small_chunks):
    q = cases.merging_spheres(10, 4, 0.08)["q"].load()
    options = {"rank": 2, "method": "distance", "periodic": ["z", "y", "x"]}
    whole = ftr.fit(q, **options)
    small_chunks(size)
    np.testing.assert_allclose(ftr.fit(q, **options).reconstruct(), whole.reconstruct(), atol=1e-9)


def test_an_empty_snapshot_is_left_out_with_a_warning():
    q = blob()
    q[5] = np.nan
    with pytest.warns(ftr.FtrWarning, match="index 5"):
        model = ftr.fit(q, rank=3, method="distance")
    xr.testing.assert_allclose(
        model.errors, ftr.fit(q.drop_isel(time=5), rank=3, method="distance").errors
    )


def test_own_front_as_a_table_and_own_level_set_with_a_fitted_front():
    disc = cases.moving_disc(40, 41, 12, width=0.04)
    fitted = ftr.fit(disc["q"], rank=3, level_set=disc["paraboloid"].transpose("x", ...))
    assert fitted.errors["ftr"][-1] < 1e-3
    again = ftr.fit(disc["q"], rank=3, level_set=disc["paraboloid"], front=fitted.front)
    xr.testing.assert_allclose(again.errors, fitted.errors)


def with_value(value, at):
    q = blob()
    q[at] = value
    return q


@pytest.mark.parametrize(
    ("q", "options", "message"),
    [
        (blob(), {"threshold": 7}, "crosses the threshold 7"),
        (0 * blob() + blob()["time"], {"method": "refined"}, "crosses the threshold"),
        (0 * blob(), {}, "constant"),
        (np.nan * blob(), {}, "only missing"),
        (with_value(np.inf, (3, 4, 5)), {}, r"infinite at time = .* \(index 3\).*index 4.*index 5"),
        (
            with_value(np.nan, (3, 4, 5)),
            {},
            r"change in time, first at .*index 3.*index 4.*index 5.*--fill",
        ),
        (blob(), {"rank": 15}, "at most 14"),
        (blob(), {"rank": 0}, "rank: should be greater"),
        (blob(), {"rank": 2, "tol": 0.1}, "only one"),
        (blob(), {"method": "fast"}, "'distance' or 'refined'"),
        (blob(), {"periodic": "z"}, "Choose from: y, x"),
        (blob(), {"time_dim": "tim"}, "Did you mean 'time'"),
        (blob(), {"level_set": blob()[:3]}, "level_set must"),
        (blob(), {"front": lambda phi: phi * np.nan}, "finite"),
        (blob()[:1], {}, "at least 2"),
        (blob().values, {}, "DataArray"),
        (blob().rename(y="species"), {}, "--select species=0"),
        (blob()[:, 0].drop_vars("x").rename(x="nCells"), {}, "unstructured mesh"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(q, options, message, tmp_path):
    with pytest.raises(ftr.InputError, match=message):
        ftr.fit(q, store=tmp_path / "new" / "model.zarr", **options)
    assert not list(tmp_path.iterdir())
