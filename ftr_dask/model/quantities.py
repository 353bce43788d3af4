"""The front of a model's field: its quantities, and its level set."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.field.domains.domain import Domain
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import as_field
from ftr_dask.form.base import Evaluator, Form
from ftr_dask.form.monotone import Monotone
from ftr_dask.measuring.api import front_quantities
from ftr_dask.messages import InputError
from ftr_dask.model.expansion import Expansion
from ftr_dask.rom.model import ReducedModel
from ftr_dask.rom.whole_snapshots import WholeSnapshots


def quantities_of(
    rom: ReducedModel,
    expansion: Expansion,
    variable: str | None = None,
    threshold: float | None = None,
) -> xr.Dataset:
    """Of a model's field, by default at its own threshold."""
    chosen = rom.variable(variable)
    q = expansion.labelled(rom, list(rom.variables).index(chosen))
    if threshold is None and chosen is rom.lead:
        threshold = rom.threshold
    return front_quantities(q, threshold, time_dim=rom.labels.time, **rom.grid.model_dump())


def domain_for(rom: ReducedModel, rows: xr.DataArray, variable: int) -> Domain:
    """That on which a `variable` is measured, with the times of the coefficients `rows`."""
    blank = da.empty((len(rows), *rom.shape[1:]))
    return domain_of(
        as_field(Expansion(rows).labelled(rom, variable, blank), rom.labels.time), rom.grid
    )


@dataclass(frozen=True)
class _ShiftedLevelSet:
    form: Form
    root: float
    sign: float

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.sign * (self.form.level_set(a, modes) - self.root)


@dataclass(frozen=True)
class _AboveThreshold:
    form: Evaluator
    threshold: float

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.form.values(a, modes) - self.threshold


def level_set_of(rom: ReducedModel, expansion: Expansion) -> Evaluator | WholeSnapshots:
    """The lead's φ, which is zero on its front and positive above the threshold.

    Where the field is no function of one φ that crosses the threshold once, it is q less that.
    """
    if (threshold := rom.threshold) is None:
        raise InputError("A POD model has no level set. Use `fit` for that.")
    form = expansion.evaluators(rom)[rom.lead_index]
    if isinstance(form, WholeSnapshots):
        return replace(form, offset=-threshold)  # type: ignore[type-var]
    if isinstance(form, Monotone):
        monotony = form.monotony and form.monotony._replace(slack=0.0)
        return Monotone(_level_set(form.form, threshold), monotony, form.earlier)
    return _level_set(form, threshold)


def _level_set(form: Evaluator, threshold: float) -> Evaluator:
    if isinstance(form, Form) and (level := form.contour_level(threshold)) is not None:
        front = form.fronts["front"]
        return _ShiftedLevelSet(form, level, np.sign(front.slope(np.array([level]))[0]) or 1)
    return _AboveThreshold(form, threshold)
