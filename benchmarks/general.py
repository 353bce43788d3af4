"""The default on shocks and whole flow states, beside POD and the refined method."""

import itertools
import time
import warnings

import numpy as np
from scipy.interpolate import CubicSpline

import ftr_dask as ftr
from benchmarks import common
from benchmarks.accuracy import DATA
from benchmarks.common import table
from ftr_dask import cases

RANK = 12
SHOCKS = {
    "sedov.nc": ["rho", "p", "u", "v"],
    "shock_tube": ["rho", "p", "T", "U"],
    "forward_step": ["rho", "p", "T", "U"],
    "flame_state": ["b", "T", "p", "U"],
}


def _error(found, q):
    return np.linalg.norm(np.asarray(found, float) - q.values) / np.linalg.norm(q.values)


def _pod(seen, rank):
    """The snapshots' projection on their leading modes."""
    flat = np.asarray(seen, float).reshape(len(seen), -1)
    vectors = np.linalg.svd(flat, full_matrices=False)[0][:, :rank]
    return (vectors @ (vectors.T @ flat)).reshape(np.shape(seen))


def _timed(fit, *data, **options):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ftr.FtrWarning):
        return fit(*data, **options), time.perf_counter() - start


def _refined(seen, truth):
    try:
        model = _timed(ftr.fit, seen, rank=RANK, method="refined")[0]
        return _error(model.reconstruct(times=truth.time), truth)
    except ftr.InputError:  # no snapshot has a front
        return np.inf


def _kinds(model, name):
    each = model.attrs["variables"]
    return "; ".join(dict.fromkeys(v["kind"] for k, v in each.items() if k.split("[")[0] == name))


def at_unseen_times(label, data):
    """Of the snapshots 6, 10, 14, …. The refined method fits each variable alone."""
    unseen = np.arange(6, data.sizes["time"] - 1, 4)
    seen, truth = data.drop_isel(time=unseen), data.isel(time=unseen)
    model, seconds = _timed(ftr.fit, seen, rank=RANK)
    usual = _timed(ftr.fit, seen, rank=RANK, method="refined")[1]
    found = model.reconstruct(times=truth.time)
    for name, q in seen.items():
        pod, spline = (
            _error(CubicSpline(q.time, values)(truth.time), truth[name])
            for values in (_pod(q, RANK), q.values)
        )
        refined, ours = _refined(q, truth[name]), _error(found[name], truth[name])
        errors = [f"{error:.1e}" for error in (pod, spline, refined, ours)]
        ratios = [f"{pod / ours:.1f}", f"{ours / min(pod, refined):.2f}", f"{seconds / usual:.1f}"]
        yield f"{label}, {name}", *errors, *ratios, _kinds(model, name)


def at_an_unseen_run(label, case, parameters, wanted, rank):
    runs = [case(*values).load() for values in zip(*parameters.values())]
    truth, errors = case(*wanted.values()).load(), {}
    for method in ("refined", "auto"):
        family, seconds = _timed(ftr.fit_parametric, runs, parameters, rank=rank, method=method)
        errors[method] = family.predict(wanted), seconds
    for name, q in truth.items():
        # No prediction of POD's coefficients can beat the run's own projection.
        flat = np.concatenate([run[name].values for run in runs])
        modes = np.linalg.svd(flat, full_matrices=False)[2][:rank]
        found = [q.values @ modes.T @ modes, *[field[name] for field, _ in errors.values()]]
        figures = [f"{_error(field, q):.1e}" for field in found]
        ratio = errors["auto"][1] / errors["refined"][1]
        yield f"{label}, {name}", rank, *figures, f"{ratio:.1f}", _kinds(family, name)


def _series():
    yield "Burgers", cases.burgers()
    for name, variables in SHOCKS.items():
        if (path := DATA.parent / "shocks" / name).exists():
            with warnings.catch_warnings(action="ignore", category=ftr.FtrWarning):
                data = ftr.open_snapshots(path, variables).load()
            yield name, data
            if name == "sedov.nc":
                yield f"{name} from 4", data[["p"]].isel(time=slice(4, None))


def _families():
    inflow, growth = zip(*itertools.product([4.25, 4.875, 5.5], [0.015, 0.0225, 0.03]))
    yield from at_an_unseen_run(
        "Burgers",
        lambda *values: cases.burgers(*values).isel(time=slice(None, None, 2)),
        {"inflow": inflow, "growth": growth},
        {"inflow": 5.15, "growth": 0.0285},
        RANK,
    )
    betas = {"beta": [540, 550, 560, 570, 580]}
    yield from at_an_unseen_run("wildfire", cases.wildfire, betas, {"beta": 558.49}, 14)


def _flame_state():
    data = ftr.open_snapshots(DATA.parent / "shocks/flame_state", SHOCKS["flame_state"]).load()
    model = _timed(ftr.fit, data, rank=8)[0]
    for name, found in model.reconstruct().items():
        pod, ours = _error(_pod(data[name], 8), data[name]), _error(found, data[name])
        yield name, f"{pod:.1e}", f"{ours:.1e}", f"{pod / ours:.1f}", _kinds(model, name)


def _large(folder):
    common.warm_up(folder)
    for snapshots in (64, 256):
        source = common.write_source(folder / "blast.nc", snapshots, (512, 512), varying=True)
        usual, ours = (
            common.fit(source, *common.LIMIT, *flags) for flags in (["--method", "refined"], [])
        )
        memory = f"{ours.client_bytes / 1e6:.0f}, {ours.worker_bytes / 1e6:.0f}"
        errors = [f"{run.result['error']:.1e}" for run in (usual, ours)]
        ratio = f"{ours.seconds / usual.seconds:.1f}"
        yield common.job_name(snapshots, (512, 512)), *errors, ratio, memory, ours.result["kind"]


def run(folder):
    _timed(ftr.fit, cases.burgers(points=64, snapshots=12), rank=4)
    header = ["data", "POD", "spline", "refined", "auto", "below POD", "over the better"]
    rows = (row for label, data in _series() for row in at_unseen_times(label, data))
    table("Errors at unseen times", [*header, "time", "form"], rows)
    header = ["data", "rank", "POD, projected", "refined", "auto", "time", "form"]
    table("Errors at an unseen run", header, _families())
    if (DATA.parent / "shocks").exists():
        header = ["variable", "POD", "auto", "below POD", "form"]
        table("Fitted errors of flame_state at rank 8", header, _flame_state())
    header = ["size", "refined", "auto", "time", "client, worker MB", "form"]
    table("Fitted errors of whole processes, on two workers of 1 GB", header, _large(folder))
