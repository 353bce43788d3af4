"""Errors on snapshots that a second fit has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.storage import delete
from ftr_dask.engine.tasks import run, run_on_chunks
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.field.domains.points import Points
from ftr_dask.field.survey import constant_error
from ftr_dask.fitting.cross_validation.folds import times_of
from ftr_dask.fitting.cross_validation.statement import state
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.front_shape import fit_fronts
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.jobs.job import held_out
from ftr_dask.fitting.level_set import LevelSet, find_level_set
from ftr_dask.fitting.lowrank.errors import Approximation, measure_errors
from ftr_dask.fitting.lowrank.modes import Modes
from ftr_dask.fitting.publish import Findings, publish
from ftr_dask.fitting.truncate import Problem
from ftr_dask.form.linear import Linear
from ftr_dask.form.misfit import Misfit, misfit, misfit_by_strips, squared_norms
from ftr_dask.kernels.curves import spline
from ftr_dask.messages import log
from ftr_dask.model.interpolation import distance_arrays, reconstruction
from ftr_dask.model.transform import Observation, WeightedModes, nonlinear_fit, projection
from ftr_dask.store.model_store import open_store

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


def essentials(model: Fitted, problem: Problem) -> list[Findings]:
    """For each variable: its cross-validated errors, and what it needs to reach other times."""
    has_distances = not (problem.snapshots.own_level_set or model.stated)
    stated = model.stated or state(problem.trials, model.recipe, model.rank, has_distances)
    shared = {"threshold": problem.level_set.threshold, "through": stated.way.value}
    return [
        Findings(shared | attrs, distance_arrays(front) if has_distances else xr.Dataset(), [])
        for attrs, front in zip(stated.attrs, problem.fronts)
    ]


def fit_without(
    problem: Problem, unseen: np.ndarray, rank: int, refit: Refit
) -> tuple[Fitted, Problem]:
    """A second model, to which nothing of the rows `unseen` has come, not even their range."""
    seen = np.setdiff1d(np.arange(problem.snapshots.q.height), unseen)
    log.debug("Validating: fitting again without %d of the snapshots.", len(unseen))
    snapshots = problem.snapshots.only(seen)
    if snapshots.survey.bounds[0] == snapshots.survey.bounds[1]:
        raise constant_error(snapshots.survey)
    scratch = problem.folder.child(f"without-{digest(unseen)}")
    snapshots = replace(snapshots, work=replace(snapshots.work, scratch=scratch))
    level_set = find_level_set(snapshots, problem.level_set)
    training = Problem(snapshots, level_set, fit_fronts(snapshots, level_set), problem.design)
    second = refit(training, min(rank, len(seen)))
    progress.note("")  # its error is not the model's
    return second, training


@dataclass(frozen=True)
class LeftOut:
    """Some `rows` of the `snapshots`, on which the model `fitted` is measured."""

    snapshots: Snapshots
    fitted: Fitted
    rows: np.ndarray

    def errors(self, coefficients: np.ndarray) -> list[float]:
        """Of each variable."""
        return [
            self._error(k, Approximation(outcome.form, coefficients, self.fitted.factors))
            for k, outcome in enumerate(self.fitted.outcomes)
        ]

    def pod_error(
        self, variable: int, factors: Modes, coefficients: np.ndarray | None = None
    ) -> float:
        """With these `coefficients`, or else with the best."""
        if coefficients is None:
            q = self._lazy(self.snapshots.variables[variable].q)
            coefficients = projection(q, self._modes(factors))
        return self._error(variable, Approximation(Linear(), coefficients, factors))

    def projected(self, level_set: LevelSet) -> np.ndarray:
        """The coefficients that `Model.transform` would find."""
        modes = self._modes(self.fitted.factors)
        if not self.snapshots.work.plan.sweeps:
            return projection(self._lazy(level_set.phi), modes)
        observed = [
            Observation(self._lazy(q), outcome.form, 1 / (outcome.in_time[:, -1].sum() or np.inf))
            for (_, q), outcome in zip(self.snapshots.variables, self.fitted.outcomes)
        ]
        return nonlinear_fit(observed, modes, self.fitted.factors.coefficients)

    def _error(self, variable: int, approximation: Approximation) -> float:
        data, q = self.snapshots.variables[variable]
        return float(measure_errors(q.only(self.rows), data.reference, approximation).errors[-1])

    def _lazy(self, matrix: Points) -> da.Array:
        return by_slabs(matrix.only(self.rows), self.snapshots.q)

    def _modes(self, factors: Modes) -> WeightedModes:
        q, weights = self.snapshots.q, None
        if q.weighted:
            weights = q.weighted.scale * by_slabs(Points(q.weighted.tiles, q.masked), q)[0]
        return WeightedModes(by_slabs(factors, q), weights)


def validate(problem: Problem, rank: int, refit: Refit) -> list[Validation]:
    """Fit without the `held_out` snapshots, and measure each variable on them."""
    snapshots, field = problem.snapshots, problem.snapshots.survey.field
    unseen = held_out(field.times)
    seen = np.setdiff1d(np.arange(field.times), unseen)
    fitted, training = fit_without(problem, unseen, rank, refit)
    left_out, found = LeftOut(snapshots, fitted, unseen), []
    projected, at = left_out.errors(left_out.projected(training.level_set)), times_of(snapshots)
    if at is not None and (at.min(), at.max()) != (at[seen].min(), at[seen].max()):
        at = None  # the times are out of order, and one that is held out lies beyond the others
    if at is not None:
        order = np.argsort(at[seen])
        predicted = _reconstructed(fitted, training, snapshots, unseen)
    for k, ((data, q), outcome) in enumerate(zip(snapshots.variables, fitted.outcomes)):
        linear, interpolated = outcome.pod.factors(), list[float | None]([None] * 3)
        if at is not None:
            plain = run(
                "",
                partial(_spline_misfit, q, data.reference, at, seen[order], unseen),
                q.layout.slabs,
            )
            between = spline(at[seen][order], linear.coefficients[order], at[unseen])
            interpolated = [predicted[k], left_out.pod_error(k, linear, between), plain.error]
        found.append(
            Validation(len(unseen), projected[k], left_out.pod_error(k, linear), *interpolated)
        )
    return found


def _reconstructed(
    fitted: Fitted, training: Problem, snapshots: Snapshots, unseen: np.ndarray
) -> list[float]:
    """Each variable's error in ``reconstruct(times=…)``, of the second model as it is stored."""
    seen, field = training.snapshots, snapshots.survey.field
    delete(place := training.folder.path / "model.zarr")
    publish(
        fitted, replace(seen, work=replace(seen.work, draft=place)), essentials(fitted, training)
    )
    stored = open_store(str(place))
    expansion = reconstruction(stored, None, field.array[field.time_dim].values[unseen])
    order, errors = [view.attrs["variable"] for view in stored.each()], []
    for survey, q in snapshots.variables:
        found = expansion.lazy(stored, order.index(survey.field.name) if order[1:] else 0)
        arrays = [found, q.tiles.lazy(range(q.layout.batches))[unseen]]
        arrays += [stored["weights"].data[None]] if "weights" in stored else []
        chunks = [(found.chunks[0] if len(a) > 1 else 1, *found.chunks[1:]) for a in arrays]
        aligned = [a.rechunk(shape, method="tasks") for a, shape in zip(arrays, chunks)]
        squares, size = run_on_chunks("", partial(_chunk_squares, survey.reference), *aligned)
        errors.append(float(np.sqrt(squares / (size or 1))))
    delete(place)
    return errors


def _chunk_squares(reference: float, index: int, *chunks: np.ndarray) -> np.ndarray:
    fitted, q, *weights = (chunk.reshape(len(chunk), -1) for chunk in chunks)
    unmasked = ~np.isnan(q[0])
    each = weights[0][0, unmasked] if weights else None
    found = misfit(q[:, unmasked], fitted[:, unmasked], each)
    return np.array([found.squares.sum(), squared_norms(q[:, unmasked], reference, each).sum()])


def _spline_misfit(
    q: Points, reference: float, at: np.ndarray, seen: np.ndarray, unseen: np.ndarray, slab: int
) -> Misfit:
    values = q.read(slab)
    found = misfit_by_strips(
        values[unseen],
        lambda strip: spline(at[seen], values[seen, strip].astype(float), at[unseen]),
        q.weights(slab),
    )
    return replace(found, sizes=squared_norms(values[unseen], reference, q.weights(slab)))


def by_slabs(matrix: SlabMatrix, mask: Points) -> da.Array:
    chunks = ((matrix.height,), tuple(np.diff(matrix.layout.edges).tolist()))
    return da.map_blocks(
        partial(_slab, matrix, mask), chunks=chunks, meta=np.empty((0, 0), matrix.dtype)
    )


def _slab(matrix: SlabMatrix, mask: Points, block_id: tuple[int, int]) -> np.ndarray:
    return mask.spread(matrix.read(block_id[1]), block_id[1])
