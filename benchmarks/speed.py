"""Whole fits against the baseline script, and `pod` against xeofs."""

import time
from pathlib import Path

import numpy as np
import xarray as xr

import ftr_dask as ftr
from benchmarks.common import LIMIT, fit, measure, table, warm_up, write_source
from ftr_dask import cases


def _fits(sources):
    for field, source in sources.items():
        baseline = measure(Path(__file__).with_name("baseline.py"), source, 10)
        runs = {"baseline script": baseline}
        for flags in (("--method", "distance"), ("--sweeps", "1"), ()):
            runs[" ".join(("ftr fit", *flags))] = fit(source, *flags, *LIMIT)
        for name, run in runs.items():
            ratio = f"{baseline.seconds / run.seconds:.1f}"
            yield field, name, f"{run.seconds:.1f}", ratio, f"{run.result['error']:.3e}"


def _pods(source):
    from xeofs.single import EOF

    def with_xeofs(q):
        model = EOF(n_modes=10, center=False, random_state=0).fit(q, "time")
        return model.components().transpose("mode", ...)

    reference = None
    for name, method in (("xeofs", with_xeofs), ("ftr.pod", lambda q: ftr.pod(q, rank=10).modes)):
        with xr.open_dataset(source, chunks={"time": -1, "y": 64}) as data:
            start = time.perf_counter()
            modes = method(data["q"]).values.reshape(10, -1)
            seconds = time.perf_counter() - start
            q = data["q"].values.reshape(data.sizes["time"], -1).astype(float)
        reference = reference or seconds
        error = np.linalg.norm(q - q @ modes.T @ modes) / np.linalg.norm(q)
        yield name, f"{seconds:.1f}", f"{reference / seconds:.1f}", f"{error:.4e}"


def _svds(folder):
    for snapshots in (256, 1024, 4096):
        q = ftr.open_snapshots(write_source(folder / "series.nc", snapshots, (192, 192)))
        seconds = []
        for svd in ("exact", "randomized"):
            start = time.perf_counter()
            ftr.pod(q, rank=10, svd=svd)
            seconds.append(time.perf_counter() - start)
        yield snapshots, *[f"{s:.1f}" for s in seconds], f"{seconds[0] / seconds[1]:.2f}"


def run(folder):
    warm_up(folder)
    source = write_source(folder / "speed.nc", 128, (1024, 1024))
    cases.moving_disc(1024, 1024, 128)["q"].astype("f4").to_netcdf(folder / "disc.nc")
    header = ["", "seconds", "times faster", "error"]
    sources = {"moving disc": folder / "disc.nc", "lobed blob": source}
    table("Whole process, 1024² × 128, rank 10", ["field", *header], _fits(sources))
    table("POD of the blob, from dask input", header, _pods(source))
    table(
        "POD of 192² by each SVD",
        ["snapshots", "exact, s", "randomized, s", "ratio"],
        _svds(folder),
    )
