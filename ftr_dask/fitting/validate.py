"""Errors on snapshots that a second fit has not seen."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.front_shape import fit_fronts
from ftr_dask.fitting.jobs.job import held_out
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.truncate import Problem
from ftr_dask.messages import log
from ftr_dask.model.transform import Basis, Given, nonlinear_fit, projection, relative_error

Refit = Callable[[Problem, int], Fitted]


@dataclass(frozen=True)
class Validation:
    """The Frobenius errors of both methods on `held_out` snapshots, under their stored names."""

    held_out: int
    validation_error: float
    validation_pod_error: float


def validate(problem: Problem, rank: int, refit: Refit) -> list[Validation]:
    """Fit without the `held_out` snapshots, and measure each variable on them."""
    q, phi = problem.snapshots.q, problem.level_set.phi
    unseen = held_out(q.height)
    seen = np.setdiff1d(np.arange(q.height), unseen)
    log.info("Validating: fitting again without %d of the snapshots.", len(unseen))
    snapshots = problem.snapshots.only(seen)
    level_set = problem.level_set.seen_in(snapshots)
    training = Problem(snapshots, level_set, fit_fronts(snapshots, level_set), "validation")
    fitted = refit(training, min(rank, len(seen)))

    weights = None
    if q.weighted:
        weights = q.weighted.scale * _by_slabs(Points(q.weighted.tiles, q.masked), q)[0]
    basis = Basis(_by_slabs(fitted.factors, q), weights)
    tests = [
        Given(
            _by_slabs(own.only(unseen), q),
            outcome.front,
            1 / (outcome.in_time[:, -1].sum() or np.inf),
        )
        for (_, own), outcome in zip(snapshots.variables, fitted.outcomes)
    ]
    if problem.sweeps:
        coefficients = nonlinear_fit(tests, basis, fitted.factors.coefficients)
    else:
        coefficients = projection(_by_slabs(phi.only(unseen), q), basis)
    found = []
    for test, outcome in zip(tests, fitted.outcomes):
        linear = Basis(_by_slabs(outcome.pod.factors(), q), weights)
        theirs = relative_error(
            Given(test.snapshots, None), linear, projection(test.snapshots, linear)
        )
        found.append(Validation(len(unseen), relative_error(test, basis, coefficients), theirs))
    return found


def _by_slabs(matrix: SlabMatrix, mask: Points) -> da.Array:
    chunks = ((matrix.height,), tuple(np.diff(matrix.layout.edges).tolist()))
    return da.map_blocks(
        partial(_slab, matrix, mask), chunks=chunks, meta=np.empty((0, 0), matrix.dtype)
    )


def _slab(matrix: SlabMatrix, mask: Points, block_id: tuple[int, int]) -> np.ndarray:
    return mask.spread(matrix.read(block_id[1]), block_id[1])
