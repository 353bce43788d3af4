import errno
import os
import pathlib
import warnings

import filelock
import pytest

import ftr_dask as ftr
from ftr_dask import locks

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("number", [errno.ENOLCK, 524, errno.EAGAIN, errno.ENOSYS])
def test_a_file_system_without_flock(number, blob_model, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        blob_model.save(tmp_path / "m.zarr")
    # filelock meets ENOSYS with a lock of its own, which is a mere file.
    assert number == errno.ENOSYS or "cannot be locked" in str(caught[0].message)
    assert ftr.load(tmp_path / "m.zarr").rank == 4 and os.listdir(tmp_path) == ["m.zarr"]


def test_a_lock_left_by_a_run_on_another_node_is_named(blob_model, tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "FileLock", filelock.SoftFileLock)
    stale = tmp_path / ".m.zarr.ftr-lock"
    stale.write_text("4242\nanother-node\n")
    with pytest.raises(ftr.InputError, match=f"delete its lock, {stale}"):
        blob_model.save(tmp_path / "m.zarr")
    stale.unlink()
    blob_model.save(tmp_path / "m.zarr")


def test_a_held_lock_is_waited_for_only_so_long(tmp_path):
    with locks.locked(tmp_path / "lock", 0) as is_locked:
        assert is_locked
        with pytest.raises(locks.LockHeld), locks.locked(tmp_path / "lock", 0.1):
            pass
    assert not os.listdir(tmp_path)


def test_an_open_lock_file_that_cannot_be_deleted_as_on_windows(blob_model, tmp_path, monkeypatch):
    unlink = pathlib.Path.unlink

    def refusing(path, missing_ok=False):
        if path.name.endswith("ftr-lock"):
            raise PermissionError(errno.EACCES, "in use by another process")
        unlink(path, missing_ok)

    monkeypatch.setattr(pathlib.Path, "unlink", refusing)
    blob_model.save(tmp_path / "m.zarr")
    assert ftr.load(tmp_path / "m.zarr").rank == 4
