"""Neither an offset nor a fill value uses a tolerance up."""

import tempfile

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from tests.helpers import blob, error

STEP = blob(8, 20, 24)
STEP = (STEP - STEP.min()) / np.ptp(STEP.values)


def compressed(q, **limit):
    with tempfile.TemporaryDirectory() as folder:
        return ftr.compress(q, f"{folder}/q.ftr", **limit)["q"].load()


def fitted(q, **limit):
    return ftr.fit(q, sweeps=6, **limit).reconstruct()


@pytest.mark.parametrize("reduced", [compressed, fitted])
@settings(max_examples=5)
@example(290.0, 0.0, 1)
@example(-0.5, 0.0, 1)
@given(st.floats(-1e6, 1e6), st.floats(-8, 8), st.sampled_from([1, -1]))
def test_the_front_has_the_same_error_under_any_offset_and_scale(reduced, offset, exponent, sign):
    scale = sign * 10**exponent
    front = reduced(scale * (STEP + offset), tol=1e-2) / scale - offset
    assert error(front, STEP) <= 1.02e-2


@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
def test_every_stated_error_is_that_of_the_step(norm):
    options = {"rank": 3, "method": "distance", "validate": True, "norm": norm}
    plain, shifted = (ftr.fit(STEP + offset, **options) for offset in (0, 290))
    np.testing.assert_allclose(shifted.errors["ftr"], plain.errors["ftr"], rtol=1e-4)
    for key in ("cross_validated_error", "cross_validated_spline_error", "interpolation_error"):
        assert shifted.attrs[key] == pytest.approx(plain.attrs[key], rel=1e-4)
    ours, theirs = (m.forecast([1.1]).attrs["backtest_error"] for m in (shifted, plain))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    assert "of the change from 290" in repr(shifted)


@pytest.mark.parametrize("reduced", [compressed, fitted])
def test_a_fixed_fill_value_is_masked_and_a_moving_one_refused(reduced):
    q = STEP.copy()
    q[:, :2, :3] = -9999
    with pytest.warns(ftr.FtrWarning, match="-9999 is taken to be missing"):
        found = reduced(q, tol=1e-2)
    assert (found.isnull() == (q < 0)).all() and error(found, q.where(q >= 0)) <= 1e-2
    q[3, 5, 5] = -9999
    for mark in (-9999, -5555):
        with pytest.raises(ftr.InputError, match=f"--missing {mark}"):
            reduced(q.where(q >= 0, mark), tol=1e-2)
