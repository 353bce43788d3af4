import asyncio
import io
import logging
import os
import signal
import socket
import subprocess
import sys

import dask
import numpy as np
import pytest
from distributed import Security, rpc

import ftr_dask as ftr
from ftr_dask.cluster import batch_jobs, watch
from ftr_dask.cluster.batch_setup import _jobqueue, batch_cluster
from ftr_dask.cluster.connect import connected
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.messages import log
from tests.cluster.stand_in_queue import StandInQueue
from tests.helpers import during

pytestmark = pytest.mark.clusters


@pytest.fixture(autouse=True)
def loaded():
    """Loaded within `dask.config.set`, dask-jobqueue would lose its defaults at the end of it."""
    _jobqueue("slurm")


@pytest.fixture(params=["slurm", "pbs"])
def queue(request, tmp_path, monkeypatch):
    queue = StandInQueue(request.param, tmp_path / "queue")
    monkeypatch.setenv("PATH", f"{queue.folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(batch_jobs, "_QUEUE_POLL_SECONDS", 0.2)
    monkeypatch.setattr(batch_jobs, "_FIRST_RETRY_SECONDS", 0.001)
    monkeypatch.setattr(watch, "LOOK_SECONDS", 0.05)
    monkeypatch.setattr("ftr_dask.engine.watching.LOOK_SECONDS", 0.05)
    yield queue
    queue.end_running_jobs()


@pytest.fixture
def said(caplog):
    """What is logged. dask silences pytest's own handler."""
    handler = logging.StreamHandler(io.StringIO())
    log.addHandler(handler)
    with caplog.at_level(logging.INFO, log.name):
        yield handler.stream
    log.removeHandler(handler)


def on(queue, **more):
    return connected(ClusterSettings(type=queue.kind, memory_limit="2GB", host="127.0.0.1", **more))


def fit(source, **options):
    return ftr.fit(ftr.open_snapshots(source), rank=3, sweeps=3, **options)


def test_a_job_of_two_workers_ends_and_its_replacement_is_refused_once(
    queue, source, small_chunks, said
):
    small_chunks(30_000)
    expected = fit(source).reconstruct().values
    queue.refuse(2, "Socket timed out on send/recv operation")
    prologue = {f"jobqueue.{queue.kind}.job-script-prologue": ["export FROM_PROLOGUE=yes"]}
    with dask.config.set(prologue), on(queue, workers=2, workers_per_job=2) as client:
        with during("Distances", queue.end_running_jobs):
            model = fit(source)
        assert set(client.run(os.getenv, "FROM_PROLOGUE").values()) == {"yes"}
    np.testing.assert_array_equal(model.reconstruct(), expected)
    assert queue.submissions == 3 and queue.jobs == []
    assert "Trying again" in said.getvalue() and "Socket timed out" in said.getvalue()


def test_with_no_job_to_be_had_the_fit_gives_up_and_can_be_resumed(queue, source, tmp_path, said):
    for job in range(2, 20):
        queue.refuse(job, "the account is out of hours")
    with (
        pytest.raises(ftr.InputError, match=r"No job will start.*out of hours"),
        on(queue),
        during("Distances", queue.end_running_jobs),
    ):
        fit(source, store=tmp_path / "m.zarr")
    assert queue.submissions == 10
    assert list((tmp_path / "m.zarr.scratch").rglob("*.tile"))
    model = fit(source, store=tmp_path / "m.zarr")
    assert "Resuming" in said.getvalue()
    np.testing.assert_array_equal(model.reconstruct(), fit(source).reconstruct())


def test_a_queue_that_never_starts_the_job(queue, monkeypatch, said):
    monkeypatch.setattr(watch, "_FIRST_NOTICE_SECONDS", 0.1)
    queue.hold(1, "Priority")
    with pytest.raises(ftr.InputError, match=r"Priority.*--max-wait"), on(queue, max_wait="2s"):
        pass
    assert "Waiting for a worker" in said.getvalue() and queue.jobs == []


def test_a_job_that_can_never_start_is_not_waited_for(queue):
    queue.hold(1, {"slurm": "PartitionTimeLimit", "pbs": "Can Never Run: mem"}[queue.kind])
    with pytest.raises(ftr.InputError, match="can never start"), on(queue):
        pass
    assert queue.jobs == []


def test_a_job_that_runs_without_a_worker_is_cancelled(queue, monkeypatch):
    monkeypatch.setattr(batch_jobs, "_SILENT_SECONDS", 0.2)
    stuck = {f"jobqueue.{queue.kind}.job-script-prologue": ["sleep 600"]}
    with dask.config.set(stuck), pytest.raises(ftr.InputError, match="before a worker"), on(queue):
        pass
    assert queue.jobs == []


@pytest.mark.parametrize("queue", ["slurm"], indirect=True)
def test_jobs_follow_the_load(queue, monkeypatch):
    monkeypatch.setattr(batch_jobs, "_SURPLUS_SECONDS", 0)
    settings = ClusterSettings(type="slurm", memory_limit="2GB", host="127.0.0.1", max_workers=3)
    for job in (1, 2, 3):
        queue.hold(job, "Priority")
    with batch_cluster(settings) as cluster:
        jobs, counts = batch_jobs.BatchJobs(cluster, settings), []
        for demand in (0, 9, 2, 0):
            monkeypatch.setattr(cluster.scheduler, "adaptive_target", lambda demand=demand: demand)
            jobs.keep_up(set())
            counts.append(len(queue.jobs))
    assert counts == [1, 3, 2, 1]


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_the_sites_settings_hold_unless_the_user_gives_others(kind):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    site = {
        "walltime": "08:00:00",
        "python": "apptainer exec site.sif python",
        "worker-extra-args": ["--worker-port", "50000:50100"],
        "scheduler-options": {"port": port, "host": "127.0.0.1"},
        "cores": 8,
        "processes": 4,
        "memory": "16GiB",
    }
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in site.items()}):
        with batch_cluster(ClusterSettings(type=kind, lifetime="50m")) as cluster:
            script = cluster.job_script()
        own = ClusterSettings(type=kind, walltime="01:00:00", memory_limit="2GiB")
        with batch_cluster(own) as cluster:
            own_script = cluster.job_script()
    for part in ("08:00:00", "site.sif python -m", "--worker-port 50000:50100", f".0.1:{port} "):
        assert part in script
    for part in ("--lifetime 3000s", "--nworkers 4", "--nthreads 2", "--memory-limit 4.00GiB"):
        assert part in script
    assert "01:00:00" in own_script and "--memory-limit 2.00GiB" in own_script


def test_ctrl_c_still_interrupts_once_dask_jobqueue_is_loaded():
    program = """
import signal
from ftr_dask.cluster.batch_setup import _jobqueue
_jobqueue("slurm")
signal.raise_signal(signal.SIGINT)"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert done.returncode == -signal.SIGINT and b"KeyboardInterrupt" in done.stderr


@pytest.mark.parametrize(("kind", "queue"), [("slurm", "#SBATCH -p long"), ("pbs", "#PBS -q long")])
def test_job_scripts(kind, queue):
    settings = ClusterSettings(
        type=kind,
        queue="long",
        memory_limit="2GiB",
        workers_per_job=4,
        lifetime="50m",
        host="127.0.0.1",
    )
    with batch_cluster(settings) as cluster:
        script = cluster.job_script()
    for part in (queue, "01:00:00", "--nworkers 4", "--memory-limit 2.00GiB", "--lifetime 3000s"):
        assert part in script


def test_a_refused_batch_job_is_explained(tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'invalid partition' >&2\nexit 1\n")
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    settings = ClusterSettings(type="slurm", memory_limit="2GB", host="127.0.0.1")
    with pytest.raises(ftr.InputError, match="invalid partition"), connected(settings):
        pass


@pytest.mark.parametrize(
    ("kind", "submit", "cancel", "ask", "ended"),
    [
        ("slurm", "sbatch", "scancel", "squeue", "exit 0"),
        ("pbs", "qsub", "qdel", "qstat", "echo 'qstat: Unknown Job Id 41' >&2; exit 153"),
    ],
)
def test_batch_jobs_that_end_without_a_worker_end_the_wait(
    kind, submit, cancel, ask, ended, tmp_path, monkeypatch
):
    asked = tmp_path / "asked"
    queue = f"""printf x >> '{asked}'; read -r times < '{asked}'
        case $times in
            x) echo '41 pending';;
            xx) echo 'the controller is down' >&2; exit 1;;
            *) {ended};;
        esac"""
    for name, body in {submit: "echo 41", cancel: "", ask: queue}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("ftr_dask.cluster.batch_jobs._QUEUE_POLL_SECONDS", 0)
    settings = ClusterSettings(type=kind, memory_limit="2GB", host="127.0.0.1")
    with pytest.raises(ftr.InputError, match="41 ended before a worker"), connected(settings):
        pass
    assert asked.read_text() == "xxx"


def test_only_the_holder_of_the_certificates_joins(queue, tmp_path, monkeypatch):
    (folder := tmp_path / "a b; touch x").mkdir()
    monkeypatch.chdir(folder)
    with on(queue) as client:
        assert client.submit(abs, -1).result() == 1
        (private,) = folder.iterdir()
        assert not any(path.stat().st_mode & 0o077 for path in (private, *private.iterdir()))
        assert "PRIVATE KEY" not in (queue.folder / "1.sh").read_text()
        assert client.dashboard_link.startswith("http://127.0.0.1:")
        assert_closed_to_strangers(client, private / "cert.pem")
    assert not list(folder.iterdir())


def test_the_users_own_certificates_are_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys, own = Security.temporary(), {"cert": "own.crt", "key": "own.key"}
    (tmp_path / "own.crt").write_text(keys.tls_ca_file)
    (tmp_path / "own.key").write_text(keys.tls_worker_key)
    tls = {f"distributed.comm.tls.{role}": own for role in ("client", "scheduler", "worker")}
    settings = ClusterSettings(type="slurm", memory_limit="2GB", host="127.0.0.1")
    with (
        dask.config.set(tls | {"distributed.comm.tls.ca-file": "own.crt"}),
        batch_cluster(settings) as cluster,
    ):
        assert "--tls-key own.key" in cluster.job_script()
        assert len(list(tmp_path.iterdir())) == 2


def test_a_local_cluster_is_closed_too():
    with connected(ClusterSettings(workers=1)) as client:
        assert_closed_to_strangers(client, client.security.tls_ca_file)


def assert_closed_to_strangers(client, authority):
    """Neither plain TCP gets in, nor another certificate that trusts the cluster's."""
    other = Security.temporary()
    stranger = Security(
        tls_ca_file=str(authority),
        tls_client_cert=other.tls_client_cert,
        tls_client_key=other.tls_client_key,
    )

    async def ask(address, security):
        options = security.get_connection_args("client")
        async with rpc(address, connection_args=options, timeout=0.3) as server:
            return await asyncio.wait_for(server.identity(), 1)

    for address in (client.scheduler.address, *client.nthreads()):
        assert asyncio.run(ask(address, client.security))
        for attempt in ((address.replace("tls:", "tcp:"), Security()), (address, stranger)):
            with pytest.raises(OSError):
                asyncio.run(ask(*attempt))
