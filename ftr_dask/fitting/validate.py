"""Errors on snapshots that a second fit has not seen."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import dask.array as da
import numpy as np

from ftr_dask import progress
from ftr_dask.engine.layout import strips
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.field import clock
from ftr_dask.field.domains.points import Points
from ftr_dask.field.field import Field
from ftr_dask.field.survey import constant_error
from ftr_dask.fitting.front_shape import fit_fronts
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.jobs.job import held_out
from ftr_dask.fitting.level_set import LevelSet, find_level_set
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.lowrank.modes import Factors
from ftr_dask.fitting.lowrank.svd import root_weights, weighed
from ftr_dask.fitting.truncate import Problem
from ftr_dask.messages import log
from ftr_dask.model.interpolation import spline
from ftr_dask.model.transform import Basis, Given, nonlinear_fit, projection, relative_error

Refit = Callable[[Problem, int], Fitted]


@dataclass(frozen=True)
class Validation:
    """Frobenius errors on `held_out` snapshots, under their stored names.

    The ``interpolation`` errors are predictions from the times alone: by the model, by POD, and by
    a spline through the other snapshots. They are None if the times are no numbers. The
    ``validation`` errors are projections, which look at each snapshot to find its coefficients.
    """

    held_out: int
    validation_error: float
    validation_pod_error: float
    interpolation_error: float | None
    interpolation_pod_error: float | None
    interpolation_spline_error: float | None


def fit_without(
    problem: Problem, unseen: np.ndarray, rank: int, refit: Refit
) -> tuple[Fitted, LevelSet]:
    """A second model, to which nothing of the rows `unseen` has come, not even their range."""
    seen = np.setdiff1d(np.arange(problem.snapshots.q.height), unseen)
    log.debug("Validating: fitting again without %d of the snapshots.", len(unseen))
    snapshots = problem.snapshots.only(seen)
    if snapshots.survey.bounds[0] == snapshots.survey.bounds[1]:
        raise constant_error(snapshots.survey)
    level_set = find_level_set(snapshots, problem.level_set)
    training = Problem(snapshots, level_set, fit_fronts(snapshots, level_set), "validation")
    second = refit(training, min(rank, len(seen)))
    progress.note("")  # its error is not the model's
    return second, level_set


@dataclass(frozen=True)
class Judge:
    """Measures the model `fitted` on some `rows` of the `snapshots`."""

    snapshots: Snapshots
    fitted: Fitted
    rows: np.ndarray

    def basis(self, factors: Factors) -> Basis:
        q, weights = self.snapshots.q, None
        if q.weighted:
            weights = q.weighted.scale * by_slabs(Points(q.weighted.tiles, q.masked), q)[0]
        return Basis(by_slabs(factors, q), weights)

    @cached_property
    def given(self) -> list[Given]:
        return [
            Given(
                by_slabs(q.only(self.rows), q),
                outcome.front,
                1 / (outcome.in_time[:, -1].sum() or np.inf),
            )
            for (_, q), outcome in zip(self.snapshots.variables, self.fitted.outcomes)
        ]

    def errors(self, coefficients: np.ndarray) -> list[float]:
        """Of each variable."""
        return [
            relative_error(given, self.basis(self.fitted.factors), coefficients)
            for given in self.given
        ]

    def pod_error(
        self, variable: int, factors: Factors, coefficients: np.ndarray | None = None
    ) -> float:
        """With these `coefficients`, or else with the best."""
        given, basis = Given(self.given[variable].snapshots, None), self.basis(factors)
        return relative_error(
            given,
            basis,
            projection(given.snapshots, basis) if coefficients is None else coefficients,
        )

    def projected(self, level_set: LevelSet) -> np.ndarray:
        """The coefficients that `Model.transform` would find."""
        basis = self.basis(self.fitted.factors)
        if self.snapshots.work.plan.sweeps:
            return nonlinear_fit(self.given, basis, self.fitted.factors.coefficients)
        return projection(by_slabs(level_set.phi.only(self.rows), self.snapshots.q), basis)


def validate(problem: Problem, rank: int, refit: Refit) -> list[Validation]:
    """Fit without the `held_out` snapshots, and measure each variable on them."""
    snapshots, field = problem.snapshots, problem.snapshots.survey.field
    unseen = held_out(field.times)
    seen = np.setdiff1d(np.arange(field.times), unseen)
    fitted, level_set = fit_without(problem, unseen, rank, refit)
    judge, found = Judge(snapshots, fitted, unseen), []
    projected, at = judge.errors(judge.projected(level_set)), _numbers(field)
    if at is not None:
        between = partial(spline, at[seen], wanted=at[unseen])
        predicted = judge.errors(between(fitted.factors.coefficients))
    for k, ((_, q), outcome) in enumerate(zip(snapshots.variables, fitted.outcomes)):
        linear, interpolated = outcome.pod.factors(), list[float | None]([None] * 3)
        if at is not None:
            residual, size = run("", partial(_spline_squares, q, at, seen, unseen), q.layout.slabs)
            theirs = judge.pod_error(k, linear, between(linear.coefficients))
            interpolated = [predicted[k], theirs, float(np.sqrt(residual / (size or 1)))]
        found.append(
            Validation(len(unseen), projected[k], judge.pod_error(k, linear), *interpolated)
        )
    return found


def _numbers(field: Field) -> np.ndarray | None:
    """The times as ascending numbers, if they are in order."""
    values = field.array[field.time_dim].values
    if not clock.is_measurable(values):
        return None
    numbers = clock.as_numbers(values, values[0])
    numbers = numbers * np.sign(numbers[-1] - numbers[0])
    return numbers if (np.diff(numbers) > 0).all() else None


def _spline_squares(
    q: Points, at: np.ndarray, seen: np.ndarray, unseen: np.ndarray, slab: int
) -> np.ndarray:
    values, roots, total = q.read(slab), root_weights(q, slab), np.zeros(2)
    for strip in strips(values):
        if (part := weighed(values, roots, strip)).size:
            miss = spline(at[seen], part[seen], at[unseen]) - part[unseen]
            total += (miss**2).sum(), (part[unseen] ** 2).sum()
    return total


def by_slabs(matrix: SlabMatrix, mask: Points) -> da.Array:
    chunks = ((matrix.height,), tuple(np.diff(matrix.layout.edges).tolist()))
    return da.map_blocks(
        partial(_slab, matrix, mask), chunks=chunks, meta=np.empty((0, 0), matrix.dtype)
    )


def _slab(matrix: SlabMatrix, mask: Points, block_id: tuple[int, int]) -> np.ndarray:
    return mask.spread(matrix.read(block_id[1]), block_id[1])
