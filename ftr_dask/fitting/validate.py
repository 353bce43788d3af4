"""Errors on snapshots that a second fit has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.field.points import Points
from ftr_dask.fitting.front_shape import fit_front
from ftr_dask.fitting.jobs.job import held_out
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.truncate import Problem
from ftr_dask.messages import log
from ftr_dask.model.transform import nonlinear_fit, projection, relative_error

Refit = Callable[[Problem, int], Fitted]


@dataclass(frozen=True)
class Validation:
    """The Frobenius errors of both methods on `held_out` snapshots, under their stored names."""

    held_out: int
    validation_error: float
    validation_pod_error: float


def validate(problem: Problem, rank: int, refit: Refit) -> Validation:
    """Fit without the `held_out` snapshots, and measure on them."""
    q, phi = problem.snapshots.q, problem.level_set.phi
    unseen = held_out(q.height)
    seen = np.setdiff1d(np.arange(q.height), unseen)
    log.info("Validating: fitting again without %d of the snapshots.", len(unseen))
    snapshots = replace(problem.snapshots, q=q.only(seen))
    level_set = problem.level_set.seen_in(snapshots.q)
    training = Problem(snapshots, level_set, fit_front(snapshots, level_set), "validation")
    fitted = refit(training, min(rank, len(seen)))
    assert fitted.front is not None

    tests = _by_slabs(q.only(unseen), q)
    modes, pod_modes = _by_slabs(fitted.factors, q), _by_slabs(fitted.pod.factors(), q)
    if problem.sweeps:
        coefficients = nonlinear_fit(tests, modes, fitted.front, fitted.factors.coefficients)
    else:
        coefficients = projection(_by_slabs(phi.only(unseen), q), modes)
    return Validation(
        len(unseen),
        relative_error(tests, modes, coefficients, fitted.front),
        relative_error(tests, pod_modes, projection(tests, pod_modes), None),
    )


def _by_slabs(matrix: SlabMatrix, mask: Points) -> da.Array:
    chunks = ((matrix.height,), tuple(np.diff(matrix.layout.edges).tolist()))
    return da.map_blocks(
        partial(_slab, matrix, mask), chunks=chunks, meta=np.empty((0, 0), matrix.dtype)
    )


def _slab(matrix: SlabMatrix, mask: Points, block_id: tuple[int, int]) -> np.ndarray:
    return mask.spread(matrix.read(block_id[1]), block_id[1])
