import re

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from tests.helpers import blob, error, from_reference, truncated


def flame():
    """A fuel, a temperature with another shape, and a pulse."""
    fuel = blob()
    return xr.Dataset({"T": 2000 - 1700 * fuel**2, "fuel": fuel, "heat": 4e9 * fuel * (1 - fuel)})


@pytest.fixture(scope="module")
def model():
    return ftr.fit(flame(), method="refined", rank=4, lead="fuel", sweeps=15, validate=True)


def test_each_variable_is_far_below_its_own_pod_and_honestly_measured(model):
    out = model.reconstruct()
    assert list(out) == ["T", "fuel", "heat"] and out["fuel"].attrs == blob().attrs
    for name, q in flame().items():
        found = model.errors.sel(variable=name, rank=4)
        zero = from_reference(q)
        assert found["ftr"] == pytest.approx(error(out[name] - zero, q - zero))
        assert found["pod"] == pytest.approx(error(truncated(q, 4) - zero, q - zero))
        assert found["ftr"] < found["pod"] / 20
        assert f"verdict, {name}" in repr(model) and "held out" in repr(model)
    pulse = model.front.sel(variable="heat")
    assert pulse.max() > 100 * max(pulse[0], pulse[-1])


def test_units_do_not_matter(model):
    other = ftr.fit(
        flame().assign(T=flame()["T"] * 1e-6 + 3, heat=flame()["heat"] * -1e-12),
        rank=4,
        lead="fuel",
        method="refined",
        sweeps=15,
    )
    assert error(other.reconstruct()["fuel"], model.reconstruct()["fuel"]) < 1e-5


def test_plain_xarray_reads_the_store(model, tmp_path):
    model.save(tmp_path / "m.zarr")
    stored = xr.open_zarr(tmp_path / "m.zarr")
    by_hand = np.interp(
        xr.dot(stored.coefficients, stored.modes), stored.phi, stored.front.sel(variable="T")
    )
    np.testing.assert_allclose(by_hand, model.reconstruct()["T"])


@pytest.mark.parametrize("names", [["T", "fuel", "heat"], ["T"], "fuel"])
def test_transform_uses_the_variables_that_it_is_given(model, names):
    found = model.inverse_transform(model.transform(flame()[names]))
    assert error(found["heat"], flame()["heat"]) < 3 * model.errors["ftr"].sel(variable="heat")[-1]


@pytest.mark.parametrize("method", ["distance", "refined"])
def test_what_the_front_does_not_explain_is_named_and_does_no_harm(method):
    noise = blob().copy(data=np.random.default_rng(0).normal(1, 1e-6, blob().shape))
    data = xr.Dataset({"fuel": blob(), "noise": noise, "none": 0 * blob()})
    with pytest.warns(ftr.FtrWarning) as caught:
        model = ftr.fit(data, rank=3, method=method, sweeps=15)
    assert re.findall(
        r"explain '(\w+)'", str([str(w.message) for w in caught]).replace("\\", "")
    ) == ["noise", "none"]
    alone = ftr.fit(blob(), rank=3, method=method, sweeps=15)
    assert model.errors["ftr"][0, -1] < 2 * alone.errors["ftr"][-1]
    assert (model.reconstruct()["none"] == 0).all()


def test_tol_holds_for_every_variable():
    model = ftr.fit(flame(), tol=0.15, lead="fuel", method="distance")
    worst = model.errors["ftr"].max("variable")
    assert worst[-1] <= 0.15 < worst[-2]


def test_a_snapshot_that_one_variable_lacks_is_left_out_of_all():
    data = flame()
    data["heat"][4] = np.nan
    with pytest.warns(ftr.FtrWarning, match="'heat' at .*index 4"):
        assert len(ftr.fit(data, rank=2, method="distance").reconstruct()["T"]) == 13


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (flame(), {"lead": "feul"}, "Did you mean 'fuel'"),
        (flame().assign(land=blob()[0].drop_vars("time")), {}, "'land' has the dimensions"),
        (flame().assign(heat=blob().where(blob().x > 0.1)), {}, "share their mask"),
    ],
)
def test_variables_that_cannot_share_a_front(data, options, message):
    with pytest.raises(ftr.InputError, match=message):
        ftr.fit(data, **options)


def test_by_default_a_pulse_takes_the_leads_front():
    found = ftr.fit(flame(), rank=4, lead="fuel").attrs["variables"]["heat"]
    assert found["kind"] == "the shared front, constant states"
    assert found["cross_validated_error"] < found["cross_validated_pod_error"] / 20
