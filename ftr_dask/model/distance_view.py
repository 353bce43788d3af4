"""A model's snapshots as signed distances with a front shape.

A refined φ is arbitrary away from where the front has been. The distance is not, so it can be
carried on to other times.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np

from ftr_dask.distance.chunked import distances, in_task_chunks
from ftr_dask.engine.layout import CHUNK_VALUES, contiguous_shape
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field.domains.domain import Metric
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import Field
from ftr_dask.form.one_front import OneFront, front_of
from ftr_dask.form.protocol import Form
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front
from ftr_dask.messages import FtrWarning, InputError
from ftr_dask.model.expansion import expand
from ftr_dask.model.stored_domain import metric_settings
from ftr_dask.store.model_store import Stored


@dataclass(frozen=True)
class _LevelSet:
    form: Form

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.form.level_set(a, modes)


@dataclass(frozen=True)
class DistanceView:
    """Of the snapshots that the `coefficients` (k, n) give."""

    stored: Stored
    coefficients: np.ndarray

    def snapshots(self, view: Stored) -> da.Array:
        """One variable's, (k, *space)."""
        modes = view["modes"].data[: self.coefficients.shape[1]]
        return expand(self.coefficients, modes, view.form, view.attrs["variable_dtype"])

    @cached_property
    def metric(self) -> Metric:
        if not self.stored.method.has_level_set:
            raise InputError("A POD model has no front. Use `fit` for that.")
        with warnings.catch_warnings(action="ignore", category=FtrWarning):  # the fit has said it
            return domain_of(Field(self.stored["modes"], None)).metric(metric_settings(self.stored))

    def _distances(self, rows: Any) -> da.Array:
        part, metric = replace(self, coefficients=self.coefficients[rows]), self.metric
        lead = self.stored.lead()
        values, threshold = part.snapshots(lead), lead.attrs["threshold"]
        if not front_of(lead.form) and lead.attrs["split"][0]:  # no one value marks that front
            modes, dtype = lead["modes"].data, lead.attrs["variable_dtype"]
            values, threshold = expand(part.coefficients, modes, _LevelSet(lead.form), dtype), 0.0
        return distances(in_task_chunks(values, metric), metric, threshold)

    @cached_property
    def distances(self) -> da.Array:
        """(k, *space), in chunks of all k that can serve as modes."""
        shape, count = self.stored["modes"].shape[1:], len(self.coefficients)
        box = contiguous_shape(shape, max(CHUNK_VALUES // count, 1))
        return self._distances(slice(None)).rechunk((-1, *box), method="tasks")

    def after_the_modes(self) -> da.Array:
        """(n + k, *space): the modes and then the `distances`, in the chunks of those."""
        modes = self.stored["modes"].data[: self.coefficients.shape[1]]
        modes = modes.rechunk((-1, *self.distances.chunks[1:]), method="tasks")
        return da.concatenate([modes, self.distances]).rechunk({0: -1}, method="tasks")

    def forms(self, rows: np.ndarray) -> list[Form]:
        """For each variable, the f that best gives the snapshots `rows` from their distances."""
        phi, part, unit = (
            self._distances(rows),
            replace(self, coefficients=self.coefficients[rows]),
            self.metric.lengths().unit,
        )
        ranges = [view.attrs["data_range"] for view in self.stored.each()]
        fields = [part.snapshots(view).rechunk(phi.chunks) for view in self.stored.each()]
        sums = run_on_chunks("", partial(_sums, unit, np.mean(ranges, 1)), phi, *fields)
        fronts = [
            fit_front(binned, unit, (low + high) / 2, (low, high))
            if low < high
            else Front(np.array([-1.0, 1]), np.array([low, high]))
            for binned, (low, high) in zip(sums, ranges)
        ]
        return [*map(OneFront, fronts)]


def _sums(
    unit: float, centres: np.ndarray, index: int, phi: np.ndarray, *fields: np.ndarray
) -> np.ndarray:
    phi = np.ascontiguousarray(phi)
    return np.stack(
        [bin_sums(phi, np.ascontiguousarray(q), unit, centre) for q, centre in zip(fields, centres)]
    )
