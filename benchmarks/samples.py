"""`ftr measure --samples` against the last release, as whole processes."""

import subprocess
import sys

import numpy as np
import pandas as pd

from benchmarks.common import RELEASE, measure, released, table
from ftr_dask import cases

SPEEDS, SETS = [0.14, 0.18, 0.22, 0.26], 1000


def _measured(folder, count, suffix, cwd=None):
    sets = pd.DataFrame({"speed": np.random.default_rng(0).uniform(0.14, 0.26, count)})
    sets.to_csv(folder / "sets.csv", index=False)
    output = folder / f"{'old' if cwd else 'new'}_{count}{suffix}"
    words = "measure", folder / "f.zarr", "--samples", folder / "sets.csv", "-o", output
    return measure("-m", "ftr_dask", *words, *["--json"] * (not cwd), cwd=cwd)


def run(folder):
    release = released(folder)
    for speed in SPEEDS:
        cases.vortex_flame(speed, points=128, snapshots=25).to_netcdf(folder / f"s_{speed}.nc")
    fit = [
        sys.executable,
        "-m",
        "ftr_dask",
        "fit",
        folder / "s_{speed}.nc",
        "-o",
        folder / "f.zarr",
    ]
    subprocess.run(fit, cwd=release, check=True, capture_output=True)
    rows = []
    for suffix in (".csv", ".nc"):
        for cwd in (release, None):  # compiles
            _measured(folder, 2, suffix, cwd)
        old, new = (_measured(folder, SETS, suffix, cwd) for cwd in (release, None))
        runs = old, new, _measured(folder, 4 * SETS, suffix)
        seconds = [f"{each:.1f}" for each in (old.seconds, new.seconds, old.seconds / new.seconds)]
        rows.append((suffix, *seconds, *[f"{each.client_bytes / 1e6:.0f}" for each in runs]))
    header = [
        "",
        f"{RELEASE}, s",
        "s",
        "times faster",
        f"{RELEASE}, MB",
        "MB",
        "MB, 4 times the sets",
    ]
    table(f"{SETS} sets of a 128² × 25 family", header, rows)
    old, new = (pd.read_csv(folder / f"{name}_{SETS}.csv") for name in ("old", "new"))
    names = old.columns[2:-1]
    table(
        "The largest relative difference",
        names,
        [[f"{abs(new[k] / old[k] - 1).max():.1e}" for k in names]],
    )
