"""Whole fits against the baseline script and the last release, and `pod` against xeofs."""

import itertools
import os
import shutil
import time
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import ftr_dask as ftr
from benchmarks.common import (
    LIMIT,
    RELEASE,
    fit,
    measure,
    released,
    table,
    warm_up,
    write_source,
    write_wrinkles,
)
from benchmarks.mesh import jittered, write_ball
from ftr_dask import cases


def _errors(run):
    """The fitted one, and any cross-validated one."""
    found = [run.result.get(key) for key in ("error", "cross_validated_error")]
    return " / ".join(f"{error:.2e}" for error in found if error is not None)


def _side_by_side(name, old, new):
    seconds = f"{old.seconds:.1f}", f"{new.seconds:.1f}", f"{old.seconds / new.seconds:.2f}"
    return name, *seconds, _errors(old), _errors(new)


def _median(runs):
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def _first_fits(folder, release):
    """With no flag but the output, as a newcomer would run it."""
    source = write_source(folder / "tiny.nc", 30, (100, 100))

    def tiny(name, cwd):
        command = ("-m", "ftr_dask", "fit", source, "-o", folder / "tiny.zarr", "--json")
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / f"kernels_{name}")):
            run = measure(*command, cwd=cwd)
        shutil.rmtree(folder / "tiny.zarr")
        return run

    first, *later = [(tiny("old", release), tiny("new", None)) for _ in range(6)]
    yield _side_by_side("100² × 30, with no compiled kernels", *first)
    yield _side_by_side("100² × 30, again", *map(_median, zip(*later)))


def _large_fits(folder, release):
    small = write_ball(folder, jittered(12, 12, 12), "Cell", 12, 0.1)
    for cwd in (release, None):  # compiles
        fit(small, rank=3, cwd=cwd)
    sources = {
        "wrinkles, 128³ × 32": write_wrinkles(folder / "wrinkles_3d.nc", 32, 128, 3),
        "2,000,376 hexahedra × 60": write_ball(
            folder, jittered(126, 126, 126), "Cell", 60, 2 / 126
        ),
    }
    shutil.rmtree(small.with_suffix(".zarr"))
    for name, source in sources.items():
        turns = [(fit(source, cwd=release), fit(source)) for _ in range(2)]
        yield _side_by_side(name, *[min(runs, key=lambda run: run.seconds) for runs in zip(*turns)])


def _fits(sources, release):
    for field, source in sources.items():
        baseline = measure(Path(__file__).with_name("baseline.py"), source, 10)
        runs = {"baseline script": baseline, RELEASE: fit(source, *LIMIT, cwd=release)}
        runs["ftr fit --method distance"] = fit(source, "--method", "distance", *LIMIT)
        runs["ftr fit"] = _median([fit(source, *LIMIT) for _ in range(3)])
        for name, run in runs.items():
            ratios = (f"{peer.seconds / run.seconds:.1f}" for peer in (baseline, runs[RELEASE]))
            yield field, name, f"{run.seconds:.1f}", *ratios, _errors(run)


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
    release = released(folder)
    header = ["job", f"{RELEASE}, s", "now, s", "times faster", f"{RELEASE}'s error", "error"]
    rows = itertools.chain(_first_fits(folder, release), _large_fits(folder, release))
    table("Against the last release, rank 10", header, rows)
    source = write_source(folder / "speed.nc", 128, (1024, 1024))
    cases.moving_disc(1024, 1024, 128)["q"].astype("f4").to_netcdf(folder / "disc.nc")
    sources = {"moving disc": folder / "disc.nc", "lobed blob": source}
    sources["wrinkles"] = write_wrinkles(folder / "wrinkles.nc", 128, 1024)
    header = ["field", "", "seconds", "times faster than the script", f"than {RELEASE}", "error"]
    table("Whole process, 1024² × 128, rank 10", header, _fits(sources, release))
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
