import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.sources.contents.numbering import numbering
from tests.sources.writers import (
    FIELD,
    TIMES,
    assert_whole,
    netcdf,
    one_each,
    opened,
)

SHUFFLED = [f"{letter}.nc" for letter in "gcjaebhdif"]
DAYS = pd.date_range("2021-01-08 06:00", periods=10, freq="2D")


@pytest.mark.parametrize(
    "name", ["time_step", "timestep", "time_increment", "time_step_size", "dt"]
)
@pytest.mark.parametrize("sizes", [0.01 * 1.3 ** np.arange(10), [9, 5, 6, 4, 7, 3, 8, 2, 1, 12]])
def test_a_step_size_is_no_clock(name, sizes, tmp_path):
    names = [f"s{k}.nc" for k in range(10)]
    assert_whole(opened(one_each(tmp_path, names, **{name: sizes, "time": TIMES})))
    q = ftr.open_snapshots(one_each(tmp_path, names, **{name: sizes}))
    assert "time" not in q.coords
    np.testing.assert_array_equal(q, FIELD)


def test_a_count_of_steps_orders_files_but_yields_to_the_time(tmp_path):
    counts = 50 * np.arange(10)
    assert_whole(opened(one_each(tmp_path, SHUFFLED, time_step=counts)), times=counts)
    assert_whole(opened(one_each(tmp_path, SHUFFLED, step=counts, time=TIMES)))


@pytest.mark.parametrize(
    "texts",
    [
        DAYS.strftime("%Y-%m-%d_%H:%M:%S"),
        DAYS.strftime("%Y/%m/%d %H:%M"),
        DAYS.strftime("%d %b %Y %H:%M"),
        DAYS.strftime("%d.%m.%Y %H:%M"),
        DAYS.strftime("%Y%m%dT%H%M%SZ"),
        DAYS.strftime("%Y-%m-%dT08:00:00+02:00"),
    ],
)
@pytest.mark.parametrize("name", ["time", "time_coverage_start"])
def test_dates_as_text(name, texts, tmp_path):
    q = opened(one_each(tmp_path, SHUFFLED, **{name: texts}))
    np.testing.assert_array_equal(q["time"], DAYS)
    np.testing.assert_array_equal(q, FIELD)


@pytest.mark.parametrize("form", ["{:g}", "t = {:.3E} s", " {:.2f} ms"])
def test_numbers_as_text(form, tmp_path):
    assert_whole(opened(one_each(tmp_path, SHUFFLED, Time=[*map(form.format, TIMES)])))


def test_dates_that_read_two_ways_are_not_guessed(tmp_path):
    texts = [f"{k + 1:02}/03/2021" for k in range(10)]
    q = opened(one_each(tmp_path, sorted(SHUFFLED), time=texts), "not clear as dates")
    assert q["time"].values.tolist() == texts


def test_cdos_absolute_time(tmp_path):
    stamps = DAYS.strftime("%Y%m%d").astype(float) + 0.25
    q = opened(netcdf(tmp_path / "a.nc", times=stamps, units="day as %Y%m%d.%f"))
    np.testing.assert_array_equal(q["time"], DAYS)


@pytest.mark.parametrize(
    ("times", "attrs"),
    [
        (np.float32(1.6e9 + 100 * np.arange(10)), {"units": "seconds since 1970-01-01"}),
        (np.float32(3e7 + 1.5 * np.arange(10)), {}),
        (np.arange(10, dtype="i4") // 3, {"units": "days since 2000-01-01"}),
        (np.round(0.04 * np.arange(10), 1), {}),
    ],
)
def test_a_coarse_clock_loses_no_snapshot(times, attrs, tmp_path):
    q = opened(netcdf(tmp_path / "a.nc", times=times, **attrs), "too coarse")
    np.testing.assert_array_equal(q, FIELD)


def test_restarts_that_repeat_their_first_snapshot_are_no_coarse_clock(tmp_path):
    rows = [0, 1, 2, 2, 3, 4, 5, 5, 6, 7, 7, 8, 9]
    assert_whole(opened(netcdf(tmp_path / "a.nc", FIELD[rows], times=TIMES[rows]), "restart"))


def test_shuffled_records_are_no_restart(tmp_path):
    rows = np.random.default_rng(0).permutation(10)
    assert_whole(opened(netcdf(tmp_path / "a.nc", FIELD[rows], times=TIMES[rows])))


@given(
    st.lists(st.integers(-3000, 3000), min_size=2, max_size=12, unique=True),
    st.sampled_from(["t_{:g}.nc", "q.{:.4e}.h5", "{:g}/q.nc", "run2/T={:.4f}s.nc"]),
    st.sampled_from([1, 1 / 8, 1e-3]),
)
def test_names_are_ordered_by_the_value_of_their_number(numbers, form, scale):
    names = [form.format(number * scale) for number in sorted(numbers)]
    assert numbering(sorted(names)).names == names


@pytest.mark.parametrize(
    ("names", "said"),
    [
        (
            [f"t{value:g}.nc".replace(".", "p", int(value % 1 > 0)) for value in np.arange(10) / 8],
            None,
        ),
        ([f"snap-{5 * k}.nc" for k in range(10)], None),
        ([f"{day:%Y-%m-%d}.nc" for day in DAYS], None),
        ([f"out_1.{k}.nc" for k in range(3, 13)], "not as a decimal"),
        (
            [f"{day:%d-%m-%Y}.nc" for day in pd.date_range("2021-01-01", periods=10, freq="32D")],
            "do not start with the year",
        ),
        (sorted(SHUFFLED), "order of the files' names"),
    ],
)
def test_files_with_no_time_inside(names, said, tmp_path):
    np.testing.assert_array_equal(opened(one_each(tmp_path, names), said), FIELD)
