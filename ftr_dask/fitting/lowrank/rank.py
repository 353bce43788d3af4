"""The least rank whose measured error meets a tolerance."""

from collections.abc import Callable

import numpy as np

from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.messages import log

_FIRST_NESTED = 16  # one fit gives all lower ranks, so it pays to start high
Forecast = Callable[[int], float]


def least_rank(
    fit: Callable[[int], Fitted], tol: float | None, most: int, forecast: Forecast | None = None
) -> Fitted:
    """The least rank that meets `tol`, or failing that the best. With no `tol`, the rank `most`.

    A `forecast` of each rank's error narrows the search down cheaply. Without one, the models are
    nested: their truncations are the models of lower rank.
    """
    if tol is None:
        return fit(most)

    def attempt(rank: int) -> Fitted:
        fitted = fit(rank)
        error = fitted.errors[-1]
        log.debug("Rank %d leaves an error of %.3e; the tolerance is %g.", rank, error, tol)
        meeting = np.flatnonzero(fitted.errors <= tol)
        return fitted.truncated(1 + int(meeting[0] if len(meeting) else fitted.errors.argmin()))

    rank = _promising(forecast, tol, most) if forecast else min(_FIRST_NESTED, most)
    best, step = attempt(rank), 1 if forecast else rank
    while best.errors[-1] > tol and rank < most:
        rank, step = min(rank + step, most), 2 * step
        best = min(best, attempt(rank), key=lambda fitted: fitted.errors[-1])
    return best


def _promising(forecast: Forecast, tol: float, most: int) -> int:
    """Errors fall about exponentially, so the next rank is where a line through two meets `tol`."""
    excess: dict[int, float] = {}
    failed, met, rank = 0, most + 1, min(2, most)
    while met - failed > 1:
        excess[rank] = np.log(forecast(rank) / tol + 1e-100)
        failed, met = (rank, met) if excess[rank] > 0 else (failed, rank)
        one, other = [failed, met] if {failed, met} <= excess.keys() else ([rank, *excess])[-2:]
        fall = (excess[one] - excess[other]) / (other - one or 1)
        guess = np.ceil(one + excess[one] / fall) if fall > 0 else 2 * failed
        rank = int(np.clip(guess, failed + 1, min(met - 1, 3 * failed + 1)))
    return min(met, most)
