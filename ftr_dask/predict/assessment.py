"""Make a fitted model a family: choose how it predicts, and state its error on runs left out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.reduction import combined
from ftr_dask.engine.scratch import Folder, digest
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.cross_validation.displacement import Displacement
from ftr_dask.fitting.cross_validation.estimate import cross_validated
from ftr_dask.fitting.lowrank.decomposition import TruncatedSvd
from ftr_dask.fitting.pictures import Predicted, pictures
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.solve import Solution, solve
from ftr_dask.fitting.validation import Trained, fit_without
from ftr_dask.predict.choice import PredictionPlan, SampledModes, best_plan
from ftr_dask.predict.design import SnapshotIndex
from ftr_dask.predict.left_out import (
    BaselineErrors,
    LeftOutRun,
    PredictionErrors,
    SampledFamily,
    Truth,
    prediction_errors,
    with_variables_of,
)
from ftr_dask.predict.predictor import Predictor
from ftr_dask.predict.probes import with_probe_errors
from ftr_dask.predict.space import Space, by_centrality, near_repeats
from ftr_dask.predict.unplanned import Unplanned, centres_of, monotony_of
from ftr_dask.rom.model import HeldDiagnostics, ReducedModel, Variable
from ftr_dask.scoring.splitters import spread

R = TypeVar("R")
# So many runs are left out at most, where each costs a fit of the subsample, a fit of all points,
# or under `validate` also all the choices.
_MAX_SAMPLED, _MAX_REFITTED, _MAX_VALIDATED = 8, 4, 6
_IN_AN_UPDATE = 0.75  # of those; they take most of its time, and a campaign has many updates
_KEYS = ["error", "modes_share", "interpolation_share"]
_KEYS += ["pod_error", "spline_error", "scheme_share"]
_LABEL = "Leaving runs out"


class _RunErrors(NamedTuple):
    run: LeftOutRun
    ours: PredictionErrors
    baselines: BaselineErrors


def as_a_family(
    space: Space, model: ReducedModel, solution: Solution, problem: Problem
) -> ReducedModel:
    """With its scheme, and its errors on runs that are left out."""
    indices = [SnapshotIndex.of(space, problem.snapshots, k) for k in range(len(model.variables))]
    index, rows = indices[0], np.arange(len(model.coefficients))
    pairs = zip(model.variables, problem.snapshots.variables)
    variables = [replace(v, monotony=monotony_of(model, v, q, index.run)) for v, (_, q) in pairs]
    model = replace(model, variables=variables)
    family = Unplanned.of(model, indices, rows, centres_of(model, problem, index))
    plan, trained = family.plan(), Trained(model, solution, problem)
    pod_plans = [*map(_pod_plan, indices, solution.pods)]
    found = _left_out_errors(family, plan, pod_plans, trained)
    model = _with_scores(family.planned(plan), found, by_centrality(plan.space.places)[1])
    if not _moves_modes(family, plan):  # which the pictures cannot do
        shown = _for_pictures(family, plan, pod_plans, solution, found[0].run.k)
        drawn = zip(model.variables, pictures(solution, problem, shown))
        model = replace(model, variables=[_with_prediction(v, more.stills) for v, more in drawn])
    model = with_probe_errors(model, [q for _, q in problem.snapshots.variables])
    assert model.runs
    errors = [variable.scores["cross_validated_error"] for variable in model.variables]
    each = Predictor(model).uncertainties
    next_run = each[int(np.argmax(errors))].next_values()
    variables = [
        v.with_scores({"expected_error": own.in_the_gaps()})
        for v, own in zip(model.variables, each)
    ]
    runs = replace(model.runs, next=next_run, modes_saw_the_run=False, shown=found[0].run.k)
    progress.note("")  # a refit's error is not the model's
    return replace(model, runs=runs, variables=variables)


def _moves_modes(family: Unplanned, plan: PredictionPlan) -> bool:
    return plan.scheme.is_centred or family.rom.has_transport


def _pod_plan(index: SnapshotIndex, svd: TruncatedSvd) -> PredictionPlan:
    """It is chosen with all runs, which can only favour POD."""
    coefficients = svd.vectors * svd.spectrum.values[: svd.rank]
    runs = index.runs(np.arange(len(coefficients)), coefficients)
    return best_plan(index.space, runs, SampledModes.orthonormal(svd.rank))


def _left_out_errors(
    family: Unplanned, plan: PredictionPlan, pod_plans: list[PredictionPlan], trained: Trained
) -> list[_RunErrors]:
    """Of some runs, the most central first. One that nearly repeats a run is left out with it."""
    index, problem, rank = family.indices[0], trained.problem, family.rom.rank
    is_strict, groups = problem.snapshots.settings.hold_out, near_repeats(plan.space.places)
    order = np.array([*dict.fromkeys(groups[by_centrality(plan.space.places)[0]].tolist())])
    share = _IN_AN_UPDATE if problem.snapshots.work.job.earlier else 1
    if needs_all_points := is_strict or _moves_modes(family, plan):
        order = order[: _MAX_VALIDATED if is_strict else int(share * _MAX_REFITTED)]
    order = spread(order, int(share * _MAX_SAMPLED))

    def left_out(rows: np.ndarray) -> list[LeftOutRun]:
        return [LeftOutRun.of(index, k, np.flatnonzero(groups == k), rows) for k in order.tolist()]

    sample = SampledFamily.of(family.rom, trained.solution, problem, family.indices)
    folder = problem.folder.child("errors-left-out", rank, plan, is_strict)
    runs = left_out(sample.rows)
    of_baselines = partial(
        _kept, folder, BaselineErrors, partial(sample.baselines, pod_plans), runs
    )
    baselines = run("", of_baselines, len(runs))
    if not needs_all_points:
        work = partial(_kept, folder, PredictionErrors, partial(sample.errors, plan=plan), runs)
        return [*map(_RunErrors, runs, run(_LABEL, work, len(runs)), baselines)]
    runs, ours = left_out(np.arange(len(index.run))), []
    with progress.track(_LABEL, len(runs)) as advance:
        for k in range(len(runs)):
            refitted = partial(_refitted_errors, family, plan, trained)
            ours += _kept(folder, PredictionErrors, refitted, runs, k)
            advance()
    return [*map(_RunErrors, runs, ours, baselines)]


def _kept(
    folder: Folder,
    kind: type[R],
    compute: Callable[[LeftOutRun], R],
    runs: Sequence[LeftOutRun],
    k: int,
) -> list[R]:
    return [folder.remember(digest(kind.__name__, k), kind, partial(compute, runs[k]))]


def _refitted_errors(
    family: Unplanned, plan: PredictionPlan, trained: Trained, run: LeftOutRun
) -> PredictionErrors:
    """By a fit of all points. Under `validate`, its threshold and its forms are found anew too."""
    problem, (train, test) = trained.problem, run.split
    if problem.snapshots.settings.hold_out:
        second = fit_without(problem, run.split, family.rom.rank)
        solution, folders = second.solution, [second.problem.snapshots.work.scratch]
    else:
        chosen = [fit.candidate for fit in trained.solution.fits]
        selection = [[each._replace(problem=each.problem.only(train))] for each in chosen]
        solution = solve(selection, min(family.rom.rank, len(train)))
        folders = [fit.candidate.problem.folder for fit in solution.fits]
    bare = with_variables_of(solution.model, family.rom.variables)
    rom = replace(bare, labels=family.rom.labels, grid=family.rom.grid)
    model = Unplanned.of(
        rom, family.indices, train, family.centres if plan.scheme.is_centred else None
    )
    front = problem.fronts[0] if rom.lead.form.profile else None
    values: list = [q.only(test) for _, q in problem.snapshots.variables]
    found = prediction_errors(
        model, run, Truth(values, problem.level_set.phi.only(test), front), plan
    )
    for folder in folders:
        folder.discard()
    return found


def _for_pictures(
    family: Unplanned,
    plan: PredictionPlan,
    pod_plans: list[PredictionPlan],
    solution: Solution,
    k: int,
) -> Predicted:
    """The run `k` from the others' coefficients, in the family's own modes and in POD's."""
    shown = LeftOutRun.of(family.indices[0], k, np.array([k]), family.rows)
    ours, (train, test) = family.predicted(plan, k, shown.times), shown.split
    each = zip(family.indices, pod_plans, solution.pods)
    vectors = [shown.predicted(index, own, svd.vectors[train]) for index, own, svd in each]
    return Predicted(test, ours.coefficients.values[:, : ours.mode_count], vectors)


def _with_scores(rom: ReducedModel, found: list[_RunErrors], inside: np.ndarray) -> ReducedModel:
    figures = np.full((len(inside), len(_KEYS), len(rom.variables)), np.nan)
    fitted = np.array([variable.frobenius_error for variable in rom.variables])
    for left_out, ours, baselines in found:
        rest = np.sqrt(ours.errors**2 - ours.modes_shares**2)
        of_the_scheme = np.sqrt((ours.with_the_scheme**2 - fitted**2).clip(0))
        theirs = baselines.pod, baselines.spline
        figures[left_out.k] = ours.errors, ours.modes_shares, rest, *theirs, of_the_scheme
    usual = [each for each in found if inside[each.run.k]] or found
    count, variables = sum(len(each.run.times) for each in usual), []
    for k, variable in enumerate(rom.variables):
        attrs = _as_attrs(figures[..., k], inside)
        errors = [attrs["typical"][key] for key in ("error", "pod_error", "spline_error")]
        scores = {"left_out": attrs} | cross_validated(errors, count)
        if variable.is_transported:
            scores["drift"] = max(each.ours.drifts[k] for each in usual)
        variables.append(variable.with_scores(scores))
    if moved := combined(Displacement(*each.ours.moved) for each in usual).attrs():
        variables[0] = variables[0].with_scores({"front_displacement": moved})
    return replace(rom, variables=variables)


def _as_attrs(figures: np.ndarray, inside: np.ndarray) -> dict[str, Any]:
    """Each run's figures, and the typical ones: of those between the others, if any are."""
    measured = ~np.isnan(figures[:, 0])
    usual = measured & inside if (measured & inside).any() else measured
    each = {
        key: [None if np.isnan(v) else v for v in column]
        for key, column in zip(_KEYS, figures.T.tolist())
    }
    typical = dict(zip(_KEYS, np.sqrt((figures[usual] ** 2).mean(0))))
    return each | {
        "typical": typical,
        "inside": bool((measured & inside).any()),
        "extrapolated": ~inside,
    }


def _with_prediction(variable: Variable, stills: xr.Dataset) -> Variable:
    names, held = ("shown", "data", "ftr_error", "pod_error"), variable.diagnostics
    more = {f"left_out_{name}": stills[name].rename(snapshot="left_out") for name in names}
    return replace(variable, diagnostics=HeldDiagnostics(held.arrays.assign(more), held.film))
