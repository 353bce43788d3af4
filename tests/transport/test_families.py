"""Transport between runs."""

from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ftr_dask as ftr
from tests.helpers import error, from_reference
from tests.transport.fields import staircase, tube

SPEEDS, TIMES = [0.6, 0.8, 1.0, 1.2], np.linspace(0, 1, 9)
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def family():
    return ftr.fit_parametric([tube(TIMES, s) for s in SPEEDS], {"speed": SPEEDS}, rank=12)


def test_each_jump_moves_to_its_place_in_a_run_that_was_not_made(family):
    truth, found = tube(TIMES, 0.9), family.predict({"speed": 0.9})
    spline = CubicSpline(SPEEDS, [tube(TIMES, s) for s in SPEEDS])(0.9)
    assert family.attrs["form"] == "transport" and error(found, truth) < error(spline, truth) / 3
    slopes = -np.diff(found[-1])
    peaks = np.flatnonzero((np.diff(np.sign(np.diff(slopes))) < 0) & (slopes[1:-1] > 0.01)) + 1.5
    np.testing.assert_allclose(peaks / 159, [0.3 - 0.162, 0.45 + 0.108, 0.55 + 0.27], atol=1 / 159)
    zero = from_reference(truth)
    assert 0.1 < error(found - zero, truth - zero) / found.expected_error < 2


def test_fewer_keyframes_drop_whole_runs(family):
    q = np.concatenate([tube(TIMES, s) for s in SPEEDS])
    errors = [error(family.reconstruct(rank=rank), q) for rank in (2, 9, 12)]
    assert errors[0] > errors[1] > 3 * errors[2]


def test_probes_calibrate_the_speed(family):
    places = np.array([0.2, 0.5, 0.6, 0.7])
    probed = family.probe({"speed": 0.93}, {"x": places}, TIMES)[0]
    true = probed.copy(data=staircase(places, TIMES[:, None], 0.93))
    np.testing.assert_allclose(probed, true, atol=0.03)
    assert family.calibrate(true, 0.01).best["speed"] == pytest.approx(0.93, abs=0.01)


def test_snapshots_of_a_new_run_are_placed_among_the_runs(family):
    truth = tube([0.55, 0.9], 0.9)
    predicted = family.predict({"speed": 0.9}, truth.time)
    found = family.inverse_transform(family.transform(truth))
    assert error(found, truth) < 2 * error(predicted, truth)


def test_steady_states():
    runs = [tube([1.0], s)[0].drop_vars("time") for s in SPEEDS]
    found = ftr.fit_parametric(runs, {"speed": SPEEDS}, rank=4, method="transport")
    truth = tube([1.0], 0.9)
    assert error(found.predict({"speed": 0.9}).values.reshape(1, -1), truth) < 0.01


def test_a_stored_family_opens_whole():
    family, expected = ftr.load(DATA / "transport_4.zarr"), np.load(DATA / "transport_4.npy")
    np.testing.assert_allclose(family.predict({"speed": 0.9}), expected, atol=1e-4)
