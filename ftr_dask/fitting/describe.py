"""Give the solver's model the labels of its snapshots, and all else that it needs to predict."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.credentials import public_name
from ftr_dask.field.statistics import FieldStatistics
from ftr_dask.fitting.cross_validation.displacement import Displacement
from ftr_dask.fitting.cross_validation.estimate import (
    beside_baselines,
    estimate,
    not_cross_validated,
    stated,
)
from ftr_dask.fitting.estimators import Constant, Pod, Refinement, Truncation
from ftr_dask.fitting.jobs.job import Job
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.solve import Fit, Solution
from ftr_dask.fitting.transport.held_out import HeldOut, TransportValidation
from ftr_dask.fitting.transport.registration import Registration
from ftr_dask.form.interpolation import Interpolation
from ftr_dask.rom.labels import Labels
from ftr_dask.rom.model import LevelSetKind, ReducedModel, Variable


def described(solution: Solution, problem: Problem) -> ReducedModel:
    """With the cross-validated scores, which also choose how each variable is interpolated."""
    snapshots, job, model = problem.snapshots, problem.snapshots.work.job, solution.model
    q, kind = snapshots.statistics.field.array, _level_set_kind(job)
    each = [own for fit in solution.fits for own in _cross_validated(fit, solution)]
    variables = [
        replace(
            labelled(variable, statistics),
            form=form,
            interpolation=None if kind is LevelSetKind.NONE else variable.interpolation,
        )
        for variable, form, (statistics, _) in zip(each, model.forms, snapshots.variables)
    ]
    source, masked = q.encoding.get("source"), q.size // len(q) - snapshots.statistics.points
    provenance = job.provenance(snapshots.work.plan, snapshots.q.is_weighted) | _history(
        solution, job
    )
    if job.metric:
        provenance |= {"length_units": job.metric.unit, "cell_size": problem.level_set.unit}
    return replace(
        model,
        variables=variables,
        level_set=kind,
        threshold=None if kind is LevelSetKind.NONE else problem.level_set.threshold,
        grid=job.grid,
        labels=Labels.of(q, given_dims=tuple(job.dims), is_dataset=bool(job.names), masked=masked),
        provenance=provenance | {"source": source and public_name(str(source))},
    )


def labelled(variable: Variable, statistics: FieldStatistics) -> Variable:
    q = statistics.field.array
    return replace(
        variable,
        name=None if q.name is None else str(q.name),
        attrs={k: v for k, v in q.attrs.items() if k != "actual_range"},
        dtype=statistics.tiles.dtype.name,
        bounds=statistics.bounds,
        reference=statistics.reference,
    )


def in_the_users_order(model: ReducedModel, names: list[str]) -> ReducedModel:
    """During the fit, the lead comes first."""
    variables = [model.variables[model.names.index(name)] for name in names] or model.variables
    return replace(model, variables=variables, lead_index=list(variables).index(model.lead))


def _level_set_kind(job: Job) -> LevelSetKind:
    if job.method.refines:
        return LevelSetKind.REFINED
    if not job.method.has_level_set:
        return LevelSetKind.NONE
    return LevelSetKind.DISTANCE if job.supplied.level_set is None else LevelSetKind.GIVEN


def _cross_validated(fit: Fit, solution: Solution) -> list[Variable]:
    problem, estimator, kind, _ = fit.candidate
    has_distances = solution.is_one_front and not problem.snapshots.supplied_level_set
    if isinstance(estimator, Registration):
        each = [_of_transport(problem, solution.model.rank)]
    else:
        each = _of_a_pointwise_form(fit, solution.model.rank, has_distances)
    variables = []
    for k, (part, (interpolation, scores)) in enumerate(zip(fit.iterate.parts, each)):
        if kind:
            ranks = {name: field.modes.height for name, field in part.fields.items()}
            split = [
                ranks.get("phi", 0),
                ranks.get("left", ranks.get("q", 0)),
                ranks.get("right", 0),
            ]
            scores |= {"kind": kind.value, "split": split, "ftr_range": fit.errors[k].range}
        variables.append(
            Variable(
                part.form,
                interpolation=interpolation,
                distance_front=problem.fronts[k] if has_distances else None,
                scores=scores,
            )
        )
    return variables


class _Unseen(NamedTuple):
    interpolation: Interpolation
    scores: dict


def _of_transport(problem: Problem, rank: int) -> _Unseen:
    validation = problem.cross_validation
    if not validation.folds.independent:
        return _Unseen(Interpolation.TRANSPORT, not_cross_validated(validation.folds.obstacle))
    found = TransportValidation(problem, independent=True).of_the_form(rank)
    (scores,) = beside_baselines(validation, rank, [found.error])
    return _Unseen(Interpolation.TRANSPORT, scores | {"drift": found.drift})


def _of_a_pointwise_form(fit: Fit, rank: int, has_distances: bool) -> list[_Unseen]:
    problem, estimator, _, validated_on = fit.candidate
    validation, interpolation = (
        (validated_on or problem).cross_validation,
        Interpolation.COEFFICIENTS,
    )
    estimator = Pod() if isinstance(estimator, Constant) else estimator  # as that has no modes
    to_beat = np.zeros(len(fit.errors))
    if validation.folds.independent:
        interpolation, _, _, to_beat = estimate(validation, estimator, rank, has_distances)
    each = [
        _Unseen(interpolation, own) for own in stated(validation, estimator, rank, interpolation)
    ]
    if not problem.snapshots.work.job.method.has_level_set:
        return each
    for k, errors in enumerate(fit.errors):
        fitted = np.sqrt(errors.in_time[:, -1].sum() / (errors.sizes.sum() or 1))
        if TransportValidation(problem, k).interpolating(fitted, to_beat[k]):
            found = TransportValidation(problem, k, independent=True).between_snapshots()
            each[k] = _Unseen(
                Interpolation.TRANSPORT, _with_transport(each[k].scores, fitted, found)
            )
    return each


def _with_transport(scores: dict, fitted: float, found: HeldOut) -> dict:
    """The data's snapshots were moved, so the model's `fitted` error comes on top."""
    error = float(np.hypot(fitted, found.error))
    changes: dict = {"cross_validated_error": error}
    if np.isfinite(found.drift):
        changes["drift"] = found.drift
    if before := scores.get("front_displacement"):
        share, moved = fitted / scores["cross_validated_error"], Displacement(*found.moved).attrs()
        changes["front_displacement"] = {
            key: float(np.hypot(share * value, moved[key] if moved else 0))
            for key, value in before.items()
        }
    return scores | changes


def _history(solution: Solution, job: Job) -> dict[str, object]:
    """Of a model whose variables were all fitted together."""
    if job.method.chooses_forms and not solution.is_one_front:
        return {}
    estimator, iterate = solution.fits[0].candidate.estimator, solution.fits[0].iterate
    from_pod = not isinstance(estimator, Refinement | Truncation) or estimator.from_pod
    start = "pod" if from_pod else "distance" if job.supplied.level_set is None else "level_set"
    history: dict[str, object] = {"start": start, "sweep_errors": iterate.history}
    if isinstance(estimator, Refinement):
        history |= {"prior": estimator.prior._asdict(), "stopped_at": str(iterate.stop)}
    return history
