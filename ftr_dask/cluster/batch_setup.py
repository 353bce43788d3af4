"""The scheduler and the job script of a batch cluster: the user's settings over the site's."""

import os
import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask.config
from distributed import Security

from ftr_dask.cluster.network import LOOPBACK, shared_security
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.messages import InputError


@contextmanager
def batch_cluster(settings: ClusterSettings) -> Iterator[Any]:
    """A SLURM or PBS cluster with a running scheduler, and no job submitted yet."""
    kind = getattr(_jobqueue(settings.kind), f"{settings.kind.upper()}Cluster")
    shared = _site(settings, "shared-temp-directory") or "."
    with shared_security(os.path.expanduser(os.path.expandvars(shared))) as security:
        options = _job_options(settings) | {"scheduler_options": _scheduler_options(settings)}
        try:
            cluster = kind(security=security, protocol="tls://", **options)
        except (ValueError, RuntimeError, OSError) as error:
            raise InputError(
                f"The scheduler cannot start ({error}). Check the cluster's interface or host, and "
                "dask-jobqueue's configuration."
            ) from None
        with cluster:
            jobs = cluster.new_spec["options"]
            jobs["security"] = _quoted(jobs["security"])
            yield cluster


def _quoted(security: Security) -> Security:
    """dask-jobqueue puts these paths into the job script as they are."""
    tls = security.get_tls_config_for_role("worker")
    return Security(
        tls_ca_file=shlex.quote(tls["ca_file"]),
        tls_worker_cert=shlex.quote(tls["cert"]),
        tls_worker_key=shlex.quote(tls["key"] or tls["cert"]),
    )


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
    # The dashboard asks for no certificate, so of a site's address only the port is kept.
    port = str(options.get("dashboard_address") or 0).rpartition(":")[2]
    return options | {"dashboard_address": f"{LOOPBACK}:{port}", "protocol": "tls://"}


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
