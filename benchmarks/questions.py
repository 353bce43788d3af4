"""Probes, sensors and calibration."""

import time

import numpy as np
import xarray as xr

import ftr_dask as ftr
from benchmarks import families
from benchmarks.accuracy import DATA
from benchmarks.common import table
from ftr_dask import cases

NOISE, SETS = 0.01, 10_000
SEEDS = range(2000, 2016)


def _at(q, points):
    """The field at its nearest points, as probes."""
    return q.sel({k: xr.DataArray(v, dims="probe") for k, v in points.items()}, method="nearest")


def coverage(seeds):
    hits = []
    for seed in seeds:
        (family, run, places), rng = families.seeded(seed), np.random.default_rng(seed)
        for at in places[:6]:
            truth = run(at)
            seen = _at(truth, {name: rng.uniform(0.2, 0.8, 10) for name in truth.dims[1:]})
            ends = family.calibrate(seen + NOISE * rng.normal(size=seen.shape), NOISE).intervals()
            hits += [(len(at), low <= true <= high) for true, (low, high) in zip(at, ends.values())]
    counts, held = np.transpose(hits)
    for name, chosen in {**{k: counts == k for k in (1, 2, 3)}, "all": counts > 0}.items():
        yield name, chosen.sum(), f"{held[chosen].mean():.0%}"


def _spark(family, tests):
    rng = np.random.default_rng(0)
    for name, (at, truth) in tests.items():
        wanted = [(x, y) for x in (0.008, 0.018, 0.028) for y in (0.003, 0.009)]
        cells = [int(np.hypot(truth.x - x, truth.y - y).argmin("cell")) for x, y in wanted]
        seen = truth[:, cells].rename(cell="probe").drop_vars(["probe", "mesh"])
        found = family.calibrate(seen + NOISE * rng.normal(size=seen.shape), NOISE)
        low, high = found.intervals()["xign"]
        yield name, at["xign"], f"{found.best['xign']:.2f}", f"{low:.1f} to {high:.1f}"


def _sensors():
    q = cases.vortex_flame(points=160)["fuel"].load()
    unseen = np.arange(6, len(q) - 1, 4)
    seen, truth = q.drop_isel(time=unseen), q[unseen]
    model, flat = ftr.fit(seen, rank=10), truth.values.reshape(len(truth), -1)
    modes = np.linalg.svd(seen.values.reshape(len(seen), -1), full_matrices=False)[2][:10]
    errors = []
    for seed in range(10):
        chosen = np.random.default_rng(seed).choice(flat.shape[1], 30, replace=False)
        gaps = np.where(np.isin(np.arange(flat.shape[1]), chosen), flat, np.nan)
        ours = model.inverse_transform(model.transform(truth.copy(data=gaps.reshape(truth.shape))))
        theirs = np.linalg.lstsq(modes[:, chosen].T, flat[:, chosen].T)[0].T @ modes
        found = [ours.values.reshape(flat.shape), theirs]
        errors.append([np.linalg.norm(field - flat) / np.linalg.norm(flat) for field in found])
    for name, summary in {"best": np.min, "median": np.median, "worst": np.max}.items():
        yield name, *[f"{error:.1e}" for error in summary(errors, 0)]


def _speed(name, family, points):
    rng = np.random.default_rng(0)
    sets = {k: rng.uniform(min(v), max(v), SETS) for k, v in family.parameters.items()}
    start = time.perf_counter()
    family.probe(sets, points)
    middle = time.perf_counter()
    for k in range(SETS // 100):
        family.predict({name: values[k] for name, values in sets.items()}).load()
    calls = 100 * (time.perf_counter() - middle)
    return name, f"{middle - start:.2f}", f"{calls:.0f}", f"{calls / (middle - start):.0f}"


def run(folder):
    table("90% intervals that hold the truth", ["parameters", "intervals", "held"], coverage(SEEDS))
    table("30 sensors, in ten random layouts", ["layout", "FTR", "gappy POD"], _sensors())
    speeds = [0.14, 0.18, 0.22, 0.26]
    runs = [cases.vortex_flame(speed, points=64, snapshots=30)["fuel"] for speed in speeds]
    flames, line = ftr.fit_parametric(runs, {"speed": speeds}, rank=6), np.linspace(0.2, 0.8, 10)
    rows = [_speed("vortex flames", flames, {"x": line, "y": line})]
    if (DATA.parent / "sweeps").exists():
        family, tests = families.moving_spark()
        table("The spark's place, mm", ["run", "true", "best", "90%"], _spark(family, tests))
        rows.append(_speed("moving_spark", family, {"x": 0.04 * line, "y": 0.01 * line}))
    header = ["family", "probe, s", "predict, s, from 100 calls", "times faster"]
    table(f"{SETS} sets at ten probes", header, rows)
