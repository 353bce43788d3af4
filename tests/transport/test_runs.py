"""Transport within one run."""

import pickle

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.fitting.transport import series
from ftr_dask.report import write_report
from tests.fitting.test_auto import state
from tests.helpers import error, from_reference, ftr_here
from tests.law.fields import discs
from tests.meshes import simplices, sites, write_xdmf
from tests.transport.fields import gain, midway, rings, shells, staircase, step, tube


def transport(q, **options):
    return ftr.fit(q, method="transport", **options)


@pytest.fixture(scope="module")
def model():
    return ftr.fit(tube(), rank=5)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    place = tmp_path_factory.mktemp("rings") / "m.zarr"
    transport(rings().where(rings().x + rings().y < 1.7), rank=4, store=place)
    return place


def test_the_default_moves_three_jumps_and_says_how_well(model):
    truth = tube(midway(tube()))
    found = model.reconstruct(times=truth.time)
    assert model.attrs["form"] == "transport" and gain(found, tube(), truth) > 5
    zero = from_reference(truth)
    assert 0.25 < error(found - zero, truth - zero) / model.attrs["cross_validated_error"] < 2
    drift = abs((found - truth).sum("x") / truth.sum("x")).max()
    assert 0.25 < drift / model.attrs["drift"] < 4


def test_the_modes_are_snapshots_and_the_fitted_error_is_numpys(model):
    q, found, zero = tube(), model.reconstruct(), from_reference(tube())
    keyframes = q.sel(time=model.attrs["keyframes"]["times"][0], method="nearest")
    np.testing.assert_array_equal(model.modes, keyframes)
    np.testing.assert_allclose(found.sel(time=keyframes.time), keyframes, atol=1e-3)
    assert float(model.errors["ftr"][-1]) == pytest.approx(error(found - zero, q - zero), rel=1e-4)
    xr.testing.assert_allclose(model.inverse_transform(model.coefficients), found)


def test_lower_ranks_and_other_ways_between_snapshots(model):
    errors = [error(model.reconstruct(rank=rank), tube()) for rank in (1, 2, 5)]
    assert errors[0] > 5 * errors[1] > 5 * errors[2]
    truth = tube(midway(tube()))
    in_place = model.reconstruct(times=truth.time, through="values")
    assert 0.5 < gain(in_place, tube(), truth) < 1.5
    assert gain(model.reconstruct(times=truth.time, through="distances"), tube(), truth) > 5


def test_a_forecast_follows_the_paths(model):
    truth = tube([1.05, 1.1])
    assert error(model.forecast(truth.time), truth) < error(tube([1.0, 1.0]), truth) / 10


def test_probes_and_quantities(model):
    times, places = midway(tube()), np.array([0.21, 0.5, 0.777])
    found = model.probe({"x": places}, times)
    np.testing.assert_allclose(found, staircase(places, times[:, None]), atol=0.02)
    ours, true = (ftr.front_quantities(q, threshold=0.4) for q in (model.reconstruct(), tube()))
    xr.testing.assert_allclose(ours, true, rtol=0.02, atol=0.01)


def test_snapshots_and_sensors_give_their_moment(model):
    truth = tube([0.013, 0.37, 0.93])
    sensors = truth.isel(x=xr.DataArray(range(5, 160, 4), dims="probe"))
    for seen in (truth, sensors):
        found = model.inverse_transform(model.transform(seen))
        assert error(found, truth) < 1.2 * error(model.reconstruct(times=truth.time), truth)


def test_a_simulation_needs_modes_that_add_up(model):
    with pytest.raises(ftr.InputError, match="--method general"):
        model.simulate(lambda t, q: q, [0, 1])


def test_a_tolerance_is_met_with_the_fewest_keyframes():
    found = transport(rings(), tol=5e-3)
    assert (
        float(found.errors["ftr"][-1])
        < 5e-3
        < float(transport(rings(), rank=found.rank - 1).errors["ftr"][-1])
    )


@pytest.mark.parametrize("shape", [(40, 44), (22, 24, 26), (60, 1), (1, 30, 1)])
def test_rings_and_spheres(shape):
    q, width = rings(np.linspace(0, 1, 4), shape, 0.04), 0.04
    if 1 in shape:
        q = q.copy(
            data=staircase(
                np.linspace(0, 1, q[0].size), q.time.values[:, None], width=width
            ).reshape(q.shape)
        )
        truth = staircase(np.linspace(0, 1, q[0].size), midway(q)[:, None], width=width)
        truth = q[1:].copy(data=truth.reshape(-1, *shape)).assign_coords(time=midway(q))
    else:
        truth = rings(midway(q), shape, width)
    assert gain(transport(q, rank=4).reconstruct(times=truth.time), q, truth) > 2


def test_fronts_pass_through_a_periodic_seam():
    def train(t):
        x = np.arange(120) / 120
        phase = 2 * np.pi * (x - 0.9 * t[:, None])
        values = step(np.sin(phase), 0.15) + step(np.sin(phase + 1.3), 0.15)
        return xr.DataArray(values, {"time": t, "x": x}, name="q")

    q = train(np.linspace(0, 1, 10))
    truth = train(midway(q))
    assert error(transport(q, rank=10, periodic="x").reconstruct(times=truth.time), truth) < 2e-3


@pytest.mark.parametrize("location", ["point", "cell"])
def test_on_a_mesh(location, tmp_path):
    mesh = simplices(2, 1500)
    radius = np.hypot(*(sites(mesh, location)[:, :2] - 0.45).T)
    like = ftr.open_snapshots(write_xdmf(tmp_path, mesh, location))

    def at(times):
        values = shells(radius, times[:, None], 0.025)
        return like[: len(times)].copy(data=values).assign_coords(time=times)

    q = at(np.linspace(0, 1, 4))
    transport(q, rank=4, store=tmp_path / "m.zarr")
    model, truth = ftr.load(tmp_path / "m.zarr"), at(midway(q))
    assert gain(model.reconstruct(times=truth.time), q, truth) > 2
    np.testing.assert_allclose(model.reconstruct(), q, atol=5e-3)


def test_a_store_keeps_the_mask_and_is_at_most_half_again_as_large(stored, tmp_path):
    model, arrays = ftr.load(stored), xr.open_zarr(stored, consolidated=False)
    assert arrays["displacements_0"].nbytes <= arrays["modes"].nbytes / 2
    q, truth = rings(), rings(midway(rings()))
    found = model.reconstruct(times=truth.time)
    assert (
        gain(found, q, truth.where(q.x + q.y < 1.7)) > 0
        and error(found, truth.where(found > 0)) < 0.01
    )
    model.save(tmp_path / "copy.zarr")
    for copy in (ftr.load(tmp_path / "copy.zarr"), pickle.loads(pickle.dumps(model))):
        xr.testing.assert_equal(copy.reconstruct(times=truth.time), found)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_exports_equal_the_reconstruction(stored, name, tmp_path):
    done = ftr_here(
        "reconstruct", stored, "--times", 0.3, 0.55, "--level-set", "-o", tmp_path / name
    )
    assert done.returncode == 0, done.stderr
    model, options = ftr.load(stored), {"consolidated": False} if "zarr" in name else {}
    expected = model.reconstruct(times=[0.3, 0.55])
    with xr.open_dataset(tmp_path / name, **options) as found:
        np.testing.assert_allclose(found["p"], expected)
        np.testing.assert_allclose(found["phi"], expected - model.attrs["threshold"], atol=1e-6)


def test_a_model_of_two_forms_validates_transforms_and_reports(tmp_path):
    model = ftr.fit(state()[["p", "b"]], rank=4, validate=True)
    own = model.attrs["variables"]
    assert (own["p"]["form"], own["b"]["form"]) == ("transport", "one front")
    assert own["p"]["interpolation_error"] < own["p"]["interpolation_spline_error"]
    seen = state()[["p", "b"]].isel(time=[3, 8])
    for names in (["p"], ["b"], ["p", "b"]):
        found = model.inverse_transform(model.transform(seen[names]))
        assert error(found["p"], model.reconstruct()["p"][[3, 8]]) < 0.01
        assert error(found["b"], seen["b"]) < 0.02
    write_report(model, tmp_path / "report.html")
    assert "transported snapshots" in (tmp_path / "report.html").read_text()


def test_a_large_grid_is_scored_in_windows_to_within_a_factor_of_two():
    def run(times):
        x = np.linspace(0, 1, 200)
        return discs([(0.3, 0.4)], 0.1, (0.3, 0.2), times, x=x, y=x[:190], width=0.01)

    q = run(np.linspace(0, 1, 9))
    model, truth = ftr.fit(q, rank=9, sweeps=2), run(midway(q))
    assert model.attrs["through"] == "transport" and "drift" not in model.attrs
    found = error(model.reconstruct(times=truth.time), truth)
    assert 0.25 < found / model.attrs["cross_validated_error"] < 2


def test_snapshots_too_large_for_a_worker_are_refused_or_left_to_other_forms(monkeypatch):
    monkeypatch.setattr(series, "_BYTES_A_POINT", 10**12)
    with pytest.raises(ftr.InputError, match="--memory-limit"):
        transport(tube(), rank=4)
    assert ftr.fit(tube(), rank=3, sweeps=1).attrs["through"] != "transport"
