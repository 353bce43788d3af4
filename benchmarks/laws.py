"""Laws of motion: errors from new starts, beside holding the start; and forecasts."""

import numpy as np
import xarray as xr

import ftr_dask as ftr
from benchmarks import spreading
from benchmarks.accuracy import DATA
from benchmarks.common import table

STARTS = DATA.parent / "starts"
SETS = ("patchy", "stirred", "coarsening", "corroding")


def runs_of(name, part):
    return [xr.load_dataset(path) for path in sorted((STARTS / name / part).glob("*.nc"))]


def learn(name, runs):
    periodic = None if name == "corroding" else ["x", "y"]
    return ftr.learn(runs, drivers="U" if "U" in runs[0] else None, periodic=periodic)


def error(found, truth):
    """Of all variables together, after the start."""
    pairs = [(found[name].values[1:], truth[name].values[1:]) for name in found.data_vars]
    squares = sum(np.square(ours - true).sum() for ours, true in pairs)
    return np.sqrt(squares / sum(np.square(true).sum() for _, true in pairs))


def _row(name, law, tests):
    errors, held, ratios = [], [], []
    for truth in tests:
        found = law.predict(truth, truth.time).load()
        errors.append(error(found, truth))
        held.append(error(found.isel(time=[0] * truth.time.size), truth))
        ratios.append(error(found[["q"]], truth) / found["q"].expected_error)
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    return name, f"{np.mean(held):.2f}", f"{np.mean(errors):.4f}", spread, law.equation


def _new_starts():
    for name in SETS if STARTS.exists() else ():
        law = learn(name, runs_of(name, "train"))
        yield _row(name, law, runs_of(name, "test"))


def _made_after_tuning():
    for case, count, options in (
        (spreading.wind_driven_fire, 6, {"drivers": "U"}),
        (spreading.kernels_in_3d, 2, {"periodic": ["x", "y", "z"]}),
    ):
        law = ftr.learn([case(seed) for seed in range(count)], **options)
        yield _row(case.__name__, law, [case(seed) for seed in (100, 101, 102)])


def _forecasts():
    for name, variable in (("corrosion_2pits", "phi"), ("wildfire2d_quicfire", None)):
        if (path := DATA / f"{name}.nc").exists():
            q = ftr.open_snapshots(path, variable).load()
            is_early = q.time <= 0.6 * q.time[-1]
            early, truth = q[is_early], q[~is_early]
            found = ftr.fit(early, rank=min(len(early), 10)).forecast(truth.time)
            errors = (np.linalg.norm(own - truth.values) for own in (early[-1].values, found))
            yield name, *[f"{e / np.linalg.norm(truth):.3f}" for e in errors], found.forecast_method


def run(folder):
    header = ["data", "holding", "the law", "true / stated", "learned"]
    table("Mean errors from new starts", header, [*_new_starts(), *_made_after_tuning()])
    table("The last 40% of a run's time", ["data", "holding", "forecast", "by"], _forecasts())
