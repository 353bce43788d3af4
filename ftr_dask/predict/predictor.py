"""The coefficients of a run that was not made, from a stored family."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ftr_dask.field import clock
from ftr_dask.messages import InputError, suggestion, warn
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.predict.schemes import (
    Run,
    Scheme,
    predicted,
    remoteness,
    rows_covered,
    runs_of,
    shared_span,
    unit_places,
)
from ftr_dask.settings import RUN
from ftr_dask.store.model_store import Stored


class Predictor:
    """It keeps the runs' splines, so that each further prediction is quick."""

    def __init__(self, stored: Stored) -> None:
        self.stored = stored
        self.parameters: dict[str, list[float]] = stored.attrs["family"]["parameters"]

    @cached_property
    def _times(self) -> FittedTimes:
        return FittedTimes.of(self.stored["coefficients"], repeats=True)

    @cached_property
    def _runs(self) -> list[Run]:
        known, times = self.stored["coefficients"], self._times.axis.values
        numbers, progress = (
            clock.as_numbers(times, times[0]),
            np.array(self.stored.attrs["family"]["progress"]),
        )
        return list(
            runs_of(self.parameters, known[RUN].values, numbers, progress, known.values).values()
        )

    def prediction(self, parameters: Mapping[str, float], times: Any) -> Expansion:
        values, runs, axis = self._values(parameters), self._runs, self._times
        place = unit_places(self.parameters, np.array(list(values.values())))
        first, last = axis.numbers.searchsorted(shared_span(runs))
        wanted = axis.within(self.shared_times() if times is None else times, first, last)
        coefficients = predicted(
            runs, Scheme(*self.stored.attrs["family"]["scheme"]), place, wanted.numbers
        )
        return Expansion(
            wanted.labelled(coefficients, self.stored["coefficients"]),
            attrs={f"at_{k}": v for k, v in values.items()},
            variable_attrs=[
                {"expected_error": self._expected_error(view.attrs["left_out"], place)}
                for view in self.stored.each()
            ],
        )

    def _expected_error(self, left_out: Mapping[str, Any], place: np.ndarray) -> float:
        """The errors of runs left out, with our scheme's share scaled to the gap here."""
        places = np.array([run.place for run in self._runs])
        gaps = np.array([remoteness(p, np.delete(places, k, 0)) for k, p in enumerate(places)])
        shares = np.array(left_out["scheme_share"], float)
        usual = ~np.isnan(shares) & ~(np.array(left_out["extrapolated"]) & left_out["inside"])
        rate = np.sqrt(np.mean((shares / gaps)[usual] ** 2))
        return math.hypot(left_out["typical"]["modes_share"], rate * remoteness(place, places))

    def _values(self, given: Mapping[str, float]) -> dict[str, float]:
        sampled, values = self.parameters, {}
        if not isinstance(given, Mapping):
            raise InputError(
                f"Give the parameters by name, as in {self.stored.attrs['family']['next']}."
            )
        for name in set(given) - set(sampled):
            raise InputError(f"There is no parameter '{name}'. {suggestion(name, sampled)}")
        for name, known in sampled.items():
            try:
                values[name] = float(given[name])
            except (KeyError, TypeError, ValueError):
                values[name] = math.nan
            if not math.isfinite(values[name]):
                raise InputError(f"Give one number for '{name}', as in {name}={known[0]:g}.")
            if not min(known) <= values[name] <= max(known):
                warn(
                    f"{name} = {values[name]:g} is outside the sampled range, {min(known):g} to "
                    f"{max(known):g}. The stated errors do not hold there."
                )
        return values

    def shared_times(self) -> np.ndarray:
        """Those that all runs have. If there are few such, those of the densest run."""
        runs, axis = self._runs, self._times
        densest = max((run.times[rows_covered(run, runs)] for run in runs), key=len)
        fewest = min(len(rows_covered(run, runs)) for run in runs)
        slack = 1e-6 * np.ptp(axis.numbers)
        common = densest[
            np.all(
                [
                    abs(
                        run.times[
                            run.times.searchsorted(densest - slack).clip(max=len(run.times) - 1)
                        ]
                        - densest
                    )
                    <= slack
                    for run in runs
                ],
                0,
            )
        ]
        chosen = common if 2 * len(common) > fewest else densest
        low, high = shared_span(runs)
        return axis.axis.values[axis.order[axis.numbers.searchsorted(chosen.clip(low, high))]]
