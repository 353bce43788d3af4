"""What a model states about itself, besides the errors of its truncations."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.errors import front_residual
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.pictures import pictures
from ftr_dask.fitting.truncate import Problem
from ftr_dask.fitting.validate import Refit, validate
from ftr_dask.kernels.front_fit import summed_misfit
from ftr_dask.messages import warn


@dataclass(frozen=True)
class Findings:
    """Further `attrs` of the model, and the `pictures` for its report."""

    attrs: dict[str, object]
    pictures: xr.Dataset


def measure(model: Fitted, problem: Problem, refit: Refit) -> Findings:
    """The floor Δf, the pictures, and if asked for, the errors of a `refit` on unseen snapshots."""
    snapshots, level_set = problem.snapshots, problem.level_set
    floor = _front_error(problem) / model.pod.measured().size
    remedy = "Raise tol, or give a rank" if problem.sweeps else "The refined method can go below it"
    _warn_if_unmet(model, snapshots, f" The distance method's floor is Δf = {floor:.2e}. {remedy}.")
    attrs: dict[str, object] = {"threshold": level_set.threshold, "front_error": floor}
    if snapshots.settings.hold_out:
        attrs |= vars(validate(problem, model.rank, refit))
    return Findings(attrs, pictures(model, snapshots, level_set.phi))


def measure_linear(model: Fitted, snapshots: Snapshots) -> Findings:
    _warn_if_unmet(model, snapshots)
    return Findings({}, xr.Dataset())


def _front_error(problem: Problem) -> float:
    """‖q − f(φ)‖. Where f was fitted, the sums that gave it usually give this with no pass."""
    snapshots, level, norm = problem.snapshots, problem.level_set, problem.snapshots.settings.norm
    if norm == "frobenius" and snapshots.work.job.front is None:
        squares = summed_misfit(level.sums, level.unit, level.threshold, problem.front)
        if squares is not None:
            return np.sqrt(squares)
    return front_residual(snapshots.q, level.phi, problem.front, norm)


def _warn_if_unmet(model: Fitted, snapshots: Snapshots, advice: str = "") -> None:
    tol, error = snapshots.settings.tol, model.errors[-1]
    if tol is not None and error > tol:
        warn(
            f"No rank up to {snapshots.work.plan.rank} meets tol = {tol:g}; the best is rank "
            f"{model.rank}, with {error:.2e}.{advice}"
        )
