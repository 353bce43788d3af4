"""A model between its fitted times."""

import operator
import typing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import sparse

from ftr_dask.form.base import Form
from ftr_dask.form.interpolation import Distances, Interpolation, through_values
from ftr_dask.form.transport import Transport
from ftr_dask.kernels.curves import spline, spline_weights
from ftr_dask.kernels.front import Front
from ftr_dask.messages import InputError, suggestion
from ftr_dask.model.distance_view import DistanceView
from ftr_dask.model.expansion import Expansion, motion_of
from ftr_dask.model.fitted_times import FittedTimes, RequestedTimes
from ftr_dask.model.mergers import across_mergers
from ftr_dask.model.snapshots import snapshot_reader, transported
from ftr_dask.rom.keyframes import Keyframes
from ftr_dask.rom.model import ReducedModel
from ftr_dask.rom.motion import Motion

Through = Literal["coefficients", "distances", "values", "transport"]
# Snapshots to each side. Further ones have under 1e-3 of a spline's weight, and under 1e-7 of it;
# a distance costs far more than a snapshot's values.
_NEAR, _NEAR_VALUES = 6, 13


def reconstruction(
    rom: ReducedModel, rank: int | None = None, times: Any = None, through: str | None = None
) -> Expansion:
    """See `Model.reconstruct`."""
    at_most = rom.rank
    rank = at_most if rank is None else rank
    if not hasattr(rank, "__index__") or not 1 <= operator.index(rank) <= at_most:
        raise InputError(f"The model has {at_most} modes; rank must be 1 to that, not {rank}.")
    if through not in (None, *typing.get_args(Through)):
        raise InputError(f"through is '{through}'. {suggestion(through, typing.get_args(Through))}")
    known = rom.coefficient_array[:, : rom.mode_count(rank)].copy()
    moved = {
        k: motion_of(rom, form, rom.coefficients).truncated(rank)
        for k, form in enumerate(rom.forms)
        if isinstance(form, Transport)
    }
    if times is None:
        return Expansion(known, forms=[moved.get(k, form) for k, form in enumerate(rom.forms)])
    if rom.runs:
        raise InputError("A family holds several runs. For other times, use predict.")
    axis = FittedTimes.of(known)
    wanted, usual = axis.within(times), partial(_interpolated, rom, known, moved, through)
    return across_mergers(rom, usual, wanted) if not through and rank == at_most else usual(wanted)


def _interpolated(
    rom: ReducedModel,
    known: xr.DataArray,
    moved: dict[int, Motion],
    through: str | None,
    wanted: RequestedTimes,
) -> Expansion:
    """From the `known` coefficients, and the transported variables that are `moved`."""
    axis = FittedTimes.of(known)
    history = known.values[axis.order]
    kinds = [through or v.interpolation or Interpolation.COEFFICIENTS for v in rom.variables]
    others = [Interpolation.COEFFICIENTS if k == Interpolation.TRANSPORT else k for k in kinds]
    if len(moved) == len(kinds):
        others = [Interpolation.COEFFICIENTS]
    found = _by_splines(rom, others, known, axis, wanted)
    forms = list(found.forms or rom.forms)
    for k, kind in enumerate(kinds):
        if k in moved:
            forms[k] = _at_other_times(
                moved[k].only(axis.order), kind, axis.numbers, wanted.numbers
            )
        elif kind == Interpolation.TRANSPORT:
            forms[k] = own_snapshots_moved(rom, rom.forms[k], history, axis.numbers, wanted.numbers)
    return replace(found, forms=forms)


def _at_other_times(fitted: Motion, kind: str, known: np.ndarray, wanted: np.ndarray) -> Motion:
    """Of a transported variable, whose paths take the place of a signed distance."""
    later = replace(fitted, times=wanted, weights=np.ones((len(wanted), 1)))
    if kind != Interpolation.VALUES:
        return replace(later, times=np.interp(wanted, known, fitted.times))
    read = partial(transported, fitted)
    return replace(
        later, keyframes=Keyframes(fitted.keyframes.raster, known[None], read, moves=False)
    )


def own_snapshots_moved(
    rom: ReducedModel, form: Form, a: np.ndarray, known: np.ndarray, wanted: np.ndarray
) -> Motion:
    """At the `wanted` times, with the snapshots for `a` at the `known` times as keyframes."""
    read = snapshot_reader(rom, form, a)
    keyframes, weights = Keyframes(rom.domain.raster, known[None], read), np.ones((len(wanted), 1))
    return Motion(keyframes, wanted, weights, form.value_range, rom.modes.is_private)


def _by_splines(
    rom: ReducedModel,
    kinds: list[str],
    known: xr.DataArray,
    axis: FittedTimes,
    wanted: RequestedTimes,
) -> Expansion:
    """Through what the `kinds` name, for each variable."""
    history, rank = known.values[axis.order], known.shape[1]
    if set(kinds) == {Interpolation.COEFFICIENTS}:
        return Expansion(wanted.labelled(spline(axis.numbers, history, wanted.numbers), known))
    numbers = wanted.labelled(np.arange(len(wanted.numbers))[:, None], known)
    if Interpolation.VALUES in kinds:
        weights = _local_splines(axis.numbers, wanted.numbers, _NEAR_VALUES)
        forms = [
            _Between(form, history, weights, None, kind == Interpolation.COEFFICIENTS)
            for form, kind in zip(rom.forms, kinds)
        ]
        return Expansion(numbers, forms=forms, rank=rank)
    rows = near_rows(axis.numbers, wanted.numbers)
    distances = DistanceView(rom, history[rows])
    fronts = [variable.distance_front for variable in rom.variables]
    if None in fronts:  # an older model, or one with its own level set
        a = wanted.labelled(spline_weights(axis.numbers[rows], wanted.numbers), known)
        sampled = np.unique(np.linspace(0, len(rows) - 1, 4).astype(int))
        return Expansion(a, distances.distances, distances.forms(sampled))
    weights = _local_splines(axis.numbers, wanted.numbers, _NEAR)[:, rows]
    forms = [_Between(form, history[rows], weights, f) for form, f in zip(rom.forms, fronts)]
    return Expansion(numbers, distances.after_the_modes(), forms, rank=rank + len(rows))


def near_rows(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rows of the ascending `known` times that matter to a spline at the `wanted` ones."""
    rows = np.searchsorted(known, wanted)[:, None] + np.arange(-_NEAR, _NEAR)
    return np.unique(rows.clip(0, len(known) - 1))


def _local_splines(known: np.ndarray, wanted: np.ndarray, near: int) -> sparse.csr_array:
    """`spline_weights`, from only so many `known` times to each side of each that is `wanted`."""
    out, places = sparse.lil_array((len(wanted), len(known))), np.searchsorted(known, wanted)
    for place in np.unique(places):
        rows, window = np.flatnonzero(places == place), slice(max(place - near, 0), place + near)
        out[rows, window] = spline_weights(known[window], wanted[rows])
    return out.tocsr()


@dataclass(frozen=True)
class _Between:
    """A spline through the snapshots that the `form` gives for the coefficients `known`.

    Its one coefficient is the row of the `weights`. With the `front` that goes with the snapshots'
    signed distances, those follow the modes. Beside other variables that need this, one may
    still go `by_coefficients`.
    """

    form: Form
    known: np.ndarray
    weights: sparse.csr_array
    front: Front | None
    by_coefficients: bool = False

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        weights, rank = self.weights[a[:, 0].astype(int)], self.known.shape[1]
        if self.by_coefficients:
            return self.form.values(weights @ self.known, modes[:rank])
        rows = np.unique(weights.indices)
        snapshots = self.form.values(self.known[rows], modes[:rank])
        distances = Distances(modes[rank + rows], self.front) if self.front else None
        return through_values(self.form, weights[:, rows].toarray(), snapshots, distances)
