"""Errors at all points, on snapshots that a second fit has not seen."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.matrix import Matrix, by_strips, map_reduce
from ftr_dask.engine.scratch import digest
from ftr_dask.field.statistics import constant_error
from ftr_dask.fitting.cross_validation.folds import times_of
from ftr_dask.fitting.describe import described
from ftr_dask.fitting.level_set import find_level_set, fit_fronts
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.selection.methods import select_estimators
from ftr_dask.fitting.solve import Solution, solve
from ftr_dask.form.interpolation import Interpolation
from ftr_dask.form.linear import Linear
from ftr_dask.kernels.curves import spline
from ftr_dask.messages import log
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.interpolation import reconstruction
from ftr_dask.model.transform import Observation, nonlinear_fit, projection
from ftr_dask.rom.model import LevelSetKind, ReducedModel
from ftr_dask.scoring.score import Score, score
from ftr_dask.scoring.splitters import EveryFifth, Split


class Trained(NamedTuple):
    """A `model` that can predict, with the `solution` of the `problem` that it came from."""

    model: ReducedModel
    solution: Solution
    problem: Problem

    def pods(self) -> list[ReducedModel]:
        """Each variable's POD, as a model of its own with the same labels."""
        models = []
        for variable, pod in zip(self.model.variables, self.solution.pods):
            linear = replace(variable, form=Linear(), interpolation=Interpolation.COEFFICIENTS)
            a, modes = pod.factors().low_rank
            alone = replace(self.model, variables=[linear], modes_by_rank=None)
            models.append(replace(alone, coefficients=a, modes=modes))
        return models

    def projected(self, truths: list[Matrix], rows: np.ndarray) -> np.ndarray:
        """The coefficients that `Model.transform` would find for the snapshots in these `rows`."""
        model = self.model
        if model.level_set is not LevelSetKind.REFINED:
            return projection(self.problem.level_set.phi.only(rows), model.modes)
        weights = [1 / (errors.in_time[:, -1].sum() or np.inf) for errors in self.solution.errors]
        observed = [*map(Observation, truths, model.forms, weights)]
        return nonlinear_fit(observed, model.modes, model.coefficients)


def fit_without(problem: Problem, split: Split, rank: int) -> Trained:
    """A second model, to which nothing of the test rows has come, not even their range."""
    log.debug("Validating: fitting again without %d of the snapshots.", len(split.test))
    snapshots = problem.snapshots.only(split.train)
    if snapshots.statistics.bounds[0] == snapshots.statistics.bounds[1]:
        raise constant_error(snapshots.statistics)
    scratch = problem.folder.child(f"without-{digest(split.test)}")
    snapshots = replace(snapshots, work=replace(snapshots.work, scratch=scratch))
    level_set = find_level_set(snapshots, problem.level_set)
    training = Problem(snapshots, level_set, fit_fronts(snapshots, level_set), problem.folds_of)
    rank = min(rank, len(split.train))
    solution = solve(select_estimators(training, rank), rank)
    progress.note("")  # its error is not the model's
    return Trained(described(solution, training), solution, training)


def errors_of(model: ReducedModel, a: np.ndarray, truths: list[Matrix]) -> np.ndarray:
    """Of each variable, with the coefficients `a`."""
    return Expansion(xr.DataArray(a)).score(model, truths).errors[0]


def validated(model: ReducedModel, solution: Solution, problem: Problem) -> ReducedModel:
    """If the user asked for it, with the errors of a fit without every fifth snapshot.

    The ``interpolation`` errors are predictions from the times alone: by the model, by POD, and by
    a spline through the other snapshots. They are None if the times are no numbers. The
    ``validation`` errors are projections, which look at each snapshot to find its coefficients.
    """
    snapshots, count = problem.snapshots, len(model.variables)
    if not snapshots.settings.hold_out:
        return model
    (split,) = EveryFifth().split(np.arange(snapshots.q.height))
    second = fit_without(problem, split, model.rank)
    truths: list[Matrix] = [q.only(split.test) for _, q in snapshots.variables]
    pods = list(zip(second.pods(), truths))
    columns: dict[str, Any] = {"held_out": [len(split.test)] * count}
    if not second.model.has_transport:  # whose coefficients are no more than the time
        a = second.projected(truths, split.test)
        columns["validation_error"] = errors_of(second.model, a, truths)
        columns["validation_pod_error"] = [
            errors_of(pod, projection(q, pod.modes), [q])[0] for pod, q in pods
        ]
    keys = [f"interpolation_{key}error" for key in ("", "pod_", "spline_")]
    columns |= {key: [None] * count for key in keys}
    times = times_of(snapshots)
    # If the times are out of order, one that is held out may lie beyond the others.
    if times is not None and np.ptp(times[split.train]) == np.ptp(times):
        wanted = model.coefficient_array[model.labels.time].values[split.test]

        def predicted(rom: ReducedModel, truths: list[Matrix]) -> np.ndarray:
            return reconstruction(rom, None, wanted).score(rom, truths).errors[0]

        splines = [
            map_reduce("", partial(by_strips, partial(_spline, times, split, data.reference)), q)
            for data, q in snapshots.variables
        ]
        found = predicted(second.model, truths), [predicted(pod, [q])[0] for pod, q in pods]
        columns |= zip(keys, [*found, [own.errors.item() for own in splines]])
    variables = [
        variable.with_scores({key: column[k] for key, column in columns.items()})
        for k, variable in enumerate(model.variables)
    ]
    return replace(model, variables=variables)


def _spline(
    times: np.ndarray, split: Split, reference: float, weights: np.ndarray | None, q: np.ndarray
) -> Score:
    known = split.train[np.argsort(times[split.train])]
    between = spline(times[known], q[known], times[split.test])
    return score([q[split.test]], [[between]], [reference], weights)
