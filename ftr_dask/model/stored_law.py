"""A law of motion as a model store keeps it, and its prediction from a user's start."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import computed
from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.law.expectation import Expectation
from ftr_dask.law.prediction import rollouts
from ftr_dask.law.rollouts import FittedLaw
from ftr_dask.law.runs import Conditions
from ftr_dask.law.speed import SpeedLaw
from ftr_dask.law.terms import Origin
from ftr_dask.messages import InputError, listing, suggestion, warn
from ftr_dask.model.drivers import DriverKind, DriverReader
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.starts import start_of
from ftr_dask.rom.model import ReducedModel
from ftr_dask.scoring.select import select

MAX_HORIZON = 10  # times the longest run; nothing that was held out says anything of later times
_MOSTLY_NEW = 0.5  # of the ground ahead


@dataclass(frozen=True)
class StoredLaw:
    """docs/format.md describes the entries of the `rom`'s law."""

    rom: ReducedModel

    @property
    def entries(self) -> Mapping[str, Any]:
        assert self.rom.law
        return self.rom.law

    @cached_property
    def speed(self) -> SpeedLaw:
        return SpeedLaw.from_json(self.entries["speed"])

    @cached_property
    def expectation(self) -> Expectation:
        return Expectation.from_json(self.entries["expectation"])

    @property
    def equation(self) -> str:
        return self.speed.equation(self.entries["axes"])

    @property
    def drivers(self) -> dict[str, DriverKind]:
        """Those that it needs."""
        names = self.speed.needs(Origin.DRIVER, Origin.STRENGTH)
        return {name: DriverKind(*self.entries["drivers"][name]) for name in names}

    @property
    def beats_holding(self) -> bool:
        found, lead = self.expectation, self.rom.lead_index
        return bool(select([found.holding[lead], found.unseen[lead]]))

    @property
    def map(self) -> xr.DataArray:
        """Zero if it has none, and NaN on the mask."""
        return self.rom.mode_array.isel({self.rom.mode_array.dims[0]: 0}, drop=True).rename("map")

    @cached_property
    def grid(self) -> EvenGrid:
        return self.rom.domain.even_grid()

    def prediction(self, start: Any, times: Any, parameters: Any, drivers: Any) -> Expansion:
        """See `Law.predict`."""
        rom, grid, axis = self.rom, self.grid, FittedTimes.of(self.rom.coefficient_array)
        wanted = axis.parse(times)
        horizons = self._checked_horizons(wanted.numbers)
        origin = wanted.numbers[0]
        if self.entries["origin"] is not None:
            origin = min(origin, self.entries["origin"])
        reader = DriverReader(self.map, grid.names, axis, bool(rom.labels.masked))
        conditions = Conditions(
            self._parameters(parameters or {}),
            reader.read(drivers, self.drivers, wanted.numbers, origin),
        )
        first = start_of(rom, grid, start, wanted.numbers[0])

        ahead = partial(self.expectation.novelty_ahead, grid, first.threshold, horizons[-1])
        self._warn(novelty := computed(dask.delayed(ahead)(first.values)))
        law = FittedLaw(self.speed, [form.fronts["front"] for form in rom.forms])
        ages = np.append(wanted.numbers[0], wanted.numbers) - origin
        errors = self.expectation.at(horizons[1:] if horizons[1:].size else horizons, novelty)
        return Expansion(
            wanted.labelled(np.zeros((len(horizons), 1)), rom.coefficient_array),
            forms=rollouts(law, grid, first, conditions, ages, rom.modes.is_private),
            attrs={f"at_{name}": value for name, value in conditions.parameters.items()},
            variable_attrs=[{"expected_error": error} for error in errors.tolist()],
        )

    def _checked_horizons(self, times: np.ndarray) -> np.ndarray:
        if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise InputError("Give the times in rising order. The first is the start's.")
        if np.ptp(times) > (limit := MAX_HORIZON * self.entries["span"]):
            raise InputError(
                f"The times reach {np.ptp(times):g} past the start, and the limit is {limit:g}, or "
                f"{MAX_HORIZON} times the longest run. Check their units, or give longer runs."
            )
        return times - times[0]

    def _parameters(self, given: Any) -> dict[str, float]:
        known, found = self.entries["parameters"], {}
        if not hasattr(given, "items"):
            raise InputError(f"Give the parameters by name: {listing(known) or 'there are none'}.")
        for name in {*given} - {*known}:
            raise InputError(f"There is no parameter '{name}'. {suggestion(name, known)}")
        for name in dict.fromkeys([*self.speed.needs(Origin.PARAMETER), *given]):
            low, high = min(known[name]), max(known[name])
            try:
                found[name] = value = float(given[name])
            except (KeyError, TypeError, ValueError):
                value = np.nan
            if not np.isfinite(value) or value < 0 < low:
                kind = "positive number" if low > 0 else "number"
                raise InputError(f"Give one {kind} for '{name}', as in {name}={low:g}.")
            if not low <= value <= high:
                warn(
                    f"{name} = {value:g} is outside the sampled range, {low:g} to {high:g}. The "
                    "stated errors do not hold there."
                )
        return found

    def _warn(self, novelty: float) -> None:
        if not self.beats_holding:
            warn("This law did no better than holding the start. Do not rely on its prediction.")
        elif self.speed.map and novelty > _MOSTLY_NEW:
            warn(
                f"No run has crossed {novelty:.0%} of the ground ahead of this start, so the map "
                "of the speed is a guess there. The expected error allows for that."
            )
