"""The least rank whose measured error meets a tolerance."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ftr_dask import progress
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.messages import log

_FIRST_NESTED = 16  # one fit gives all lower ranks, so it pays to start high
_DOUBT = 1.25  # an expected error within this of the tolerance leaves the decision to a whole fit
Fit = Callable[[int], Fitted]
Expectation = Callable[[int], float]


@progress.stage("Fitting the modes")
def choose_rank(snapshots: Snapshots, fit: Fit, expected: Expectation | None = None) -> Fitted:
    """The model of the rank that was asked for, or the least that meets `tol`, or else the best.

    Each rank's `expected` error narrows the search down cheaply. Without that, the models are
    nested: their truncations are the models of lower rank.
    """
    tol, most = snapshots.settings.tol, snapshots.work.plan.rank
    if tol is None:
        model = fit(most)
    elif expected is None:
        model = _least_nested(fit, tol, most)
    else:
        model = _least(fit, tol, most, cache(expected))
    progress.note(f"error {model.errors[-1]:.2e} at rank {model.rank}")
    return model


def _least_nested(fit: Fit, tol: float, most: int) -> Fitted:
    def attempt(rank: int) -> Fitted:
        fitted = _logged(fit(rank), tol)
        meeting = np.flatnonzero(fitted.errors <= tol)
        return fitted.truncated(1 + int(meeting[0] if len(meeting) else fitted.errors.argmin()))

    best = attempt(rank := min(_FIRST_NESTED, most))
    while best.errors[-1] > tol and rank < most:
        best = min(best, attempt(rank := min(2 * rank, most)), key=lambda f: f.errors[-1])
    return best


def _least(fit: Fit, tol: float, most: int, expected: Expectation) -> Fitted:
    """Climb from the promising rank in growing steps, and then halve the last."""
    rank, step = _promising(expected, tol, most), 1
    failed = rank - 1 - (rank > 1 and expected(rank - 1) < _DOUBT * tol)
    best = _logged(fit(rank), tol)
    while best.errors[-1] > tol and rank < most:
        failed, rank, step = rank, min(rank + step, most), 2 * step
        best = min(best, _logged(fit(rank), tol), key=lambda fitted: fitted.errors[-1])
    while best.errors[-1] <= tol and best.rank - failed > 1:
        middle = _logged(fit((failed + best.rank) // 2), tol)
        failed, best = (failed, middle) if middle.errors[-1] <= tol else (middle.rank, best)
    return best


def _logged(fitted: Fitted, tol: float) -> Fitted:
    error = fitted.errors[-1]
    log.debug("Rank %d leaves an error of %.3e; the tolerance is %g.", fitted.rank, error, tol)
    return fitted


def _promising(expected: Expectation, tol: float, most: int) -> int:
    """Errors fall about exponentially, so the next rank is where a line through two meets `tol`."""
    excess: dict[int, float] = {}
    failed, met, rank = 0, most + 1, min(2, most)
    while met - failed > 1:
        excess[rank] = np.log(expected(rank) / tol + 1e-100)
        failed, met = (rank, met) if excess[rank] > 0 else (failed, rank)
        one, other = [failed, met] if {failed, met} <= excess.keys() else ([rank, *excess])[-2:]
        fall = (excess[one] - excess[other]) / (other - one or 1)
        guess = np.ceil(one + excess[one] / fall) if fall > 0 else 2 * failed
        rank = int(np.clip(guess, failed + 1, min(met - 1, 3 * failed + 1)))
    return min(met, most)
