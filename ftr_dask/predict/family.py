"""`Family`: a stored fit of several runs, which predicts others."""

import math
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field import clock
from ftr_dask.messages import InputError, suggestion, warn
from ftr_dask.model.expansion import Recipe
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.model import Labelled, Model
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
from ftr_dask.store.model_store import open_store


class Family(Model):
    """A `Model` of several runs, one after another in time, and their parameters.

    Get one from `fit_parametric` or `load`. The coordinate ``run_number`` of its coefficients and
    of its `reconstruct` says whose each snapshot is.
    """

    @property
    def parameters(self) -> dict[str, list[float]]:
        """Each parameter's value in each run."""
        return {name: list(values) for name, values in self.attrs["family"]["parameters"].items()}

    @property
    def next_run(self) -> dict[str, float]:
        """The values at which another simulation would help most."""
        return dict(self.attrs["family"]["next"])

    @property
    def left_out(self) -> xr.Dataset:
        """The relative Frobenius error of each ``run``, predicted from the other runs.

        ``error`` is the root of the squares of ``modes_share``, which the best coefficients would
        leave, and ``interpolation_share``. ``pod_error`` is POD's with the same treatment. The
        attribute ``modes_saw_the_run`` is false only after a fit with `validate`.
        """
        keys, views = (
            ("error", "modes_share", "interpolation_share", "pod_error"),
            self._stored.each(),
        )
        found = [view.root.attrs["left_out"] for view in views]
        out = xr.Dataset(
            {
                key: (("variable", "run"), np.array([own[key] for own in found], float))
                for key in keys
            },
            {
                name: ("run", values)
                for name, values in self.parameters.items()
                if name not in ("variable", *keys)
            },
            {"modes_saw_the_run": self.attrs["family"]["modes_saw_the_run"]},
        ).assign_coords(extrapolated=("run", found[0]["extrapolated"]))
        names = list(self._stored.variables())
        return out.assign_coords(variable=names) if names else out.isel(variable=0)

    def predict(self, parameters: Mapping[str, float], times: Any = None) -> Labelled:
        """The field of a run that was not made, lazily, labelled like the runs.

        Parameters
        ----------
        parameters
            A value for each parameter. Outside the sampled range there is a warning.
        times
            Within the span that all runs cover. By default, the times that they share.

        Returns
        -------
        Each variable has the attribute ``expected_error``. It is an estimate: the error of runs
        that were left out, scaled by how far `parameters` lie from the runs.
        """
        return self._prediction(parameters, times).field(self._stored)

    @cached_property
    def _times(self) -> FittedTimes:
        return FittedTimes.of(self._stored["coefficients"], repeats=True)

    @cached_property
    def _runs(self) -> list[Run]:
        known, times = self._stored["coefficients"], self._times.axis.values
        numbers, progress = (
            clock.as_numbers(times, times[0]),
            np.array(self.attrs["family"]["progress"]),
        )
        return list(
            runs_of(self.parameters, known[RUN].values, numbers, progress, known.values).values()
        )

    def _prediction(self, parameters: Mapping[str, float], times: Any) -> Recipe:
        values, runs, axis = self._values(parameters), self._runs, self._times
        place = unit_places(self.parameters, np.array(list(values.values())))
        first, last = axis.numbers.searchsorted(shared_span(runs))
        wanted = axis.within(self._shared_times() if times is None else times, first, last)
        coefficients = predicted(
            runs, Scheme(*self.attrs["family"]["scheme"]), place, wanted.numbers
        )
        return Recipe(
            wanted.labelled(coefficients, self._stored["coefficients"]),
            attrs={f"at_{k}": v for k, v in values.items()},
            variable_attrs=[
                {"expected_error": self._expected_error(view.root.attrs["left_out"], place)}
                for view in self._stored.each()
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
            raise InputError(f"Give the parameters by name, as in {self.next_run}.")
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

    def _shared_times(self) -> np.ndarray:
        """Those that all runs have. If there are few such, those of the densest run."""
        runs, axis = self._runs, self._times
        own = max((run.times[rows_covered(run, runs)] for run in runs), key=len)
        fewest = min(len(rows_covered(run, runs)) for run in runs)
        slack = 1e-6 * np.ptp(axis.numbers)
        common = own[
            np.all(
                [
                    abs(
                        run.times[run.times.searchsorted(own - slack).clip(max=len(run.times) - 1)]
                        - own
                    )
                    <= slack
                    for run in runs
                ],
                0,
            )
        ]
        chosen = common if 2 * len(common) > fewest else own
        low, high = shared_span(runs)
        return axis.axis.values[axis.order[axis.numbers.searchsorted(chosen.clip(low, high))]]


def load(path: str | os.PathLike) -> Model:
    """Open a stored model, or a `Family`. The modes stay on disk, and the source is not needed.

    Raises
    ------
    InputError
        If `path` is not a model, or if any part of it is missing.
    """
    stored = open_store(path)
    return Family(stored) if "family" in stored.root.attrs else Model(stored)
