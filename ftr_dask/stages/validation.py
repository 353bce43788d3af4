"""Errors on snapshots that a second fit has not seen."""

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.io.tiles import SlabMatrix, Tiles
from ftr_dask.kernels.front_fit import fit_front
from ftr_dask.messages import log
from ftr_dask.stages.candidates import Problem, Snapshots, fit_ftr
from ftr_dask.stages.front_shape import front_sums
from ftr_dask.stages.transform import nonlinear_fit, projection, relative_error


def held_out(times: int) -> np.ndarray:
    """Every fifth snapshot, never the first or the last."""
    return np.arange(min(2, times - 2), times - 1, 5)


def validate(problem: Problem, rank: int, unit: float, centre: float) -> dict[str, float]:
    """Fit without the `held_out` snapshots; give the Frobenius errors of both methods on them.

    `unit` and `centre` are those of `bin_sums`.
    """
    q, phi = problem.q.tiles, problem.phi.tiles
    unseen = held_out(q.height)
    seen = np.setdiff1d(np.arange(q.height), unseen)
    log.info("Validating: fitting again without %d of the snapshots.", len(unseen))
    folder = problem.q.folder.child("validation")

    def part(snapshots: Snapshots) -> Snapshots:
        return replace(snapshots, tiles=replace(snapshots.tiles, rows=seen), folder=folder)

    training = replace(problem, q=part(problem.q), phi=part(problem.phi))
    if not problem.own_front:
        sums = front_sums(training.q.tiles, training.phi.tiles, unit, centre)
        training = replace(training, front=fit_front(sums, unit, centre, problem.bounds))
    fitted = fit_ftr(training, min(rank, len(seen)))
    assert fitted.front is not None

    tests = _by_slabs(replace(q, rows=unseen), q)
    modes, pod_modes = _by_slabs(fitted.factors, q), _by_slabs(fitted.pod.factors(), q)
    if problem.sweeps:
        coefficients = nonlinear_fit(tests, modes, fitted.front, fitted.factors.coefficients)
    else:
        coefficients = projection(_by_slabs(replace(phi, rows=unseen), q), modes)
    return {
        "held_out": len(unseen),
        "validation_error": relative_error(tests, modes, coefficients, fitted.front),
        "validation_pod_error": relative_error(
            tests, pod_modes, projection(tests, pod_modes), None
        ),
    }


def _by_slabs(matrix: SlabMatrix, mask: Tiles) -> da.Array:
    chunks = ((matrix.height,), tuple(np.diff(matrix.layout.edges).tolist()))
    return da.map_blocks(
        partial(_slab, matrix, mask), chunks=chunks, meta=np.empty((0, 0), matrix.dtype)
    )


def _slab(matrix: SlabMatrix, mask: Tiles, block_id: tuple[int, int]) -> np.ndarray:
    return mask.spread(matrix.read(block_id[1]), block_id[1])
