"""What microscopes, maps, MATLAB and collections of runs keep, with their axes and scales."""

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import ftr_dask as ftr
from tests.helpers import blob, ftr_here
from tests.sources.writers import opened

VALUES = np.random.default_rng(0).integers(1, 4000, (3, 2, 4, 6, 7)).astype("u2")  # TZCYX
FIELD = blob(6, 10, 14)


@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
def test_channels_and_slices_are_not_times(tmp_path, kind):
    options = {"photometric": "minisblack", "metadata": {"axes": "TZCYX"}, kind: True}
    tifffile.imwrite(tmp_path / "a.tif", VALUES, **options)
    q = opened(tmp_path, select="channel=2")
    assert q.dims == ("time", "z", "y", "x")
    np.testing.assert_array_equal(q, VALUES[:, :, 2])
    with pytest.raises(ftr.InputError, match="--select channel=0"):
        ftr.fit(opened(tmp_path))


def test_slices_are_space_in_a_series_and_times_alone(tmp_path):
    for k, volume in enumerate(VALUES[:, 0]):
        tifffile.imwrite(tmp_path / f"s{k}.tif", volume, imagej=True, metadata={"axes": "ZYX"})
    np.testing.assert_array_equal(opened(tmp_path), VALUES[:, 0])
    np.testing.assert_array_equal(opened(tmp_path / "s1.tif", "taken for times"), VALUES[1, 0])


def test_names_count_channels_and_slices(tmp_path):
    for t, z, c in np.ndindex(VALUES.shape[:3]):
        tifffile.imwrite(tmp_path / f"a_c{c + 1}_t{5 * t:02}_z{z}.tif", VALUES[t, z, c])
    q = opened(tmp_path, select="channel=1")
    np.testing.assert_array_equal(q, VALUES[:, :, 1])
    (tmp_path / "a_c2_t05_z1.tif").unlink()
    assert opened(tmp_path, "time 5, channel 2, z 1").time.values.tolist() == [0, 10]


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (4, 2), "metadata": {"unit": "um", "finterval": 0.2}},
        {
            "ome": True,
            "metadata": {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "TimeIncrement": 0.2},
        },
    ],
)
def test_the_pixels_size_and_the_frames_interval(tmp_path, options):
    metadata = options["metadata"] | {"axes": "TYX"}
    tifffile.imwrite(tmp_path / "a.tif", VALUES[:, 0, 0], **options | {"metadata": metadata})
    q = opened(tmp_path)
    assert [float(q[dim][1]) for dim in q.dims] == [0.2, 0.5, 0.25]
    assert q.x.units in ("um", "µm") and q.time.units == "s"


def test_a_geotiff_has_its_place_and_its_mask(tmp_path):
    keys = (1, 1, 0, 1, 1024, 0, 1, 2)
    tags = [(33550, "d", 3, (0.5, 0.25, 0)), (33922, "d", 6, (0, 0, 0, 10, 60, 0))]
    tags += [(34735, "H", 8, keys), (42113, "s", 0, "-1")]
    frames = np.where(np.eye(6, 7), -1, VALUES[:, 0, 0].astype("i2"))
    for k, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / f"s{k}.tif", frame, extratags=tags, compression="lzw")
    q = opened(tmp_path)
    np.testing.assert_array_equal(q, np.where(frames < 0, np.nan, frames))
    assert (q.x[0], q.y[0], q.y.units) == (10.25, 59.875, "degrees_north")


@pytest.mark.parametrize("way", range(1, 9))
def test_every_orientation_is_as_a_viewer_shows_it(tmp_path, way):
    exif, image = Image.Exif(), Image.fromarray(VALUES[0, 0, 0].astype("u1"))
    exif[274] = way
    image.save(tmp_path / "s0.png", exif=exif)
    tifffile.imwrite(tmp_path / "s1.tif", np.asarray(image), extratags=[(274, "H", 1, way)])
    q = opened(tmp_path / "s*", "order of the files")
    np.testing.assert_array_equal(q[0], q[1])
    assert q.shape[1:] == ((7, 6) if way > 4 else (6, 7))


def test_a_palette_only_colours_and_transparency_masks(tmp_path):
    frames = VALUES[:, 0, 0].astype("u1")
    palette = np.random.default_rng(0).integers(0, 65535, (3, 256)).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", frames, photometric="palette", colormap=palette)
    np.testing.assert_array_equal(opened(tmp_path / "a.tif"), frames)
    alpha = (255 * ~np.eye(6, 7, dtype=bool)).astype("u1")
    for k, frame in enumerate(frames):
        Image.fromarray(np.dstack([frame, alpha])).save(tmp_path / f"s{k}.png")
    np.testing.assert_array_equal(opened(tmp_path / "*.png"), np.where(alpha, frames, np.nan))


def test_pictures_of_two_depths_are_refused(tmp_path):
    for k, kind in enumerate(["u1", "u2"]):
        Image.fromarray(VALUES[k, 0, 0].astype(kind)).save(tmp_path / f"s{k}.png")
    with pytest.raises(ftr.InputError, match="8 bits a value"):
        ftr.open_snapshots(tmp_path)


@pytest.mark.parametrize(
    ("numbers", "times", "said"),
    [
        ([10, 20, 30, 60], [0, 1, 2, 5], "skip after 30"),
        ([0, 37, 81, 140], [0, 1, 2, 3], "unevenly"),
        ([20201130, 20201201, 20201202, 20201203], [0, 1, 2, 3], None),
    ],
)
def test_a_gap_in_the_numbers_is_a_gap_in_time(tmp_path, numbers, times, said):
    for number, frame in zip(numbers, FIELD.values):
        np.save(tmp_path / f"q_{number}.npy", frame)
    assert opened(tmp_path, said).time.values.tolist() == times


@pytest.mark.parametrize("is_in_a_struct", [False, True])
def test_matlabs_default_format(tmp_path, is_in_a_struct):
    arrays = {"u": FIELD.transpose("y", "x", "time").values, "note": "a run"}
    arrays |= {"t": FIELD.time.values[:, None], "x": FIELD.x.values, "y": FIELD.y.values}
    scipy.io.savemat(
        tmp_path / "a.mat", {"sol": arrays} if is_in_a_struct else arrays, do_compression=True
    )
    q = opened(tmp_path)
    np.testing.assert_array_equal(q, FIELD)
    np.testing.assert_array_equal(q.x, FIELD.x)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_a_matrix_of_points_lies_in_its_plane(tmp_path, jitter):
    rng, times = np.random.default_rng(0), np.array([0.2, 0.25, 0.3])
    points = rng.permutation(np.reshape(np.meshgrid(*[np.arange(31.0)] * 2), (2, -1)).T)
    x, y = (points + jitter * rng.uniform(-1, 1, points.shape)).T / 30
    u = np.tanh((times - np.hypot(x - 0.5, y - 0.5)[:, None]) / 0.08)
    np.savez(tmp_path / "a.npz", u=u, t=times, x=x, y=y)
    found = ftr.front_quantities(opened(tmp_path, "triangulation" if jitter else None), 0)
    np.testing.assert_allclose(found["volume"], np.pi * times**2, rtol=0.02)
    np.savez(tmp_path / "a.npz", u=u, t=times, x=np.arange(31), y=np.arange(31))
    with pytest.raises(ftr.InputError, match="in which order"):
        ftr.open_snapshots(tmp_path)


SPEEDS, T, X = [0.2, 0.3, 0.4, 0.5], np.linspace(0, 1, 8), np.linspace(0, 1, 40)
RUNS = np.array([np.tanh((0.2 + speed * T[:, None] - X) / 0.06) for speed in SPEEDS])


def pdebench_groups(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        for seed, (speed, run) in enumerate(zip(SPEEDS, RUNS)):
            group = file.create_group(f"{seed:04}")
            group["data"], group["grid/t"], group["grid/x"] = run[..., None], T, X
            group.attrs["config"] = f"sim:\n  speed: {speed}\n  seed: {seed}\n  D: 1\n"


def pdebench_files(folder):
    for speed, run in zip(SPEEDS, RUNS):
        with h5py.File(folder / f"a_{speed}.h5", "w") as file:
            file["tensor"], file["x-coordinate"], file.attrs["speed"] = run[None], X, speed
            file["t-coordinate"] = np.append(T, 8 / 7)


def the_well(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["dimensions/time"], file["dimensions/x"] = T, X
        file["dimensions"].attrs["spatial_dims"] = ["x"]
        file["t0_fields/c"], file["scalars/speed"] = RUNS, np.float32(SPEEDS)
        file.create_group("t1_fields")


@pytest.mark.parametrize("write", [pdebench_groups, pdebench_files, the_well])
def test_many_runs_in_a_file_are_a_family(tmp_path, write):
    write(tmp_path)
    runs, parameters = ftr.open_runs(tmp_path)
    assert parameters == {"speed": SPEEDS}
    np.testing.assert_array_equal(runs, RUNS)
    np.testing.assert_array_equal(runs[2].time, T)
    words = ["fit", "--runs", "a*.h5", "--rank=2", "--method=refined", "-o", "f.zarr"]
    assert ftr_here(*words, cwd=tmp_path).returncode == 0
    np.testing.assert_allclose(ftr.load(tmp_path / "f.zarr").parameters["speed"], SPEEDS)


@pytest.mark.parametrize(
    ("write", "flag"), [(pdebench_groups, "--group"), (the_well, "--select run")]
)
def test_a_fit_of_such_a_file_asks_for_the_run(tmp_path, write, flag):
    write(tmp_path)
    done = ftr_here("fit", "a.h5", "-o", "m.zarr", cwd=tmp_path)
    assert done.returncode == 2 and flag in done.stderr and "--runs" in done.stderr


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_wrfs_fire_grid_loses_its_strip(tmp_path, form):
    sizes = {"Time": 2, "south_north_subgrid": 12, "west_east_subgrid": 15}
    with netCDF4.Dataset(tmp_path / "wrfout", "w", format=form) as file:
        for dim, n in (sizes | {"south_north_stag": 4, "west_east_stag": 5}).items():
            file.createDimension(dim, n)
        file.createVariable("F", "f4", tuple(sizes))[:] = np.pad(
            np.ones((2, 9, 12)), [(0, 0), (0, 3), (0, 3)]
        )
    np.testing.assert_array_equal(opened(tmp_path / "wrfout"), np.ones((2, 9, 12)))
