import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.model.export import export
from ftr_dask.store.export import reconstruction_output
from tests.sources.writers import (
    FIELD,
    labelled,
)

DAYS = pd.date_range("2021-01-01", periods=10)
UNITS = pint.UnitRegistry()


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (DAYS.to_period("D"), DAYS),
        (DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"), DAYS),
        (DAYS.as_unit("ns").tz_localize("UTC").tz_convert("Asia/Tokyo"), DAYS),
        (pd.Index(DAYS.date), DAYS),
        (pd.interval_range(0, 10), np.arange(10) + 0.5),
        (pd.CategoricalIndex(list("abcdefghij")), list("abcdefghij")),
        (pd.Index(list("abcdefghij"), dtype="string"), list("abcdefghij")),
        (DAYS - DAYS[0], DAYS - DAYS[0]),
    ],
)
def test_pandas_indexes_as_time(index, expected, tmp_path):
    q = labelled().assign_coords(time=index)
    model = ftr.pod(q, rank=10)
    np.testing.assert_array_equal(model.reconstruct()["time"], expected)
    np.testing.assert_allclose(model.inverse_transform(model.transform(q)), FIELD, atol=1e-5)
    if np.asarray(expected).dtype.kind in "mM":
        np.testing.assert_allclose(model.reconstruct(times=index[3:5]), FIELD[3:5], atol=1e-5)
    export(model, reconstruction_output(tmp_path / "out.nc", False))


def test_a_stacked_time_keeps_its_levels_and_stacked_space_is_refused():
    runs = xr.DataArray(
        FIELD.reshape(2, 5, 14, 18), {"year": [1, 2], "day": range(5)}, ("year", "day", "y", "x")
    )
    out = ftr.pod(runs.stack(time=("year", "day")), rank=10).reconstruct()
    assert out["year"].values.tolist() == [1] * 5 + [2] * 5
    with pytest.raises(ftr.InputError, match="unstack"):
        ftr.fit(labelled().stack(point=("y", "x")))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_pint_quantities_keep_their_units(wrap):
    q = labelled(UNITS.Quantity(wrap(FIELD), "km"))
    model = ftr.pod(q, rank=10)
    assert model.reconstruct().attrs["units"] == "kilometer"
    in_metres = labelled(UNITS.Quantity(1000 * FIELD, "m"))
    np.testing.assert_allclose(model.transform(in_metres), model.coefficients, atol=1e-4)
    with pytest.raises(ftr.InputError, match="units"):
        model.transform(labelled(UNITS.Quantity(FIELD, "s")))
    assert q.data.units == UNITS.km


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("mapping", ["crs", "crs: x y"])
@pytest.mark.parametrize(
    "opener", [ftr.open_snapshots, lambda path: xr.load_dataset(path, decode_coords="all")["q"]]
)
def test_a_reconstruction_keeps_what_its_attributes_name(opener, mapping, suffix, tmp_path):
    named = {"grid_mapping": mapping, "cell_measures": "area: area", "ancillary_variables": "gone"}
    data = labelled().assign_attrs(named).to_dataset()
    data["crs"] = ((), np.bytes_(" "), {"grid_mapping_name": "mercator"})
    data.assign(area=(("y", "x"), FIELD[0])).to_netcdf(tmp_path / "a.nc")
    export(
        ftr.pod(opener(tmp_path / "a.nc"), rank=2),
        reconstruction_output(tmp_path / f"b{suffix}", False),
    )
    with (
        warnings.catch_warnings(action="error"),
        xr.open_dataset(tmp_path / f"b{suffix}", decode_coords="all") as out,
    ):
        assert out["q"].encoding["grid_mapping"] == mapping and out["q"].attrs == {"long_name": "q"}
        assert out["crs"].grid_mapping_name == "mercator"
        np.testing.assert_array_equal(out["area"], FIELD[0])


def test_a_mapping_that_was_left_behind_is_mentioned():
    with pytest.warns(ftr.FtrWarning, match="decode_coords"):
        model = ftr.pod(labelled().assign_attrs(grid_mapping="crs"), rank=2)
    assert "grid_mapping" not in model.reconstruct().attrs
