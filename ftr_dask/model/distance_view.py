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
from ftr_dask.form.base import Evaluator, Form
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.transport import Transport
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front
from ftr_dask.messages import FtrWarning, InputError
from ftr_dask.model.expansion import expand, motion_of
from ftr_dask.rom.model import ReducedModel


@dataclass(frozen=True)
class _LevelSetEvaluator:
    form: Form

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return self.form.level_set(a, modes)


@dataclass(frozen=True)
class DistanceView:
    """Of the snapshots that the `coefficients` (k, n) give."""

    rom: ReducedModel
    coefficients: np.ndarray

    def snapshots(self, form: Evaluator, dtype: str) -> da.Array:
        """(k, *space)."""
        if isinstance(form, Transport):
            return motion_of(self.rom, form, self.coefficients).lazy(self.rom.shape[1:], dtype)
        modes = self.rom.mode_array.data[: self.coefficients.shape[1]]
        return expand(self.coefficients, modes, form, dtype)

    @cached_property
    def metric(self) -> Metric:
        with warnings.catch_warnings(action="ignore", category=FtrWarning):  # the fit has said it
            return self.rom.domain.metric

    def _distances(self, rows: Any) -> da.Array:
        part, lead = replace(self, coefficients=self.coefficients[rows]), self.rom.lead
        if (threshold := self.rom.threshold) is None:
            raise InputError("A POD model has no front. Use `fit` for that.")
        values = part.snapshots(lead.form, lead.dtype)
        if lead.form.fronts and not lead.form.profile:  # no one value marks that front
            values, threshold = part.snapshots(_LevelSetEvaluator(lead.form), lead.dtype), 0.0
        return distances(in_task_chunks(values, self.metric), self.metric, threshold)

    @cached_property
    def distances(self) -> da.Array:
        """(k, *space), in chunks of all k that can serve as modes."""
        shape, count = self.rom.mode_array.shape[1:], len(self.coefficients)
        box = contiguous_shape(shape, max(CHUNK_VALUES // count, 1))
        return self._distances(slice(None)).rechunk((-1, *box), method="tasks")

    def after_the_modes(self) -> da.Array:
        """(n + k, *space): the modes and then the `distances`, in the chunks of those."""
        modes = self.rom.mode_array.data[: self.coefficients.shape[1]]
        modes = modes.rechunk((-1, *self.distances.chunks[1:]), method="tasks")
        return da.concatenate([modes, self.distances]).rechunk({0: -1}, method="tasks")

    def forms(self, rows: np.ndarray) -> list[Form]:
        """For each variable, the f that best gives the snapshots `rows` from their distances."""
        phi, part, unit = (
            self._distances(rows),
            replace(self, coefficients=self.coefficients[rows]),
            self.metric.lengths().unit,
        )
        ranges = [variable.bounds for variable in self.rom.variables]
        fields = [part.snapshots(v.form, v.dtype).rechunk(phi.chunks) for v in self.rom.variables]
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
