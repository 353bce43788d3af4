import os
import signal
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import ftr_dask as ftr
from ftr_dask.cluster import watch, workers
from ftr_dask.cluster.supply import Supply
from ftr_dask.engine.build import ForBuild
from tests.helpers import blob, during

pytestmark = pytest.mark.clusters


@pytest.fixture
def lone_worker():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 1, "threads_per_worker": 1}
    with LocalCluster(**size, **loopback) as cluster, Client(cluster) as client:
        yield client


def test_a_worker_that_dask_gives_up_on_is_replaced(lone_worker):
    (pid,) = lone_worker.run(os.getpid).values()
    impatient = {"distributed.deploy.lost-worker-timeout": "10ms"}  # as if the restart were slow
    with dask.config.set(impatient), during("Distances", lambda: os.kill(pid, signal.SIGKILL)):
        model = ftr.fit(blob(), rank=3, method="distance")
    with dask.config.set(scheduler="threads"):
        expected = ftr.fit(blob(), rank=3, method="distance").reconstruct().values
    np.testing.assert_allclose(model.reconstruct(), expected, atol=1e-9)


def test_a_late_worker_with_other_code_stops_the_fit_and_the_work_is_kept(lone_worker, tmp_path):
    cluster = lone_worker.cluster

    def add_a_worker():
        cluster.new_spec["options"]["preload"] = ["import ftr_dask; ftr_dask.__version__ = '0.0.9'"]
        cluster.scale(2)
        lone_worker.wait_for_workers(2, timeout=120)

    with pytest.raises(ftr.InputError, match=r"0\.0\.9"), during("Distances", add_a_worker):
        ftr.fit(blob(), rank=3, store=tmp_path / "m.zarr")
    assert list((tmp_path / "m.zarr.scratch").rglob("*.tile"))
    assert not (tmp_path / "m.zarr").exists()


def test_a_worker_does_no_task_of_another_build():
    done = []
    with pytest.raises(ftr.InputError, match="same ftr_dask"):
        ForBuild(done.append, "ftr_dask 0.0.9")(1)
    assert not done


def watch_over(states, monkeypatch):
    """Look at a cluster whose one worker passes through these states, a minute each."""
    clock, present = [0.0], {}
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    client = SimpleNamespace(scheduler_info=lambda n_workers: {"workers": present})
    watcher = watch.Watch(client, Supply())
    watcher.vetting.passed.add("a")
    for state in states:
        clock[0] += 60
        present = {} if state == "gone" else {"a": {"name": 0, "status": state}}
        watcher.look()
        if state == "productive":
            watcher.advanced()


def test_workers_that_stay_paused_end_the_wait(monkeypatch):
    watch_over((["paused"] * 4 + ["running"]) * 3, monkeypatch)
    with pytest.raises(ftr.InputError, match="--memory-limit"):
        watch_over(["paused"] * 8, monkeypatch)


def test_workers_that_never_last_for_a_task_end_the_wait(monkeypatch):
    watch_over(["productive", "gone"] * 20, monkeypatch)
    with pytest.raises(ftr.InputError, match="--walltime"):
        watch_over(["running", "gone"] * 20, monkeypatch)


@pytest.mark.parametrize(
    ("line", "folder", "file", "unlimited"),
    [("0::", "", "memory.max", "max"), ("7:memory:", "memory", "memory.limit_in_bytes", 2**63)],
)
def test_the_memory_of_a_batch_allocation(line, folder, file, unlimited, tmp_path, monkeypatch):
    step = tmp_path / folder / "slurm" / "job_7" / "step_0"
    step.mkdir(parents=True)
    (step / file).write_text(f"{unlimited}\n")
    (step.parent / file).write_text("300000000\n")
    (tmp_path / "own").write_text(f"3:cpu:/elsewhere\n{line}/slurm/job_7/step_0\n")
    monkeypatch.setattr(workers, "_CGROUPS", tmp_path)
    monkeypatch.setattr(workers, "_MEMBERSHIP", tmp_path / "own")
    assert workers.machine_memory() == 300_000_000
