"""The scheduler and the job script of a batch cluster: the user's settings over the site's."""

import shlex
import signal
import sys
import threading
from typing import Any

import dask.config

from ftr_dask.cluster.network import LOOPBACK, security
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.messages import InputError


def batch_cluster(settings: ClusterSettings) -> Any:
    """A SLURM or PBS cluster with a running scheduler, and no job submitted yet."""
    kind = getattr(_jobqueue(settings.kind), f"{settings.kind.upper()}Cluster")
    try:
        return kind(
            scheduler_options=_scheduler_options(settings), **_job_options(settings), **security()
        )
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"The scheduler cannot start ({error}). Check the cluster's interface or host, and "
            "dask-jobqueue's configuration."
        ) from None


def _jobqueue(kind: str) -> Any:
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            f"A {kind} cluster needs dask-jobqueue. Install 'ftr_dask[hpc]'."
        ) from None
    if on_ctrl_c is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, on_ctrl_c)  # the import makes Ctrl-C a silent exit
    return dask_jobqueue


def _site(settings: ClusterSettings, key: str) -> Any:
    """What dask-jobqueue's configuration says, or None where that is just its default."""
    key = f"jobqueue.{settings.kind}.{key}"
    value = dask.config.get(key, None)
    default = dask.config.get(key, None, config=dask.config.merge(*dask.config.defaults))
    return value if value != default else dask.config.get(key, None, config=dask.config.collect())


def _scheduler_options(settings: ClusterSettings) -> dict[str, Any]:
    site = _site(settings, "scheduler-options") or {}
    options = {key.replace("-", "_"): value for key, value in site.items()}
    if settings.host or settings.interface:
        options = {key: options[key] for key in options.keys() - {"host", "interface"}}
    if settings.host:
        options["host"] = settings.host
    return {"dashboard_address": f"{LOOPBACK}:0"} | options


def _job_options(settings: ClusterSettings) -> dict[str, Any]:
    given = "walltime" in settings.model_fields_set
    return {
        "job_name": _site(settings, "name") or "ftr",
        "queue": settings.queue,
        "account": settings.account,
        "walltime": settings.walltime
        if given
        else _site(settings, "walltime") or settings.walltime,
        "processes": settings.workers_per_job,
        "cores": settings.workers_per_job * settings.threads,
        "memory": f"{int(settings.workers_per_job * (settings.memory_limit or 0))}B",
        "interface": settings.interface,
        "python": _site(settings, "python") or shlex.quote(sys.executable),
        "worker_extra_args": _worker_flags(settings),
    }


def _worker_flags(settings: ClusterSettings) -> list[str]:
    """Of a flag that is given twice, the last counts."""
    site = [*(_site(settings, "worker-extra-args") or _site(settings, "extra") or [])]
    flags = ["--dashboard-address", f"{LOOPBACK}:0", *site]
    if settings.host == LOOPBACK and not (_site(settings, "interface") or "--interface" in site):
        flags += ["--host", LOOPBACK]
    if settings.lifetime:
        flags += ["--lifetime", f"{settings.lifetime:.0f}s"]
        flags += ["--lifetime-stagger", f"{max(settings.lifetime / 20, 1):.0f}s"]
    return flags
