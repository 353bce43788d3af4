"""What a model states about itself, besides the errors of its truncations."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ftr_dask.fitting.cross_validation.statement import state
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.errors import level_set_error
from ftr_dask.fitting.pictures import pictures
from ftr_dask.fitting.publish import Findings
from ftr_dask.fitting.truncate import Problem, linear_trials
from ftr_dask.fitting.validate import Refit, essentials, validate
from ftr_dask.form.one_front import OneFront
from ftr_dask.kernels.front_fit import summed_misfit
from ftr_dask.messages import warn

_UNEXPLAINED = 0.5  # of a variable's standard deviation; its mean alone would leave 1


Measure = Callable[[Fitted, Problem, Refit], list[Findings]]


def measure(model: Fitted, problem: Problem, refit: Refit) -> list[Findings]:
    """For each variable: its stated errors and pictures, and if asked for, a `refit`'s errors."""
    snapshots, level_set = problem.snapshots, problem.level_set
    findings = essentials(model, problem)
    if model.stated:  # each variable has its own form, and so no one floor
        _warn_if_unmet(model, snapshots, " Raise tol, or give a rank.")
    else:
        findings = _with_floors(findings, model, problem)
    if snapshots.settings.hold_out and not snapshots.work.job.is_family:
        findings = [
            replace(found, attrs=found.attrs | vars(strict))
            for found, strict in zip(findings, validate(problem, model.rank, refit))
        ]
    return [
        Findings(
            found.attrs | {"worst": drawn.worst}, drawn.stills.assign(found.diagnostics), drawn.film
        )
        for found, drawn in zip(findings, pictures(model, snapshots, level_set.phi))
    ]


def _with_floors(findings: list[Findings], model: Fitted, problem: Problem) -> list[Findings]:
    floors = [
        _front_error(problem, k) / (o.pod.measured().size or 1)
        for k, o in enumerate(model.outcomes)
    ]
    remedy = "Raise tol, or give a rank" if problem.sweeps else "The refined method can go below it"
    advice = f" The distance method's floor is Δf = {max(floors):.2e}. {remedy}."
    _warn_if_unmet(model, problem.snapshots, advice)
    causes = _unexplained(model, problem.snapshots)
    return [
        replace(found, attrs=found.attrs | {"front_error": floor} | causes.get(k, {}))
        for k, (found, floor) in enumerate(zip(findings, floors))
    ]


def measure_linear(model: Fitted, snapshots: Snapshots) -> list[Findings]:
    _warn_if_unmet(model, snapshots)
    stated = state(linear_trials(snapshots), None, model.rank, has_distances=False)
    return [Findings(attrs, xr.Dataset(), []) for attrs in stated.attrs]


def _front_error(problem: Problem, variable: int) -> float:
    """‖q − f(φ)‖. Where f was fitted, the sums that gave it usually give this with no pass."""
    snapshots, level, front = problem.snapshots, problem.level_set, problem.fronts[variable]
    (sums, centre), norm = level.samples[variable], snapshots.settings.norm
    if norm == "frobenius" and (variable or snapshots.work.job.own.front is None):
        squares = summed_misfit(sums, level.unit, centre, front)
        if squares is not None:
            return np.sqrt(squares)
    return level_set_error(snapshots.variables[variable].q, OneFront(front), level.phi, norm)


def _unexplained(model: Fitted, snapshots: Snapshots) -> dict[int, dict[str, str]]:
    """Warn of each variable that the lead's front does not explain, and give its attribute."""
    lead, found = snapshots.survey.field.name, {}
    for k in range(1, len(model.outcomes)):
        (survey, q), outcome = snapshots.variables[k], model.outcomes[k]
        ours, theirs = outcome.errors[-1], outcome.pod.measured().errors[-1]
        left = np.sqrt(outcome.in_time[:, -1].sum() / (q.height * survey.points))
        if survey.bounds[0] == survey.bounds[1]:
            cause = "it is constant"
        elif left > _UNEXPLAINED * survey.spread:
            cause = f"{min(left / (survey.spread or left), 1):.0%} of its variation remains"
        elif ours > theirs:
            cause = f"its error is {ours:.2e}, and its own POD's {theirs:.2e}"
        else:
            continue
        warn(
            f"The front of '{lead}' does not explain '{survey.field.name}': {cause}. Leave it out, "
            "fit it alone, or try --method general."
        )
        found[k] = {"unexplained": cause}
    return found


def _warn_if_unmet(model: Fitted, snapshots: Snapshots, advice: str = "") -> None:
    tol, error = snapshots.settings.tol, model.errors[-1]
    if tol is not None and error > tol:
        warn(
            f"No rank up to {snapshots.work.plan.rank} meets tol = {tol:g}; the best is rank "
            f"{model.rank}, with {error:.2e}.{advice}"
        )
