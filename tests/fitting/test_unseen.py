"""The errors between snapshots: what they are, and what a model says of them."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.fitting import validation
from tests.helpers import blob, error, truncated

KEYS = ["cross_validated_error", "cross_validated_pod_error", "cross_validated_spline_error"]


def split(q):
    unseen = np.arange(6, len(q) - 1, 4)
    return q.drop_isel(time=unseen), q[unseen]


def spline(seen, times):
    return CubicSpline(seen["time"], np.asarray(seen, float))(times)


def advice(model):
    return " ".join(repr(model).partition("advice")[2].partition("\n")[0].split())


def waves(times=40):
    """Smooth in time, and of a far higher rank than 2."""
    x, t = np.linspace(0, 6, 80), np.linspace(0, 1, times)[:, None]
    values = sum(np.sin(k * (x - 3 * t) + k * k) / k for k in range(1, 6))
    return xr.DataArray(values, {"time": t[:, 0], "x": x}, name="q")


def test_the_disc_between_its_snapshots():
    seen, unseen = split(cases.moving_disc(snapshots=40)["q"].load())
    model = ftr.fit(seen, rank=10)
    found = error(model.reconstruct(times=unseen["time"]), unseen)
    assert found < 3e-3 and found < error(spline(seen, unseen["time"]), unseen) / 20
    assert found / 2 < model.attrs["cross_validated_error"] < 6 * found
    assert model.errors["ftr"][-1] < 7e-5


def test_the_refinement_of_an_advected_front_does_not_stall():
    assert ftr.fit(cases.advection_1d()["q"], rank=3).errors["ftr"][-1] < 1e-4


@pytest.mark.parametrize(
    "spoil",
    [
        lambda q: (255 * q).round().astype("uint8"),
        lambda q: 255 * q.clip(0.1, 0.9),
        lambda q: 255 * (q + np.random.default_rng(0).normal(0, 0.01, q.shape)),
    ],
    ids=["integer", "clipped", "noisy"],
)
def test_data_whose_tails_are_lost_still_beats_a_spline(spoil):
    seen, unseen = split(spoil(cases.moving_disc(64, 64, 24, width=0.02)["q"].load()))
    found = ftr.fit(seen, rank=6).reconstruct(times=unseen["time"])
    assert error(found, unseen) < error(spline(seen, unseen["time"]), unseen) / 3


def test_the_stated_errors_equal_those_of_fits_by_hand():
    q, squares, size = blob(), 0, 0
    for rows in ([3, 7, 11], [5, 9]):
        seen, unseen = q.drop_isel(time=rows), q[rows]
        fields = [seen.copy(data=truncated(seen, 3)), seen]
        squares += np.array([((spline(f, unseen["time"]) - unseen) ** 2).sum() for f in fields])
        size += float((unseen**2).sum())
    pod, through_data = np.sqrt(squares / size)
    for model in (ftr.fit(q, rank=3, sweeps=3), ftr.fit(q, rank=3, method="distance")):
        assert [model.attrs[key] for key in KEYS[1:]] == pytest.approx([pod, through_data])
        assert 0.9 * model.errors["ftr"][-1] < model.attrs[KEYS[0]] < pod
        assert model.attrs["cross_validation"]["snapshots"] == 5
    assert ftr.pod(q, rank=3).attrs[KEYS[0]] == pytest.approx(pod)


def test_the_verdict_rests_on_what_was_left_out():
    q = blob()
    q = q.copy(data=q.values[np.random.default_rng(1).permutation(len(q))])
    model = ftr.fit(q, rank=4, sweeps=6)
    ours, pod, _ = (model.attrs[key] for key in KEYS)
    assert model.errors["ftr"][-1] < model.errors["pod"][-1] / 10 and pod / ours < 2
    verdict = " ".join(repr(model).partition("verdict")[2].split())
    assert verdict.startswith(f"Expect about {100 * ours:.2g}% error") and "left out" in verdict


def test_no_value_of_a_held_out_snapshot_reaches_the_strict_fit(monkeypatch):
    def prediction(q):
        found, reconstruct = [], validation.reconstruction
        with monkeypatch.context() as patch:

            def noting(rom, *args, **options):
                choices = rom.lead.interpolation, rom.provenance.get("prior"), rom.threshold
                found.append([choices, rom.mode_array.values, rom.coefficients])
                return reconstruct(rom, *args, **options)

            patch.setattr(validation, "reconstruction", noting)
            stated = ftr.fit(q, rank=3, sweeps=3, validate=True).attrs["interpolation_error"]
        return found, stated

    q, rows = blob(), [2, 7, 12]
    spoilt = q.copy()
    spoilt[rows] = 3 - 5 * q[rows].values[:, ::-1]
    (first, stated), (second, worse) = prediction(q), prediction(spoilt)
    assert first and worse > 10 * stated
    np.testing.assert_equal(first, second)
    by_hand = ftr.fit(q.drop_isel(time=rows), rank=3, sweeps=3).reconstruct(times=q["time"][rows])
    assert stated == pytest.approx(error(by_hand, q[rows]), rel=1e-4)


@pytest.mark.parametrize(
    ("q", "reason"),
    [(blob(4), "too short"), (blob(8).assign_coords(time=list("abcdefgh")), "no distinct numbers")],
)
def test_a_series_that_cannot_be_cross_validated_says_why(q, reason):
    model = ftr.fit(q, rank=2, sweeps=3)
    assert [model.attrs[key] for key in KEYS] == [None] * 3
    assert reason in repr(model)


def test_a_long_series_is_tried_at_its_own_spacing():
    q = waves(700)
    rows = np.arange(6, 699, 4)
    expected = error(spline(q.drop_isel(time=rows), q["time"][rows]), q[rows])
    assert expected / 2 < ftr.pod(q, rank=2).attrs[KEYS[2]] < 3 * expected


def test_on_noise_the_advice_is_against_more_modes():
    q = blob(24) + np.random.default_rng(0).normal(0, 0.05, (24, 30, 36))
    model = ftr.fit(q, rank=4)
    assert "noise" in advice(model) and "higher" not in advice(model)
    noise = 0.05 / np.sqrt((q**2).mean())
    assert model.attrs["cross_validation"]["noise"] == pytest.approx(float(noise), rel=0.15)


def test_where_a_spline_wins_the_verdict_and_the_advice_say_so():
    model = ftr.fit(waves(), rank=2, sweeps=3)
    assert "Do not use this model for q" in repr(model)
    assert "A spline through the snapshots predicts better" in advice(model)


def test_sweeps_is_a_limit_and_the_model_says_why_it_stopped():
    attrs = ftr.fit(blob(), rank=3, sweeps=2).attrs
    assert len(attrs["sweep_errors"]) == 2 and attrs["stopped_at"] == "the most sweeps"


def test_through_values_is_a_spline_of_the_model_within_its_range(blob_model):
    times, own = [0.03, 0.5, 0.91], blob_model.reconstruct()
    found = blob_model.reconstruct(times=times, through="values")
    expected = spline(own, times).clip(float(blob_model.front.min()), float(blob_model.front.max()))
    assert found.chunks
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("through", ["coefficients", "values", "distances"])
def test_every_way_gives_the_snapshots_back(blob_model, through):
    own = blob_model.reconstruct(2)[[0, 5, 13]]
    found = blob_model.reconstruct(2, times=own["time"], through=through)
    np.testing.assert_allclose(found, own, atol=1e-9)


@pytest.mark.parametrize("best", ["values", "transport"])
def test_the_chosen_way_is_stored_and_used(best, tmp_path):
    standing = waves() + waves().values[:, ::-1]
    seen, unseen = split(waves() if best == "transport" else standing)
    ftr.fit(seen, rank=3, sweeps=3, store=tmp_path / "m.zarr")
    model = ftr.load(tmp_path / "m.zarr")
    ways = {
        way: model.reconstruct(times=unseen["time"], through=way)
        for way in ("values", "coefficients", "transport")
    }
    assert model.attrs["through"] == best
    xr.testing.assert_equal(model.reconstruct(times=unseen["time"]), ways[best])
    assert error(ways[best], unseen) < 1.02 * min(error(q, unseen) for q in ways.values())


def test_an_older_model_interpolates_its_coefficients():
    model = ftr.load(Path(__file__).parents[1] / "data" / "format_1.zarr")
    a = model.coefficients
    dates = a[a.dims[0]].values
    seconds = [(date - dates[0]).total_seconds() for date in dates]
    time = dates[1] + (dates[2] - dates[1]) / 2
    phi = np.tensordot(
        CubicSpline(seconds, a)((seconds[1] + seconds[2]) / 2), model.modes.values, 1
    )
    expected = np.interp(phi, model.front["phi"], model.front)
    np.testing.assert_allclose(model.reconstruct(times=[time])[0], expected, atol=1e-6)
