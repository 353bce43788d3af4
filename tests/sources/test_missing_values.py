from functools import partial

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from tests.sources.writers import (
    COAST,
    FIELD,
    LAND,
    TIMES,
    assert_whole,
    hdf5,
    labelled,
    netcdf,
    opened,
    zarr_store,
)

PACKED = np.round(FIELD * 200).astype("i2")
UNPACKED = np.where(LAND, np.nan, PACKED / 200)
CONTAINERS = {
    "a.nc": netcdf,
    "classic.nc": partial(netcdf, kind="NETCDF3_64BIT_DATA"),
    "a.h5": hdf5,
    "a.zarr": zarr_store,
    "two.zarr": partial(zarr_store, version=2),
}


def land(value, values=FIELD, dtype=None):
    return np.where(LAND, value, values.astype(float)).astype(dtype or values.dtype)


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (land(1.5), {"valid_range": np.float32([0, 1])}, COAST),
        (land(-0.5), {"valid_min": 0.0}, COAST),
        (land(7), {"valid_max": "1.0"}, COAST),
        (land(7), {"valid_range": "0., 1.f"}, COAST),
        (land(-5), {"missing_value": "-4 -5"}, COAST),
        (land(-5), {"FillValue": -5}, COAST),
        (land(3e20), {"missing_value": "3.0D+20"}, COAST),
        (land(np.float32(-7.7), dtype="f8"), {"missing_value": -7.7}, COAST),
        (land(-7.7, dtype="f8"), {"missing_value": np.float32(-7.7)}, COAST),
        (land(netCDF4.default_fillvals["f4"], dtype="f8"), {"missing_value": -1.0}, COAST),
        (land(230, PACKED), {"scale_factor": 0.005, "valid_range": np.int16([0, 200])}, UNPACKED),
        (land(230, PACKED), {"scale_factor": 0.005, "valid_range": [0.0, 200.0]}, UNPACKED),
        (land(230, PACKED), {"scale_factor": 0.005, "valid_range": [0.0, 1.0]}, UNPACKED),
        (land(30, -PACKED), {"scale_factor": -0.005, "valid_min": -0.01}, UNPACKED),
        (
            land(-1, PACKED),
            {"scale_factor": "5e-3", "add_offset": "2", "missing_value": -1},
            UNPACKED + 2,
        ),
        (
            land(250, PACKED, "u1").view("i1"),
            {"scale_factor": 0.005, "_Unsigned": "true", "valid_range": np.int8([0, -56])},
            UNPACKED,
        ),
    ],
)
def test_what_the_attributes_declare(name, stored, attrs, expected, tmp_path):
    q = opened(CONTAINERS[name](tmp_path / name, stored, attrs))
    assert_whole(q, expected)
    assert not q.attrs


@pytest.mark.parametrize(
    ("write", "said"),
    [
        (partial(netcdf, values=land(-32767, PACKED)), "default fill"),
        (partial(netcdf, values=land(65535, PACKED, "u2")), "default fill"),
        (partial(netcdf, values=land(255, PACKED, "u1")), "default fill"),
        (
            partial(netcdf, values=land(202, PACKED), attrs={"flag_values": np.int16([201, 202])}),
            "flag",
        ),
        (partial(hdf5, values=land(-400, PACKED), fillvalue=-400), "own fill value"),
        (partial(zarr_store, values=land(-400, PACKED), fill_value=-400), "own fill value"),
        (partial(hdf5, values=land(-9999, PACKED)), "customary"),
        (partial(netcdf, values=land(1e30, PACKED, "f4")), "customary"),
    ],
)
def test_marks_that_no_attribute_declares(write, said, tmp_path):
    assert_whole(opened(write(tmp_path / "a"), said), np.where(LAND, np.nan, PACKED))


@pytest.mark.parametrize(
    ("write", "values"),
    [
        (netcdf, (FIELD > 0.5) * np.uint8(255)),
        (netcdf, np.round((FIELD * 1.2).clip(0, 1) * 255).astype("u1")),
        (netcdf, np.round((FIELD * 1.2).clip(0, 1) * 65535).astype("u2")),
        (partial(zarr_store, chunks=(1, 4, 4)), FIELD * (FIELD > 0.3)),
        (partial(zarr_store, chunks=(1, 4, 4), version=2), FIELD * (FIELD > 0.3)),
        (partial(zarr_store, chunks=(1, 4, 4), fill_value=1), (1.1 - FIELD).clip(0, 1)),
        (hdf5, np.where(FIELD > 0.5, 999, 300 + FIELD)),
    ],
)
def test_a_state_of_the_field_is_no_mark(write, values, tmp_path):
    assert_whole(opened(write(tmp_path / "a", values)), values)


def test_bytes_whose_last_records_are_all_default_fill(tmp_path):
    values = (1 + 20 * FIELD).astype("i1")
    values[7:] = -127
    assert_whole(opened(netcdf(tmp_path / "a.nc", values), "7, 8, 9"), values[:7], TIMES[:7])


@given(st.integers(0, 999), st.sampled_from(["i1", "u1", "i2", "u2", "i4"]))
@settings(max_examples=15)
def test_unpacking_and_masking_equal_the_netcdf_librarys(tmp_path_factory, seed, dtype):
    rng = np.random.default_rng(seed)
    stored, (low, high) = (
        rng.integers(0, 100, FIELD.shape).astype(dtype),
        np.sort(rng.choice(100, 2, False)),
    )
    attrs = {"scale_factor": rng.normal(), "add_offset": rng.normal(), "_FillValue": stored.flat[0]}
    attrs["valid_range"] = (
        np.array([low // 2, high + 30], dtype).clip(0, 120)
        if high < 97
        else np.array([0, 99], dtype)
    )
    path = netcdf(tmp_path_factory.mktemp("packed") / "a.nc", stored, attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["q"][:].filled(np.nan)
    np.testing.assert_allclose(ftr.open_snapshots(path), expected)


def test_attributes_that_make_no_sense_are_named(tmp_path):
    with pytest.raises(ftr.InputError, match="scale_factor is 'tenth'"):
        ftr.open_snapshots(netcdf(tmp_path / "a.nc", PACKED, {"scale_factor": "tenth"}))
    assert_whole(opened(hdf5(tmp_path / "a.h5", attrs={"missing_value": "n/a"}), "missing_value"))


def test_a_range_that_cuts_into_the_field_is_named_in_the_refusal(tmp_path):
    q = ftr.open_snapshots(netcdf(tmp_path / "a.nc", attrs={"valid_max": 0.9}))
    with pytest.raises(ftr.InputError, match=r"change in time.*valid range -inf to 0\.9"):
        ftr.pod(q)


def test_an_unusual_mark_is_pointed_out_and_can_be_named(tmp_path):
    path = hdf5(tmp_path / "a.h5", land(-42))
    with pytest.warns(ftr.FtrWarning, match="holds -42.*--missing"):
        ftr.pod(ftr.open_snapshots(path), rank=1)
    assert_whole(opened(path, missing=-42), COAST)
    assert_whole(opened(path, missing="-42,7", fill=0), land(0))


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (land(255), {"valid_range": np.float32([0, 1])}),
        (land(netCDF4.default_fillvals["f4"]), {}),
        (land(201, PACKED), {"scale_factor": 0.005, "valid_max": np.int16(200)}),
    ],
)
def test_what_xarray_leaves_unmasked(stored, attrs, chunks, tmp_path):
    with xr.open_dataarray(netcdf(tmp_path / "a.nc", stored, attrs), chunks=chunks) as q:
        model = ftr.pod(q, rank=10)
        np.testing.assert_allclose(model.reconstruct(), COAST, atol=3e-3)


def test_a_range_that_may_be_stale_is_not_applied_but_mentioned():
    q = labelled(100 * FIELD).assign_attrs(valid_range=[0, 1])
    with pytest.warns(ftr.FtrWarning, match="valid_range"):
        np.testing.assert_allclose(ftr.pod(q, rank=10).reconstruct(), q, atol=1e-3)


def test_classes_are_data_even_where_one_of_them_stays_in_place(tmp_path):
    classes = land(9, (1 + 5 * FIELD).astype("i1"))
    assert_whole(opened(netcdf(tmp_path / "a.nc", classes, {"flag_values": range(1, 10)})), classes)
