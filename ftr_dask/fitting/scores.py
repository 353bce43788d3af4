"""A model's errors on the snapshots that it was fitted to, beside POD's."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ftr_dask.fitting.lowrank.errors import level_set_error
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.solve import Solution
from ftr_dask.form.one_front import OneFront
from ftr_dask.kernels.front_fit import residual_from_sums
from ftr_dask.messages import percent, warn
from ftr_dask.rom.model import HeldDiagnostics, ReducedModel

_UNEXPLAINED = 0.5  # of a variable's standard deviation; its mean alone would leave 1
_NEGLIGIBLE = 0.01  # an error that calls for no warning, even if POD's is smaller


def scored(model: ReducedModel, solution: Solution, problem: Problem) -> ReducedModel:
    level_set = None if model.is_pod else problem.svd(-1, model.rank)
    variables = []
    for k, (errors, pod) in enumerate(zip(solution.errors, solution.pods)):
        linear = pod.measured()
        arrays = {
            "singular_q": ("index", pod.spectrum.values),
            "squares_q": ("time", linear.sizes),
            "squares_pod": ("time", linear.in_time[:, -1]),
        }
        if level_set:
            arrays["singular_level_set"] = "index", level_set.spectrum.values
            arrays["squares_ftr"] = "time", errors.in_time[:, -1]
        scores: dict[str, object] = {"pod_range": linear.range}
        if solution.is_one_front:
            scores["front_error"] = _front_error(problem, k) / (linear.size or 1)
            scores |= _unexplained(solution, problem, k) if k else {}
        variables.append(
            replace(
                model.variables[k].with_scores(scores),
                errors=errors.errors,
                pod_errors=linear.errors,
                diagnostics=HeldDiagnostics(xr.Dataset(arrays)),
            )
        )
    model = replace(model, variables=variables)
    _warn_if_unmet(model, solution, problem)
    return replace(model, level_set_errors=level_set.errors()) if level_set else model


def _front_error(problem: Problem, variable: int) -> float:
    """‖q − f(φ)‖. Where f was fitted, the sums that gave it usually give this with no pass."""
    snapshots, level, front = problem.snapshots, problem.level_set, problem.fronts[variable]
    (sums, centre), norm = level.samples[variable], snapshots.settings.norm
    if norm == "frobenius" and (variable or not problem.initial.is_fixed):
        squares = residual_from_sums(sums, level.unit, centre, front)
        if squares is not None:
            return np.sqrt(squares)
    return level_set_error(snapshots.variables[variable].q, OneFront(front), level.phi, norm)


def _unexplained(solution: Solution, problem: Problem, k: int) -> dict[str, str]:
    """Warn if the lead's front does not explain the `k`th variable, and give the attribute."""
    (statistics, q), errors = problem.snapshots.variables[k], solution.errors[k]
    ours, theirs = errors.errors[-1], solution.pods[k].measured().errors[-1]
    left = np.sqrt(errors.in_time[:, -1].sum() / (q.height * statistics.points))
    if statistics.bounds[0] == statistics.bounds[1]:
        cause = "it is constant"
    elif left > _UNEXPLAINED * statistics.spread:
        cause = f"{min(left / (statistics.spread or left), 1):.0%} of its variation remains"
    elif ours > max(theirs, _NEGLIGIBLE):
        cause = f"its error is {percent(ours)}, and its own POD's {percent(theirs)}"
    else:
        return {}
    warn(
        f"The front of '{problem.snapshots.statistics.field.name}' does not explain "
        f"'{statistics.field.name}': {cause}. Leave out --method, so that it gets its own form."
    )
    return {"unexplained": cause}


def _warn_if_unmet(model: ReducedModel, solution: Solution, problem: Problem) -> None:
    tol, error = problem.snapshots.settings.tol, solution.worst_errors[-1]
    if tol is None or error <= tol:
        return
    remedy = " Raise tol, or give a rank." * bool(problem.max_iterations)
    if floors := [v.scores["front_error"] for v in model.variables if "front_error" in v.scores]:
        remedy = remedy or " The default method can go below it."
        remedy = f" The distance method's floor is Δf = {max(floors):.2e}.{remedy}"
    warn(
        f"No rank up to {problem.snapshots.work.plan.rank} meets tol = {tol:g}; the best is rank "
        f"{model.rank}, with {error:.2e}.{remedy}"
    )
