"""The least rank whose measured error meets a tolerance."""

from collections.abc import Callable

import numpy as np

from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.messages import log


def least_rank(fit: Callable[[int], Fitted], tol: float | None, most: int, nested: bool) -> Fitted:
    """Double the rank until `tol` is met, then narrow down. Failing that, give the best model.

    With no `tol`, the rank is `most`. The truncations of a `nested` model are the models of lower
    rank, so they need no fits of their own.
    """
    if tol is None:
        return fit(most)

    def attempt(rank: int) -> Fitted:
        fitted = fit(rank)
        log.info(
            "Rank %d leaves an error of %.3e; the tolerance is %g.", rank, fitted.errors[-1], tol
        )
        meeting = np.flatnonzero(fitted.errors <= tol)
        return fitted.truncated(1 + int(meeting[0] if len(meeting) else fitted.errors.argmin()))

    failed, rank = 0, min(16 if nested else 1, most)
    best = attempt(rank)
    while best.errors[-1] > tol:
        if rank == most:
            return best
        failed, rank = rank, min(2 * rank, most)
        best = min(best, attempt(rank), key=lambda fitted: fitted.errors[-1])
    while not nested and best.rank - failed > 1:
        rank = (failed + best.rank) // 2
        trial = attempt(rank)
        if trial.errors[-1] <= tol:
            best = trial
        else:
            failed = rank
    return best
