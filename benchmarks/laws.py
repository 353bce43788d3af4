"""Laws of motion: errors from new starts, beside holding the start; and forecasts."""

import numpy as np
import xarray as xr

import ftr_dask as ftr
from benchmarks import common, spreading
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


def _mergers():
    """Every fourth snapshot is fitted, and those halfway between are predicted."""
    for name in ("patchy", "coarsening") if STARTS.exists() else ():
        q = runs_of(name, "test")[0]["q"]
        model, truth = ftr.fit(q[::4], rank=7, periodic=["x", "y"]), q[2::4]
        for way in (model.attrs["through"], None):
            misses = (model.reconstruct(times=truth.time, through=way) - truth).values
            errors = np.linalg.norm(misses, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
            gaps = model.attrs.get("mergers")
            yield name, gaps, way or "the default", " ".join(f"{own:.3f}" for own in errors)


def _large(folder):
    for snapshots in (32, 256):
        source = common.write_source(folder / "blob.nc", snapshots, (512, 512))
        flags = "-o", folder / "law.zarr", "--overwrite", "--json", "--workers", 2, *common.LIMIT
        fit = common.fit(source, *common.LIMIT)
        law = common.measure("-m", "ftr_dask", "learn", source, *flags, workers=2)
        memory = f"{law.client_bytes / 1e6:.0f}, {law.worker_bytes / 1e6:.0f}"
        yield common.job_name(snapshots, (512, 512)), f"{law.seconds / fit.seconds:.1f}", memory


def run(folder):
    header = ["data", "holding", "the law", "true / stated", "learned"]
    table("Mean errors from new starts", header, [*_new_starts(), *_made_after_tuning()])
    table("The last 40% of a run's time", ["data", "holding", "forecast", "by"], _forecasts())
    table("Errors by gap", ["data", "gaps with mergers", "through", "errors"], _mergers())
    header = ["size", "times as long as a fit", "client, worker MB"]
    table("Whole processes, on two workers of 1 GB", header, _large(folder))
