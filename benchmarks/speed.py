"""Whole fits against the baseline script and the first release, and `pod` against xeofs."""

import compileall
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import xarray as xr

import ftr_dask as ftr
from benchmarks.common import LIMIT, fit, measure, table, warm_up, write_source, write_wrinkles
from ftr_dask import cases

RELEASE = "a84cf8c"


def _released(folder):
    """A folder in which ``python -m ftr_dask`` is the first release, with its kernels compiled."""
    (place := folder / RELEASE).mkdir()
    command = ["git", "-C", Path(__file__).parents[1], "archive", RELEASE, "ftr_dask"]
    subprocess.run(["tar", "-xC", place], input=subprocess.check_output(command), check=True)
    compileall.compile_dir(place, quiet=1)
    warm_up(folder, place)
    shutil.rmtree(folder / "warm.zarr")
    return place


def _fits(sources, release):
    for field, source in sources.items():
        baseline = measure(Path(__file__).with_name("baseline.py"), source, 10)
        runs = {"baseline script": baseline, RELEASE: fit(source, *LIMIT, cwd=release)}
        runs["ftr fit --method distance"] = fit(source, "--method", "distance", *LIMIT)
        runs["ftr fit"] = fit(source, *LIMIT)
        for name, run in runs.items():
            ratios = (f"{peer.seconds / run.seconds:.1f}" for peer in (baseline, runs[RELEASE]))
            yield field, name, f"{run.seconds:.1f}", *ratios, f"{run.result['error']:.3e}"


def _searches(sources, tols):
    for (field, source), tol in zip(sources.items(), tols):
        found = fit(source, "--tol", tol, *LIMIT, rank=None)
        given = fit(source, *LIMIT, rank=found.result["rank"])
        seconds = f"{found.seconds:.1f}", f"{given.seconds:.1f}"
        yield field, tol, found.result["rank"], *seconds, f"{found.seconds / given.seconds:.1f}"


def _scratches(sources):
    for field, source in sources.items():
        peak = fit(source, *LIMIT, scratch=source.with_suffix(".zarr.scratch")).scratch_bytes
        planned = fit(source, *LIMIT, "--dry-run").result["scratch_bytes"]
        yield field, *[f"{size / source.stat().st_size:.2f}" for size in (peak, planned)]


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
    sources = {"moving disc": folder / "disc.nc", "lobed blob": source}
    sources["wrinkles"] = write_wrinkles(folder / "wrinkles.nc", 128, 1024)
    header = ["field", "", "seconds", "times faster than the script", f"than {RELEASE}", "error"]
    table("Whole process, 1024² × 128, rank 10", header, _fits(sources, _released(folder)))
    table("Scratch, over the data's size", ["field", "peak", "planned"], _scratches(sources))
    sources["small blob"] = write_source(folder / "small.nc", 100, (256, 256))
    header = ["field", "tol", "rank", "--tol, s", "--rank, s", "ratio"]
    table("A tolerance against its rank", header, _searches(sources, (1e-4, 1e-3, 5e-2, 1e-3)))
    table(
        "POD of the blob, from dask input", ["", "seconds", "times faster", "error"], _pods(source)
    )
    table(
        "POD of 192² by each SVD",
        ["snapshots", "exact, s", "randomized, s", "ratio"],
        _svds(folder),
    )
