"""Five hosts as network namespaces, which share nothing but the S3 endpoint on their router."""

import json
import os
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.s3 import configuration

HOSTS = ["scheduler", "client", "worker1", "worker2", "worker3"]
ROUTER, SCHEDULER = "10.77.1.1", "tcp://10.77.1.2:8786"
# Each host's temporary folder has the same name, and content that no other can see.
PRIVATE = 'mount -t tmpfs tmpfs "$TMPDIR" && cd "$TMPDIR" && exec "$@"'
UPLOAD = f"""
import fsspec, distributed
from tests.helpers import blob
blob(60, 160, 170).to_netcdf("q.nc")
fsspec.filesystem("s3").mkdir("runs")
fsspec.filesystem("s3").put("q.nc", "runs/q.nc")
distributed.Client("{SCHEDULER}", timeout=90).wait_for_workers(3, timeout=90)
"""
COMPARE = f"""
import fsspec, distributed, json, ftr_dask as ftr
from tests.helpers import blob
blob(60, 160, 170).to_netcdf("q.nc")
local, remote = ftr.fit(ftr.open_snapshots("q.nc"), rank=4), ftr.load("s3://runs/m.zarr")
found = dict(gap=float(abs(local.reconstruct() - remote.reconstruct()).max()))
found["held"] = fsspec.filesystem("s3").ls("runs")
with distributed.Client("{SCHEDULER}") as client:
    counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
print(json.dumps(found | dict(tasks={{a.split(":")[1][2:]: n for a, n in counts.items()}})))
"""


class Network:
    def __init__(self, stack, folder):
        self.stack, self.prefix = stack, f"ftr-{uuid.uuid4().hex[:6]}"
        self.environment = os.environ | configuration(f"http://{ROUTER}:9000")
        self.environment |= {"TMPDIR": str(folder), "PYTHONPATH": str(Path(__file__).parents[2])}
        self.environment["OMP_NUM_THREADS"] = "1"  # as a nanny sets it; more change the last bits
        # Else dask takes minutes to give up a host that has gone silent.
        for key in ("COMM__TIMEOUTS__TCP", "COMM__TIMEOUTS__CONNECT"):
            self.environment[f"DASK_DISTRIBUTED__{key}"] = "12s"

    def ip(self, host, words):
        self._run("ip", "-n", f"{self.prefix}-{host}", *words.split())

    def build(self):
        for host in ("router", *HOSTS):
            self._run("ip", "netns", "add", name := f"{self.prefix}-{host}")
            self.stack.callback(self._run, "ip", "netns", "delete", name)
            self.ip(host, "link set lo up")
        for k, host in enumerate(HOSTS, 1):
            self.ip(
                "router", f"link add {host} type veth peer name eth0 netns {self.prefix}-{host}"
            )
            for side, link, number in (("router", host, 1), (host, "eth0", 2)):
                self.ip(side, f"address add 10.77.{k}.{number}/24 dev {link}")
                self.ip(side, f"link set {link} up")
            self.ip(host, f"route add 10.77.0.0/16 via 10.77.{k}.1")
        forward = "echo 1 > /proc/sys/net/ipv4/ip_forward"
        self._run(*self._on("router"), "sh", "-c", forward)

    def start(self, host, *arguments, **streams):
        command = [*self._on(host), sys.executable, *arguments]
        process = subprocess.Popen(command, env=self.environment, text=True, **streams)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def _on(self, host):
        return ["ip", "netns", "exec", f"{self.prefix}-{host}", "sh", "-c", PRIVATE, "sh"]

    def _run(self, *command):
        subprocess.run(command, check=True, capture_output=True, text=True, env=self.environment)


@pytest.fixture
def network(tmp_path):
    if not shutil.which("ip"):
        pytest.skip("network namespaces need Linux and iproute2")
    with ExitStack() as stack:
        try:
            (made := Network(stack, tmp_path)).build()
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made here: {error.stderr.strip()}")
        yield made


@pytest.mark.clusters
def test_a_fit_on_hosts_that_share_no_disk_outlasts_a_cut_cable(network):
    store = network.start("router", "-m", "tests.s3", ROUTER, "9000", stdout=subprocess.PIPE)
    network.start("scheduler", "-m", "dask", "scheduler", "--host=10.77.1.2", "--no-dashboard")
    for host in HOSTS[2:]:
        flags = ["--nthreads=1", "--no-nanny", "--no-dashboard", "--interface=eth0"]
        network.start(host, "-m", "dask", "worker", SCHEDULER, *flags)
    assert store.stdout.readline()
    assert network.start("client", "-c", UPLOAD).wait(200) == 0

    command = ["fit", "s3://runs/q.nc", "-o", "s3://runs/m.zarr", "--rank=4", "-v"]
    fit = network.start(
        "client", "-m", "ftr_dask", *command, "--scheduler", SCHEDULER, stderr=subprocess.PIPE
    )
    assert any(line.startswith("Iteration 1") for line in fit.stderr)
    network.ip("router", "link set worker2 down")
    assert fit.poll() is None
    log = fit.communicate(timeout=240)[1]
    assert fit.returncode == 0, log

    told = network.start("client", "-c", COMPARE, stdout=subprocess.PIPE).communicate(timeout=200)
    found = json.loads(told[0])
    assert found["gap"] == 0 and sorted(found["held"]) == ["runs/m.zarr", "runs/q.nc"]
    assert set(found["tasks"]) == {"10.77.3.2", "10.77.5.2"} and min(found["tasks"].values()) > 0
