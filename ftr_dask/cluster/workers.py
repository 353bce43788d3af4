"""The workers that dask would use now: what they have, and whether they can do the job."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.config
from dask.system import CPU_COUNT

from ftr_dask.engine.tasks import current_client
from ftr_dask.messages import InputError, log

IDLE_BYTES = 250e6  # a worker with its libraries loaded


@dataclass(frozen=True)
class Resources:
    """The number of `workers`, and the `threads` and the bytes of `memory` of each."""

    workers: int
    threads: int
    memory: float

    @property
    def task_bytes(self) -> float:
        """What one task may use before dask pauses its worker, at 80% of the limit."""
        return (0.8 * self.memory - IDLE_BYTES) / self.threads


def machine_memory() -> int:
    """This machine's memory, or the limit set on this process if that is less."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


def current_resources() -> Resources:
    """Those of the current client's smallest worker, or of this process if there is no client."""
    client = current_client()
    if client is None:
        return Resources(1, dask.config.get("num_workers", None) or CPU_COUNT, machine_memory())
    while not (workers := client.scheduler_info(n_workers=-1)["workers"].values()):
        log.info("Waiting for the cluster's first worker.")
        client.submit(int, pure=False).result()  # an adaptive cluster starts one only for a task
    least = min(workers, key=lambda worker: (worker["memory_limit"] or 2**60) / worker["nthreads"])
    return Resources(len(workers), least["nthreads"], least["memory_limit"] or machine_memory())


def check_workers(readable: list[str], writable: list[str]) -> None:
    """Refuse workers that lack this very ftr_dask, or that cannot reach these paths."""
    client = current_client()
    if client is None:
        return
    probe = _probe(readable, writable)
    ours = probe()["code"]
    for address, found in client.run(probe, on_error="ignore").items():
        if found["code"] != ours:
            raise InputError(
                f"The worker {address} has {found['code']}, but this process has {ours}. "
                "Install the same ftr_dask for the workers, and restart them."
            )
        if found["unseen"]:
            raise InputError(
                f"The worker {address} cannot use {found['unseen'][0]}. The input, the model and "
                "the scratch must be on a file system that all workers share; move them, or set "
                "-o and --scratch (in Python, store= and scratch=)."
            )


def _probe(readable: list[str], writable: list[str]) -> Callable[[], dict[str, Any]]:
    # Nested, so that it travels by value and runs even where this package is missing.
    def probe() -> dict[str, Any]:
        import hashlib
        import pathlib

        try:
            import ftr_dask
        except ImportError:
            return {"code": "no ftr_dask", "unseen": []}
        sources = sorted(pathlib.Path(ftr_dask.__file__).parent.rglob("*.py"))
        build = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
        unseen = [path for path in readable if not os.access(path, os.R_OK)]
        unseen += [path for path in writable if not os.access(path, os.W_OK)]
        return {"code": f"ftr_dask {ftr_dask.__version__} (build {build})", "unseen": unseen}

    return probe
