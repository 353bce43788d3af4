"""One thread at a time in HDF5, which h5py and netCDF4 may share, and which is not thread-safe."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Users' arrays are read under this lock, and xarray has no public name for it (pydata/xarray#2190).
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

_thread = threading.local()


@contextmanager
def hdf5_lock() -> Iterator[None]:
    """A thread that has the lock may open another file, such as that of a field's mesh."""
    if getattr(_thread, "has_lock", False):
        yield
        return
    with NETCDF4_PYTHON_LOCK:
        _thread.has_lock = True
        try:
            yield
        finally:
            _thread.has_lock = False


@contextmanager
def hdf5_writing() -> Iterator[None]:
    """`hdf5_lock` for a write. netCDF does not pass on why one fails."""
    try:
        with hdf5_lock():
            yield
    except RuntimeError as error:
        raise OSError(f"A write failed ({error}), most likely on a full disk or quota") from error
