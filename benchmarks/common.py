"""Synthetic sources, and whole processes measured from outside."""

import compileall
import json
import re
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import psutil

RELEASE = "6d0bb89"  # version 0.3.3
LIMIT = ("--memory-limit", "1GB")


def job_name(snapshots, shape):
    return " × ".join(map(str, (*shape, snapshots)))


def write_source(path, snapshots, shape, varying=False):
    """A float32 netCDF file of a lobed blob that circles and grows, with a front 4 cells wide.

    With `varying`, the state inside it decays, and the one outside is a wave.
    """
    dims = "zyx"[-len(shape) :]
    with netCDF4.Dataset(path, "w") as file:
        file.set_fill_off()
        for dim, n in zip(("time", *dims), (snapshots, *shape)):
            file.createDimension(dim, n)
            file.createVariable(dim, "f8", (dim,))[:] = np.linspace(0, 1, n)
        q = file.createVariable("q", "f4", ("time", *dims))
        axes = [np.linspace(0, 1, n, dtype="f4") for n in shape]
        step = max(1, 2**22 * shape[0] // int(np.prod(shape)))
        for k, t in enumerate(np.linspace(0, 1, snapshots).tolist()):
            for start in range(0, shape[0], step):
                *z, y, x = np.ix_(axes[0][start : start + step], *axes[1:])
                dx, dy = (
                    x - np.float32(0.5 + 0.2 * np.cos(5 * t)),
                    y - np.float32(0.5 + 0.2 * np.sin(5 * t)),
                )
                radius = (0.12 + 0.08 * t) * (1 + 0.15 * np.cos(5 * np.arctan2(dy, dx) + 3 * t))
                distance = (
                    np.sqrt(dx**2 + dy**2 + sum((height - 0.5) ** 2 for height in z)) - radius
                )
                share = (1 + np.tanh(distance * (shape[-1] / 2))) / 2
                if varying:
                    inside, outside = (3 + x * y) / (1 + t), 0.5 + 0.4 * np.sin(6 * x - 4 * t)
                    share = inside + (outside - inside) * share
                q[k, start : start + step] = share
    return path


def write_wrinkles(path, snapshots, n, dimensions=2):
    """A float32 netCDF file of fronts that fill the domain: a level of drifting random waves."""
    rng, x, dims = np.random.default_rng(0), np.linspace(0, 1, n), "zyx"[-dimensions:]
    numbers = rng.normal(0, 25 if dimensions == 2 else 15, (dimensions, 40))
    phases, speeds = rng.uniform(-np.pi, np.pi, (2, 40))
    *outer, along_x = (np.exp(1j * np.outer(x, k)) for k in numbers)
    along_rest = outer[0] if dimensions == 2 else outer[0][:, None] * outer[1]
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in (("time", snapshots), *[(dim, n) for dim in dims]):
            file.createDimension(dim, size)
            file.createVariable(dim, "f8", (dim,))[:] = np.linspace(0, 1, size)
        q = file.createVariable("q", "f4", ("time", *dims))
        for k, t in enumerate(np.linspace(0, 1, snapshots)):
            level = (along_rest * np.exp(1j * (phases + 3 * speeds * t)) @ along_x.T).real
            q[k] = (1 + np.tanh(level / np.linalg.norm(np.gradient(level), axis=0) / 2)) / 2
    return path


@dataclass
class Run:
    seconds: float
    result: dict
    client_bytes: int
    worker_bytes: int
    restarts: int
    scratch_bytes: int


def measure(*command, workers=0, scratch=None, cwd=None):
    """Run a Python command that prints JSON, and watch the peak memory of its processes.

    The peak size of the folder `scratch` is watched too.
    """
    start = time.perf_counter()
    process = psutil.Popen(
        [sys.executable, *map(str, command)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
    )
    peaks, parents, on_disk = {}, {}, 0
    while True:
        with suppress(psutil.Error, OSError, TypeError):
            for member in (process, *process.children(recursive=True)):
                with open(f"/proc/{member.pid}/status") as status:
                    peaks[member.pid] = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read())[1])
                is_reader = "vtk_reader" in " ".join(member.cmdline())  # and no worker
                parents[member.pid] = None if is_reader else parents.get(member.pid, member.ppid())
        with suppress(OSError):
            files = scratch.rglob("*") if scratch else ()
            on_disk = max(on_disk, sum(file.stat().st_size for file in files))
        with suppress(subprocess.TimeoutExpired):
            out, log = process.communicate(timeout=0.2)
            break
    seconds = time.perf_counter() - start
    if process.returncode:
        raise RuntimeError(log)
    # Workers are the fork server's children.
    forked = [
        peaks[pid] for pid, parent in parents.items() if parent in parents and parent != process.pid
    ]
    return Run(
        seconds,
        json.loads(out or "{}"),
        peaks[process.pid],
        max(forked, default=0),
        len(forked) - workers,
        on_disk,
    )


def fit(source, *flags, workers=2, rank=10, **watching):
    model = source.with_suffix(".zarr")
    flags += ("--rank", rank) * bool(rank) + ("--workers", workers, "--overwrite", "--json")
    return measure(
        "-m", "ftr_dask", "fit", source, "-o", model, *flags, workers=workers, **watching
    )


def warm_up(folder, cwd=None):
    """Compile the kernels, which happens once for an installation."""
    for shape in ((64, 64), (24, 24, 24)):
        fit(write_source(folder / "warm.nc", 12, shape), "--sweeps", 2, rank=3, cwd=cwd)


def released(folder):
    """A folder in which ``python -m ftr_dask`` is the last release, with its kernels compiled."""
    (place := folder / RELEASE).mkdir()
    command = ["git", "-C", Path(__file__).parents[1], "archive", RELEASE, "ftr_dask"]
    subprocess.run(["tar", "-xC", place], input=subprocess.check_output(command), check=True)
    compileall.compile_dir(place, quiet=1)
    warm_up(folder, place)
    shutil.rmtree(folder / "warm.zarr")
    return place


def table(title, header, rows):
    print(f"\n{title}\n\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
