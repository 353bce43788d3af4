"""From coefficients to the lazy field that a model's form gives for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.layout import CHUNK_VALUES, strips
from ftr_dask.engine.matrix import Matrix, by_strips, map_reduce
from ftr_dask.engine.reduction import combined
from ftr_dask.field.vectors import as_vectors
from ftr_dask.form.base import Evaluator
from ftr_dask.form.transport import Transport
from ftr_dask.rom.labels import clean_coordinates
from ftr_dask.rom.model import ReducedModel
from ftr_dask.rom.motion import Motion
from ftr_dask.rom.whole_snapshots import WholeSnapshots
from ftr_dask.scoring.score import Score, score


def expand(coefficients: np.ndarray, modes: da.Array, form: Evaluator, dtype: str) -> da.Array:
    """The `form`'s values as a lazy array (times, *space)."""
    batches = da.from_array(coefficients, (batch_for(modes), -1))
    space = "xyzuvw"[: modes.ndim - 1]
    task, meta = partial(expanded, form, dtype), np.empty((0,) * modes.ndim, dtype)
    inputs = (batches, "tk", modes, "n" + space)
    return da.blockwise(task, "t" + space, *inputs, concatenate=True, align_arrays=False, meta=meta)


def expanded(
    form: Evaluator, dtype: str, coefficients: np.ndarray, modes: np.ndarray
) -> np.ndarray:
    """The `form`'s values for one chunk (n, *box) of the modes."""
    flat = modes.reshape(len(modes), -1)
    out = np.empty((len(coefficients), flat.shape[1]), dtype)
    for strip in strips(out):
        out[:, strip] = form.values(coefficients, flat[:, strip])
    return out.reshape(len(coefficients), *modes.shape[1:])


def batch_for(modes: da.Array) -> int:
    """How many snapshots go with one chunk of the modes."""
    return max(1, CHUNK_VALUES // int(np.prod(modes.chunksize[1:])))


@dataclass(frozen=True)
class Expansion:
    """The field for `coefficients` (time, k), with further `attrs`.

    By default the `modes` and each variable's form in `forms` are those of the model. It takes
    `rank` of the modes, by default k. `WholeSnapshots` among the forms need neither.
    """

    coefficients: xr.DataArray
    modes: da.Array | None = None
    forms: Sequence[Evaluator | WholeSnapshots] | None = None
    attrs: dict[str, Any] | None = None
    variable_attrs: list[dict[str, Any]] | None = None
    rank: int | None = None

    @property
    def mode_count(self) -> int:
        return self.rank or self.coefficients.shape[1]

    def evaluators(self, rom: ReducedModel) -> list[Evaluator | WholeSnapshots]:
        a = np.asarray(self.coefficients.values, float)
        return [
            motion_of(rom, form, a) if isinstance(form, Transport) else form
            for form in self.forms or rom.forms
        ]

    def basis(self, rom: ReducedModel) -> Matrix | da.Array:
        return rom.modes if self.modes is None else self.modes

    def lazy_modes(self, rom: ReducedModel) -> da.Array:
        return rom.mode_array.data[: self.mode_count] if self.modes is None else self.modes

    def lazy(self, rom: ReducedModel, variable: int) -> da.Array:
        """One variable, (time, *space)."""
        a, form = np.asarray(self.coefficients.values, float), self.evaluators(rom)[variable]
        if isinstance(form, WholeSnapshots):
            return form.lazy(rom.shape[1:], rom.variables[variable].dtype)
        return expand(a, self.lazy_modes(rom), form, rom.variables[variable].dtype)

    def field(
        self, rom: ReducedModel, values: Sequence[da.Array] = ()
    ) -> xr.DataArray | xr.Dataset:
        """Lazy, and labelled as the snapshots of the `rom` were; or other `values` so labelled."""
        fields = [self.labelled(rom, k, *values[k : k + 1]) for k in range(len(rom.variables))]
        if not rom.labels.is_dataset:
            return fields[0]
        return as_vectors(xr.Dataset({field.name: field for field in fields}, attrs=self.attrs))

    def labelled(self, rom: ReducedModel, k: int, values: da.Array | None = None) -> xr.DataArray:
        """The `k`th variable, or other `values` in its place."""
        time, mode = map(str, self.coefficients.dims)
        variable, labels = rom.variables[k], rom.labels
        coords = {name: v for name, v in labels.coords.items() if labels.time not in v.dims}
        coords |= {n: v.variable for n, v in self.coefficients.coords.items() if mode not in v.dims}
        attrs = {**variable.attrs, **(self.attrs or {})}
        attrs |= self.variable_attrs[k] if self.variable_attrs else {}
        own = replace(labels, coords=clean_coordinates(coords, time))
        values = self.lazy(rom, k) if values is None else values
        field = own.array(values, (time, *labels.space), name=variable.name, attrs=attrs)
        if rom.location:
            field.encoding["source"] = public_name(rom.location)
        is_as_given = set(labels.given_dims) == set(field.dims)
        return field.transpose(*labels.given_dims) if is_as_given else field

    def score(self, rom: ReducedModel, truths: Sequence[Matrix]) -> Score:
        """Against each variable's true snapshots."""
        forms, references = self.evaluators(rom), [variable.reference for variable in rom.variables]
        found, rows = {}, np.arange(len(self.coefficients))
        for k, form in enumerate(forms):
            if isinstance(form, Motion):
                found[k] = combined(form.each(partial(_of_one, references[k]), rows, truths[k]))
        if rest := [k for k in range(len(forms)) if k not in found]:
            a, matrices = self.coefficients.values, [truths[k] for k in rest]
            work = partial(_scored, a, [forms[k] for k in rest], [references[k] for k in rest])
            whole = map_reduce(
                "", partial(by_strips, work), matrices[0], *matrices[1:], self.basis(rom)
            )
            found |= {k: Score(whole.squares[:, [j]], whole.norms[[j]]) for j, k in enumerate(rest)}
        each = [found[k] for k in range(len(forms))]
        return Score(
            np.hstack([own.squares for own in each]), np.hstack([own.norms for own in each])
        )


def motion_of(rom: ReducedModel, form: Transport, a: np.ndarray) -> Motion:
    return Motion.of(form, rom.modes, rom.domain.raster, a)


def _of_one(reference: float, weights: np.ndarray | None, ours: np.ndarray, q: np.ndarray) -> Score:
    return score([q], [[ours]], [reference], weights)


def _scored(
    a: np.ndarray,
    forms: Sequence[Any],
    references: list[float],
    weights: np.ndarray | None,
    *blocks: np.ndarray,
) -> Score:
    *truths, modes = blocks
    return score(truths, [[form.values(a, modes) for form in forms]], references, weights)
