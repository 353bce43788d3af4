"""A quick start: on small data, importing libraries is most of a fit's time."""

import gc
import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


@contextmanager
def lasting_objects() -> Iterator[None]:
    """Spare the garbage collector from searching what imports create, now and at exit.

    That saves about two seconds a command, which is a fifth of a fit of half a gigabyte.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def one_thread_a_task() -> None:
    """dask does the parallelism, so BLAS need not start threads as it loads."""
    if "numpy" not in sys.modules:
        os.environ.update(_ONE_THREAD)


def warm_up_workers(with_s3: bool = False) -> None:
    """Start a fork server that imports the stages once, for all workers, while we import too."""
    if sys.platform != "linux" or "distributed" in sys.modules:
        return
    from multiprocessing import forkserver

    one_thread_a_task()
    multiprocessing.set_forkserver_preload(["ftr_dask.cli.worker_preload", *["s3fs"] * with_s3])
    with suppress(OSError):  # its socket's name is too long under a long TMPDIR, so dask spawns
        forkserver.ensure_running()
        os.environ.setdefault("DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD", "forkserver")
