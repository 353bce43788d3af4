"""Coefficients at a parameter value that was not run, from those of the runs."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, RBFInterpolator, make_interp_spline
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import cdist

from ftr_dask.predict.space import Space, near_repeats, spanned_directions

ALIGNMENTS = ("time", "progress", "arrival")
CURVES = ("linear", "quadratic", "cubic")
# Fewer runs may amplify their errors so many times more than all do. Between the two, their curve
# gives way to a lower one.
_SAFE_GAIN, _MAX_GAIN = 2.5, 3.5
_MAX_HANDOVERS = 6  # in each direction; each takes an interpolant of its own
_DRIFT = 1e-3  # of the widest progress, added over a run so that its pauses have a direction too
_MIN_RUNS = 2  # that must have reached a time, for it to be predicted
# Polyharmonic splines (Duchon, 1977) have no width to tune. With each, its polynomial's degree.
_KERNELS = {1: ("linear", 1), 2: ("thin_plate_spline", 1), 3: ("quintic", 2)}


class Scheme(NamedTuple):
    """One of `ALIGNMENTS` says at which moments runs are compared, and one of `CURVES` joins them.

    They are taken at equal time, or when they had come as far as the new run will have. That
    follows from their progress at each time, or from their time of arrival at each progress. If it
    `is_centred`, each run is moved so that its first front lies where the new run's will.
    """

    alignment: str
    curve: str
    is_centred: bool = False


SCHEMES = [Scheme(alignment, curve) for alignment in ALIGNMENTS for curve in CURVES]
AT_EQUAL_TIMES = Scheme("time", "cubic")  # a plain spline through the runs


@dataclass(frozen=True, eq=False)
class Run:
    """At `place` in the parameters' unit box: ascending `times`, `progress`, `coefficients`."""

    place: np.ndarray
    times: np.ndarray
    progress: np.ndarray
    coefficients: np.ndarray

    @cached_property
    def at(self) -> Callable[[np.ndarray], np.ndarray]:
        """The coefficients at some times, which are held beyond its own."""
        if len(self.times) == 1:
            return lambda times: np.broadcast_to(self.coefficients[0], (*times.shape, self.rank))
        spline = CubicSpline(self.times, self.coefficients)
        return lambda times: spline(times.clip(self.times[0], self.times[-1]))

    def moved_to(self, place: np.ndarray) -> "Run":
        """At another `place`, with the splines that it has made."""
        moved = copy.copy(self)
        moved.__dict__.update(place=place, at=self.at)
        return moved

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1]

    @cached_property
    def swept(self) -> np.ndarray:
        """The progress, made to rise strictly, so that it can stand in for the time."""
        rising = isotonic_regression(self.progress).x
        return rising + _DRIFT * (self.times - self.times[0]) / np.ptp(self.times)


def run_weights(places: np.ndarray, wanted: np.ndarray, curve: str) -> np.ndarray:
    """(…, runs): what each run at `places` (runs, d) adds to the value at `wanted` (…, d)."""
    weights = _interpolant(np.asarray(places, float).tobytes(), places.shape[1], curve)
    return weights(wanted.reshape(-1, places.shape[1])).reshape(*wanted.shape[:-1], len(places))


@lru_cache(256)
def _interpolant(packed: bytes, dimension: int, curve: str) -> Callable[[np.ndarray], np.ndarray]:
    """A curve through two runs that nearly coincide would take its slope from their errors.

    So it goes through their mean, and bends to each of them only in their immediate vicinity.
    """
    places = np.frombuffer(packed).reshape(-1, dimension)
    groups = near_repeats(places)
    is_member = groups == np.unique(groups)[:, None]
    if len(is_member) == len(places):
        return _curve_through(places, curve)
    means = is_member / is_member.sum(1, keepdims=True)
    through_means = _curve_through(means @ places, curve)
    missed = np.eye(len(places)) - through_means(places) @ means
    nearest = np.sort(cdist(places, places), 1)[:, 1].clip(1e-300)
    return lambda wanted: (
        through_means(wanted) @ means + (1 - cdist(wanted, places) / nearest).clip(0) @ missed
    )


def _curve_through(places: np.ndarray, curve: str) -> Callable[[np.ndarray], np.ndarray]:
    count, degree = len(places), CURVES.index(curve) + 1
    centre, axes = places.mean(0), spanned_directions(places)
    places = (places - centre) @ axes.T
    if not len(axes):
        return lambda wanted: np.full((len(wanted), count), 1 / count)
    if len(axes) == 1:
        up = np.argsort(places[:, 0])
        spline = make_interp_spline(places[up, 0], np.eye(count)[up], min(degree, count - 1))
        return lambda wanted: spline((wanted - centre) @ axes[0])
    kernel, order = _KERNELS[degree]
    pairs = itertools.combinations_with_replacement(range(len(axes)), 2)
    terms = np.column_stack([np.ones(count), places, *[np.prod(places[:, p], 1) for p in pairs]])
    # A quadratic needs three values along each direction.
    if order == 2 and np.linalg.matrix_rank(terms, 1e-6) < math.comb(len(axes) + 2, 2):
        kernel, order = "cubic", 1
    radial = RBFInterpolator(places, np.eye(count), kernel=kernel, degree=order)
    return lambda wanted: radial((wanted - centre) @ axes.T)


class Handovers(NamedTuple):
    """The B points at which runs drop out, having ended there or not yet begun.

    At each, the runs are at their `moments` (runs, B), and their shares make the `changes`
    (places, B, runs). `passed` (places, times, B) says which of them lie on the way to each time.
    """

    moments: np.ndarray
    changes: np.ndarray
    passed: np.ndarray


class Blend(NamedTuple):
    """A prediction Σ_r w_r a_r(τ_r), with the `weights` w (…, runs) and the `moments` τ.

    Those are (…, runs, times), or (runs, times) for all places alike. Beyond a handover, the runs
    that remain give only the further change. So the prediction has no jump there.
    """

    weights: np.ndarray
    moments: np.ndarray
    handovers: Handovers

    def terms(self, runs: Sequence[Run]) -> np.ndarray:
        """(…, times, runs, n): what each run adds to the coefficients."""
        shares, (moments, changes, passed) = self._shares(), self.handovers
        terms = [
            shares[..., k, None] * run.at(self._moments(k))
            - (passed * changes[:, None, :, k]) @ run.at(moments[k])
            for k, run in enumerate(runs)
        ]
        return self._shaped(np.stack(terms, -2))

    def coefficients(self, runs: Sequence[Run]) -> np.ndarray:
        """(…, times, n)."""
        shares, (moments, changes, passed) = self._shares(), self.handovers
        if self.moments.ndim == 2:
            values = np.array([run.at(own) for run, own in zip(runs, self.moments)])
            total = np.einsum("str,rtn->stn", shares, values, optimize=True)
        else:
            total = sum(
                shares[..., k, None] * run.at(self._moments(k)) for k, run in enumerate(runs)
            )
        if moments.size:
            at_handovers = np.array([run.at(own) for run, own in zip(runs, moments)])
            total = total - passed @ np.einsum("sbr,rbn->sbn", changes, at_handovers)
        return self._shaped(total)

    def _shares(self) -> np.ndarray:
        """(places, times, runs)."""
        weights = self.weights.reshape(-1, 1, self.weights.shape[-1])
        return weights + self.handovers.passed @ self.handovers.changes

    def _moments(self, run: int) -> np.ndarray:
        return self.moments[..., run, :].reshape(-1, self.moments.shape[-1])

    def _shaped(self, by_place: np.ndarray) -> np.ndarray:
        return by_place.reshape(*self.weights.shape[:-1], *by_place.shape[1:])


def predicted(
    runs: Sequence[Run], scheme: Scheme, place: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The coefficients (…, times, n) at `place` (…, d), for `times` in the runs' `span_of`."""
    return blend(runs, scheme, place, times).coefficients(runs)


def blend(runs: Sequence[Run], scheme: Scheme, place: np.ndarray, times: np.ndarray) -> Blend:
    """How the `runs` give those at `place` (…, d). Each counts only where it has been.

    It is continuous in the place and in time, and at a run's own place it is that run.
    """
    places, wanted = np.array([run.place for run in runs]), place.reshape(-1, place.shape[-1])
    weights = run_weights(places, place, scheme.curve)
    shares = partial(_shares, places, wanted, scheme.curve, weights.reshape(len(wanted), -1))
    if scheme.alignment == "time" or len(runs[0].times) == 1:
        firsts, lasts = np.transpose([run.times[[0, -1]] for run in runs])
        each = np.broadcast_to(times, (len(wanted), len(times)))
        points, changes, passed = _handovers(shares, firsts, lasts, each)
        return Blend(
            weights,
            np.broadcast_to(times, (len(runs), len(times))),
            Handovers(np.broadcast_to(points, (len(runs), len(points))), changes, passed),
        )
    progress = _progress(runs, scheme, wanted, times)
    # A slow run has nothing to say of what it never came to. One that began further on waits.
    ends = np.array([run.swept[-1] for run in runs])
    points, changes, passed = _handovers(shares, np.full(len(runs), -np.inf), ends, progress)
    moments = np.stack([np.interp(progress, run.swept, run.times) for run in runs], 1)
    at_points = np.array([np.interp(points, run.swept, run.times) for run in runs])
    return Blend(
        weights, moments.reshape(*weights.shape, len(times)), Handovers(at_points, changes, passed)
    )


def _handovers(
    shares: Callable[[np.ndarray], np.ndarray],
    firsts: np.ndarray,
    lasts: np.ndarray,
    at: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, changes and passings on the way to `at` (places, times), a time or a progress.

    Each run goes from its entry of `firsts` to that of `lasts`, and is held until it drops out.
    """
    points, changes, passed = [], [], []
    for sign, ends in ((1, lasts), (-1, -firsts)):
        earlier = np.unique(ends)[:-1]
        chosen = np.linspace(len(earlier) - 1, 0, min(len(earlier), _MAX_HANDOVERS))
        before = shares(np.ones(len(ends), bool))
        for end in earlier[chosen.round().astype(int)[::-1]]:
            if not (is_beyond := sign * at > end).any():
                break
            after = shares(ends > end)
            points.append(sign * end)
            changes.append(after - before)
            passed.append(is_beyond)
            before = after
    return (
        np.array(points),
        np.reshape(changes, (len(points), len(at), len(lasts))).transpose(1, 0, 2),
        np.reshape(passed, (len(points), *at.shape)).transpose(1, 2, 0).astype(float),
    )


def _shares(
    places: np.ndarray, wanted: np.ndarray, curve: str, weights: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    """(wanted, runs), of only those that are `usable`: by the highest curve that is safe.

    `weights` are those of all runs.
    """
    if usable.all():
        return weights
    # Inverse distances (Shepard, 1968) never amplify. So high a power favours the nearest run.
    nearness = (((places[usable] - wanted[:, None]) ** 2).sum(2) + 1e-30) ** -4
    shares = nearness / nearness.sum(1, keepdims=True)
    for higher in dict.fromkeys(["linear", curve]):
        found = run_weights(places[usable], wanted, higher)
        gain = abs(found).sum(1, keepdims=True) / abs(weights).sum(1, keepdims=True)
        shares += np.interp(gain, [_SAFE_GAIN, _MAX_GAIN], [1, 0]) * (found - shares)
    out = np.zeros(weights.shape)
    out[:, usable] = shares
    return out


def _progress(
    runs: Sequence[Run], scheme: Scheme, wanted: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(wanted, times): how far the new run has come. It never falls."""
    longest = max(runs, key=lambda run: np.ptp(run.times))
    knots, both = longest.times, np.append(times, longest.times)
    weights = run_weights(np.array([run.place for run in runs]), wanted, scheme.curve)
    if scheme.alignment == "progress":
        progress = weights @ [_continued(run, longest, both) for run in runs]
    else:
        progress = _progress_by_arrival(runs, weights, both) + weights @ _missed(runs, both)
    at_knots = progress[:, len(times) :]
    falls = np.maximum.accumulate(at_knots, axis=1) - at_knots
    return progress[:, : len(times)] + np.array([np.interp(times, knots, fall) for fall in falls])


def _continued(run: Run, longest: Run, times: np.ndarray) -> np.ndarray:
    """The progress of a `run`. Beyond its span, it keeps its pace relative to the `longest`."""
    theirs = partial(np.interp, xp=longest.times, fp=longest.swept)
    pace = np.ptp(run.swept) / max(np.ptp(theirs(run.times)), _DRIFT)
    beyond = theirs(times) - theirs(times.clip(run.times[0], run.times[-1]))
    return np.interp(times, run.times, run.swept) + pace * beyond


def _missed(runs: Sequence[Run], times: np.ndarray) -> np.ndarray:
    """(runs, times): tabulated times of arrival miss the runs by a little. It ends with each."""
    within = np.array([times.clip(run.times[0], run.times[-1]) for run in runs])
    own = [np.interp(at, run.times, run.swept) for at, run in zip(within, runs)]
    return own - _progress_by_arrival(runs, np.eye(len(runs)), within)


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
    drift = _DRIFT * far.times  # equal times of arrival would make the progress jump
    rising = np.maximum.accumulate(arrivals - drift, axis=1) + drift
    each = np.broadcast_to(times, (len(rising), times.shape[-1]))
    return np.array([np.interp(at, own, far.swept) for at, own in zip(each, rising)])


def coverage(runs: Sequence[Run], times: np.ndarray) -> np.ndarray:
    """(runs, times): whether each has that time within its span. At each time, some run has."""
    first, last = np.transpose([run.times[[0, -1]] for run in runs])[..., None]
    beyond = np.maximum(first - times, times - last)
    return beyond <= np.maximum(beyond.min(0), 0) + 1e-6 * (last - first)


def span_of(runs: Sequence[Run], count: int = _MIN_RUNS) -> tuple[float, float]:
    """The first and the last time that so many `runs` have, or that all have if they are fewer."""
    firsts, lasts = np.sort([run.times[[0, -1]] for run in runs], 0).T
    count = min(count, len(runs))
    return firsts[count - 1], lasts[-count]


def rows_covered(run: Run, others: Sequence[Run]) -> np.ndarray:
    """The rows of `run` within the `usual_span` of the `others`."""
    low, high = usual_span(others)
    slack = 1e-6 * np.ptp(run.times)
    return np.flatnonzero((run.times >= low - slack) & (run.times <= high + slack))


def usual_span(runs: Sequence[Run]) -> tuple[float, float]:
    """What the runs cover, but for the shortest quarter of them, or the shortest one."""
    return span_of(runs, max(len(runs) - max(len(runs) // 4, 1), _MIN_RUNS))


def runs_of(
    places: np.ndarray,
    run: np.ndarray,
    times: np.ndarray,
    progress: np.ndarray,
    coefficients: np.ndarray,
) -> dict[int, Run]:
    """By number, from arrays over the snapshots of all runs; `run` says whose each is."""
    return {
        k: Run(places[k], times[run == k], progress[run == k], coefficients[run == k])
        for k in np.unique(run).tolist()
    }


def at_places(runs: dict[int, Run], space: Space) -> dict[int, Run]:
    """The `runs` on the scales of that `space`."""
    return {k: run.moved_to(space.places[k]) for k, run in runs.items()}
