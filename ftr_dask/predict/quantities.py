"""The quantities of a family's front for many sets of parameters, with their error bars.

Some runs are predicted from the others, and both they and their predictions are measured. That
gives each quantity's error per unit of the field's error. Times a set's expected error, which
rests on fits without those runs, it is the set's error bar.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field.domains.domain import Domain
from ftr_dask.form.linear import Linear
from ftr_dask.form.monotone import Monotony
from ftr_dask.form.one_front import OneFront
from ftr_dask.measuring.api import cutter_of, rising_times, usual_threshold
from ftr_dask.measuring.description import SAMPLE, described
from ftr_dask.measuring.series import arrival_times, fronts_of, signed_distances
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.quantities import domain_for
from ftr_dask.model.room import refuse_beyond_memory
from ftr_dask.predict.ensemble import ensemble
from ftr_dask.predict.predictor import Predictor
from ftr_dask.predict.uncertainty import ERROR_BAR, checked_runs
from ftr_dask.scoring.splitters import spread

_TIMES = 9  # at which the runs are compared; the errors change slowly between them
_NUMBERS = 80  # for each set and time: its quantities, their error bars, and copies for a table
# With these, nine in ten bars hold the truth on the seeds below 2000 of benchmarks/families.py.
_MARGINS = {"volume": 1.05, "area": 1.5, "speed": 0.85}
_MARGINS |= {"centroid": 1.0, "extent": 1.5, "low": 1.1, "high": 1.1}
_AT_ANY_TIME = 0.5  # of the mean over time; where all runs are alike, the fit's error remains


class _Sensitivities(NamedTuple):
    """By quantity, its `errors` (times, …) per unit of the field's, at those `times`."""

    times: np.ndarray
    errors: dict[str, np.ndarray]
    advances_above: bool


@dataclass(frozen=True)
class FamilyFronts:
    """Those of a `variable` at the `given` threshold, or else at its usual one."""

    predictor: Predictor
    variable: int
    given: float | None

    @progress.stage("Measuring")
    def quantities(self, parameters: Any, times: Any) -> xr.Dataset:
        """See `Family.front_quantities`."""
        predictor, rom = self.predictor, self.predictor.rom
        columns, wanted = predictor.columns(parameters), predictor.times(times)
        places = predictor.places(columns)
        refuse_beyond_memory({"sets": len(places), "times": len(wanted.numbers)}, _NUMBERS)
        rows = wanted.labelled(np.zeros((len(wanted.numbers), 1)), rom.coefficient_array)
        domain = domain_for(rom, rows, self.variable)
        cutter, numbers = cutter_of(domain), rising_times(domain)
        values = ensemble(predictor, self.variable, places, wanted.numbers)
        fronts = fronts_of(values, cutter, self._threshold, numbers)
        arrival = self._arrival(domain, places, wanted.numbers, wanted.numbers[0] - numbers[0])
        found = described(fronts, arrival, domain, cutter.names, self._threshold)
        expected = xr.Variable(SAMPLE, predictor.uncertainties[self.variable].at(places))
        for name, margin in _MARGINS.items():
            known, quantity = self._sensitivities, found[name]
            each = [
                np.interp(wanted.numbers, known.times, own)
                for own in np.atleast_2d(known.errors[name].T)
            ]
            by_time = xr.Variable(quantity.dims[1:], np.transpose(each).reshape(quantity.shape[1:]))
            attrs = quantity.attrs | {"long_name": ERROR_BAR.format(name)}
            bars = (margin * expected * by_time).values + 0 * quantity.values
            found[f"{name}_error"] = quantity.dims, bars, attrs
        labels = {f"parameter_{name}" if name in found else name: v for name, v in columns.items()}
        return found.assign_coords({name: (SAMPLE, column) for name, column in labels.items()})

    def _arrival(
        self, domain: Domain, places: np.ndarray, times: np.ndarray, origin: float
    ) -> da.Array:
        """Up to the last of the `times`. The runs' own times fill in, however few those are."""
        own = self._shared_times
        every = np.union1d(times, own[own < times[-1]])
        advances_above = self._sensitivities.advances_above
        if self._level_set:
            predictor, rises = self._level_set
            phi = ensemble(predictor, self.variable, places, every)
            return arrival_times(phi, every - origin, advances_above == rises)
        values = ensemble(self.predictor, self.variable, places, every)
        phi = signed_distances(values, domain.metric, self._threshold)
        return arrival_times(phi, every - origin, advances_above)

    @cached_property
    def _level_set(self) -> tuple[Predictor, bool] | None:
        """Of the model's own φ less its value on the front, if it has one; and whether f rises."""
        rom, variables = self.predictor.rom, list(self.predictor.rom.variables)
        form, monotony = variables[self.variable].form, variables[self.variable].monotony
        if not isinstance(form, OneFront) or (root := form.contour_level(self._threshold)) is None:
            return None
        rises = bool(form.front.values[-1] >= self._threshold)
        variables[self.variable] = replace(
            variables[self.variable],
            form=Linear(replace(form.phi, offset=form.phi.offset - root)),
            monotony=monotony and Monotony(monotony.sign if rises else -monotony.sign, 0.0),
        )
        return Predictor(replace(rom, variables=variables)), rises

    @cached_property
    def _shared_times(self) -> np.ndarray:
        return self.predictor.shared_numbers()

    @cached_property
    def _threshold(self) -> float:
        rom = self.predictor.rom
        if self.given is not None:
            return self.given
        if self.variable == rom.lead_index and rom.threshold is not None:
            return rom.threshold
        return usual_threshold(Expansion(rom.coefficient_array).lazy(rom, self.variable))

    @cached_property
    def _sensitivities(self) -> _Sensitivities:
        predictor, rom = self.predictor, self.predictor.rom
        times, places = spread(self._shared_times, _TIMES), predictor.plan.space.places
        runs = checked_runs(places)
        own = ensemble(predictor, self.variable, places[runs], times)
        others = da.concatenate(
            [ensemble(predictor.without(k), self.variable, places[[k]], times) for k in runs]
        )
        cutter = cutter_of(domain_for(rom, rom.coefficient_array, self.variable))
        first, second = (fronts_of(q, cutter, self._threshold, times, "") for q in (own, others))
        misses, sizes = _norms(
            predictor, [others - own, own - rom.variables[self.variable].reference]
        )
        errors = {}
        for name in _MARGINS:
            gaps = (second.quantities[name] - first.quantities[name]).T * sizes / (misses + 1e-300)
            squares = np.ma.masked_invalid(gaps**2).mean(-1).T
            usual = np.ma.filled(squares.mean(0), np.nan)
            errors[name] = np.sqrt(squares.filled(usual) + _AT_ANY_TIME**2 * usual)
        return _Sensitivities(times, errors, first.advance_above)


def _norms(predictor: Predictor, fields: list[da.Array]) -> list[np.ndarray]:
    """Of each sample of the `fields` (samples, times, *space), under the fit's weights."""
    weights = predictor.rom.modes.weight_row()
    squares = [q**2 * weights.lazy() if weights else q**2 for q in fields]
    sums = da.stack([da.nansum(q, tuple(range(1, q.ndim))) for q in squares]).rechunk(-1)
    return [*np.sqrt(run_on_chunks("", lambda _, chunk: chunk, sums))]
