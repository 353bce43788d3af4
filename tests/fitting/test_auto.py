"""The default: each variable gets its form, keeps to its limits, and ignores its offset."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.fitting.ranges import best_offset, limits_of
from tests.helpers import error

DATA = Path(__file__).parents[1] / "data"


def state(strength=1.0, speed=0.6, times=20):
    """A clean front, a jump between states that vary, and a smooth wave that all but vanishes."""
    t, x = np.linspace(0, 1, times)[:, None], np.linspace(0, 1, 96)
    burnt = (1 - np.tanh((x - 0.2 - speed * t) / 0.012)) / 2
    fields = {
        "b": burnt,
        "p": 1e-3 + strength * (1 + 0.5 * np.sin(3 * x) * (1 + t)) * burnt,
        "u": 1e-3 + np.exp(-(((x - 0.3 - 0.4 * t) / 0.4) ** 2)) * np.sin(7 * x + 2 * t) ** 2,
    }
    coords = {"time": t[:, 0], "x": x}
    return xr.Dataset({name: (("time", "x"), q) for name, q in fields.items()}, coords)


@pytest.fixture(scope="module")
def model():
    return ftr.fit(state(), rank=4)


def test_each_variable_gets_a_form_that_predicts_as_well_as_its_pod_and_its_front(model):
    forms = {name: own["form"] for name, own in model.attrs["variables"].items()}
    assert (forms["b"], forms["p"]) == ("one front", "transport")
    truth = state(times=39).isel(time=slice(1, None, 2))
    for name, q in state().items():
        others = ftr.pod(q, rank=4), ftr.fit(q, rank=4, method="refined")
        best = min(error(other.reconstruct(times=truth.time), truth[name]) for other in others)
        assert error(model.reconstruct(times=truth.time)[name], truth[name]) < 1.15 * best


def test_positive_fields_stay_positive_where_pod_does_not(model):
    between = np.linspace(0, 1, 77)
    assert ftr.pod(state()["p"], rank=4).reconstruct().min() < 0
    fields = [model.reconstruct(rank=2), model.forecast([1.1])]
    fields += [model.reconstruct(times=between, through=k) for k in ("values", "coefficients")]
    for found in fields:
        assert found["p"].min() > 0 and found["u"].min() > 0
        assert 0 <= found["b"].min() <= found["b"].max() <= 1


def test_the_stated_errors_are_those_of_the_clipped_fields(model):
    for name, q in model.reconstruct().items():
        stated = model.errors["ftr"].sel(variable=name, rank=4)
        assert error(q, state()[name]) == pytest.approx(float(stated), rel=1e-5)


@pytest.mark.parametrize("form", ["transport", "two states", "linear"])
def test_an_offset_and_a_scale_change_no_error(form):
    t, x = np.linspace(0, 1, 16)[:, None], np.linspace(0, 1, 96)
    waves = sum(np.sin(k * (3 * x + k * t)) / k**3 for k in range(1, 5))
    q = xr.DataArray(waves, dims=("time", "x")) if form == "linear" else state()["p"]
    errors = []
    for scale, offset in [(1, 0), (300, 1e5)]:
        found = ftr.fit(
            scale * q + offset, rank=4, method="general" if form == "two states" else "auto"
        )
        errors.append(error((found.reconstruct() - offset) / scale, q))
        assert found.attrs["form"] == form
    assert errors[1] == pytest.approx(errors[0], rel=0.02)


@given(st.integers(0, 999), st.integers(1, 3))
def test_the_best_offset_is_that_of_a_search_by_brute_force(seed, rank):
    rng = np.random.default_rng(seed)
    q, weights = rng.normal(size=(7, 30)).cumsum(0) + rng.normal(0, 9), rng.uniform(0.5, 2, 30)

    def residual(offset):
        return (np.linalg.svd((q - offset) * np.sqrt(weights))[1][rank:] ** 2).sum()

    tried = q.mean() + np.ptp(q) * np.linspace(-2, 2, 81)
    assert residual(best_offset(q, weights, rank, 2.5)) <= 1.01 * min(map(residual, tried))


@pytest.mark.parametrize(
    ("values", "limits"),
    [
        (np.tile([300.0, 1800], (9, 1)), (300, 1800)),
        (np.arange(2.0, 20).reshape(9, 2), (1, None)),
        (np.arange(-20.0, -2).reshape(9, 2), (None, -1.5)),
        (np.linspace(0.2, 0.8, 18).reshape(9, 2), (0.1, 1)),
        (np.arange(-8.0, 10).reshape(9, 2), (None, None)),
    ],
)
def test_limits(values, limits):
    assert limits_of(values, (values.min(), values.max())) == limits


@pytest.mark.parametrize("file", ["format_4.zarr", "format_4.nc"])
def test_a_model_of_format_4_opens_whole(file):
    family, expected = ftr.load(DATA / file), np.load(DATA / "format_4.npz")
    for name, q in family.predict({"speed": 0.52}).items():
        np.testing.assert_allclose(q, expected[name], rtol=1e-5, atol=1e-6)
        assert q.expected_error > 0
