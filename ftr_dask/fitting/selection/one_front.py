"""Choose the start, the prior and the number of iterations, for variables on one front."""

import numpy as np

from ftr_dask.fitting.estimators import Estimator, Refinement, Truncation
from ftr_dask.fitting.jobs.earlier import EarlierFit
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.selection.candidates import best_of
from ftr_dask.fitting.solver.prior import Prior
from ftr_dask.messages import log

# From clean tails, over clipped and rounded data, to noise that leaves only the distance.
_PRIORS = [
    Prior("tanh", 7.0),
    Prior("measured", 7.0),
    Prior("measured", 4.0, "plateaus"),
    Prior("measured", 2.0, "plateaus"),
    Prior("measured", 0.0, "plateaus", far_scale=None),
]
_FROM_POD = Refinement(Prior("linear"))
# Tried on the best of those: far distances compressed, as they are, and then also with more weight.
_WEIGHTS: list[dict] = [
    {"far_scale": Prior().far_scale},
    {"far_scale": None},
    {"far_scale": None, "far_weight": 1e-2, "tail_power": 0.6},
]
_FIRST_ITERATIONS = 9  # by then the priors are in their final order, or too close to matter
_EXACT = 10  # times round-off


def closest_fits(problem: Problem) -> list[Estimator]:
    """Those that leave the least fitted error, as a rule."""
    return [*map(Refinement, _PRIORS[:2]), *[_FROM_POD] * problem.may_use_pod]


def must_beat_pod(problem: Problem) -> bool:
    return problem.may_use_pod and len(problem.snapshots.variables) == 1


def is_pod_exact(problem: Problem, rank: int) -> bool:
    low, high = problem.snapshots.statistics.bounds
    round_off = np.finfo(problem.snapshots.q.dtype).eps * max(max(-low, high) / (high - low), 1)
    return problem.svd(0, rank).errors()[-1] < _EXACT * round_off


def _kept_prior(earlier: EarlierFit | None) -> Prior | None:
    """An update keeps its prior while most snapshots are stand-ins, which lack the data's noise.

    The start from POD is not kept: it suits a front only until that has moved some way.
    """
    if not (earlier and earlier.prior) or np.mean(earlier.rows >= 0) <= 0.5:
        return None
    prior = Prior(**earlier.prior)
    return None if prior == _FROM_POD.prior else prior


def best_front(problem: Problem, rank: int) -> Estimator:
    """Among those whose fitted error meets any tolerance.

    The first fold picks the shape and the cutoff, and the second the weights, the start and where
    to stop. So no single event in the series decides all.
    """
    if kept := _kept_prior(problem.snapshots.work.job.earlier):
        return Refinement(kept)
    if not (folds := problem.cross_validation.folds.folds):
        return Refinement(_PRIORS[0])
    beats, iterations = must_beat_pod(problem), min(_FIRST_ITERATIONS, problem.max_iterations)
    first = [Refinement(prior, iterations) for prior in _PRIORS]
    prior = best_of(problem, rank, first, 0, None, beats).prior
    second: list[Estimator] = [Refinement(prior._replace(**weights)) for weights in _WEIGHTS]
    second += [_FROM_POD] * problem.may_use_pod
    if problem.tol is not None:
        second += [estimator for estimator in closest_fits(problem) if estimator not in second]
    second += [Truncation(), *[Truncation(from_pod=True)] * beats]
    chosen = best_of(problem, rank, second, len(folds) - 1, problem.tol, beats)
    log.debug("For rank %d, the left-out snapshots choose %s.", rank, chosen)
    return chosen
