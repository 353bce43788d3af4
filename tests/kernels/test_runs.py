import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftr_dask.kernels import runs
from ftr_dask.kernels.runs import EXACT, Rounding

DTYPES = st.sampled_from(["f4", "f8"])


def through(values, rounding, start=0):
    columns = slice(start, values.shape[1])
    packed, out = runs.pack(values, columns, rounding), np.full_like(values, 7)
    runs.unpack(packed, out, columns)
    assert (out[:, :start] == 7).all()
    assert len(packed) <= runs.max_bytes(len(values), columns.stop - start, values.itemsize)
    return out[:, start:], len(packed)


@given(st.integers(0, 999), st.integers(1, 700), DTYPES, st.integers(1, 64))
def test_any_bits_come_back_exactly(seed, width, dtype, bits):
    rng = np.random.default_rng(seed)
    words = rng.integers(0, 2**bits, (3, width), np.uint64).astype(dtype.replace("f", "u"))
    start = int(rng.integers(width))
    out = through(words.view(dtype), EXACT, start)[0]
    assert out.tobytes() == words[:, start:].tobytes()


@given(st.integers(0, 999), st.integers(1, 700), DTYPES, st.integers(-70, 3), st.booleans())
def test_rounded_values_come_back_within_half_a_step(seed, width, dtype, power, is_share):
    rng, x, scale = np.random.default_rng(seed), np.arange(width), 10.0 ** (seed % 76 - 42)
    rows = [np.hypot(x - 300 * rng.random(), 90) - 120, x // 70, rng.normal(size=width), -0.0 * x]
    rows += [np.where(x % 90 < 40, np.nan, x), np.where(x % 50 == 9, -np.inf, 1 / (1 + x))]
    values, size = (np.array(rows) * scale).astype(dtype), 1.5 * 2.0**power
    start = int(rng.integers(width))
    out = through(values, Rounding(share=size) if is_share else Rounding(size * scale), start)[0]
    for found, given_row in zip(out.astype(float), values[:, start:].astype(float)):
        largest = abs(given_row[np.isfinite(given_row)]).max(initial=0)
        allowed = size * (largest if is_share else scale / 2)
        np.testing.assert_allclose(found, given_row, rtol=0, atol=allowed)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_even_and_smooth_rows_shrink(dtype):
    x = np.arange(4096, dtype=dtype)[None]
    assert through((x > 1000).astype(dtype), EXACT)[1] < x.nbytes / 20
    assert through(np.hypot(x, 500), Rounding(2**-11))[1] < x.nbytes / 7
    tails = 1 / (1 + np.exp(30 * np.sin(x / 60)))
    assert through(tails, Rounding(share=2**-24))[1] < x.nbytes / 3


def test_bytes_are_the_same_without_the_compiler(tmp_path):
    rows = np.array([np.hypot(np.arange(300), 90), np.random.default_rng(0).normal(size=300)], "f4")
    np.save(tmp_path / "rows.npy", rows)
    script = """
import numpy as np
from ftr_dask.kernels import runs
rows, columns = np.load("rows.npy"), slice(0, 300)
for step in (0.0, 2**-11):
    runs.unpack(packed := runs.pack(rows, columns, runs.Rounding(step)), out := 0 * rows, columns)
    np.savez(f"{step}.npz", packed=packed, out=out)
"""
    plainly = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=plainly, check=True)
    for step in (0.0, 2**-11):
        with np.load(tmp_path / f"{step}.npz") as found:
            packed = runs.pack(rows, slice(0, 300), Rounding(step))
            np.testing.assert_array_equal(found["packed"], packed)
            np.testing.assert_allclose(found["out"], rows, rtol=0, atol=step / 2)
