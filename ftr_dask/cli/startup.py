"""Get local workers ready while this process is still importing its own libraries."""

import multiprocessing
import os
import sys

# glibc otherwise returns each large array to the system, and faults its pages in again.
_ENVIRONMENT = {
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}


def warm_up_workers() -> None:
    """Start a fork server that imports the stages once, for all workers."""
    if sys.platform != "linux" or "distributed" in sys.modules:
        return
    from multiprocessing import forkserver

    os.environ.update(_ENVIRONMENT)
    os.environ.setdefault("DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD", "forkserver")
    multiprocessing.set_forkserver_preload(["distributed", "ftr_dask.pipeline"])
    forkserver.ensure_running()
