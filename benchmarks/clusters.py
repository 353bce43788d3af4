"""What an object store costs, and how much of a fit no number of workers can share."""

import json
import os
import subprocess
import sys
import urllib.request
from collections import defaultdict
from typing import NamedTuple
from unittest import mock

import fsspec
from distributed import Client, LocalCluster, get_task_stream

import ftr_dask as ftr
from benchmarks.common import fit, measure, table, warm_up, write_source
from tests.s3 import configuration

DELAY, WORKERS = 0.02, 64
# The command, with its imports done before its own clock starts.
_IMPORTED_FIRST = """
from ftr_dask.cli import startup
startup.one_thread_a_task()
from ftr_dask import cli
from ftr_dask.workflow import runner
cli.main()
"""


def _stores(source):
    disk = fit(source)
    yield "disk", f"{disk.seconds:.1f}", "1.0", "", "", ""
    command = [sys.executable, "-m", "tests.s3", "127.0.0.1", "0", str(DELAY)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().strip()
            with mock.patch.dict(os.environ, settings := configuration(url)):
                fsspec.config.conf["s3"] = json.loads(settings["FSSPEC_S3"])
                yield _on_s3(source, url, disk)
        finally:
            server.kill()


def _on_s3(source, url, disk):
    def requests():
        with urllib.request.urlopen(f"{url}/_requests") as answer:
            return int(answer.read())

    fsspec.filesystem("s3").mkdir("runs")
    fsspec.filesystem("s3").put(str(source), "runs/q.nc")
    command = ["-m", "ftr_dask", "fit", "s3://runs/q.nc", "-o", "s3://runs/m.zarr", "--json"]
    planned, before = measure(*command, "--dry-run").result["requests"], requests()
    run = measure(*command, "--workers", 2)
    counted = requests() - before
    same = ftr.load("s3://runs/m.zarr").modes.equals(ftr.load(source.with_suffix(".zarr")).modes)
    return "S3", f"{run.seconds:.1f}", f"{run.seconds / disk.seconds:.1f}", counted, planned, same


class _Span(NamedTuple):
    start: float
    stop: float
    name: str
    items: int


def _pass_and_items(key):
    """One worker takes several blocks or slabs in a task, which many workers would share out."""
    if isinstance(key, str):
        return key, 1
    return key[0], 1 if key[0].startswith("ftr_merge") else key[2] - key[1]


def _serial_shares(source):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        command = ["-c", _IMPORTED_FIRST, "fit", "--scheduler", cluster.scheduler_address, "--json"]
        command += ["-o", source.with_suffix(".zarr"), "--overwrite"]
        measure(*command, write_source(source.with_name("warm.nc"), 12, (64, 64)))
        with get_task_stream() as stream:
            whole = measure(*command, source)
    spans = sorted(
        _Span(span["start"], span["stop"], *_pass_and_items(task["key"]))
        for task in stream.data
        for span in task["startstops"]
        if span["action"] == "compute"
    )
    busy = sum(span.stop - span.start for span in spans)
    passes = defaultdict(list)
    for span in spans:
        passes[span.name] += [(span.stop - span.start) / span.items] * span.items
    # A pass takes at least as long as its longest item, however many workers there are.
    shared = sum(max(*items, sum(items) / WORKERS) for items in passes.values())
    totals = {"the fit": whole.result["seconds"], "with Python's start": whole.seconds}
    for name, total in totals.items():
        idle = total - busy
        bounds = (f"{total / (idle + rest):.1f}" for rest in (busy / WORKERS, shared))
        yield name, f"{total:.1f}", f"{idle:.2f}", f"{idle / total:.1%}", *bounds


def run(folder):
    warm_up(folder)
    header = ["", "seconds", "ratio", "requests", "planned", "same modes"]
    source = write_source(folder / "stores.nc", 128, (1024, 1024))
    table(f"1024² × 128, with {DELAY * 1000:.0f} ms a request", header, _stores(source))
    header = ["", "seconds", "with no task", "serial share", f"Amdahl's bound on {WORKERS}"]
    source = write_source(folder / "stores.nc", 256, (1536, 1536))
    table(
        "1536² × 256 on one worker", [*header, "with no pass split further"], _serial_shares(source)
    )
