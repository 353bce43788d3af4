import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ftr_dask.kernels import runs


def through(values, columns, tolerance):
    packed, out = runs.pack(values, columns, tolerance), np.full_like(values, 7)
    runs.unpack(packed, out, columns)
    return out, len(packed)


@given(
    st.integers(0, 999),
    st.integers(1, 300),
    st.sampled_from(["f4", "f8"]),
    st.sampled_from([0, 2e-4]),
)
def test_packed_values_come_back_within_the_tolerance(seed, width, dtype, tolerance):
    rng, x = np.random.default_rng(seed), np.arange(width)
    rows = [np.hypot(x - 300 * rng.random(), 90) - 120, x // 70, rng.normal(size=width), -0.0 * x]
    values = (
        np.array([*rows, np.where(x % 90 < 40, np.nan, x)]) * 10.0 ** (seed % 40 - 20)
    ).astype(dtype)
    start = int(rng.integers(width))
    out, size = through(values, slice(start, width), tolerance)
    np.testing.assert_allclose(out[:, start:], values[:, start:], rtol=1.01 * tolerance)
    assert (out[:, :start] == 7).all()
    assert size <= runs.most_bytes(len(values), width - start, values.itemsize)


def test_even_and_smooth_rows_shrink():
    x = np.arange(4096.0)[None]
    assert through(1.0 * (x > 1000), slice(0, 4096), 0)[1] < x.nbytes / 20
    assert through(np.hypot(x, 500), slice(0, 4096), 2e-4)[1] < x.nbytes / 9
