"""Transport on many fronts, beside POD and a spline; and its flow, beside scikit-image."""

import time

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import map_coordinates
from scipy.signal import find_peaks

import ftr_dask as ftr
from benchmarks import common, euler
from benchmarks.accuracy import DATA
from benchmarks.common import table
from ftr_dask.kernels.transport.flow import STRIDE, optical_flow
from ftr_dask.kernels.transport.lattice import Lattice, vectors_at

ALL = None  # a rank that holds every fitted snapshot
SERIES = [
    ("shocks/sod_sweep/p_1.4.nc", "rho", 10),
    ("shocks/quadrants.nc", "rho", 10),
    ("shocks/sedov.nc", "p", ALL),
    ("shocks/forward_step", "p", ALL),
    ("meshes/dambreak_foam", "alpha.water", ALL),
]


def _norm(values):
    return np.sqrt(np.nansum(np.square(values, dtype=float)))


def _row(label, found, truth, baselines, reference, stated):
    size = _norm(truth.values - reference)
    *others, ours = (_norm(np.asarray(q) - truth.values) / size for q in (*baselines, found))
    errors = [f"{error:.1e}" for error in (*others, ours)]
    return label, *errors, f"{min(others) / ours:.1f}", f"{stated / ours:.1f}"


def at_unseen_times(label, q, rank):
    """Of the snapshots 6, 10, 14, …."""
    unseen = np.arange(6, len(q) - 1, 4)
    seen, truth = q.drop_isel(time=unseen), q.isel(time=unseen)
    model, pod = (fit(seen, rank=rank or len(seen)) for fit in (ftr.fit, ftr.pod))
    spline = CubicSpline(seen.time, seen.values)(truth.time)
    found, attrs = model.reconstruct(times=truth.time), model.attrs
    baselines = pod.reconstruct(times=truth.time), spline
    reference, stated = attrs["error_reference"], attrs["cross_validated_error"]
    way = attrs["form"] if attrs["form"] == "transport" else f"through {attrs['through']}"
    return *_row(
        f"{label}, {q.name}, {model.rank}", found, truth, baselines, reference, stated
    ), way


def _series():
    for name, variable, rank in SERIES:
        if (path := DATA.parent / name).exists():
            yield at_unseen_times(path.name, ftr.open_snapshots(path, variable).load(), rank)
    for case in (euler.blast, euler.shock_and_layer):
        for q in case().values():
            yield at_unseen_times(case.__name__, q, 10)


def _jumps(rho):
    """The cells of the contact and the shock: the last two peaks of the density's slope."""
    slopes = -np.diff(rho)
    return find_peaks(slopes, prominence=0.02 * slopes.max())[0][-2:]


def _tubes():
    folder = DATA.parent / "shocks/sod_sweep"
    runs, tests = (
        {float(path.stem[2:]): xr.load_dataset(path) for path in sorted(own.glob("p_*.nc"))}
        for own in (folder, folder / "test")
    )
    family = ftr.fit_parametric([*runs.values()], {"p": [*runs]}, rank=20)
    for value, truth in tests.items():
        found = family.predict({"p": value}).load()
        pairs = zip(found["rho"].values[5:], truth["rho"].values[5:])  # once they are apart
        cells = max(abs(_jumps(ours) - _jumps(true)).max() for ours, true in pairs)
        for name, q in truth.items():
            known = np.array([run[name] for run in runs.values()])
            modes = np.linalg.svd(np.concatenate(known), full_matrices=False)[2][:20]
            curves = [
                make_interp_spline([*runs], own)(value) for own in (known @ modes.T @ modes, known)
            ]
            reference = family.attrs["variables"][name]["error_reference"]
            row = _row(
                f"{value}, {name}", found[name], q, curves, reference, found[name].expected_error
            )
            yield *row, cells if name == "rho" else ""


def _shells(shape, t):
    """Three wrinkled fronts at their own speeds, a few cells wide."""
    *places, x = np.ix_(*[np.linspace(-1, 1, n, dtype="f4") for n in shape])
    radius = np.sqrt(x**2 + sum(place**2 for place in places))
    radius *= 1 + 0.06 * np.cos(4 * np.arctan2(places[-1], x))
    fronts = [(0.25, -0.5, 0.5), (0.45, 0.4, 0.3), (0.7, 1, 0.2)]
    cells = [(start + speed * t - radius) * shape[-1] / 2 for start, speed, _ in fronts]
    return sum(height * (1 + np.tanh(own / 1.5)) / 2 for own, (*_, height) in zip(cells, fronts))


def _ours(a, b):
    pixels = Lattice.of_pixels(a.shape, (False,) * a.ndim)
    nodes = pixels.coarser(STRIDE)
    d = optical_flow(pixels, a.reshape(pixels.shape), b.reshape(pixels.shape), nodes)
    return vectors_at(nodes, d, pixels.places()).T[-a.ndim :].reshape(-1, *a.shape)


def _halfway(a, b, d, from_the_first):
    """One warp for all. A flow that starts `from_the_first` image is first taken to halfway."""
    places, start = np.indices(a.shape, float), d
    for _ in range(5 * from_the_first):
        d = np.array(
            [map_coordinates(own, places - d / 2, order=1, mode="nearest") for own in start]
        )
    return (
        sum(map_coordinates(q, places + s * d, mode="nearest") for q, s in ((a, -0.5), (b, 0.5)))
        / 2
    )


def _flows():
    from skimage.registration import optical_flow_ilk, optical_flow_tvl1

    _ours(*[_shells((32, 32), t) for t in (0, 0.1)])  # compiles
    for shape in ((512, 512), (96, 96, 96)):
        a, truth, b = (_shells(shape, t) for t in (0, 0.04, 0.08))
        reference = None
        for flow in (_ours, optical_flow_ilk, optical_flow_tvl1):
            start = time.perf_counter()
            d = flow(a, b)
            seconds = time.perf_counter() - start
            reference = reference or seconds
            error = _norm(_halfway(a, b, d, flow is not _ours) - truth) / _norm(truth)
            name = flow.__name__.strip("_")
            yield " × ".join(map(str, shape)), name, f"{error:.1e}", f"{seconds / reference:.1f}"


def _large(folder):
    common.warm_up(folder)
    for snapshots in (12, 64, 256):
        shape, times = (512, 512) if snapshots > 12 else (64, 64), np.linspace(0, 0.25, snapshots)
        q = xr.DataArray(
            [_shells(shape, t) for t in times.tolist()], {"time": times}, ("time", "y", "x"), "q"
        )
        q.to_netcdf(source := folder / "shells.nc")
        methods = ("refined", "transport", "auto")
        front, *others = (common.fit(source, *common.LIMIT, "--method", name) for name in methods)
        for name, run in zip(methods[1:] * (snapshots > 12), others):  # the first only compiles
            errors = [f"{own.result['cross_validated_error']:.1e}" for own in (front, run)]
            memory = f"{run.client_bytes / 1e6:.0f}, {run.worker_bytes / 1e6:.0f}"
            yield (
                common.job_name(snapshots, shape),
                name,
                *errors,
                f"{run.seconds / front.seconds:.1f}",
                memory,
            )


def run(folder):
    errors = ["POD", "spline", "FTR", "below the better", "stated / true"]
    table("Errors at unseen times", ["data, rank", *errors, "by"], _series())
    if (DATA.parent / "shocks").exists():
        table("Unseen runs of sod_sweep, rank 20", ["run", *errors, "jumps, cells off"], _tubes())
    table("The flow between two snapshots", ["size", "", "error halfway", "time"], _flows())
    header = ["size", "method", "one front", "error", "time", "client, worker MB"]
    table("Whole processes against one front, on two workers of 1 GB", header, _large(folder))
