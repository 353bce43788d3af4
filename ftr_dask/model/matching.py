"""The moments of a model with transport that best match what was seen.

Its coefficients stand for a time and a place among the runs, and so does any blend of the fitted
ones. Gauss–Newton finds the blend, with finite differences towards the nearest fitted snapshots.
"""

import numpy as np

from ftr_dask.form.transport import Transport
from ftr_dask.model.expansion import motion_of
from ftr_dask.model.observations import Observations
from ftr_dask.rom.model import ReducedModel
from ftr_dask.scoring.splitters import spread

_MAX_STARTS, _ITERATIONS = 256, 4
_DIRECTIONS = 6  # to the next best starts: earlier, later, and into other runs
_DIFFERENCE = 0.01  # of the way to those
_CUTOFF = 1e-2  # of the Jacobian's singular values; below it, directions only repeat one another
_LENGTHS = np.array([0, 0.1, 0.3, 1])  # of a step, of which the best is taken


def best_blends(rom: ReducedModel, seen: Observations) -> np.ndarray:
    """The coefficients (times, n), each of which leaves the least of its time's observations."""
    modes = seen.probes.modes(rom.mode_array.data)
    truth = np.hstack([values / _range_of(rom, k) for k, values in seen.values.items()])
    is_seen, truth = ~np.isnan(truth), np.nan_to_num(truth)

    def values(a: np.ndarray) -> np.ndarray:
        """Like the `truth`, for the coefficients `a` (…, n)."""
        rows, found = a.reshape(-1, a.shape[-1]), []
        for k in seen.values:
            if isinstance(form := rom.forms[k], Transport):
                found.append(seen.probes.of_motion(motion_of(rom, form, rows)) / _range_of(rom, k))
            else:
                found.append(form.values(rows, modes) / _range_of(rom, k))
        return np.hstack(found).reshape(*a.shape[:-1], -1)

    def residuals(a: np.ndarray) -> np.ndarray:
        return is_seen[:, None] * (truth[:, None] - values(a))

    starts = spread(rom.coefficients, _MAX_STARTS)
    known = values(starts)
    squares = is_seen @ (known**2).T - 2 * truth @ known.T
    nearest = starts[squares.argsort(1)[:, : _DIRECTIONS + 1]]
    best, directions = nearest[:, :1], nearest - nearest[:, :1]
    for _ in range(_ITERATIONS):
        found = residuals(best + _DIFFERENCE * directions)
        jacobian = (found[:, :1] - found) / _DIFFERENCE
        step = found[:, :1] @ np.linalg.pinv(jacobian, _CUTOFF)
        step /= np.maximum(abs(step).sum(2, keepdims=True), 1)  # a lone sensor may ask for any
        choices = best + _LENGTHS[:, None] * (step @ directions)
        chosen = (residuals(choices) ** 2).sum(2).argmin(1)
        best = np.take_along_axis(choices, chosen[:, None, None], 1)
    return best[:, 0]


def _range_of(rom: ReducedModel, variable: int) -> float:
    return float(np.ptp(rom.variables[variable].bounds)) or 1.0
