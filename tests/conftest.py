import gc
import json
import os
import signal
from pathlib import Path

import fsspec
import hypothesis
import pytest
from distributed import Client, LocalCluster

import ftr_dask as ftr
from ftr_dask.fitting.jobs import plan
from tests.helpers import blob
from tests.s3 import Endpoint, configuration

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "cluster" in item.fixturenames:
            item.add_marker("clusters")
        if "tutorial" in item.fixturenames:
            item.add_marker("slow")


def pytest_sessionstart():
    """Tests press Ctrl-C, which a shell's background job and its children would ignore."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """This saves the many small fits much of their time."""
    gc.freeze()
    gc.set_threshold(700, 10, 200)  # full collections otherwise take a twentieth of the time


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("FTR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set FTR_DATA")
    return folder


@pytest.fixture
def small_chunks(monkeypatch):
    """Call it with a block size in bytes, to cut small data up as large data is."""

    def use(size):
        for name in ("_BLOCK_BYTES", "_MIN_BLOCK_BYTES"):
            monkeypatch.setattr(plan, name, size)
        monkeypatch.setattr(plan, "_PIECE_BYTES", 0)

    return use


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as joined:
        yield joined


@pytest.fixture(scope="session")
def blob_model():
    return ftr.fit(blob(), rank=4)


@pytest.fixture(scope="module")
def s3():
    """A local `Endpoint` with the bucket "runs", which `system` reaches."""
    with Endpoint("127.0.0.1") as endpoint, pytest.MonkeyPatch.context() as patch:
        for name, value in (settings := configuration(endpoint.url)).items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", json.loads(settings["FSSPEC_S3"]))
        endpoint.system = fsspec.filesystem("s3")
        endpoint.system.mkdir("runs")
        yield endpoint
        endpoint.system.rm("runs", recursive=True)  # moto's state is the process's


@pytest.fixture
def source(tmp_path):
    blob().to_netcdf(tmp_path / "run.nc")
    return tmp_path / "run.nc"
