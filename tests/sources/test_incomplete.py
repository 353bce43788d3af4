import subprocess
import sys
from functools import partial

import h5py
import numpy as np
import pytest
import zarr

import ftr_dask as ftr
from tests.sources.writers import (
    COAST,
    FIELD,
    TIMES,
    X,
    Y,
    assert_whole,
    hdf5,
    labelled,
    netcdf,
    opened,
    zarr_store,
)


def without(rows, values=FIELD):
    values = values.copy()
    values[rows] = 0
    return values


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr("ftr_dask.sources.contents.records._PROBED_VALUES", 100)


def fitted(source, said):
    with pytest.warns(ftr.FtrWarning, match=said):
        return ftr.pod(ftr.open_snapshots(source), tol=1e-7).reconstruct()


@pytest.mark.parametrize(
    "write",
    [
        zarr_store,
        partial(zarr_store, version=2),
        partial(zarr_store, chunks=(4, 7, 18)),
        partial(zarr_store, shards=(2, 14, 18)),
        hdf5,
    ],
)
@pytest.mark.parametrize("rows", [[7, 8, 9], [4], [2, 9]])
@pytest.mark.parametrize("timed", [True, False])
def test_unwritten_snapshots_are_left_out(write, rows, timed, size, tmp_path):
    path = write(tmp_path / "a", without(rows), times=TIMES if timed else without(rows, TIMES))
    found = fitted(path, "never written|no time yet")
    np.testing.assert_allclose(found, np.delete(FIELD, rows, 0), atol=1e-5)
    np.testing.assert_allclose(found[found.dims[0]], np.delete(TIMES, rows))


@pytest.mark.parametrize(
    "values", [without([0, 1]), FIELD * np.linspace(1, -0.2, 10, dtype="f4").clip(0)[:, None, None]]
)
def test_a_fire_that_has_not_begun_or_has_burnt_out_is_kept(values, tmp_path):
    assert_whole(opened(zarr_store(tmp_path / "a.zarr", values), "taken to be 0"), values)


def test_zeros_are_kept_if_they_were_written_or_are_asked_for(tmp_path):
    values = without([9])
    assert_whole(opened(hdf5(tmp_path / "a.h5", values, chunks=(1, 14, 18))), values)
    assert_whole(opened(zarr_store(tmp_path / "a.zarr", values), fill=0), values)
    assert ftr.pod(ftr.open_snapshots(tmp_path / "a.h5"), rank=2).attrs["shape"][0] == 10


def test_sudden_zeros_in_an_array_are_pointed_out():
    with pytest.warns(ftr.FtrWarning, match="suddenly 0.*index 9"):
        ftr.pod(labelled(without([9])), rank=2)


@pytest.mark.parametrize("row", [5, 9])
def test_a_lost_chunk(row, tmp_path):
    (zarr_store(tmp_path / "a.zarr", chunks=(1, 7, 18)) / f"q/c/{row}/1/0").unlink()
    q = opened(tmp_path / "a.zarr", f"Snapshot {row} .*missing chunk")
    assert_whole(q, np.delete(FIELD, row, 0), np.delete(TIMES, row))


def test_a_last_snapshot_that_is_half_there(size, tmp_path):
    values = COAST.copy()
    values[-1, 8:] = np.nan
    found = fitted(netcdf(tmp_path / "a.nc", values), "partly written")
    np.testing.assert_allclose(found, COAST[:-1], atol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_stale_consolidated_metadata(version, tmp_path):
    path = zarr_store(tmp_path / "a.zarr", FIELD[:6], times=TIMES[:6], version=version)
    zarr.consolidate_metadata(path)
    zarr.open_array(path / "q").append(FIELD[6:])
    zarr.open_array(path / "time").append(TIMES[6:9])
    assert_whole(opened(path, "9 .*no time yet"), FIELD[:9], TIMES[:9])
    zarr.open_array(path / "time").append(TIMES[9:])
    assert_whole(opened(path))


def virtual(folder, boxes):
    layout = h5py.VirtualLayout(FIELD.shape, "f4")
    for k, box in enumerate(boxes):
        with h5py.File(folder / f"piece{k}.h5", "w") as file:
            file["q"] = FIELD[box]
        layout[box] = h5py.VirtualSource(f"piece{k}.h5", "q", FIELD[box].shape)
    with h5py.File(folder / "all.h5", "w") as file:
        file.update(t=TIMES, y=Y, x=X)
        file.create_virtual_dataset("q", layout)
    return folder / "all.h5"


def test_virtual_sources_in_time(tmp_path):
    path = virtual(tmp_path, [np.s_[:3], np.s_[3:6], np.s_[6:]])
    assert_whole(opened(path))
    with h5py.File(tmp_path / "piece0.h5", "a") as file:
        file.move("q", "renamed")
    assert_whole(opened(path, r"0, 1, 2 .*piece0\.h5"), FIELD[3:], TIMES[3:])


def test_a_lost_virtual_source_in_space_leaves_no_snapshot(tmp_path):
    path = virtual(tmp_path, [np.s_[:, :7], np.s_[:, 7:]])
    (tmp_path / "piece1.h5").unlink()
    with pytest.raises(ftr.InputError, match=r"piece1\.h5, a virtual source"):
        ftr.open_snapshots(path)


@pytest.mark.parametrize("swmr", [False, True])
def test_a_file_that_a_solver_holds_open(swmr, tmp_path):
    path = tmp_path / "a.h5"
    solver = f"""import sys, h5py, numpy
file = h5py.File(sys.argv[1], "w", libver={"latest" if swmr else "earliest"!r})
file.update(numpy.load(sys.argv[2]))
{"file.swmr_mode = True" * swmr}
file.flush(); print(flush=True); sys.stdin.read()"""
    np.savez(tmp_path / "arrays.npz", q=FIELD, t=TIMES, y=Y, x=X)
    command = [sys.executable, "-c", solver, path, tmp_path / "arrays.npz"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        assert_whole(opened(path))


def test_a_file_that_this_process_holds_open(tmp_path):
    with h5py.File(hdf5(tmp_path / "a.h5")):
        assert_whole(opened(tmp_path / "a.h5"))


def test_a_classic_file_that_ends_early_or_has_no_count(tmp_path):
    path = netcdf(tmp_path / "a.nc", kind="NETCDF3_CLASSIC")
    data = path.read_bytes()
    path.write_bytes(data[:-1100])
    assert_whole(opened(path, "8, 9 .*cut off"), FIELD[:8], TIMES[:8])
    path.write_bytes(data[:4] + b"\xff" * 4 + data[8:])
    assert_whole(opened(path))
