import json
import re
import shutil

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.cli import main
from ftr_dask.model.export import export
from ftr_dask.sources.contents.registry import open_file
from ftr_dask.store.export import reconstruction_output
from tests.helpers import ftr_command
from tests.sources.writers import (
    FIELD,
    TIMES,
    X,
    Y,
    assert_whole,
    hdf5,
    netcdf,
    opened,
    zarr_store,
)


@pytest.mark.parametrize(
    "storage",
    [
        {"compression": "lzf", "shuffle": True},
        {"compression": "szip"},
        {"fletcher32": True},
        hdf5plugin.Zstd(),
        hdf5plugin.Blosc2(),
        hdf5plugin.Bitshuffle(),
        hdf5plugin.Zfp(reversible=True),
    ],
)
def test_filters(storage, tmp_path):
    assert_whole(opened(hdf5(tmp_path / "a.h5", **storage)))


def test_plugins_load_in_a_fresh_process(tmp_path):
    done = ftr_command("inspect", hdf5(tmp_path / "a.h5", **hdf5plugin.LZ4()), "--json")
    assert json.loads(done.stdout)["range"] == pytest.approx([FIELD.min(), FIELD.max()])


def test_a_filter_that_is_not_installed_is_named(tmp_path):
    with h5py.File(hdf5(tmp_path / "a.h5"), "a") as file:
        del file["q"]
        file.create_dataset("q", FIELD.shape, "f4", compression=39999, allow_unknown_filter=True)
    with pytest.raises(ftr.InputError, match="filter 39999"):
        ftr.open_snapshots(tmp_path / "a.h5")


@pytest.mark.parametrize("dtype", ["f2", ">f2", np.longdouble])
def test_unusual_floats_are_found_unaided(dtype, tmp_path):
    with h5py.File(hdf5(tmp_path / "a.h5", FIELD.astype(dtype)), "a") as file:
        file["bottom"] = FIELD[0]
    assert_whole(opened(tmp_path / "a.h5"), FIELD.astype(dtype).astype(float))


def test_any_attribute_goes_through_to_the_outputs(tmp_path):
    with h5py.File(hdf5(tmp_path / "a.h5"), "a") as file:
        odd = {"m": np.eye(2), "none": h5py.Empty("f4"), "z": 1j, "ref": file["x"].ref, "on": True}
        odd |= {
            "pair": np.zeros(1, "i4,f4"),
            "a/b": "c",
            "names": ["u", "v"],
            "half": np.float16(2),
        }
        file["q"].attrs.update(odd | {"units": np.bytes_("µm".encode("latin-1"))})
        file.attrs.update(odd)
    model = ftr.pod(opened(tmp_path / "a.h5"), rank=2)
    for name in ("out.nc", "out.zarr"):
        export(model, reconstruction_output(tmp_path / name, False))
        with xr.open_dataset(tmp_path / name) as out:
            assert (out["q"].units, out["q"].attrs["names"], out["q"].half) == ("µm", ["u", "v"], 2)


@pytest.mark.parametrize("folder", ["", "axes/"])
def test_dimension_scales_with_time_last(folder, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["out/q"] = FIELD.transpose(1, 2, 0)
        for dim, (name, values) in zip(
            file["out/q"].dims, {"north": Y, "east": X, "time": TIMES}.items()
        ):
            file[folder + name] = values
            file[folder + name].make_scale(name)
            dim.attach_scale(file[folder + name])
    q = opened(tmp_path / "a.h5")
    assert q.dims == ("time", "north", "east")
    assert_whole(q)


@pytest.mark.parametrize(
    ("names", "declared"),
    [
        (("mesh/y", "mesh/x", "clock/time"), None),
        (("Grid/coords/Y", "Grid/coords/X", "t"), None),
        (("y-coordinate", "x-coordinate", "time (s)"), None),
        (("g/eta", "g/xi", "t"), "../g/eta /g/xi"),
    ],
)
def test_coordinates_elsewhere_or_under_other_names(names, declared, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(dict(zip(names, (Y, X, TIMES))) | {"fields/q": FIELD})
        file["fields/q"].attrs.update({"coordinates": declared} if declared else {})
    assert_whole(opened(tmp_path / "a.h5"))


@pytest.mark.parametrize(
    ("place", "stamp", "options"),
    [
        ("Step#{k}/q", "Step#{k}", {}),
        ("data/{n}/meshes/q", "data/{n}", {"variable": "q"}),
        ("t={t:g}/q", None, {}),
        ("q_{n:05}", "q_{n:05}", {}),
        ("q_{n:05}", "list", {"variable": "q"}),
        ("Function/q/{fenics}", None, {"variable": "q"}),
        ("it{n}/q", "dataset", {}),
    ],
)
def test_a_group_or_a_dataset_for_each_step(place, stamp, options, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"grid/y": Y, "grid/x": X} | ({"time": TIMES} if stamp == "list" else {}))
        for k, t in enumerate(TIMES):
            words = {"k": k, "n": 250 * k, "t": t, "fenics": f"{t:g}".replace(".", "_")}
            data = file.create_dataset(place.format(**words), data=FIELD[k])
            if options:
                file[place.format(**words).replace("q", "p")] = 1 - FIELD[k]
            if stamp == "dataset":
                data.parent["time"] = t
            elif stamp not in (None, "list"):
                file[stamp.format(**words)].attrs["Time"] = t
    q = opened(tmp_path / "a.h5", **options)
    assert q.name == "q"
    assert_whole(q)
    assert ftr.pod(ftr.open_snapshots(tmp_path / "a.h5", **options), rank=2).rank == 2


def test_steps_over_several_files_of_which_one_lacks_the_field(tmp_path):
    for name, rows in {"a.h5": range(4), "b.h5": range(4, 10)}.items():
        with h5py.File(tmp_path / name, "w") as file:
            file.update(y=Y, x=X)
            for k in rows:
                file.create_group(f"s{k}").attrs["time"] = TIMES[k]
                file[f"s{k}/{'q' if k else 'other'}"] = FIELD[k]
    assert_whole(opened(tmp_path, "no 'q'.*s0", variable="q"), FIELD[1:], TIMES[1:])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"Y1": FIELD, "Y2": FIELD, "Y3": FIELD, "Y4": FIELD, "t": TIMES}, "several fields: Y1"),
        ({"000/q": FIELD, "000/t": TIMES, "001/q": FIELD, "001/t": TIMES}, "--group"),
        ({"block_0/q": FIELD[0], "block_1/q": FIELD[1]}, "--group"),
        ({"rho": FIELD, "LogicalLocations": np.zeros((10, 3)), "Levels": np.zeros(10)}, "blocks"),
        ({"psi": FIELD * 1j, "mask": FIELD[0]}, "'psi' holds complex"),
        ({"q": h5py.ExternalLink("gone.h5", "q"), "mask": FIELD[0]}, r"gone\.h5, which is missing"),
        ({"q": FIELD, "z": TIMES, "y": Y, "x": X}, "none looks like time"),
    ],
)
def test_what_is_not_one_series_is_refused_by_cause(content, message, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(content)
    with pytest.raises(ftr.InputError, match=message):
        ftr.open_snapshots(tmp_path / "a.h5")


def test_a_member_of_a_compound_type(tmp_path):
    path = hdf5(tmp_path / "a.h5", np.rec.fromarrays([1 - FIELD, FIELD], names="u,c"))
    assert_whole(opened(path, variable="q.c"))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ({"q": FIELD}, "no names.*--time-dim"),
        ({"q": FIELD.transpose(1, 2, 0), "y": Y, "x": X}, "no names.*--time-dim"),
        ({"q": FIELD.transpose(1, 0, 2), "t": TIMES, "x": X}, "lists runs.*--select"),
    ],
)
def test_an_unnamed_axis_is_never_time_in_silence(content, said, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(content)
    np.testing.assert_array_equal(opened(tmp_path / "a.h5", said), FIELD)


def test_a_square_grid_gets_its_coordinates(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(q=FIELD[..., :14], t=TIMES, y=Y, x=2 * Y)
    q = opened(tmp_path / "a.h5", "equally long")
    assert (q["y"].dims, q["x"].dims) == (q.dims[1:2], q.dims[2:])


def test_unnamed_axes_keep_the_names_that_the_netcdf_library_gives(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"a": X, "b/c": np.eye(3), "b/d": FIELD, "q": FIELD[..., :14], "r": FIELD})
        file.create_dataset("s", data=FIELD, maxshape=(None, 14, 18))
    for name in ("b/d", "q", "r", "s"):
        with netCDF4.Dataset(tmp_path / "a.h5") as file:
            expected = file[name].dimensions
        assert ftr.open_snapshots(tmp_path / "a.h5", name).dims == expected


@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
def test_matlab_with_a_struct_and_text(shape, tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, values in {"t": TIMES, "y": Y, "x": X}.items():
            file[f"run/{name}"] = values.reshape(shape)
        file.update({"run/q": FIELD, "#refs#/a": FIELD, "run/title": np.ones((9, 4), "u2")})
        file["run/title"].attrs["MATLAB_class"] = np.bytes_("char")
    assert_whole(opened(tmp_path))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("inside", [".", "a.zarr"])
def test_zipped_zarr(version, inside, tmp_path):
    zarr_store(tmp_path / "a.zarr", version=version)
    root = tmp_path / "a.zarr" if inside == "." else tmp_path
    assert_whole(opened(shutil.make_archive(tmp_path / "b", "zip", root, inside)))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@given(st.data())
@settings(max_examples=12)
def test_classic_netcdf_equals_the_netcdf_library(tmp_path_factory, kind, data):
    path = tmp_path_factory.mktemp("classic") / "a.nc"
    shape = data.draw(st.sampled_from([(3,), (4, 5), (3, 1, 7), (2, 3, 9000)]))
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for axis, n in enumerate(shape):
            file.createDimension(f"d{axis}", n * bool(axis or data.draw(st.booleans())))
        for k, dtype in enumerate(
            data.draw(st.lists(st.sampled_from(["i1", "i2", "f4", "f8"]), min_size=1, max_size=3))
        ):
            values = np.random.default_rng(k).integers(0, 99, shape)
            file.createVariable(f"v{k}", dtype, tuple(file.dimensions))[:] = values
    starts = [data.draw(st.integers(0, n - 1)) for n in shape]
    key = tuple(slice(start, None, data.draw(st.sampled_from([1, 2, 50]))) for start in starts)
    with netCDF4.Dataset(path) as file:
        expected = {name: v[key] for name, v in file.variables.items()}
    with open_file(str(path)) as root:
        for name, values in expected.items():
            np.testing.assert_array_equal(root.variables[name].raw(key), values)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\x0e\x03\x13\x01" + bytes(9), "HDF4"),
        (b"MATLAB 5.0 MAT-file", "cut short"),
        (b"\x1f\x8b\x08" + bytes(9), "gzip"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (b"\n<!DOCTYPE html><title>Log in</title>", "web page"),
        (b"time,x,q\n0,0,1\n", "not netCDF, HDF5 or zarr"),
        (b"PK\3\4" + bytes(40), "cut short"),
        (b"CDF\1\0\0", "cut short"),
    ],
)
def test_a_refusal_names_the_true_cause(content, cause, tmp_path):
    (tmp_path / "a.nc").write_bytes(content)
    result = CliRunner().invoke(main, ["inspect", str(tmp_path / "a.nc")])
    assert result.exit_code == 2 and cause in result.stderr
    assert ("crash" in result.stderr) == (cause == "cut short")


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@given(st.integers(0, 10**6))
@settings(max_examples=20)
def test_a_file_cut_anywhere_gives_sound_snapshots_or_a_refusal(tmp_path_factory, kind, cut):
    path = netcdf(tmp_path_factory.mktemp("cut") / "a.nc", kind=kind)
    path.write_bytes(path.read_bytes()[: cut % path.stat().st_size])
    try:
        q = opened(path, "cut off")
    except ftr.InputError as error:
        assert re.search("cut short|empty", str(error))
    else:
        assert_whole(q, FIELD[: len(q)], TIMES[: len(q)])


def test_a_damaged_chunk(tmp_path):
    (zarr_store(tmp_path / "a.zarr") / "q/c/3/0/0").write_bytes(b"not zstd")
    with pytest.raises(ftr.InputError, match="chunk of 'q' is damaged"):
        ftr.open_snapshots(tmp_path / "a.zarr")
