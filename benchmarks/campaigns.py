"""Updates, the choice of the next run, error bars and derivatives."""

import time
from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import ftr_dask as ftr
from benchmarks import families
from benchmarks.accuracy import DATA
from benchmarks.common import table
from benchmarks.families import error

QUANTITIES = ("volume", "area", "speed", "centroid", "extent", "low", "high")
LOOPS = range(4000, 4006)  # seeds
FIRST_RUNS, ALL_RUNS = 6, 12
SCIPYS_STEP, CAREFUL_STEP = np.sqrt(np.finfo(float).eps), 1e-3


def _timed(work, *arguments, **options):
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def _spark():
    folder = DATA.parent / "sweeps/moving_spark"
    train, test = (pd.read_csv(folder / f"{name}.csv", index_col=0) for name in ("train", "test"))
    runs, truths = (
        [ftr.open_snapshots(folder / k, "b").load() for k in t.index] for t in (train, test)
    )

    def row(name, family, seconds):
        found = [family.predict(dict(at), q.time) for (_, at), q in zip(test.iterrows(), truths)]
        fitted = error(family.reconstruct(), xr.concat(runs[: len(family.parameters["k"])], "time"))
        figures = np.mean([*map(error, found, truths)]), np.mean([q.expected_error for q in found])
        figures += fitted, float(family.errors["ftr"][-1])
        return name, *[f"{figure:.2%}" for figure in figures], f"{seconds:.1f}"

    family, seconds = _timed(ftr.fit_parametric, runs[:10], train[:10], rank=10)
    yield row("a fit of 10", family, seconds)
    for k in range(10, 16):
        family, seconds = _timed(family.update, [runs[k]], train[k : k + 1])
    yield row("after six updates", family, seconds)
    yield row("a fit of 16", *_timed(ftr.fit_parametric, runs, train, rank=10))


def _loop(seed):
    """Errors on 24 other places, of the loop and of a Latin hypercube with as many runs."""
    rng = np.random.default_rng(seed)
    traits, kind = families.traits_of(rng, 2), families.KINDS[seed % len(families.KINDS)]

    def run(at):
        return families.run_of(traits(at), kind)

    def fitted(count):
        """The corners, and a space-filling design between them."""
        inner = qmc.LatinHypercube(2, optimization="random-cd", seed=seed).random(count - 4)
        values = np.vstack([[*np.ndindex(2, 2)], inner])
        return ftr.fit_parametric([*map(run, values)], dict(zip("ab", values.T)), rank=8)

    family, tests = fitted(FIRST_RUNS), rng.random((24, 2))
    for _ in range(ALL_RUNS - FIRST_RUNS):
        family = family.update(run([*family.next_run.values()]), family.next_run)
    found = [
        [each.predict(dict(zip("ab", at))) for at in tests] for each in (family, fitted(ALL_RUNS))
    ]
    errors = np.array([[error(q, run(at)) for q, at in zip(own, tests)] for own in found])
    stated = np.mean([q.expected_error for q in found[0]])
    return kind, *[f"{figure:.2%}" for figure in (*errors.mean(1), *errors.max(1), stated)]


def _answers(family, sets, points):
    found = family.front_quantities(sets).drop_vars("arrival")
    probes = family.probe(sets, points)
    return found.assign(probes=probes.variable, probes_error=probes["q_error"].variable)


def _bars_and_derivatives():
    held, close = defaultdict(list), defaultdict(list)
    for seed in families.JUDGED_ON:
        family, run, places = families.seeded(seed)
        runs, rng = [*map(run, places[:8])], np.random.default_rng(seed)
        points = {dim: rng.choice(runs[0][dim], 40) for dim in runs[0].dims[1:]}
        found = _answers(family, dict(zip("abc", places[:8].T)), points)
        true = xr.concat(
            [ftr.front_quantities(q, found.threshold)[[*QUANTITIES]] for q in runs], "sample"
        )
        at_points = {dim: xr.DataArray(x, dims="probe") for dim, x in points.items()}
        true["probes"] = found["probes"].dims, [q.sel(at_points).values for q in runs]
        steps = np.outer([0, SCIPYS_STEP, CAREFUL_STEP, -CAREFUL_STEP], np.eye(places.shape[1])[0])
        moved = _answers(family, dict(zip("abc", (places[0] + steps).T)), points)
        for name in (*QUANTITIES, "probes"):
            gaps, bars = abs(found[name] - true[name]).values, found[f"{name}_error"].values
            if (counts := gaps > 1e-9).any():  # a bound that lies on a wall is exact
                held[name].append(np.mean(gaps[counts] <= bars[counts]))
            own, step, ahead, behind = moved[name].values
            careful = (ahead - behind) / (2 * CAREFUL_STEP)
            counts = abs(careful) > max(0.2 * np.nanmax(abs(careful)), 1e-6)
            close[name] += [*abs((step - own)[counts] / SCIPYS_STEP / careful[counts] - 1)]
        shares = (true["probes"] - runs[0].min()) / np.ptp(runs[0].values)
        is_held = abs(found["probes"] - true["probes"]) <= found["probes_error"]
        held["probes within the front"].append(is_held.where(abs(shares - 0.5) < 0.45).mean())
    for name, each in held.items():
        slopes = (
            (f"{np.median(close[name]):.3%}", f"{np.mean(np.less(close[name], 0.02)):.1%}")
            if close[name]
            else ("", "")
        )
        yield name, f"{np.mean(each):.1%}", f"{np.quantile(each, 0.1):.0%}", *slopes


def run(folder):
    header = [
        "",
        "bars that hold",
        "in the tenth percentile of families",
        "derivative's error",
        "within 2%",
    ]
    table("Error bars and derivatives", header, _bars_and_derivatives())
    header = [
        "kind",
        "loop",
        "space-filling",
        "loop, worst",
        "space-filling, worst",
        "loop, stated",
    ]
    table(f"{ALL_RUNS} runs of two parameters", header, map(_loop, LOOPS))
    if (DATA.parent / "sweeps").exists():
        header = ["family", "test error", "expected", "fitted, true", "fitted, stated", "seconds"]
        table("Updates of moving_spark", header, _spark())
