"""Families on the designs that people use: their stated errors, public sweeps, and many runs."""

import itertools
import time
from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import ftr_dask as ftr
from benchmarks.accuracy import DATA
from benchmarks.common import table
from ftr_dask.field.reference import reference_value
from ftr_dask.predict.space import is_inside

JUDGED_ON = range(3000, 3036)  # seeds; the constants were set on some below 2000
KINDS = ("disc", "wavy", "spark", "merging", "line", "shock")
# By the number of parameters: the sides of a lattice, and the range of the number of scattered runs
LATTICES = {
    1: [[4], [5], [6], [9]],
    2: [[3, 2], [3, 3], [4, 3], [4, 4]],
    3: [[2, 2, 2], [3, 2, 2], [4, 2, 2]],
}
SCATTERED = {1: (4, 9), 2: (6, 17), 3: (9, 17)}


def error(found, q):
    """As the model states it, from its reference value."""
    reference = reference_value(q.values.min(), q.values.max())
    return np.linalg.norm(np.asarray(found, float) - q.values) / np.linalg.norm(
        q.values - reference
    )


def traits_of(rng, dimension):
    """Five smooth functions of the parameters, within ±1. Some parameters matter little."""
    sizes = rng.uniform(0.2, 1, dimension) * rng.uniform(0.7, 2.5)
    slopes, phases = rng.normal(size=(5, dimension)) * sizes / dimension**0.5, rng.uniform(0, 6, 5)
    return lambda values: np.sin(slopes @ (np.asarray(values) - 0.5) + phases)


def _step(phi, width):
    return (1 + np.tanh(phi / width)) / 2


def run_of(traits, kind):
    """A front of one of six kinds, from five numbers within ±1."""
    speed, size, stretch, drift, bend = traits
    t, y, x = np.ix_(np.linspace(0, 1, 10), np.linspace(0, 1, 28), np.linspace(0, 1, 32))
    radius = 0.15 + 0.04 * size + 0.18 * np.exp(0.4 * speed) * t ** (1 + 0.2 * bend)
    if kind == "disc":
        q = _step(
            np.hypot(x - 0.5 - 0.08 * drift * t, (y - 0.5) * (1 + 0.15 * stretch)) - radius, 0.04
        )
    elif kind == "wavy":
        q = _step(x - 2 * radius - 0.05 * np.sin(6 * y + drift) * (1 + 0.5 * stretch) * t, 0.04)
    elif kind == "spark":
        q = _step(np.hypot(x - 0.5 - 0.2 * drift, y - 0.5 - 0.1 * stretch) - radius / 2, 0.035)
    elif kind == "merging":
        gaps = [np.hypot(x - 0.5 - side * (0.2 + 0.03 * drift), y - 0.5) for side in (-1, 1)]
        q = _step(np.minimum(gaps[0], gaps[1] * (1 + 0.2 * stretch)) - 0.8 * radius, 0.025)
    else:
        t, x = np.ix_(np.linspace(0, 1, 14), np.linspace(0, 1, 160))
        q = _step(0.1 + 0.3 * np.exp(speed) * t ** (1 + 0.2 * bend) - x, 0.015 * 1.3**size)
        if kind == "shock":
            q = 0.2 + q * (1 + 0.4 * stretch) * (1 + 0.5 * np.sin(4 * x + drift) / (1 + t))
        return xr.DataArray(q, {"time": t.ravel(), "x": x.ravel()}, name="q")
    return xr.DataArray(q, {"time": t.ravel(), "y": y.ravel(), "x": x.ravel()}, name="q")


def seeded(seed):
    """A family of 4 to 16 runs, its runs' function, and places within their hull to test it at."""
    rng, dimension = np.random.default_rng(seed), 1 + seed % 3
    if rng.random() < 0.5:
        counts = rng.choice(LATTICES[dimension])
        values = np.array(list(itertools.product(*[np.linspace(0, 1, n) for n in counts])))
    else:
        values = qmc.LatinHypercube(dimension, seed=seed).random(
            rng.integers(*SCATTERED[dimension])
        )
    traits, kind = traits_of(rng, dimension), KINDS[seed // 3 % len(KINDS)]

    def run(at):
        return run_of(traits(at), kind)

    parameters = dict(zip("abc", values.T))
    family = ftr.fit_parametric([*map(run, values)], parameters, rank=int(rng.integers(4, 11)))
    inside = (at for at in rng.random((10_000, dimension)) if is_inside(at, values))
    return family, run, np.array([*itertools.islice(inside, 12)])


def _ratio_rows(groups):
    """For the true over the stated errors of each group, by its name."""
    for name, ratios in groups.items():
        shares = [np.mean(np.greater(ratios, 2)), np.mean(np.less(ratios, 0.25))]
        figures = f"{np.median(ratios):.2f}", f"{max(ratios):.1f}"
        yield name, len(ratios), *figures, *[f"{share:.1%}" for share in shares]


def _stated_errors():
    groups = defaultdict(list)
    for seed in JUDGED_ON:
        family, run, places = seeded(seed)
        for at in places:
            q = family.predict(dict(zip("abc", at)))
            for name in ("all", len(at)):
                groups[name].append(error(q, run(at)) / q.expected_error)
    return _ratio_rows(groups)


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
        yield name, f"{error(found, truth):.4f}", f"{found.expected_error:.4f}", f"{misplaced:.1%}"


def _mobility():
    folder = DATA.parent / "sweeps/nagumo_mobility"
    train, test = (
        {float(path.stem[2:]): ftr.open_snapshots(path, "u") for path in sorted(place.glob("*.nc"))}
        for place in (folder, folder / "test")
    )
    for name, scale in {"M": float, "log M": np.log}.items():
        family = ftr.fit_parametric(list(train.values()), {"M": [*map(scale, train)]}, rank=10)
        yield name, *[f"{error(family.predict({'M': scale(m)}), q):.1e}" for m, q in test.items()]


def _seconds(count):
    values = qmc.LatinHypercube(2, seed=0).random(count)
    traits = traits_of(np.random.default_rng(0), 2)
    runs, start = [run_of(traits(at), "disc") for at in values], time.perf_counter()
    ftr.fit_parametric(runs, dict(zip("ab", values.T)), rank=6)
    return time.perf_counter() - start


def run(folder):
    header = ["parameters", "predictions", "median", "most", "over 2", "under 1/4"]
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
