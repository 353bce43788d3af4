"""Give the solver's model the labels of its snapshots, and all else that it needs to predict."""

from dataclasses import replace

from ftr_dask.engine.credentials import public_name
from ftr_dask.fitting.cross_validation.estimate import estimate, stated
from ftr_dask.fitting.estimators import Constant, Pod, Refinement, Truncation
from ftr_dask.fitting.jobs.job import Job
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.solve import Fit, Solution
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
            variable,
            form=form,
            name=statistics.field.array.name and str(statistics.field.array.name),  # type: ignore[arg-type]
            attrs={k: v for k, v in statistics.field.array.attrs.items() if k != "actual_range"},
            dtype=statistics.tiles.dtype.name,
            bounds=statistics.bounds,
            reference=statistics.reference,
            interpolation=None if kind is LevelSetKind.NONE else variable.interpolation,
        )
        for variable, form, (statistics, _) in zip(each, model.forms, snapshots.variables)
    ]
    source, masked = q.encoding.get("source"), q.size // len(q) - snapshots.statistics.points
    provenance = job.provenance(snapshots.work.plan, snapshots.q.is_weighted) | _history(
        solution, job
    )
    return replace(
        model,
        variables=variables,
        level_set=kind,
        threshold=None if kind is LevelSetKind.NONE else problem.level_set.threshold,
        grid=job.grid,
        labels=Labels.of(q, given_dims=tuple(job.dims), is_dataset=bool(job.names), masked=masked),
        provenance=provenance | {"source": source and public_name(str(source))},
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
    problem, estimator, kind, validated_on = fit.candidate
    validation, rank = (validated_on or problem).cross_validation, solution.model.rank
    has_distances = solution.is_one_front and not problem.snapshots.supplied_level_set
    interpolation = Interpolation.COEFFICIENTS
    estimator = Pod() if isinstance(estimator, Constant) else estimator  # as that has no modes
    if validation.folds.independent:
        interpolation = estimate(validation, estimator, rank, has_distances).interpolation
    variables, each = [], stated(validation, estimator, rank, interpolation)
    for k, (part, scores) in enumerate(zip(fit.iterate.parts, each)):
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
