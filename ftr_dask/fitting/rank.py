"""The least rank whose measured error meets a tolerance."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ftr_dask import progress
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.selection.methods import attainable_error
from ftr_dask.fitting.solve import Solution
from ftr_dask.messages import log, percent

_FIRST_NESTED = 16  # one fit gives the errors of all lower ranks, so it pays to start high
_UNCERTAIN = 1.25  # an expected error within this of the tolerance leaves it to a whole fit
Expectation = Callable[[int], float]


@progress.stage("Fitting the modes")
def at_the_right_rank(problem: Problem, fit: Callable[[int], Solution]) -> Solution:
    """At the rank that was asked for, or the least that meets `tol`, or else the best."""
    work, fit = problem.snapshots.work, cache(fit)
    tol, rank = work.job.settings.tol, work.plan.rank

    def measured(rank: int) -> float:
        error = float(fit(rank).worst_errors[-1])
        log.debug("Rank %d leaves an error of %.3e; the tolerance is %g.", rank, error, tol)
        return error

    if tol is not None and work.job.method.is_nested:
        first, is_met = _smallest_truncation(fit, tol, rank)
        rank = _smallest_rank(measured, tol, first, first - 1, rank) if is_met else first
    elif tol is not None:
        has_estimate = problem.tol and work.job.method is not Method.TRANSPORT
        expected = cache(partial(attainable_error, problem) if has_estimate else measured)
        first = _promising(expected, tol, rank)
        is_uncertain = first > 1 and expected(first - 1) < _UNCERTAIN * tol
        rank = _smallest_rank(measured, tol, first, first - 1 - is_uncertain, rank)
    progress.note(f"fitted error {percent(fit(rank).worst_errors[-1])} at rank {rank}")
    return fit(rank)


def _smallest_truncation(
    fit: Callable[[int], Solution], tol: float, at_most: int
) -> tuple[int, bool]:
    """For models whose truncations are those of lower rank; and whether it meets `tol`."""
    rank = min(_FIRST_NESTED, at_most)
    while not ((errors := fit(rank).worst_errors) <= tol).any() and rank < at_most:
        rank = min(2 * rank, at_most)
    meeting = np.flatnonzero(errors <= tol)
    return 1 + int(meeting[0] if len(meeting) else errors.argmin()), bool(len(meeting))


def _smallest_rank(error: Expectation, tol: float, rank: int, failed: int, at_most: int) -> int:
    """Climb from a `rank` in growing steps, and then bisect down to one that has `failed`."""
    best, step, error = rank, 1, cache(error)
    while error(best) > tol and rank < at_most:
        failed, rank, step = rank, min(rank + step, at_most), 2 * step
        best = min(best, rank, key=error)
    while error(best) <= tol and best - failed > 1:
        middle = (failed + best) // 2
        failed, best = (failed, middle) if error(middle) <= tol else (middle, best)
    return best


def _promising(expected: Expectation, tol: float, at_most: int) -> int:
    """Errors fall about exponentially, so the next rank is where a line through two meets `tol`."""
    excess: dict[int, float] = {}
    failed, met, rank = 0, at_most + 1, min(2, at_most)
    while met - failed > 1:
        excess[rank] = np.log(expected(rank) / tol + 1e-100)
        failed, met = (rank, met) if excess[rank] > 0 else (failed, rank)
        one, other = [failed, met] if {failed, met} <= excess.keys() else ([rank, *excess])[-2:]
        fall = (excess[one] - excess[other]) / (other - one or 1)
        guess = np.ceil(one + excess[one] / fall) if fall > 0 else 2 * failed
        rank = int(np.clip(guess, failed + 1, min(met - 1, 3 * failed + 1)))
    return min(met, at_most)
