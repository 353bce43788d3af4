"""The error to expect of a prediction, from where the runs are and how they were predicted.

A scheme gives the runs some weights w. Were the field a Gaussian process over the parameters, with
the covariance k, the error would have the variance k(x, x) − 2 wᵀk(X, x) + wᵀk(X, X) w (Rasmussen
and Williams, 2006). Its root P knows the gaps in every direction. Each run that was left out gives
the ratio of a true error to P, and a prediction takes the ratios of the runs near it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ftr_dask.predict.choice import PredictionPlan
from ftr_dask.predict.schemes import Run, run_weights, usual_span

# These were set on the first seeds of benchmarks/families.py.
_LENGTH = 2.0  # of the covariance, in ranges of a parameter
_NEAR = 0.3  # ranges, within which the runs' ratios count alike
_UNSEEN_MODES = 1.3  # times the error that the modes leave of a run which they saw
_MIN_SHARE = 0.3  # of that error, below which the interpolation's is lost in it
_MIN_SENSITIVITY = 0.1  # as a parameter may act with no slope
_ROUND_OFF = 1e-14  # of the variance
_CANDIDATES = 1024  # for the next run


@dataclass(frozen=True)
class Uncertainty:
    """For a `plan` and one variable's attribute `left_out`. Each parameter has its `stretch`."""

    plan: PredictionPlan
    left_out: Mapping[str, Any]
    stretch: np.ndarray

    @classmethod
    def of(
        cls, plan: PredictionPlan, runs: Sequence[Run], left_out: Mapping[str, Any]
    ) -> "Uncertainty":
        """A gap is the wider, the more its parameter changes the `runs`."""
        times, places = np.linspace(*usual_span(runs), 16), plan.space.places
        histories = np.array([run.at(times).ravel() for run in runs])
        slopes = np.linalg.lstsq(places - places.mean(0), histories - histories.mean(0))[0]
        sizes = np.linalg.norm(slopes, axis=1)
        sizes /= np.sqrt(np.mean(sizes**2)) or 1
        return cls(plan, left_out, np.sqrt(sizes.clip(_MIN_SENSITIVITY)))

    def at(self, places: np.ndarray) -> np.ndarray:
        """The relative error (…) at `places` (…, d)."""
        known, flat = self.plan.space.places, places.reshape(-1, places.shape[-1])
        measured, ratios = self._ratios
        nearness = 1 / (_squared_distances(flat, known[measured]) + _NEAR**2)
        interpolation = nearness @ ratios / nearness.sum(1) * self._power(known, flat)
        return np.hypot(_UNSEEN_MODES * self._floor, interpolation).reshape(places.shape[:-1])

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

    @property
    def _floor(self) -> float:
        return self.left_out["typical"]["modes_share"]

    @cached_property
    def _ratios(self) -> tuple[np.ndarray, np.ndarray]:
        """The runs that were left out, and their errors over P."""
        known, shares = self.plan.space.places, np.array(self.left_out["scheme_share"], float)
        measured = np.flatnonzero(~np.isnan(shares))
        powers = [self._power(np.delete(known, k, 0), known[k, None])[0] for k in measured]
        return measured, shares[measured].clip(_MIN_SHARE * self._floor) / powers

    def _power(self, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        def variogram(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            """1 − k, which keeps its digits in small gaps. The weights sum to 1."""
            squares = _squared_distances(first * self.stretch, second * self.stretch)
            return -np.expm1(-squares / (2 * _LENGTH**2))

        weights = run_weights(known, wanted, self.plan.scheme.curve)
        terms = 2 * variogram(wanted, known) - weights @ variogram(known, known)
        return np.sqrt((weights * terms).sum(1).clip(_ROUND_OFF))


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ((first[:, None] - second) ** 2).sum(2)
