"""Workers in SLURM or PBS jobs, through dask-jobqueue."""

import math
import re
import shlex
import shutil
import subprocess
import sys
import time
from typing import Any

from distributed import Client, Status

from ftr_dask.cluster.allocator import ALLOCATOR
from ftr_dask.cluster.network import LOOPBACK, security
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.messages import InputError, listing, log

_QUEUE_POLL_SECONDS = 30  # sites ask that their queues be asked seldom
_QUEUE_COMMANDS = {"slurm": ("squeue", "--noheader", "--jobs"), "pbs": ("qstat",)}


def _batch_options(settings: ClusterSettings) -> dict[str, Any]:
    extra = ["--dashboard-address", f"{LOOPBACK}:0"]
    if settings.host == LOOPBACK:
        extra += ["--host", LOOPBACK]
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

    scheduler = {"dashboard_address": f"{LOOPBACK}:0"}
    scheduler |= {"host": settings.host} if settings.host else {}
    try:
        return kind(
            job_cls=Job, scheduler_options=scheduler, **_batch_options(settings), **security()
        )
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"The scheduler cannot start ({error}). Check the cluster's interface or host."
        ) from None


def submit(cluster: Any, client: Client, settings: ClusterSettings) -> None:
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
