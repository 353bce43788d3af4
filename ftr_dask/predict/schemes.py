"""Coefficients at a parameter value that was not run, from those of the runs."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ftr_dask.predict.space import spanned_directions

ALIGNMENTS = ("time", "progress", "arrival")
CURVES = ("linear", "quadratic", "cubic")
_MOST_GAIN = 3  # by which fewer runs may amplify their errors more than all do
_LEAST_RUNS = 2  # that must have reached a time, for it to be predicted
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
        from scipy.interpolate import CubicSpline  # slow to import, as are the others below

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
        from scipy.optimize import isotonic_regression

        rising = isotonic_regression(self.progress).x
        return rising + 1e-9 * (self.times - self.times[0]) / np.ptp(self.times)


def run_weights(places: np.ndarray, wanted: np.ndarray, curve: str) -> np.ndarray:
    """(…, runs): what each run at `places` (runs, d) adds to the value at `wanted` (…, d)."""
    weights = _interpolant(np.asarray(places, float).tobytes(), places.shape[1], curve)
    return weights(wanted.reshape(-1, places.shape[1])).reshape(*wanted.shape[:-1], len(places))


@lru_cache(256)
def _interpolant(packed: bytes, dimension: int, curve: str) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.interpolate import RBFInterpolator, make_interp_spline

    places = np.frombuffer(packed).reshape(-1, dimension)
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


class Blend(NamedTuple):
    """Each run's `shares`, and the `moments` at which it is taken: (…, runs, times)."""

    shares: np.ndarray
    moments: np.ndarray

    def terms(self, runs: Sequence[Run]) -> np.ndarray:
        """(…, times, runs, n): what each run adds to the coefficients."""
        return np.stack([*self._each(runs)], -2)

    def coefficients(self, runs: Sequence[Run]) -> np.ndarray:
        """(…, times, n)."""
        if self.moments.ndim == 2:  # the same for all places
            values = np.array([run.at(own) for run, own in zip(runs, self.moments)])
            return np.einsum("...rt,rtn->...tn", self.shares, values, optimize=True)
        return sum(self._each(runs), np.zeros(()))

    def _each(self, runs: Sequence[Run]) -> "itertools.starmap[np.ndarray]":
        def term(k: int, run: Run) -> np.ndarray:
            return self.shares[..., k, :, None] * run.at(self.moments[..., k, :])

        return itertools.starmap(term, enumerate(runs))


def predicted(
    runs: Sequence[Run], scheme: Scheme, place: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The coefficients (…, times, n) at `place` (…, d), for `times` in the runs' `span_of`."""
    return blend(runs, scheme, place, times).coefficients(runs)


def blend(runs: Sequence[Run], scheme: Scheme, place: np.ndarray, times: np.ndarray) -> Blend:
    """How the `runs` give those at `place` (…, d). Each counts only where it has been."""
    places, wanted = np.array([run.place for run in runs]), place.reshape(-1, place.shape[-1])
    shape = (*place.shape[:-1], len(runs), len(times))
    shares = _shares(places, wanted, scheme.curve, coverage(runs, times)[None])
    if scheme.alignment == "time" or len(runs[0].times) == 1:
        return Blend(shares.reshape(shape), np.broadcast_to(times, shape[-2:]))
    if scheme.alignment == "progress":
        swept = np.array([np.interp(times, run.times, run.swept) for run in runs])
        progress = np.einsum("srt,rt->st", shares, swept)
    else:
        progress = _progress_by_arrival(runs, run_weights(places, wanted, scheme.curve), times)
    moments = np.stack([np.interp(progress, run.swept, run.times) for run in runs], 1)
    # A slow run has nothing to say of what it never came to.
    ends = np.array([run.swept[-1] for run in runs])
    reached = progress[:, None].clip(max=ends.max()) <= ends[:, None]
    return Blend(
        _shares(places, wanted, scheme.curve, reached).reshape(shape), moments.reshape(shape)
    )


def _shares(places: np.ndarray, wanted: np.ndarray, curve: str, usable: np.ndarray) -> np.ndarray:
    """(wanted, runs, times), of only the runs that are `usable` there, which broadcasts to that."""
    weights = run_weights(places, wanted, curve)
    out = np.repeat(weights[..., None], usable.shape[2], 2)
    samples, times = np.nonzero(~np.broadcast_to(usable.all(1), (len(wanted), usable.shape[2])))
    patterns = np.broadcast_to(usable, out.shape)[samples, :, times]
    keys = np.packbits(patterns, axis=1)
    keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0]
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    for group, pattern in enumerate(patterns[firsts]):
        chosen = np.flatnonzero(groups == group)
        own, again = np.unique(samples[chosen], return_inverse=True)
        shares, most = np.zeros((len(own), len(places))), _MOST_GAIN * abs(weights[own]).sum(1)
        apart = np.linalg.norm(places[pattern] - wanted[own, None], axis=2)
        shares[:, pattern] = np.eye(pattern.sum())[apart.argmin(1)]
        for bolder in dict.fromkeys(["linear", curve]):
            found = run_weights(places[pattern], wanted[own], bolder)
            is_tame = abs(found).sum(1) <= most
            shares[np.ix_(is_tame, pattern)] = found[is_tame]
        out[samples[chosen], :, times[chosen]] = shares[again]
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
    rising = np.maximum.accumulate(arrivals, axis=1)
    return np.array([np.interp(times, own, far.swept) for own in rising])


def coverage(runs: Sequence[Run], times: np.ndarray) -> np.ndarray:
    """(runs, times): whether each has that time within its span. At each time, some run has."""
    first, last = np.transpose([run.times[[0, -1]] for run in runs])[..., None]
    beyond = np.maximum(first - times, times - last)
    return beyond <= np.maximum(beyond.min(0), 0) + 1e-6 * (last - first)


def span_of(runs: Sequence[Run], count: int = _LEAST_RUNS) -> tuple[float, float]:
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
    return span_of(runs, max(len(runs) - max(len(runs) // 4, 1), _LEAST_RUNS))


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
