"""The coefficients of a run that was not made, from a stored family."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import CHUNK_VALUES, contiguous_shape
from ftr_dask.field import clock
from ftr_dask.form.monotone import Monotone
from ftr_dask.form.transport import Transport
from ftr_dask.messages import InputError, suggestion, warn
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes, RequestedTimes
from ftr_dask.model.probing import columns_of
from ftr_dask.predict.centring import Mover, for_each_run, shifts_for
from ftr_dask.predict.choice import PredictionPlan
from ftr_dask.predict.schemes import (
    Run,
    Scheme,
    blend,
    coverage,
    rows_covered,
    runs_of,
    span_of,
    usual_span,
)
from ftr_dask.predict.space import Space, spanned_directions
from ftr_dask.predict.uncertainty import Uncertainty
from ftr_dask.rom.model import ReducedModel
from ftr_dask.scoring.splitters import spread

_OFF_THE_RUNS = 0.01  # of the ranges; values that are typed with a few digits come this near
_NEARLY = 0.9  # of the longest span, which a run must have to lend its times
_MAX_KNOTS = 64  # each costs as much as a snapshot, in every chunk


class RowLabels(NamedTuple):
    """The run and the time, as a number, of each row of a model's coefficients."""

    run: np.ndarray
    times: np.ndarray


class _Group(NamedTuple):
    """Some `columns` of the coefficients, with the `scheme` and the `runs` that predict those."""

    columns: np.ndarray | slice
    scheme: Scheme
    runs: list[Run]


class Predictor:
    """It keeps the runs' splines, so that each further prediction is quick."""

    def __init__(
        self, rom: ReducedModel, labels: RowLabels | None = None, without: int | None = None
    ) -> None:
        """By default with the model's own `labels`. It may predict `without` one of the runs."""
        assert rom.runs
        self.rom, self.family, self.parameters = rom, rom.runs, rom.runs.parameters
        space = Space.of(self.parameters, self.family.scales)
        if labels is None:
            times = self._times.axis.values
            labels = RowLabels(rom.run_numbers, clock.as_numbers(times, times[0]))
        self.labels = labels
        numbers = [k for k in np.unique(labels.run).tolist() if k != without]

        def group(columns: np.ndarray | slice, scheme: Sequence[str], progress: Any) -> _Group:
            runs = runs_of(space.places, *labels, np.array(progress), rom.coefficients[:, columns])
            whole = Scheme(scheme[0], scheme[1], bool(rom.runs and rom.runs.centres))
            return _Group(columns, whole, [runs[k] for k in numbers])

        self._all = group(slice(None), self.family.scheme, self.family.progress)
        self._separate = {
            name: group(rom.columns_of(rom.variable(name)), **entries)
            for name, entries in self.family.separate.items()
        }
        schemes = {name: each.scheme for name, each in self._separate.items()}
        self.plan, self.runs = PredictionPlan(space, self._all.scheme, schemes), self._all.runs
        self.centres = np.array(self.family.centres)[numbers] if self.family.centres else None
        self.monotonies = [variable.monotony for variable in rom.variables]

    def coefficients(self, places: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(…, times, n) at `places` (…, d). If centred, each run's term: (…, times, runs, n)."""

        def of(group: _Group) -> np.ndarray:
            found = blend(group.runs, group.scheme, places, times)
            return (found.terms if group.scheme.is_centred else found.coefficients)(group.runs)

        a = of(self._all)
        for group in self._separate.values():
            a[..., group.columns] = of(group)
        return a

    @cached_property
    def uncertainties(self) -> list[Uncertainty]:
        """Of each variable."""
        return [
            Uncertainty.of(self.plan.of(v), self._separate.get(v.label, self._all).runs, v)
            for v in self.rom.variables
        ]

    @cached_property
    def _times(self) -> FittedTimes:
        return FittedTimes.of(self.rom.coefficient_array, repeats=True)

    @cached_property
    def knots(self) -> np.ndarray:
        """The times of the snapshots behind which a prediction does not fall back."""
        if not any(self.monotonies):
            return np.zeros(0)
        first, last = span_of(self.runs)
        times = max((run.times for run in self.runs), key=np.ptp)
        return spread(np.unique(times.clip(first, last)), _MAX_KNOTS)

    def with_knots(self, times: np.ndarray) -> np.ndarray:
        """The rising times that it takes to predict at these."""
        return np.union1d(times, self.knots[self.knots < times.max()])

    def without_retreat(self, variable: int, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(…, times, points), from its `values` at those times `with_knots`. They may change."""
        every = self.with_knots(times)
        if monotony := self.monotonies[variable]:
            values = monotony.enforced(values, np.isin(every, self.knots))
        return values if np.array_equal(every, times) else values[..., every.searchsorted(times), :]

    def without(self, number: int) -> "Predictor":
        """One that lacks this run's coefficients, but has the same modes."""
        return Predictor(self.rom, self.labels, number)

    def times(self, given: Any) -> RequestedTimes:
        """By default, the `shared_times`."""
        axis, runs = self._times, self.runs
        first, last = axis.numbers.searchsorted(span_of(runs))
        wanted = axis.within(self.shared_times() if given is None else given, first, last)
        counts = coverage(runs, wanted.numbers).sum(0)
        if (few := np.flatnonzero(counts < len(runs))).size:
            ends = dict.fromkeys(map(clock.text, np.sort(wanted.coordinate.values[few])[[0, -1]]))
            warn(
                f"Not all of the {len(runs)} runs have the times {' to '.join(ends)}. There the "
                f"prediction rests on as few as {counts.min()}, and may be worse than stated."
            )
        return wanted

    def prediction(self, parameters: Mapping[str, float], times: Any) -> Expansion:
        """For what the user typed, with its expected error."""
        columns, wanted = self.columns(parameters), self.times(times)
        if len(places := self.places(columns)) > 1:
            raise InputError("Give one number for each parameter. For many sets, use probe.")
        found = self.expansion(places[0], wanted.numbers)
        return replace(
            found,
            coefficients=wanted.labelled(found.coefficients.values, self.rom.coefficient_array),
            attrs={f"at_{name}": float(column[0]) for name, column in columns.items()},
            variable_attrs=[{"expected_error": float(u.at(places[0]))} for u in self.uncertainties],
        )

    def expansion(self, place: np.ndarray, times: np.ndarray) -> Expansion:
        """At a `place` in the parameters' unit box, and at `times` as numbers."""
        both, forms, modes = np.append(times, self.knots), self.rom.forms, None
        a = self.coefficients(place, both)
        if self.centres is not None:
            modes = self._moved_modes(self.shifts(place))
            forms = for_each_run(forms, *a.shape[1:])
        a, earlier = np.split(a.reshape(len(both), -1), [len(times)])
        return Expansion(
            xr.DataArray(np.column_stack([a, self.knots.searchsorted(times)])),
            modes,
            [
                form if isinstance(form, Transport) else Monotone(form, monotony, earlier)
                for form, monotony in zip(forms, self.monotonies)
            ],
            rank=a.shape[1],
        )

    def shifts(self, places: np.ndarray) -> np.ndarray:
        """(…, runs, space): how far a centred family moves each run for `places` (…, d)."""
        assert self.centres is not None
        return shifts_for(np.array([run.place for run in self.runs]), self.centres, places)

    def _moved_modes(self, shifts: np.ndarray) -> da.Array:
        """(runs × n, *space)."""
        modes, mover = self.rom.mode_array.data, Mover(self.rom.locator, shifts)
        shape = (len(shifts) * len(modes), *modes.shape[1:])
        box = contiguous_shape(shape[1:], max(CHUNK_VALUES // shape[0], 1))
        points = da.arange(math.prod(shape[1:]), chunks=-1).reshape(shape[1:]).rechunk(box)
        space = "xyz"[: points.ndim]
        inputs = (points, space, modes.rechunk(-1), "uvws"[: modes.ndim])
        meta = np.empty((0,) * len(shape), modes.dtype)
        return da.blockwise(
            partial(_moved, mover),
            "n" + space,
            *inputs,
            new_axes={"n": shape[0]},
            concatenate=True,
            meta=meta,
        )

    def places(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        """(samples, d), in the unit box."""
        places = self.plan.space.place_of(np.column_stack(list(columns.values())))
        self._warn_if_remote(places)
        return places

    def _warn_if_remote(self, places: np.ndarray) -> None:
        """Of `places` (count, d) within the ranges, but not among the runs."""
        within = places[(abs(places - 0.5) <= 0.5 + 1e-9).all(1)]
        known = self.plan.space.places
        for name, sampled, column in zip(self.parameters, known.T, within.T):
            if len(np.unique(sampled)) == 2 and (abs(column - 0.5) < 0.5 - _OFF_THE_RUNS).any():
                warn(
                    f"'{name}' was run at only two values, so nothing shows how the field bends "
                    "between them, and the stated errors may be too low. Add a run between them."
                )
        offsets, directions = within - known.mean(0), spanned_directions(known)
        if (
            np.linalg.norm(offsets - offsets @ directions.T @ directions, axis=1) > _OFF_THE_RUNS
        ).any():
            warn(
                "The runs change their parameters only together, and these values lie off that "
                "line or plane. Nothing is known of that direction, so the stated errors do not "
                f"hold. Add a run, as at {self.family.next}."
            )

    def columns(self, given: Any) -> dict[str, np.ndarray]:
        """Each parameter's values, which are all as many."""
        sampled, columns = self.parameters, {}
        if not hasattr(given, "items"):
            raise InputError(f"Give the parameters by name, as in {self.family.next}.")
        for name in set(given) - set(sampled):
            raise InputError(f"There is no parameter '{name}'. {suggestion(name, sampled)}")
        for name, known in sampled.items():
            try:
                columns[name] = values = np.atleast_1d(np.asarray(given[name], float))
            except (KeyError, TypeError, ValueError):
                values = np.array([math.nan])
            if not np.isfinite(values).all():
                raise InputError(f"Give one number for '{name}', as in {name}={known[0]:g}.")
            if (values <= 0).any() and name in self.plan.space.logarithmic:
                raise InputError(f"'{name}' is on a logarithmic scale. Give a positive value.")
            for value in values[(values < min(known)) | (values > max(known))][:1]:
                warn(
                    f"{name} = {value:g} is outside the sampled range, {min(known):g} to "
                    f"{max(known):g}. The stated errors do not hold there."
                )
        return columns_of(columns, "parameters", str(self.family.next))

    def shared_numbers(self) -> np.ndarray:
        """The `shared_times` as numbers."""
        return np.unique(self._times.parse(self.shared_times()).numbers)

    def shared_times(self) -> np.ndarray:
        """Those that all runs have which last so long; if there are few such, the densest run's."""
        runs, axis = self.runs, self._times
        own = [run.times[rows_covered(run, runs)] for run in runs]
        longest = max(np.ptp(times) for times in own if len(times))
        densest = max((t for t in own if len(t) and np.ptp(t) >= _NEARLY * longest), key=len)
        slack = 1e-6 * np.ptp(axis.numbers) or 1.0
        has = [np.less(*run.times.searchsorted([densest - slack, densest + slack])) for run in runs]
        common = densest[(has | ~coverage(runs, densest)).all(0)]
        chosen = common if 2 * len(common) > min(map(len, own)) else densest
        return axis.axis.values[
            axis.order[axis.numbers.searchsorted(chosen.clip(*usual_span(runs)))]
        ]


def _moved(mover: Mover, points: np.ndarray, modes: np.ndarray) -> np.ndarray:
    found = mover.at(modes.reshape(len(modes), -1), points.ravel())
    return found.reshape(-1, *points.shape).astype(modes.dtype)
