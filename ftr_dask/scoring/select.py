"""The one rule by which held-out errors decide between candidates."""

from collections.abc import Sequence

import numpy as np

# Held-out errors come from few snapshots, and smaller differences between them are mostly chance.
CLEAR_GAIN = 0.85
# A model is also used at its snapshots. So ten times the fitted error counts as twice the held-out
# one, until it is so much the smaller that no one would notice.
_FITTED_POWER, _NEGLIGIBLE = 0.3, 1 / 300
_ROUND_OFF = 1e-14  # errors below this are equal


def select(errors: Sequence[float] | np.ndarray) -> int:
    """Among candidates in the order of preference. A later one must be clearly better to win."""
    best = 0
    for k, error in enumerate(errors):
        if error + _ROUND_OFF < CLEAR_GAIN * (errors[best] + _ROUND_OFF):
            best = k
    return best


def overall(errors: np.ndarray) -> np.ndarray:
    """The geometric mean over the last axis, that of the variables, so that units do not matter."""
    return np.exp(np.log(errors + _ROUND_OFF).mean(-1))


def loss(fitted: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """One figure to minimise, for relative errors (…, variables) that broadcast."""
    return overall(held_out * np.hypot(fitted, _NEGLIGIBLE * held_out) ** _FITTED_POWER)


def excess(fitted: np.ndarray, tol: float | None) -> np.ndarray:
    """The factor by which the worst variable misses the tolerance, or 1. It outranks `loss`."""
    return (fitted.max(-1) / (tol or np.inf)).clip(1)
