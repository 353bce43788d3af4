"""The demo: a flame at an unseen speed and between its snapshots, many shocks, and a new start."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask import cases, progress
from ftr_dask.cluster.connect import connected
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.engine.location import Location
from ftr_dask.engine.tasks import computed, run
from ftr_dask.fitting.api import fit, pod
from ftr_dask.messages import percent
from ftr_dask.model.model import Model, rom_of
from ftr_dask.predict.api import fit_parametric
from ftr_dask.predict.family import Family, load
from ftr_dask.predict.schemes import run_weights
from ftr_dask.report.page import report_output, write_report
from ftr_dask.sources.snapshots import open_snapshots
from ftr_dask.store.model_store import model_output
from ftr_dask.store.outputs import Output, local_location
from ftr_dask.workflow.demo_cases import Comparison, many_shocks, new_start

SPEED, OTHER_SPEEDS = 0.2, [0.14, 0.18, 0.22, 0.26]
_SHAPE = {"points": 160, "snapshots": 36}
_FIT: dict[str, Any] = {"rank": 10, "periodic": {"x": 1, "y": 1}}
_PAPERS: dict[str, Any] = {"method": "distance", "norm": "spectral", "threshold": 0.14}
_FAMILY_SWEEPS = 12  # keeps the demo under a minute


class DemoFiles(NamedTuple):
    model: str
    report: str
    family: str
    family_report: str
    shocks: str
    law: str


class PapersComparison(NamedTuple):
    """Errors of the distance method at rank 10, in the spectral norm."""

    error: float
    pod_error: float
    front_error: float


class UnseenRun(NamedTuple):
    """Relative Frobenius errors: the family's, POD's, and that of a spline through the runs."""

    error: float
    pod_error: float
    spline_error: float


@dataclass(frozen=True)
class Demo:
    model: Model
    paper: PapersComparison
    unseen: UnseenRun
    shocks: Comparison
    new_start: Comparison
    places: DemoFiles


def demo(folder: str, cluster: ClusterSettings) -> Demo:
    """Write the runs, the models and two reports to `folder`. Runs that are there are reused."""
    names = ("flame.zarr", "report.html", "family.zarr", "family.html", "shocks.nc", "law.nc")
    places = DemoFiles(*[str(Path(folder) / name) for name in names])
    for path, output in zip(places, [model_output, report_output] * 2 + [model_output] * 2):
        output(path, True).check()
    runs = local_location(folder, "demo") / "runs"
    paths = [runs / f"speed_{speed:g}.nc" for speed in (SPEED, *OTHER_SPEEDS)]
    with connected(cluster):
        run("Simulating five flames", partial(_simulate, _SHAPE, paths), len(paths))
        q, *others = map(open_snapshots, paths)
        with progress.stage("The paper's method"):
            errors = fit(q, scratch=folder, **_FIT, **_PAPERS).errors.isel(rank=-1)
        with progress.stage("Predicting one from the other four"):
            options: dict = _FIT | {"sweeps": _FAMILY_SWEEPS, "store": places.family}
            family = fit_parametric(others, {"speed": OTHER_SPEEDS}, overwrite=True, **options)
            unseen = UnseenRun(*[_error(found, q) for found in predictions(family, others)])
            progress.note(f"error {percent(unseen.error)}")
        with progress.stage("Fitting that one"):
            model = fit(q, validate=True, store=places.model, overwrite=True, **_FIT)
            progress.note("")
        with progress.stage("Many shocks"):
            shocks = many_shocks(places.shocks)
        with progress.stage("A new start"):
            start = new_start(places.law)
        pages = [local_location(path, "report") for path in (places.report, places.family_report)]
        stores = [str(rom_of(each).location) for each in (model, family)]
        run("Drawing the reports", partial(_report, stores, pages), len(pages))
    paper = PapersComparison(
        float(errors["ftr"]), float(errors["pod"]), errors.attrs["front_error"]
    )
    return Demo(model, paper, unseen, shocks, start, places)


def predictions(family: Family, runs: list[xr.DataArray]) -> list[xr.DataArray]:
    """Of the unseen run: by FTR, by POD with a spline of its coefficients, and by that spline."""
    weights = run_weights(np.array(OTHER_SPEEDS)[:, None], np.array([SPEED]), "cubic")
    spline = xr.concat(runs, "run").dot(xr.DataArray(weights, dims="run"))
    stacked = xr.concat(runs, "time").drop_vars("time")
    linear = pod(stacked, rank=family.rank, time_dim="time")
    by_pod = linear.inverse_transform(linear.transform(spline))
    return [family.predict({"speed": SPEED}), by_pod, spline]


def _simulate(shape: dict[str, int], paths: list[Location], k: int) -> None:
    if not paths[k].is_file():
        output = Output(paths[k], "run", lambda path: False, False)
        with output.claimed(), output.draft() as draft:
            flame = cases.vortex_flame([SPEED, *OTHER_SPEEDS][k], **shape)
            flame.load(scheduler="sync").to_netcdf(draft.path, engine="netcdf4")


def _report(stores: list[str], pages: list[Location], k: int) -> None:
    write_report(load(stores[k]), pages[k], overwrite=True)


def _error(found: xr.DataArray, q: xr.DataArray) -> float:
    gaps, values = (found.data - q.data).astype(float), q.data.astype(float)
    return float(computed(np.sqrt((gaps**2).sum() / (values**2).sum())))
