"""Coefficients at a parameter value that was not run, from those of the runs."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

ALIGNMENTS = ("time", "progress", "arrival")
CURVES = ("linear", "quadratic", "cubic")
_MOST_GAIN = 3  # by which fewer runs may amplify their errors more than all do
_MOST_TRIALS, _MOST_TIMES = 6, 96  # with few times, a short ignition goes unnoticed
# Polyharmonic splines (Duchon, 1977) have no width to tune. With each, its polynomial's degree.
_KERNELS = {1: ("linear", 1), 2: ("thin_plate_spline", 1), 3: ("quintic", 2)}


class Scheme(NamedTuple):
    """One of `ALIGNMENTS` says at which moments runs are compared, and one of `CURVES` joins them.

    They are taken at equal time, or when they had come as far as the new run will have. That
    follows from their progress at each time, or from their time of arrival at each progress.
    """

    alignment: str
    curve: str


SCHEMES = [Scheme(alignment, curve) for alignment in ALIGNMENTS for curve in CURVES]


@dataclass(frozen=True, eq=False)
class Run:
    """At `place` in the parameters' unit box: ascending `times`, `progress`, `coefficients`."""

    place: np.ndarray
    times: np.ndarray
    progress: np.ndarray
    coefficients: np.ndarray

    @cached_property
    def at(self) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.interpolate import CubicSpline  # slow to import, as are the others below

        return CubicSpline(self.times, self.coefficients)

    @cached_property
    def swept(self) -> np.ndarray:
        """The progress, made to rise strictly, so that it can stand in for the time."""
        from scipy.optimize import isotonic_regression

        rising = isotonic_regression(self.progress).x
        return rising + 1e-9 * (self.times - self.times[0]) / np.ptp(self.times)


def run_weights(places: np.ndarray, wanted: np.ndarray, curve: str) -> np.ndarray:
    """What each run at `places` (runs, d) adds to the value at `wanted`."""
    from scipy.interpolate import RBFInterpolator, make_interp_spline

    count, degree = len(places), CURVES.index(curve) + 1
    # Runs may span fewer directions than there are parameters.
    centre = places.mean(0)
    _, sizes, axes = np.linalg.svd(places - centre, full_matrices=False)
    axes = axes[sizes > 1e-9]
    if not len(axes):
        return np.full(count, 1 / count)
    if len(axes) < places.shape[1]:
        places, wanted = (places - centre) @ axes.T, (wanted - centre) @ axes.T
    if len(axes) == 1:
        up = np.argsort(places[:, 0])
        return make_interp_spline(places[up, 0], np.eye(count)[up], min(degree, count - 1))(
            wanted[0]
        )
    kernel, order = _KERNELS[degree]
    terms = math.comb(len(axes) + order, order)
    # A quadratic needs three values along each direction.
    squares = [
        np.prod(places[:, pair], 1)
        for pair in itertools.combinations_with_replacement(range(len(axes)), 2)
    ]
    if (
        order == 2
        and np.linalg.matrix_rank(np.column_stack([np.ones(count), places, *squares]), 1e-6) < terms
    ):
        kernel, order = "cubic", 1
    return RBFInterpolator(places, np.eye(count), kernel=kernel, degree=order)(wanted[None])[0]


def predicted(
    runs: Sequence[Run], scheme: Scheme, place: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The coefficients (times, n) at `place`, for `times` that all `runs` cover."""
    places = np.array([run.place for run in runs])
    weights = run_weights(places, place, scheme.curve)
    if scheme.alignment == "time":
        return np.tensordot(weights, [run.at(times) for run in runs], 1)
    if scheme.alignment == "progress":
        wanted = weights @ np.array([np.interp(times, run.times, run.swept) for run in runs])
    else:
        wanted = _progress_by_arrival(runs, weights, times)
    moments = np.array([np.interp(wanted, run.swept, run.times) for run in runs])
    ends = np.array([run.swept[-1] for run in runs])
    reached = wanted[:, None].clip(max=ends.max()) <= ends
    values, out = (
        np.array([run.at(at) for run, at in zip(runs, moments)]),
        np.empty((len(times), runs[0].coefficients.shape[1])),
    )
    for pattern in np.unique(reached, axis=0):
        rows, shares = (reached == pattern).all(1), weights
        if not pattern.all():  # a slow run has nothing to say of what it never came to
            shares = run_weights(places[pattern], place, scheme.curve)
            if abs(shares).sum() > _MOST_GAIN * abs(weights).sum():
                shares = run_weights(places[pattern], place, "linear")
            if abs(shares).sum() > _MOST_GAIN * abs(weights).sum():
                shares = 1.0 * (
                    np.arange(len(shares))
                    == np.linalg.norm(places[pattern] - place, axis=1).argmin()
                )
        out[rows] = np.tensordot(shares, values[pattern][:, rows], 1)
    return out


def _progress_by_arrival(runs: Sequence[Run], weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Interpolate the logarithm of the time taken, as rates follow powers and exponentials.

    A run is taken to keep its last ratio to the one that came farthest.
    """
    far = max(runs, key=lambda run: run.swept[-1])
    origin = min(run.times[0] for run in runs) - np.diff(far.times).min() / 2
    lags = []
    for run in runs:
        ratios = (run.times - origin) / (np.interp(run.swept, far.swept, far.times) - origin)
        lags.append(np.interp(far.swept, run.swept, np.log(ratios)))
    arrivals = origin + (far.times - origin) * np.exp((weights @ lags).clip(-50, 50))
    return np.interp(times, np.maximum.accumulate(arrivals), far.swept)


def shared_span(runs: Sequence[Run]) -> tuple[float, float]:
    return max(run.times[0] for run in runs), min(run.times[-1] for run in runs)


def rows_covered(run: Run, others: Sequence[Run]) -> np.ndarray:
    """The rows of `run` at times that the `others` all cover."""
    (low, high), slack = shared_span(others), 1e-6 * np.ptp(run.times)
    return np.flatnonzero((run.times >= low - slack) & (run.times <= high + slack))


def is_inside(place: np.ndarray, places: np.ndarray) -> bool:
    """Whether `place` lies in the convex hull of `places`."""
    from scipy.optimize import nnls

    return nnls(np.vstack([places.T, np.ones(len(places))]), np.append(place, 1))[1] < 1e-6


def by_centrality(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The runs from the centre on, first those inside the others' hull; and which those are."""
    inside = np.array([is_inside(p, np.delete(places, k, 0)) for k, p in enumerate(places)])
    return np.lexsort([np.linalg.norm(places - places.mean(0), axis=1), ~inside]), inside


def remoteness(place: np.ndarray, places: np.ndarray) -> float:
    """The geometric mean of the distances to the two nearest `places`."""
    apart = np.sort(np.linalg.norm(places - place, axis=1))[:2]
    return math.sqrt(apart[0] * apart[-1])


def best_scheme(runs: Sequence[Run], gap: Callable[[np.ndarray, np.ndarray], float]) -> Scheme:
    """The one that best predicts a few runs from the others, by the `gap` between coefficients.

    Runs between the others are preferred for that, as a prediction is meant to be.
    """
    if len(runs) < 3:
        return SCHEMES[0]
    places = np.array([run.place for run in runs])
    central = np.argsort(np.linalg.norm(places - places.mean(0), axis=1), kind="stable")[
        :_MOST_TRIALS
    ]
    inner = [k for k in central if is_inside(places[k], np.delete(places, k, 0))]
    scores = np.zeros(len(SCHEMES))
    for k in inner or central:
        others = [run for run in runs if run is not runs[k]]
        rows = rows_covered(runs[k], others)
        rows = rows[:: len(rows) // _MOST_TIMES + 1]
        for s, scheme in enumerate(SCHEMES if len(rows) else ()):
            scores[s] += gap(
                predicted(others, scheme, places[k], runs[k].times[rows]),
                runs[k].coefficients[rows],
            )
    # With a run fewer, curves of a higher degree may be the same, and with all they do better.
    ties = np.flatnonzero(scores <= scores.min() * (1 + 1e-6))
    return SCHEMES[ties[-1]] if scores.any() else SCHEMES[0]


def unit_places(parameters: Mapping[str, Sequence[float]], values: np.ndarray) -> np.ndarray:
    """`values` (…, d) in the box of the sampled `parameters`, which then runs from 0 to 1."""
    sampled = np.array(list(parameters.values()), float)
    return (values - sampled.min(1)) / np.where(
        np.ptp(sampled, axis=1) > 0, np.ptp(sampled, axis=1), 1
    )


def runs_of(
    parameters: Mapping[str, Sequence[float]],
    run: np.ndarray,
    times: np.ndarray,
    progress: np.ndarray,
    coefficients: np.ndarray,
) -> dict[int, Run]:
    """By number, from arrays over the snapshots of all runs; `run` says whose each is."""
    places = unit_places(parameters, np.array(list(parameters.values()), float).T)
    return {
        k: Run(places[k], times[run == k], progress[run == k], coefficients[run == k])
        for k in np.unique(run).tolist()
    }
