"""The error to expect of a prediction, from where the runs are and how they were predicted.

A scheme gives the runs some weights w. Were the field a Gaussian process over the parameters, with
the covariance k, the error would have the variance k(x, x) − 2 wᵀk(X, x) + wᵀk(X, X) w (Rasmussen
and Williams, 2006). Its root P knows the gaps in every direction. Each run that was left out gives
a true error at a known P, and a prediction scales the errors of the runs near it to its own P.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ftr_dask.predict.choice import PredictionPlan
from ftr_dask.predict.schemes import Run, run_weights, usual_span
from ftr_dask.predict.space import by_centrality, near_repeats, spanned_directions
from ftr_dask.rom.model import Variable

# These were set on the seeds below 2000 of benchmarks/families.py, and on the public sweeps.
_LENGTH = 2.0  # of the covariance, in ranges of a parameter
_NEAR = 0.3  # ranges, within which the runs' errors count alike
_POWER = 0.9  # errors fall a little more slowly than P does
# The true error is then about half of the stated one. With one parameter, P falls far faster from
# a left-out run to a prediction than with several.
_FITTED_MARGIN, _MARGIN_FOR_ONE, _MARGIN_FOR_SEVERAL = 1.45, 6.0, 1.9
_MIN_SHARE = 0.3  # of the fitted error, below which the interpolation's is lost in it
_MIN_SENSITIVITY = 0.1  # as a parameter may act with no slope
_ROUND_OFF = 1e-14  # of the variance
_CANDIDATES = 1024  # for the next run
_CHECKED_RUNS = 6  # each costs two predictions
ERROR_BAR = "half-width of the 90% interval of {}"


@dataclass(frozen=True)
class Uncertainty:
    """For a variable's `plan` and `fitted` error. Each parameter has its `stretch`.

    `shares` has what each run adds to that error when it is left out, or NaN if it was not.
    """

    plan: PredictionPlan
    fitted: float
    shares: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, plan: PredictionPlan, runs: Sequence[Run], variable: Variable) -> "Uncertainty":
        """A gap is the wider, the more its parameter changes the `runs`."""
        times, places = np.linspace(*usual_span(runs), 16), plan.space.places
        histories = np.array([run.at(times).ravel() for run in runs])
        slopes = np.linalg.lstsq(places - places.mean(0), histories - histories.mean(0))[0]
        sizes = np.linalg.norm(slopes, axis=1)
        sizes /= np.sqrt(np.mean(sizes**2)) or 1
        shares = np.array(variable.scores["left_out"]["scheme_share"], float)
        return cls(plan, variable.frobenius_error, shares, np.sqrt(sizes.clip(_MIN_SENSITIVITY)))

    def at(self, places: np.ndarray) -> np.ndarray:
        """The relative error (…) at `places` (…, d)."""
        return np.hypot(_FITTED_MARGIN * self.fitted, self.between_runs(places))

    def between_runs(self, places: np.ndarray) -> np.ndarray:
        """The part of that which the interpolation adds."""
        flat = places.reshape(-1, places.shape[-1])
        parts = np.array_split(flat, len(flat) // _CANDIDATES + 1)  # each needs a row for each run
        return np.concatenate([*map(self._at, parts)]).reshape(places.shape[:-1])

    def _at(self, flat: np.ndarray) -> np.ndarray:
        known = self.plan.space.places
        measured = np.flatnonzero(~np.isnan(self.shares))
        nearness = 1 / (_squared_distances(flat, known[measured]) + _NEAR**2)
        nearness /= nearness.sum(1, keepdims=True)
        shares = self.shares[measured].clip(_MIN_SHARE * self.fitted + 1e-300)
        left_out = np.exp(nearness @ np.log(shares))
        gaps = self._power(known, flat) / np.exp(nearness @ np.log(self._left_out_powers))
        margin = _MARGIN_FOR_ONE if len(spanned_directions(known)) == 1 else _MARGIN_FOR_SEVERAL
        # Moving the modes has an error of its own, which a smaller gap does not lower.
        factor = (margin * gaps**_POWER).clip(float(self.plan.scheme.is_centred))
        return factor * left_out

    def in_the_gaps(self) -> float:
        """The root mean square of the error halfway from each run to its two nearest."""
        known = self.plan.space.places
        nearest = _squared_distances(known, known).argsort(1)[:, 1:3]
        return float(np.sqrt(np.mean(self.at((known[:, None] + known[nearest]) / 2) ** 2)))

    def next_values(self) -> dict[str, float]:
        """Where in the sampled box the error is expected to be largest."""
        from scipy.stats import qmc  # slow to import

        space = self.plan.space
        places = qmc.Sobol(len(self.stretch), scramble=False).random(_CANDIDATES)
        places = (places / places.max(0)) * np.ptp(space.places, axis=0)
        # Where all is round-off, the widest gap.
        score = self.at(places) * _squared_distances(places, space.places).min(1) ** 0.01
        values = space.values_at(places[score.argmax()])
        return dict(
            zip(space.parameters, values.clip(space.values.min(0), space.values.max(0)).tolist())
        )

    @cached_property
    def _left_out_powers(self) -> np.ndarray:
        """P at each run that was left out, with any that nearly repeat it."""
        known, groups = self.plan.space.places, near_repeats(self.plan.space.places)
        measured = np.flatnonzero(~np.isnan(self.shares))
        return np.array(
            [self._power(known[groups != groups[k]], known[k, None])[0] for k in measured]
        )

    def _power(self, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        def variogram(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            """1 − k, which keeps its digits in small gaps. The weights sum to 1."""
            squares = _squared_distances(first * self.stretch, second * self.stretch)
            return -np.expm1(-squares / (2 * _LENGTH**2))

        weights = run_weights(known, wanted, self.plan.scheme.curve)
        terms = 2 * variogram(wanted, known) - weights @ variogram(known, known)
        return np.sqrt((weights * terms).sum(1).clip(_ROUND_OFF))


def checked_runs(places: np.ndarray) -> list[int]:
    """The runs whose predictions from the others give the error bars their shape."""
    return by_centrality(places)[0][:_CHECKED_RUNS].tolist()


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ((first[:, None] - second) ** 2).sum(2)
