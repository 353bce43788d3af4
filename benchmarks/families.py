"""Families on the designs that people use: their stated errors, public sweeps, and many runs."""

import itertools
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import ftr_dask as ftr
from benchmarks.accuracy import DATA
from benchmarks.common import table

TUNED_ON, JUDGED_ON = range(48), range(1000, 1032)  # seeds


def _error(found, q):
    return np.linalg.norm(np.asarray(found, float) - q.values) / np.linalg.norm(q.values)


def _traits(rng, dimension):
    """Five smooth functions of the parameters, within ±1. Some parameters matter little."""
    sizes = rng.uniform(0.2, 1, dimension) * rng.uniform(0.7, 2.5)
    slopes, phases = rng.normal(size=(5, dimension)) * sizes / dimension**0.5, rng.uniform(0, 6, 5)
    return lambda values: np.sin(slopes @ (np.asarray(values) - 0.5) + phases)


def _run(traits, is_planar):
    speed, size, stretch, drift, bend = traits
    t, y, x = np.ix_(np.linspace(0, 1, 10), np.linspace(0, 1, 28), np.linspace(0, 1, 32))
    reach = 0.15 + 0.04 * size + 0.18 * np.exp(0.4 * speed) * t ** (1 + 0.2 * bend)
    if is_planar:
        phi = x - 2 * reach - 0.05 * np.sin(6 * y + drift) * (1 + 0.5 * stretch) * t
    else:
        phi = np.hypot(x - 0.5 - 0.08 * drift * t, (y - 0.5) * (1 + 0.15 * stretch)) - reach
    coords = {"time": t.ravel(), "y": y.ravel(), "x": x.ravel()}
    return xr.DataArray((1 + np.tanh(phi / 0.04)) / 2, coords, name="q")


def seeded(seed):
    """A family, its runs' function, and places to test it at, a third of them corners."""
    rng, dimension = np.random.default_rng(seed), 1 + seed % 4
    if seed // 4 % 2:
        levels = [np.linspace(0, 1, rng.choice([[4, 7], [3, 4], [2, 3], [2, 3]][dimension - 1]))]
        levels += [
            np.linspace(0, 1, rng.choice([[3, 4], [2, 3], [2, 2]][dimension - 2]))
            for _ in range(dimension - 1)
        ]
        values = np.array(list(itertools.product(*levels)))
    else:
        values = qmc.LatinHypercube(dimension, seed=seed).random(rng.integers(4, 8) * dimension)
    traits, is_planar = _traits(rng, dimension), rng.random() < 0.5

    def run(at):
        return _run(traits(at), is_planar)

    parameters = dict(zip("abcd", values.T))
    family = ftr.fit_parametric([*map(run, values)], parameters, rank=int(rng.integers(5, 11)))
    shares = np.vstack([rng.random((8, dimension)), rng.choice([0.01, 0.99], (4, dimension))])
    return family, run, values.min(0) + shares * np.ptp(values, axis=0)


def _stated_errors():
    found = []
    for seed in JUDGED_ON:
        family, run, places = seeded(seed)
        for at in places:
            with warnings.catch_warnings(record=True, action="always") as said:
                q = family.predict(dict(zip("abcd", at)))
            found.append((len(at), _error(q, run(at)) / q.expected_error, bool(said)))
    counts, ratios, warned = np.transpose(found)
    for name, chosen in {**{k: counts == k for k in (1, 2, 3, 4)}, "all": counts > 0}.items():
        own = ratios[chosen]
        within, worst = np.mean((own >= 0.25) & (own <= 3)), own[warned[chosen] == 0].max()
        yield name, len(own), f"{np.median(own):.2f}", f"{within:.0%}", f"{worst:.1f}"


def moving_spark(rank=10):
    folder = DATA.parent / "sweeps/moving_spark"
    train, test = (pd.read_csv(folder / f"{name}.csv", index_col=0) for name in ("train", "test"))
    family = ftr.fit_parametric(
        [ftr.open_snapshots(folder / k, "b") for k in train.index], train, rank=rank
    )
    return family, {
        k: (dict(at), ftr.open_snapshots(folder / k, "b").load()) for k, at in test.iterrows()
    }


def _spark():
    family, tests = moving_spark()
    for name, (at, truth) in tests.items():
        found = family.predict(at, truth.time).load()
        ours, theirs = (q.values[:11] < 0.5 for q in (found, truth))
        misplaced = (ours != theirs).sum() / theirs.sum()
        yield name, f"{_error(found, truth):.4f}", f"{found.expected_error:.4f}", f"{misplaced:.1%}"


def _mobility():
    folder = DATA.parent / "sweeps/nagumo_mobility"
    train, test = (
        {float(path.stem[2:]): ftr.open_snapshots(path, "u") for path in sorted(place.glob("*.nc"))}
        for place in (folder, folder / "test")
    )
    for name, scale in {"M": float, "log M": np.log}.items():
        family = ftr.fit_parametric(list(train.values()), {"M": [*map(scale, train)]}, rank=10)
        yield name, *[f"{_error(family.predict({'M': scale(m)}), q):.1e}" for m, q in test.items()]


def _seconds(count):
    values = qmc.LatinHypercube(2, seed=0).random(count)
    traits = _traits(np.random.default_rng(0), 2)
    runs, start = [_run(traits(at), False) for at in values], time.perf_counter()
    ftr.fit_parametric(runs, dict(zip("ab", values.T)), rank=6)
    return time.perf_counter() - start


def run(folder):
    header = ["parameters", "predictions", "median", "from 1/4 to 3", "most, with no warning"]
    table("True over stated errors", header, _stated_errors())
    if (DATA.parent / "sweeps").exists():
        table("moving_spark", ["run", "error", "stated", "burnt cells misplaced"], _spark())
        table("nagumo_mobility", ["from", "0.02", "0.06", "0.2", "0.6"], _mobility())
    few, many = _seconds(20), _seconds(200)
    table(
        "Many runs",
        ["20, s", "200, s", "ratio"],
        [(f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}")],
    )
