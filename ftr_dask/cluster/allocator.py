"""Under dask's default, glibc returns each large array to the system, and faults it in again."""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DASKS_TRIM_THRESHOLD = "65536"


def tune_allocator() -> None:
    """Let this worker keep up to 128 MiB of freed memory, unless its owner has chosen otherwise."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_TRIM_THRESHOLD:
        keep_freed_memory()


def keep_freed_memory() -> None:
    """The same, for a process that is ours."""
    if "MALLOC_MMAP_THRESHOLD_" not in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**27)
