"""Start a dask cluster and shut it down again, or join one and leave it running."""

import importlib.util
import json
import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from ftr_dask.cluster import SMALL_DATA_BYTES
from ftr_dask.cluster.batch_jobs import BatchJobs
from ftr_dask.cluster.batch_setup import batch_cluster
from ftr_dask.cluster.network import LOOPBACK, local_security
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.supply import LocalSupply, Supply
from ftr_dask.cluster.watch import Watch, wait_for_a_worker
from ftr_dask.cluster.workers import Resources, machine_memory
from ftr_dask.engine.watching import watched_by
from ftr_dask.messages import InputError, log, size_text

# A wrong address should fail at once, while a worker may still be starting.
_CONNECT_SECONDS, _FIRST_WORKER_SECONDS = 5, 30
_BYTES_A_THREAD = 1e9  # enough for blocks of the usual size
# With dask's 1 s, a task that waits behind a long one holds up its whole pass.
_QUICK_STEALING = {"distributed.scheduler.work-stealing-interval": "100ms"}
# These gather figures for the dashboard alone, and wake every process 150 times a second.
_WITHOUT_DASHBOARD = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


def planned_resources(settings: ClusterSettings) -> Resources:
    """What a cluster that we start will have."""
    if settings.kind != "local":
        workers = settings.max_workers or settings.workers or settings.workers_per_job
        return Resources(workers, settings.threads, settings.memory_limit or 0)
    each = settings.memory_limit or _BYTES_A_THREAD * settings.threads
    affordable = int(machine_memory() // each)
    workers = settings.workers or max(1, min(CPU_COUNT // settings.threads, affordable))
    return Resources(workers, settings.threads, settings.memory_limit or machine_memory() / workers)


def for_an_object_store(settings: ClusterSettings) -> ClusterSettings:
    """With a second thread for each local worker, which computes while the first one waits."""
    if settings.kind != "local" or "threads" in settings.model_fields_set:
        return settings
    resources = planned_resources(settings)
    if resources.memory < 2 * _BYTES_A_THREAD:
        return settings
    return settings.model_copy(update={"workers": resources.workers, "threads": 2})


@contextmanager
def connected(settings: ClusterSettings) -> Iterator[Client]:
    """Make a client of the cluster the current one, with a worker, and keep watch over it."""
    with ExitStack() as stack:
        if settings.kind == "scheduler":
            client, supply = stack.enter_context(_joined(settings)), Supply(settings.max_wait)
            if "max_wait" not in settings.model_fields_set:
                _expect_a_worker(client)
        elif settings.kind == "local":
            quiet = {} if _has_dashboard() else _WITHOUT_DASHBOARD
            stack.enter_context(dask.config.set(_QUICK_STEALING | quiet))
            if not dask.config.get("temporary-directory", None):  # dask leaves its folder behind
                folder = tempfile.TemporaryDirectory(prefix="ftr-", ignore_cleanup_errors=True)
                stack.enter_context(
                    dask.config.set(temporary_directory=stack.enter_context(folder))
                )
            client = stack.enter_context(Client(stack.enter_context(_local(settings))))
            supply = LocalSupply(client.cluster)
        else:
            cluster = stack.enter_context(batch_cluster(settings))
            supply = jobs = stack.enter_context(closing(BatchJobs(cluster, settings)))
            client = stack.enter_context(Client(cluster))
            log.info("Submitting %d job(s), and waiting for the first worker.", jobs.min_jobs)
        stack.enter_context(watched_by(Watch(client, supply)))
        if not client.nthreads():
            wait_for_a_worker(client)
        yield client


def cluster_for(settings: ClusterSettings, data_bytes: int) -> AbstractContextManager[Any]:
    """`connected`, unless none was asked for and this process's threads are done sooner."""
    if settings.model_fields_set or data_bytes > SMALL_DATA_BYTES:
        return connected(settings)
    return nullcontext()


def _has_dashboard() -> bool:
    return importlib.util.find_spec("bokeh") is not None


def _local(settings: ClusterSettings) -> LocalCluster:
    resources = planned_resources(settings)
    cluster = LocalCluster(
        n_workers=resources.workers,
        threads_per_worker=resources.threads,
        memory_limit=int(resources.memory),
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=f"{LOOPBACK}:0",
        silence_logs=logging.CRITICAL,
        security=local_security(),
        protocol="tls://",
    )
    log.debug("Started %d worker(s) of %s.", resources.workers, size_text(resources.memory))
    if _has_dashboard():
        log.info("Dashboard: %s", cluster.dashboard_link)
    return cluster


class _TidyClient(Client):
    """Closes if it cannot connect.

    Left half open, it would stay dask's default, and could deadlock a later client when collected.
    """

    def start(self, **kwargs: Any) -> None:
        try:
            super().start(**kwargs)
        except Exception:
            self.close()
            raise


def _joined(settings: ClusterSettings) -> Client:
    address = settings.scheduler
    if settings.scheduler_file:
        address = _address_in(Path(settings.scheduler_file).expanduser())
    try:
        return _TidyClient(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"The scheduler {address} cannot be reached ({error}). Check its address and dask's "
            "TLS settings, or leave out --scheduler to run on this machine."
        ) from None


def _address_in(file: Path) -> str:
    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:  # a scheduler that started with us may not have written it yet
        try:
            return json.loads(file.read_text(encoding="utf-8"))["address"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                raise InputError(
                    f"{file} is not a running scheduler's file ({error}). Start the scheduler "
                    "with the same --scheduler-file first."
                ) from None
            time.sleep(0.2)


def _expect_a_worker(client: Client) -> None:
    if client.nthreads():
        return
    log.info("The scheduler has no worker yet; waiting %d s for one.", _FIRST_WORKER_SECONDS)
    try:
        client.submit(int, pure=False).result(timeout=_FIRST_WORKER_SECONDS)
    except TimeoutError:
        raise InputError(
            f"The scheduler {client.scheduler.address} has no workers. Start some with "
            f"`dask worker {client.scheduler.address}`, and run this again."
        ) from None
