"""Start a dask cluster and shut it down again, or join one and leave it running."""

import importlib.util
import json
import logging
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, Status

from ftr_dask.cluster.allocator import ALLOCATOR
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.workers import Resources, machine_memory
from ftr_dask.messages import InputError, listing, log, size_text

_LOOPBACK = "127.0.0.1"


def _security() -> dict[str, Any]:
    """dask's own TLS settings, where they demand encryption."""
    required = dask.config.get("distributed.comm.require-encryption", False)
    return {"security": Security(), "protocol": "tls://"} if required else {}


_CONNECT_SECONDS, _FIRST_WORKER_SECONDS = 5, 30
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
    affordable = int(machine_memory() // (settings.memory_limit or 1e9 * settings.threads))
    workers = settings.workers or max(1, min(CPU_COUNT // settings.threads, affordable))
    return Resources(workers, settings.threads, settings.memory_limit or machine_memory() / workers)


@contextmanager
def connected(settings: ClusterSettings) -> Iterator[Client]:
    """Make a client of the cluster the current one."""
    with ExitStack() as stack:
        if settings.kind == "scheduler":
            client = stack.enter_context(_joined(settings))
            _wait_for_a_worker(client)
        elif settings.kind == "local":
            stack.enter_context(dask.config.set({} if _has_dashboard() else _WITHOUT_DASHBOARD))
            if not dask.config.get("temporary-directory", None):  # dask leaves its folder behind
                folder = tempfile.TemporaryDirectory(prefix="ftr-", ignore_cleanup_errors=True)
                stack.enter_context(
                    dask.config.set(temporary_directory=stack.enter_context(folder))
                )
            client = stack.enter_context(Client(stack.enter_context(_local(settings))))
        else:
            cluster = stack.enter_context(batch_cluster(settings))
            client = stack.enter_context(Client(cluster))
            _submit(cluster, client, settings)
        yield client


def _has_dashboard() -> bool:
    return importlib.util.find_spec("bokeh") is not None


def _local(settings: ClusterSettings) -> LocalCluster:
    resources = planned_resources(settings)
    cluster = LocalCluster(
        n_workers=resources.workers,
        threads_per_worker=resources.threads,
        memory_limit=int(resources.memory),
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        silence_logs=logging.CRITICAL,
        **_security(),
    )
    link = f" Dashboard: {cluster.dashboard_link}" if _has_dashboard() else ""
    log.info("Started %d worker(s) of %s.%s", resources.workers, size_text(resources.memory), link)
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


def _wait_for_a_worker(client: Client) -> None:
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


_QUEUE_POLL_SECONDS = 30  # sites ask that their queues be asked seldom
_QUEUE_COMMANDS = {"slurm": ("squeue", "--noheader", "--jobs"), "pbs": ("qstat",)}


def _batch_options(settings: ClusterSettings) -> dict[str, Any]:
    extra = ["--dashboard-address", f"{_LOOPBACK}:0"]
    if settings.host == _LOOPBACK:
        extra += ["--host", _LOOPBACK]
    if settings.lifetime:
        extra += ["--lifetime", f"{settings.lifetime:.0f}s"]
        extra += ["--lifetime-stagger", f"{max(settings.lifetime / 20, 1):.0f}s"]
    # On the command, as not every queue passes our environment on, and the prologue is the user's.
    variables = [f"{name}={value}" for name, value in ALLOCATOR.items()]
    return {
        "job_name": "ftr",
        "queue": settings.queue,
        "account": settings.account,
        "walltime": settings.walltime,
        "processes": settings.workers_per_job,
        "cores": settings.workers_per_job * settings.threads,
        "memory": f"{int(settings.workers_per_job * (settings.memory_limit or 0))}B",
        "interface": settings.interface,
        "python": shlex.join(["env", *variables, sys.executable]),
        "worker_extra_args": extra,
    }


def batch_cluster(settings: ClusterSettings) -> Any:
    """A SLURM or PBS cluster with a running scheduler, and no job submitted yet."""
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            f"A {settings.kind} cluster needs dask-jobqueue. Install 'ftr_dask[hpc]'."
        ) from None
    kind = getattr(dask_jobqueue, f"{settings.kind.upper()}Cluster")

    class Job(kind.job_cls):  # type: ignore[name-defined]
        """Keeps the reason for a refusal, which would be lost on dask's event loop."""

        refusal = ""

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:
                Job.refusal = " ".join(str(error).rpartition("stderr:")[2].split()) or str(error)
                self.status = Status.running  # or dask logs a traceback of its own

    scheduler = {"dashboard_address": f"{_LOOPBACK}:0"}
    scheduler |= {"host": settings.host} if settings.host else {}
    try:
        return kind(
            job_cls=Job, scheduler_options=scheduler, **_batch_options(settings), **_security()
        )
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"The scheduler cannot start ({error}). Check the cluster's interface or host."
        ) from None


def _submit(cluster: Any, client: Client, settings: ClusterSettings) -> None:
    """Submit the jobs, and wait for the first worker."""
    command = cluster.job_cls.submit_command
    if not shutil.which(command):
        raise InputError(
            f"There is no `{command}` here. Run this on the cluster's login node, or use "
            "--cluster local."
        )
    least = math.ceil((settings.workers or 1) / settings.workers_per_job)
    most = math.ceil((settings.max_workers or 0) / settings.workers_per_job)
    cluster.scale(jobs=least)
    # Adaptive even at a fixed size: that is what replaces workers whose time is up.
    cluster.adapt(minimum_jobs=least, maximum_jobs=max(least, most), wait_count=30)
    log.info("Submitting %d job(s), and waiting for the first worker.", least)
    next_poll = time.monotonic() + _QUEUE_POLL_SECONDS
    while not client.nthreads():
        if cluster.job_cls.refusal:
            raise InputError(
                f"`{command}` refused the job: {cluster.job_cls.refusal}. Check the queue, "
                "account, walltime and memory."
            )
        if time.monotonic() > next_poll:
            jobs = [job.job_id for job in list(cluster.workers.values())]
            if jobs and all(job and _has_ended(job, settings.kind) for job in jobs):
                raise InputError(
                    f"The batch job(s) {listing(jobs)} ended before a worker joined. Their output "
                    "files say why. Often the compute nodes cannot reach this one (set "
                    f"--interface), or cannot run {sys.executable}."
                )
            next_poll = time.monotonic() + _QUEUE_POLL_SECONDS
        time.sleep(0.2)


def _has_ended(job: str, kind: str) -> bool:
    """Whether the queue says that it no longer holds the job. A queue that is down does not."""
    try:
        answer = subprocess.run(
            [*_QUEUE_COMMANDS[kind], job], capture_output=True, text=True, timeout=60, check=False
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    if answer.returncode == 0:
        return not answer.stdout.strip()
    return bool(re.search("invalid job id|unknown job id|has finished", answer.stderr.lower()))
