"""The workers that dask would use now, and what they have."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import dask.config
from dask.system import CPU_COUNT

from ftr_dask.cluster.watch import wait_for_a_worker
from ftr_dask.engine.tasks import current_client

IDLE_BYTES = 250e6  # a worker with its libraries loaded
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
    """This machine's memory, or the least limit that is set on this process."""
    from distributed.system import MEMORY_LIMIT

    return min([MEMORY_LIMIT, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """dask reads only the root group's limit, and a batch system sets that of a nested one."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        group, file = (
            Path(name.lstrip("/")),
            "memory.limit_in_bytes" if controllers else "memory.max",
        )
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                yield int((_CGROUPS / controllers / level / file).read_text())


def current_resources() -> Resources:
    """Those of the current client's smallest worker, or of this process if there is no client."""
    client = current_client()
    if client is None:
        return Resources(1, dask.config.get("num_workers", None) or CPU_COUNT, machine_memory())
    while not (workers := client.scheduler_info(n_workers=-1)["workers"].values()):
        wait_for_a_worker(client)
    smallest = min(
        workers, key=lambda worker: (worker["memory_limit"] or 2**60) / worker["nthreads"]
    )
    return Resources(
        len(workers), smallest["nthreads"], smallest["memory_limit"] or machine_memory()
    )
