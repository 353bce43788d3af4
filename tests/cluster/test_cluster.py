import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, Security

import ftr_dask as ftr
from ftr_dask.cluster.connect import connected
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.watch import checked_workers, wait_for_a_worker
from tests.helpers import blob, ftr_command, passes_shown_by
from tests.law.fields import discs, wind
from tests.transport.fields import midway, rings

pytestmark = pytest.mark.clusters


@pytest.mark.parametrize("svd", ["exact", "randomized"])
def test_worker_processes_agree_with_threads(client, svd, source, small_chunks):
    small_chunks(30_000)
    options = {"rank": 3, "svd": svd, "sweeps": 3, "validate": True}
    with dask.config.set(scheduler="threads"):
        expected = ftr.fit(blob(), **options).reconstruct().values
    for q in (ftr.open_snapshots(source), blob().chunk({"x": 9}), blob()):
        np.testing.assert_allclose(ftr.fit(q, **options).reconstruct(), expected, atol=1e-9)


def test_transport_on_worker_processes_is_that_of_threads(client, tmp_path):
    q, times = rings(), midway(rings())
    with dask.config.set(scheduler="threads"):
        expected = ftr.fit(q, rank=4, method="transport").reconstruct(times=times).values
    for store in (None, tmp_path / "m.zarr"):
        model = ftr.fit(q, rank=4, method="transport", store=store)
        np.testing.assert_allclose(model.reconstruct(times=times), expected, atol=1e-9)
        probed = model.probe({"x": q.x.values[[9]], "y": q.y.values[[20]]}, times)
        np.testing.assert_allclose(probed[:, 0], expected[:, 20, 9], atol=1e-9)


def test_a_law_on_worker_processes_is_that_of_threads(client):
    q, like = discs([(0.45, 0.4)], 0.12, (0.2, 0.1)), discs([(0.5, 0.5)])
    drivers = wind(0.2, 0.1).broadcast_like(like[0].drop_vars("time"))

    def predicted():
        return ftr.learn(q, drivers=drivers).predict(like, like.time, drivers=drivers).values

    with dask.config.set(scheduler="threads"):
        expected = predicted()
    np.testing.assert_allclose(predicted(), expected, atol=1e-6)


def a_worker_process(cluster, killed):
    """The id of one, be it working or just starting, or None."""
    pids = [nanny.pid for nanny in list(cluster.workers.values())]
    return next((pid for pid in pids if pid not in (None, *killed)), None)


def test_a_worker_is_killed_in_each_stage(client, source, small_chunks, monkeypatch):
    small_chunks(30_000)
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 10)  # the tasks are innocent
    q, struck, killed = ftr.open_snapshots(source), set(), []
    expected = ftr.fit(q, rank=3, sweeps=3).reconstruct().values

    @contextmanager
    def display(label, total):
        def advance():
            stage = label.split()[0]
            if stage not in struck:
                struck.add(stage)
                if pid := a_worker_process(client.cluster, killed):
                    killed.append(pid)
                    os.kill(pid, signal.SIGKILL)

        yield advance

    with passes_shown_by(display):
        model = ftr.fit(q, rank=3, sweeps=3)
    assert {"Reading", "Distances", "SVD", "Modes", "Refining", "Errors", "Writing"} <= struck
    assert len(killed) >= 5
    np.testing.assert_array_equal(model.reconstruct(), expected)


def test_workers_must_see_the_paths_and_have_the_same_code(client, tmp_path, monkeypatch):
    wait_for_a_worker(client)
    absent = [str(tmp_path / "absent")]
    with pytest.raises(ftr.InputError, match=r"cannot use .*absent"), checked_workers(absent, []):
        pass
    monkeypatch.setattr(ftr, "__version__", "0.0.0")
    with pytest.raises(ftr.InputError, match="same ftr_dask"):
        ftr.fit(blob())


def test_a_scheduler_and_worker_of_their_own_are_used_and_left_running(source, tmp_path):
    file = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    with ExitStack() as stack:
        for role in (["scheduler", "--port", "0"], ["worker", "--nthreads", "2", "--no-nanny"]):
            process = stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-m", "dask", *role, *common], stderr=subprocess.DEVNULL
                )
            )
            stack.callback(process.kill)
        with Client(scheduler_file=str(file), timeout=60, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
            for flag in (["--scheduler-file", file], ["--scheduler", client.scheduler.address]):
                done = ftr_command(
                    "fit",
                    source,
                    "-o",
                    tmp_path / "m.zarr",
                    "--rank=3",
                    "--json",
                    "--overwrite",
                    "--method=distance",
                    *flag,
                )
                assert done.returncode == 0, done.stderr
            assert client.run(lambda: "ftr_dask.fitting.lowrank.svd" in sys.modules).popitem()[1]
    expected = ftr.fit(blob(), rank=3, method="distance").errors["ftr"][-1]
    assert json.loads(done.stdout)["error"] == pytest.approx(float(expected))


def test_an_unreachable_scheduler(source, tmp_path):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        done = ftr_command("fit", source, "-o", tmp_path / "m.zarr", "--scheduler", address)
    assert (
        done.returncode == 2
        and "cannot be reached" in done.stderr
        and "Traceback" not in done.stderr
    )
    assert list(tmp_path.iterdir()) == [source]


def test_our_cluster_listens_on_loopback_and_is_shut_down():
    with connected(ClusterSettings(workers=1)) as client:
        worker = psutil.Process(*client.run(os.getpid).values())
        sockets = [
            c
            for p in (psutil.Process(), worker)
            for c in p.net_connections()
            if c.status == "LISTEN"
        ]
        assert {c.laddr.ip for c in sockets} == {"127.0.0.1"}
    time.sleep(0.2)
    assert not worker.is_running()


def test_dasks_tls_settings_are_honoured():
    keys = Security.temporary()
    own = {"cert": keys.tls_client_cert, "key": keys.tls_client_key}
    tls = {"distributed.comm.tls.ca-file": keys.tls_ca_file, "distributed.comm.tls.client": own}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls://"}
    with LocalCluster(n_workers=1, security=keys, **loopback) as cluster:
        settings = ClusterSettings(scheduler=cluster.scheduler_address)
        with pytest.raises(ftr.InputError, match="TLS"), connected(settings):
            pass
        assert dask.config.get("scheduler", None) is None
        with dask.config.set(tls), connected(settings):
            assert ftr.pod(blob(), rank=2).rank == 2


def test_snapshots_cut_into_boxes_on_worker_processes(client, small_chunks, monkeypatch):
    q, options = blob(3), {"rank": 3, "method": "distance", "periodic": "y"}
    whole, phi = ftr.fit(q, **options), ftr.signed_distance(q, 0.5, periodic="y").values
    small_chunks(3_000)
    monkeypatch.setattr("ftr_dask.engine.layout.CHUNK_VALUES", 250)
    np.testing.assert_allclose(ftr.fit(q, **options).reconstruct(), whole.reconstruct(), atol=1e-9)
    np.testing.assert_allclose(ftr.signed_distance(q, 0.5, periodic="y"), phi, atol=1e-12)


def test_a_temporary_folder_with_a_long_name(source, tmp_path, monkeypatch):
    (tmp_path / ("t" * 120)).mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / ("t" * 120)))
    done = ftr_command("fit", source, "-o", tmp_path / "m.zarr", "--method=distance", "--workers=1")
    assert done.returncode == 0, done.stderr
