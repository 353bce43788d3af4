"""The front of a model's field: its quantities, and its level set."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ftr_dask.field.vectors import in_components
from ftr_dask.form.monotone import Monotone
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.protocol import Evaluator
from ftr_dask.form.two_states import Role, TwoStates
from ftr_dask.measuring.api import front_quantities
from ftr_dask.messages import InputError
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.stored_domain import metric_settings
from ftr_dask.store.model_store import Stored


def quantities_of(
    stored: Stored,
    expansion: Expansion,
    variable: str | None = None,
    threshold: float | None = None,
) -> xr.Dataset:
    """Of a model's field, by default at its own threshold."""
    view, field = stored.variable(variable), in_components(expansion.field(stored))
    q = field[view.attrs["variable"]] if isinstance(field, xr.Dataset) else field
    if threshold is None and view.attrs["variable"] == stored.attrs["variable"]:
        threshold = stored.attrs.get("threshold")
    grid = metric_settings(stored).model_dump()
    return front_quantities(q, threshold, time_dim=stored.attrs["time_dim"], **grid)


@dataclass(frozen=True)
class _ShiftedLevelSet:
    form: OneFront | TwoStates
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


def level_set_of(stored: Stored, expansion: Expansion) -> Evaluator:
    """The lead's φ, which is zero on its front and positive above the threshold.

    Where the field is no function of one φ that crosses the threshold once, it is q less that.
    """
    if not stored.method.has_level_set:
        raise InputError("A POD model has no level set. Use `fit` for that.")
    names = [view.attrs["variable"] for view in stored.each()]
    form, threshold = (
        expansion.form(stored, names.index(stored.attrs["variable"])),
        stored.attrs["threshold"],
    )
    if isinstance(form, Monotone):
        monotony = form.monotony and form.monotony._replace(slack=0.0)
        return Monotone(_level_set(form.form, threshold), monotony, form.earlier)
    return _level_set(form, threshold)


def _level_set(form: Evaluator, threshold: float) -> Evaluator:
    if isinstance(form, OneFront) or (isinstance(form, TwoStates) and Role.LEVEL_SET in form.roles):
        varies = isinstance(form, TwoStates) and not form.has_constant_states
        support, gaps = form.front.support, form.front.values - (0.5 if varies else threshold)
        crossings = np.flatnonzero(np.diff(gaps >= 0))
        if len(crossings) == 1 or (varies and len(crossings)):
            k = crossings[abs(support[crossings]).argmin()]
            root = support[k] + (support[k + 1] - support[k]) * gaps[k] / (gaps[k] - gaps[k + 1])
            return _ShiftedLevelSet(form, root, np.sign(gaps[k + 1] - gaps[k]))
    return _AboveThreshold(form, threshold)
