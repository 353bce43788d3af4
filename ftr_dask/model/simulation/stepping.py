"""The coefficients through time, by SciPy's solvers."""

import numpy as np

from ftr_dask.messages import InputError, listing
from ftr_dask.model.simulation.galerkin import Dynamics

SOLVERS = ("RK45", "RK23", "DOP853", "LSODA", "BDF", "Radau")
_WATCHED_STEPS, _MIN_PROGRESS = 500, 5e-3  # of the span; a slower run needs over 100,000 steps
_AT_REST = 0.05  # of the largest right-hand side; a smaller one is mostly the model's own noise


def integrated(
    dynamics: Dynamics, start: np.ndarray, times: np.ndarray, solver: str, tolerance: float
) -> np.ndarray:
    """The coefficients (times, n) from `start`, with that absolute `tolerance` a step."""
    from scipy import integrate  # slow to import

    if solver not in SOLVERS:
        raise InputError(f"There is no solver '{solver}'. Choose from {listing(SOLVERS)}.")

    def rate(t: float, a: np.ndarray) -> np.ndarray:
        if not np.isfinite(found := dynamics.rate(t, a)).all():
            raise _stalled(t, "rhs gave NaN or infinity. Check it there, and beside any mask")
        return found

    out, marked, steps = [start], times[0], 0
    stepper = getattr(integrate, solver)(rate, marked, start, times[-1], rtol=1e-9, atol=tolerance)
    while len(out) < len(times):
        message, steps = stepper.step(), steps + 1
        if stepper.status == "failed":
            raise _stalled(stepper.t, f"{str(message).rstrip('.')}. Check that q stays bounded")
        if not steps % _WATCHED_STEPS:
            if stepper.t - marked < _MIN_PROGRESS * (times[-1] - times[0]):
                remedy = "solver='BDF'" if solver in SOLVERS[:3] else "a larger tol"
                raise _stalled(stepper.t, f"its steps have become tiny. Try {remedy}")
            marked = stepper.t
        if len(passed := times[len(out) : np.searchsorted(times, stepper.t, "right")]):
            out.extend(stepper.dense_output()(passed).T)
    return np.array(out)


def _stalled(t: float, cause: str) -> InputError:
    return InputError(f"The solver stopped at t = {t:.6g}: {cause}.")


def unfollowed(dynamics: Dynamics, path: np.ndarray, times: np.ndarray) -> np.ndarray:
    """‖rhs − J ȧ‖ / ‖rhs‖ at each time."""
    sizes, missed = np.transpose([dynamics.balance(t, a) for t, a in zip(times, path)])
    return missed / np.maximum(sizes, _AT_REST * sizes.max() or 1)
