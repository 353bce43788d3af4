import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import ftr_dask as ftr
from ftr_dask.model.export import export
from ftr_dask.store.export import reconstruction_output
from tests.helpers import blob, truncated


def series(times, value=None, **time_attrs):
    """Each snapshot holds its time, or `value`, plus a pattern in space."""
    level = np.array(times if value is None else [value] * len(times), float)
    coords = {
        "time": ("time", np.array(times, float), time_attrs),
        "y": [0.0, 1, 2],
        "x": [0.0, 0.1, 0.2, 0.3],
    }
    return xr.DataArray(
        level[:, None, None] + np.arange(12).reshape(3, 4) / 16, coords, list(coords), "q"
    )


def write(folder, **files):
    for name, q in files.items():
        q.to_netcdf(folder / f"{name}.nc")
    return folder


def marks(source, **options):
    return ftr.open_snapshots(source, **options)[:, 0, 0].values.tolist()


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ([2, 3], [10, 10, 20, 20]),
        ([1, 2, 3], [10, 20, 20, 20]),
        ([1.5, 2.5], [10, 10, 20, 20]),
        ([2 + 1e-7, 3], [10, 10, 20, 20]),
    ],
)
def test_the_later_run_wins(second, expected, tmp_path):
    write(tmp_path, start=series([0, 1, 2], 10), restart=series(second, 20))
    with pytest.warns(ftr.FtrWarning, match="later run wins"):
        assert marks(tmp_path) == expected


def test_a_restart_within_one_file(tmp_path):
    write(tmp_path, a=xr.concat([series([0, 1, 2], 10), series([1, 2, 3], 20)], "time"))
    assert marks(tmp_path) == [10, 20, 20, 20]


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda k: series([-k], k), [10, 2, 1]),
        (lambda k: series([-k], k)[0], [10, 2, 1]),
        (lambda k: series([0], k), [1, 2, 10]),
        (lambda k: series([0], k)[0].drop_vars("time"), [1, 2, 10]),
        (lambda k: series([0], k).to_dataset().assign(sim_time=("time", [-k])), [10, 2, 1]),
        (
            lambda k: series([0], k)[0].drop_vars("time").to_dataset().assign_attrs(time=-k),
            [10, 2, 1],
        ),
    ],
)
def test_a_file_a_snapshot_is_ordered_by_time_and_else_by_name(make, expected, tmp_path):
    write(tmp_path, **{f"s_{k}": make(k) for k in (1, 2, 10)})
    for source in (tmp_path, tmp_path / "s_*.nc", sorted(tmp_path.iterdir())):
        assert marks(source) == expected


def test_2000_files_read_under_threads(tmp_path):
    for k in range(2000):
        with netCDF4.Dataset(tmp_path / f"s_{k}.nc", "w") as file:
            file.createDimension("x", 3)
            file.createVariable("q", "f4", "x")[:] = k
    q = ftr.open_snapshots(tmp_path)
    np.testing.assert_array_equal(q.compute(scheduler="threads", num_workers=8)[:, 1], range(2000))


def test_grids_may_differ_by_round_off_only(tmp_path):
    later = series([2, 3])
    write(tmp_path, a=series([0, 1]), b=later.assign_coords(x=later["x"].astype("f4")).transpose())
    np.testing.assert_array_equal(ftr.open_snapshots(tmp_path), series([0, 1, 2, 3]))
    for other in (later.assign_coords(x=later["x"] + 0.05), later[:, :2]):
        write(tmp_path, b=other)
        with pytest.raises(ftr.InputError, match=r"a\.nc and .*b\.nc .*grids differ"):
            ftr.open_snapshots(tmp_path)


def test_undecodable_units_stay_numbers_all_the_way(tmp_path):
    write(tmp_path, a=series([0, 5, 9], units="seconds since 00:00:00"))
    model = ftr.pod(ftr.open_snapshots(tmp_path), rank=2, store=tmp_path / "m.zarr")
    assert xr.open_zarr(tmp_path / "m.zarr")["time"].values.tolist() == [0, 5, 9]
    export(model, reconstruction_output(tmp_path / "out.nc", False))
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file["time"].units, file["time"][:].tolist()) == (
            "seconds since 00:00:00",
            [0, 5, 9],
        )
    assert marks(tmp_path) == [0, 5, 9]  # our own outputs beside the run are no part of it


def test_epochs_are_put_on_one_axis_but_calendars_are_not(tmp_path):
    write(
        tmp_path,
        a=series([0, 12], 2, units="hours since 2000-01-03"),
        b=series([0, 1], 1, units="days since 2000-01-01"),
    )
    q = ftr.open_snapshots(tmp_path)
    assert (q["time"].dt.day * 24 + q["time"].dt.hour).values.tolist() == [24, 48, 72, 84]
    write(tmp_path, c=series([9], units="days since 2000-01-01", calendar="360_day"))
    with pytest.raises(ftr.InputError, match="one axis"):
        ftr.open_snapshots(tmp_path)


WRITERS = {
    "classic.nc": lambda q, path: q.to_netcdf(
        path, format="NETCDF3_CLASSIC", unlimited_dims="time"
    ),
    "cdf5.nc": lambda q, path: q.to_netcdf(path, format="NETCDF3_64BIT_DATA", engine="netcdf4"),
    "grouped.nc": lambda q, path: q.to_netcdf(path, group="a/b", encoding={"q": {"zlib": True}}),
    "by_time.nc": lambda q, path: q.to_netcdf(path, encoding={"q": {"chunksizes": (14, 1, 1)}}),
    "v2.zarr": lambda q, path: q.chunk(time=3, x=5).to_zarr(path, zarr_format=2),
    "v3.zarr": lambda q, path: q.chunk(time=3).to_zarr(path, zarr_format=3, consolidated=False),
    "ü [1] é/r [2].nc": lambda q, path: (path.parent.mkdir(), q.to_netcdf(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_read_alike(name, tmp_path):
    WRITERS[name](blob(), tmp_path / name)
    for source in (tmp_path / name, (tmp_path / name).parent / f"*{name[-3:]}"):
        xr.testing.assert_identical(ftr.open_snapshots(source), blob())


@pytest.mark.parametrize("opener", [ftr.open_snapshots, lambda path: xr.open_zarr(path)["q"]])
def test_stale_encoding_of_a_sliced_zarr_2_source(opener, tmp_path):
    WRITERS["v2.zarr"](blob(), tmp_path / "v2.zarr")
    model = ftr.pod(opener(tmp_path / "v2.zarr")[1::2, ::-3, 2:], rank=7)
    export(model, reconstruction_output(tmp_path / "out.zarr", False))
    xr.testing.assert_allclose(
        xr.open_zarr(tmp_path / "out.zarr")["q"], blob()[1::2, ::-3, 2:], atol=1e-12
    )


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", ">i4", ">f4", ">f8"])
def test_types_in_plain_hdf5_and_bare_zarr(dtype, tmp_path):
    values = (blob().values * 100).astype("i4").astype(dtype)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["q"], file["t"], file["x"] = values, np.arange(14) / 2, np.arange(36) / 4
    zarr.save_array(tmp_path / "a.zarr", values, zarr_format=2)
    np.testing.assert_array_equal(ftr.open_snapshots(tmp_path / "a.zarr"), values)
    q = ftr.open_snapshots(tmp_path / "a.h5")
    np.testing.assert_array_equal(q, values)
    assert (q[q.dims[0]][1], q["x"][1]) == (0.5, 0.25)
    direct = ftr.fit(blob().copy(data=values), rank=2, method="distance", spacing=1)
    xr.testing.assert_allclose(ftr.fit(q, rank=2, method="distance").errors, direct.errors)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_a_file_cut_short_is_named_and_can_be_left_out(kind, tmp_path):
    write(tmp_path, a=series([0, 1]))
    series([2, 3]).to_netcdf(tmp_path / "b.nc", format=kind, unlimited_dims="time")
    (tmp_path / "b.nc").write_bytes((tmp_path / "b.nc").read_bytes()[:-8])
    with pytest.raises(ftr.InputError, match=r"--exclude 'b\.nc'"):
        ftr.open_snapshots(tmp_path)
    assert marks(tmp_path, exclude="b.nc") == [0, 1]


def test_a_last_record_that_was_never_written(tmp_path):
    series([0, 1]).to_netcdf(
        tmp_path / "a.nc", unlimited_dims="time", encoding={"q": {"_FillValue": None}}
    )
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["time"][2] = 2
    with pytest.warns(ftr.FtrWarning, match="Snapshot 2"):
        assert marks(tmp_path, fill=0) == [0, 1]


def test_fill_does_not_invent_an_unwritten_snapshot_of_several_blocks(
    tmp_path, small_chunks, monkeypatch
):
    small_chunks(2_000)
    monkeypatch.setattr(
        "ftr_dask.sources.contents.records._PROBED_VALUES", 0
    )  # as for a large source
    wet = blob().where(blob() > 0.01)
    wet[5] = np.nan
    write(tmp_path, a=wet)
    with pytest.warns(ftr.FtrWarning, match="left out"):
        model = ftr.pod(ftr.open_snapshots(tmp_path, fill=0), rank=3)
    expected = truncated(wet.drop_isel(time=5).fillna(0), 3)
    np.testing.assert_allclose(model.reconstruct(), expected, atol=1e-5)


def test_fill_gives_dry_cells_a_value(tmp_path):
    write(tmp_path, a=blob().where(blob() > 0.01))
    np.testing.assert_array_equal(
        ftr.open_snapshots(tmp_path, fill=0), blob().where(blob() > 0.01, 0)
    )


@pytest.mark.parametrize(
    ("select", "expected"),
    [
        ("species=NO,time=2:9:3", {"species": 1, "time": slice(2, 9, 3)}),
        (
            ["species=0", "x=-5:", "y=::4"],
            {"species": 0, "x": slice(-5, None), "y": slice(None, None, 4)},
        ),
        ({"species": -1, "time": "0.2..0.5"}, {"species": 1, "time": slice(3, 7)}),
        (
            {"species": "H2", "y": slice(0.5, None), "x": 3},
            {"species": 0, "y": slice(15, None), "x": 3},
        ),
    ],
)
def test_select(select, expected, tmp_path):
    q = xr.concat([blob(), 1 - blob()], "species").assign_coords(species=["H2", "NO"])
    write(tmp_path, a=q)
    xr.testing.assert_equal(ftr.open_snapshots(tmp_path, select=select), q.isel(expected))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (xr.Dataset({"u": blob(), "v": blob()}), {}, "several fields: u, v.*--variable"),
        (blob(), {"variable": "Q"}, "Did you mean 'q'"),
        (blob(), {"group": "g"}, "no group"),
        (blob().rename(time="a", y="b").drop_attrs(), {}, "a or b.*--time-dim"),
        (blob()[0].drop_vars("time"), {}, "none looks like time"),
        (blob(), {"select": "z=1"}, "not a dimension"),
        (blob(), {"select": "time=99"}, "selects nothing"),
        (blob(), {"select": "x=left"}, "not understood"),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(content, options, message, tmp_path):
    with pytest.raises(ftr.InputError, match=message):
        ftr.open_snapshots(write(tmp_path, a=content), **options)


def test_series_in_several_files_are_not_taken_for_3d_snapshots(tmp_path):
    for name, times in (("a", [0, 1]), ("b", [2, 3])):
        q = series(times).drop_vars("time").rename(time="n")
        q.to_dataset().assign_attrs(date="1 May").to_netcdf(tmp_path / f"{name}.nc")
    assert marks(tmp_path) == [0, 1, 2, 3]
