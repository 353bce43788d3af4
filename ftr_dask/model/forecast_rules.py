"""Ways to carry a series on. Each is linear in the snapshots that it starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.kernels.curves import spline_weights


@dataclass(frozen=True)
class Rule:
    """A forecast is ``weights(times)`` (times, k) of the history's `rows` (k,).

    Those are the rows' signed distances if `on_distances`, and else their coefficients.
    """

    name: str
    rows: np.ndarray
    weights: Callable[[np.ndarray], np.ndarray]
    on_distances: bool = False


HOLDING = "holding the last snapshot"
_MIN_FOR_A_CYCLE = 8  # snapshots: four in each of two periods
_LONGEST_LAG = 0.92  # of the span, so that some of the history is left to compare
_DIP = 0.4  # a true return lies this far below the mismatch at shorter lags
_AS_DEEP = 1.5  # times the deepest dip; multiples of the period dip about as far as it does
_MAX_ROWS = 6  # of a trend, as each costs a distance
# The degree of a trend, and the share of the history that it is fitted to.
_TRENDS = {"recent": (1, 0.0), "steady": (1, 0.15), "long": (1, 0.4), "accelerating": (2, 0.4)}


def rules(times: np.ndarray, coefficients: np.ndarray, *, are_distances: bool) -> list[Rule]:
    """The rules for a history at the ascending `times`, holding first.

    Trends of the `coefficients` themselves count only if they `are_distances`. A refined model's
    modes mean nothing where the front has not been, and a backtest cannot show that.
    """
    last = len(times) - 1
    found = [_holding(last)]
    for name, (degree, share) in _TRENDS.items():
        reach = max(degree, round(share * last))
        if reach <= last:
            rows = np.unique(np.linspace(last - reach, last, _MAX_ROWS).round().astype(int))
            weights = partial(_trend, times[rows], degree)
            found.append(Rule(f"the {name} trend of the signed distance", rows, weights, True))
            found += [Rule(f"the {name} trend of the coefficients", rows, weights)] * are_distances
    if period := _period(times, coefficients):
        for name, cycles in {"the last cycle": 1, "the mean cycle": 16}.items():
            count = min(cycles, int(np.ptp(times) // period))
            rows = np.arange(
                max(np.searchsorted(times, times[-1] - count * period) - 4, 0), len(times)
            )
            found.append(
                Rule(f"repeating {name}", rows, partial(_cycle, times[rows], period, count))
            )
    return found


def rules_for_transport(times: np.ndarray) -> list[Rule]:
    """Each stands for the time that its weights give. Later ones follow on along the paths."""
    last = len(times) - 1
    found = [_holding(last)]
    for name in ("recent", "steady") if last else ():
        rows = np.array([last - max(1, round(_TRENDS[name][1] * last)), last])
        found.append(Rule(f"the {name} optical flow", rows, partial(_trend, times[rows], 1)))
    return found


def _holding(row: int) -> Rule:
    return Rule(HOLDING, np.array([row]), lambda at: np.ones((len(at), 1)))


def _trend(known: np.ndarray, degree: int, at: np.ndarray) -> np.ndarray:
    """The least-squares polynomial that goes through the last snapshot."""
    powers, scale = np.arange(1, degree + 1), np.ptp(known)
    past, future = (((t - known[-1]) / scale)[:, None] ** powers for t in (known[:-1], at))
    weights = future @ np.linalg.pinv(past)
    return np.column_stack([weights, 1 - weights.sum(1)])


def _cycle(known: np.ndarray, period: float, count: int, at: np.ndarray) -> np.ndarray:
    phase = known[-1] - (known[-1] - at) % period
    return np.mean(
        [spline_weights(known, (phase - k * period).clip(known[0])) for k in range(count)], 0
    )


def _period(times: np.ndarray, coefficients: np.ndarray) -> float | None:
    """The shortest lag at which the coefficients come back close to themselves, if there is one."""
    from scipy.interpolate import CubicSpline  # slow to import
    from scipy.optimize import minimize_scalar

    if len(times) < _MIN_FOR_A_CYCLE:
        return None
    curve, span = CubicSpline(times, coefficients), np.ptp(times)

    def mismatch(lag: float) -> float:
        later = np.linspace(times[0] + lag, times[-1], 128)
        return float(np.mean((curve(later) - curve(later - lag)) ** 2))

    lags = np.linspace(0, _LONGEST_LAG * span, min(4 * len(times), 2048))[1:]
    found = np.array([*map(mismatch, lags)])
    dips = np.flatnonzero((found[1:-1] <= found[:-2]) & (found[1:-1] < found[2:])) + 1
    dips = dips[found[dips] < _DIP * np.maximum.accumulate(found)[dips]]
    if not len(dips):
        return None
    best = dips[found[dips] <= _AS_DEEP * found[dips].min() + 0.01 * found.max()][0]
    return float(
        minimize_scalar(
            mismatch, bounds=lags[[best - 1, best + 1]], options={"xatol": 1e-9 * span}
        ).x
    )
