"""Predictions of runs and times that the fit has not seen, beside simple baselines and PyDMD."""

import time
import warnings
from functools import cache, partial

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

import ftr_dask as ftr
from benchmarks.accuracy import DATA, PUBLIC
from benchmarks.common import table
from ftr_dask import cases
from ftr_dask.model.model import rom_of
from ftr_dask.predict.predictor import Predictor

BETAS = [540, 550, 560, 570, 580]
PUBLISHED = {14: 0.0096, 12: 0.032}  # by rank: the sPOD-NN of Burela, Krah and Reiss


def _flat(q):
    return np.nan_to_num(np.asarray(q, float)).reshape(len(q), -1)


def _error(found, q):
    return np.linalg.norm(_flat(found) - _flat(q)) / np.linalg.norm(_flat(q))


def _pod_spline(runs, values, wanted, rank):
    u, s, modes = np.linalg.svd(np.concatenate([*map(_flat, runs)]), full_matrices=False)
    coefficients = (u * s)[:, :rank].reshape(len(runs), -1, rank)
    return CubicSpline(values, coefficients)(wanted) @ modes[:rank]


def _peer(compute, truth):
    try:
        with warnings.catch_warnings(action="ignore"):
            return f"{_error(compute().real, truth):.2g}"
    except Exception as error:  # its optimiser may diverge
        return f"failed: {type(error).__name__}"


class _Pod:
    """This and `_Spline` stand in for EZyRB's classes, which would bring in PyTorch."""

    def __init__(self, rank):
        self.rank = rank

    def fit(self, values):
        self.modes = np.linalg.svd(values, full_matrices=False)[0][:, : self.rank]
        return self

    def reduce(self, values):
        return self.modes.T @ values

    def expand(self, values):
        return self.modes @ values


class _Spline:
    def fit(self, places, values):
        self.curve = CubicSpline(np.ravel(places), values)

    def predict(self, places):
        return self.curve(np.ravel(places))


def _parametric_dmd(runs, values, wanted, rank):
    from pydmd import DMD, ParametricDMD

    dmd = ParametricDMD([DMD(svd_rank=-1) for _ in runs], _Pod(rank), _Spline())
    dmd.fit(np.array([_flat(run).T for run in runs]), np.array(values, float)[:, None])
    dmd.parameters = np.array([[wanted]])
    return dmd.reconstructed_data[0].T


def _bopdmd(past, later):
    from pydmd import BOPDMD

    t = past[past.dims[0]].values.astype(float)
    dmd = BOPDMD(svd_rank=min(10, len(past) - 1), eig_constraints={"stable"})
    dmd.fit(_flat(past).T, (t - t[0]) / np.ptp(t))
    return dmd.forecast((later[later.dims[0]].values - t[0]) / np.ptp(t)).T


def _family(name, runs, parameter, values, wanted, truth, rank):
    family = ftr.fit_parametric(runs, {parameter: values}, rank=rank)
    predictor = Predictor(rom_of(family))
    predictor.prediction({parameter: values[1]}, None)
    start = time.perf_counter()
    predictor.prediction({parameter: wanted}, None)
    seconds, found = time.perf_counter() - start, family.predict({parameter: wanted})
    for variable in found:
        each, true = [run[variable] for run in runs], truth[variable]
        ours, pod = (
            _error(found[variable], true),
            _error(_pod_spline(each, values, wanted, rank), true),
        )
        stated = found[variable].expected_error
        left_out = predictor.rom.variable(variable).scores["left_out"]["typical"]["error"]
        dmd = _peer(partial(_parametric_dmd, each, values, wanted, rank), true)
        figures = [
            f"{ours:.2e}",
            f"{stated:.2e}",
            f"{left_out:.2e}",
            f"{pod:.2e}",
            f"{pod / ours:.3g}",
            dmd,
        ]
        yield (
            name,
            variable,
            rank,
            *figures,
            PUBLISHED.get(rank, ""),
            " ".join(family.attrs["family"]["scheme"]),
            f"{1e3 * seconds:.0f}",
        )


def _families(fires):
    jobs = [(1, "S", 4), (1, "ST", 14), (1, "T", 14), (2, "ST", 12), (2, "T", 12)]
    for dimensions, variables, rank in jobs:
        *runs, truth = [fires(beta, dimensions)[[*variables]] for beta in (*BETAS, 558.49)]
        name = f"wildfire, {dimensions}D, {' and '.join(variables)}"
        yield from _family(name, runs, "beta", BETAS, 558.49, truth, rank)
    if (sweep := DATA.with_name("meshes") / "flame_sweep").exists():
        ratios = [0.7, 0.8, 1.0, 1.1]
        *runs, truth = [
            ftr.open_snapshots(sweep / f"phi_{r}", ["b"]).load() for r in (*ratios, 0.9)
        ]
        yield from _family("flame_sweep", runs, "ratio", ratios, 0.9, truth, 6)


def _forecasts(fires):
    disc = cases.moving_disc()["q"].load()
    twice = xr.concat([disc, disc.assign_coords(time=disc.time + 1)], "time")
    series = {"wildfire, 1D": fires(558.49, 1)["S"], "moving disc, two turns": twice}
    for name, variable, *_ in PUBLIC:
        if (DATA / f"{name}.nc").exists():
            series[name] = ftr.open_snapshots(DATA / f"{name}.nc", variable).load()
    for name, q in series.items():
        past, later = q[: round(0.8 * len(q))], q[round(0.8 * len(q)) :]
        found = ftr.fit(past).forecast(later[later.dims[0]])
        ours, held = _error(found, later), _error(past[[-1] * len(later)], later)
        stated = np.sqrt(np.mean(np.square(found.attrs["backtest_error"])))
        figures = [f"{ours:.2e}", f"{stated:.2e}", f"{held:.2e}", f"{held / ours:.3g}"]
        yield (
            name,
            *figures,
            _peer(partial(_bopdmd, past, later), later),
            found.attrs["forecast_method"],
        )


def _between():
    for name, variable, *_ in PUBLIC[:2]:
        if (DATA / f"{name}.nc").exists():
            q = ftr.open_snapshots(DATA / f"{name}.nc", variable).load()
            even, odd, dim = q[::2], q[3:-1:2], q.dims[0]
            model = ftr.fit(even)
            ours = [
                model.reconstruct(times=odd[dim], through=way)
                for way in ("coefficients", "distances")
            ]
            spline = CubicSpline(even[dim], _flat(even))(odd[dim])
            yield name, *[f"{_error(found, odd):.2e}" for found in (*ours, spline)]


def run(folder):
    fires = cache(lambda beta, dimensions: cases.wildfire(beta, dimensions).load())
    header = ["data", "FTR", "stated", "holding", "times better", "BOPDMD", "rule"]
    table("The last fifth of a run", header, _forecasts(fires))
    header = ["data", "through coefficients", "through distances", "spline of the snapshots"]
    table("The odd steps after step 2, from the even ones", header, _between())
    header = [
        "data",
        "variable",
        "rank",
        "FTR",
        "stated",
        "runs left out",
        "POD with a spline",
        "times better",
    ]
    table(
        "A run that was not made",
        [*header, "ParametricDMD", "published", "scheme", "ms"],
        _families(fires),
    )
