"""Compression, step by step: each variable in windows, and then one file."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ftr_dask.archive import exact
from ftr_dask.archive.header import Coded, parts_of_a_window
from ftr_dask.archive.window import Kind, Scale
from ftr_dask.compression.descent import Draft
from ftr_dask.compression.first_draft import first_draft
from ftr_dask.compression.job import CompressionJob, CompressionPlan, Cuts, InputVariable
from ftr_dask.compression.residual import CodingTarget
from ftr_dask.compression.shares import Shares, share_out
from ftr_dask.compression.window import smallest_coding
from ftr_dask.compression.writing import CodedVariable, save_parts, write_file
from ftr_dask.distance.stored import store_distances
from ftr_dask.engine.location import Location
from ftr_dask.engine.reduction import joined, maximised
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.mesh import mesh_of
from ftr_dask.field.plain import as_json
from ftr_dask.field.statistics import FieldStatistics, copied, refuse_fill_values
from ftr_dask.field.validity import warn_of_marks
from ftr_dask.messages import warn
from ftr_dask.settings import CompressSettings


def compress_all(
    job: CompressionJob, plan: CompressionPlan, scratch: Folder, draft: Location
) -> None:
    coded = [
        _compressed(variable, cuts, job.settings, scratch, number)
        for number, (variable, cuts) in enumerate(zip(job.variables, plan.cuts))
    ]
    write_file(draft, coded, job.labels, job.settings, scratch)


def _compressed(
    variable: InputVariable, cuts: Cuts, settings: CompressSettings, scratch: Folder, number: int
) -> CodedVariable:
    data, counts = copied(variable.field, cuts.tiles.layout, scratch, f"data-{number}")
    if settings.tol:
        refuse_fill_values(data, has_tolerance=True)
    warn_of_marks(variable.field, counts, data.outliers)
    low, high = data.bounds if data.bounds[0] <= data.bounds[1] else (0.0, 0.0)
    scale = Scale(low, high, data.tiles.dtype)
    inputs = (data.content, data.tiles.layout, cuts.windows, cuts.span)
    folder = scratch.child(f"windows-{number}", *inputs, settings.model_dump())
    shares = share_out(data, scale, cuts.windows, settings, folder)
    phi = _distances(variable, data, scratch, number) if shares.has_front else None
    unit = variable.metric.lengths().unit if phi else 1.0
    task = _Windows(
        data.tiles, phi, unit, bool(mesh_of(data.field.array)), scale, cuts, shares, folder
    )
    found = run(f"Compressing {variable.name}", task.code, len(cuts.windows))
    if found.kinds[Kind.SZ3] and not found.kinds[Kind.FRONT]:
        warn(
            f"'{variable.name}' has no front that makes it smaller at this limit, so it is "
            "compressed by SZ3 alone."
        )
    return CodedVariable(variable.name, _entry(task, variable, found), folder, found.lengths)


def _distances(
    variable: InputVariable, data: FieldStatistics, scratch: Folder, number: int
) -> Tiles:
    inputs = (data.content, data.tiles.layout, data.midway, variable.metric.key)
    folder = scratch.child(f"distance-{number}", *inputs)
    phi = replace(data.tiles, folder=folder, dtype=np.dtype(np.float32))
    keep = partial(_keep, phi)
    store_distances(data.tiles, phi, variable.metric, data.midway, keep, lambda block: None)
    return phi


def _keep(phi: Tiles, block: int, values: np.ndarray, distances: np.ndarray) -> None:
    phi.write(block, distances)
    phi.folder.save_arrays(block, [])


@dataclass(frozen=True)
class _Outcome:
    """Of some windows: their errors in units of the range, their `kinds`, and their parts."""

    squares: float
    kinds: np.ndarray
    worst: float = maximised()
    rank: int = maximised()
    lengths: np.ndarray = joined()


@dataclass(frozen=True)
class _Windows:
    """Codes each window into `folder`. On a mesh, modes are `plain` values and not wavelets."""

    q: Tiles
    phi: Tiles | None
    unit: float
    plain: bool
    scale: Scale
    cuts: Cuts
    shares: Shares
    folder: Folder

    def code(self, window: int) -> _Outcome:
        if not self.folder.has(window):
            self.folder.forget(f"outcome-{window}")
        return self.folder.remember(f"outcome-{window}", _Outcome, partial(self._coded, window))

    def _coded(self, window: int) -> _Outcome:
        values, span = self.q.read_box(self.cuts.windows.box(window)), self.cuts.span
        coding = smallest_coding(
            CodingTarget(values, self.scale, self.shares.of(window)),
            span,
            partial(self._start, window) if self.phi else None,
            self.shares.efforts[window],
        )
        head, parts = coding.head, [coding.head.to_bytes()]
        for piece, data in zip(head.pieces, coding.pieces):
            parts += [data, exact.pack_mask(np.isnan(values[piece]))]
        parts += [b""] * (parts_of_a_window(self.cuts.windows.step[0], span) - len(parts))
        return _Outcome(
            coding.errors.squares,
            np.bincount([head.kind], minlength=len(Kind)),
            coding.errors.worst,
            head.model.rank if head.model else 0,
            save_parts(self.folder, window, parts),
        )

    def _start(self, window: int, scaled: np.ndarray) -> Draft:
        assert self.phi is not None
        phi = self.phi.read_box(self.cuts.windows.box(window)).reshape(scaled.shape)
        return first_draft(scaled, phi, self.unit, self.plain)


def _entry(task: _Windows, variable: InputVariable, found: _Outcome) -> Coded:
    field, scale = variable.field, task.scale
    dims = [field.time_dim, *field.dims]
    return Coded(
        dims=dims,
        shape=list(field.array.shape),
        window=list(task.cuts.windows.step),
        span=task.cuts.span,
        dtype=scale.dtype.name,  # type: ignore[arg-type]
        range=(scale.low, scale.high),
        first=0,
        error=float(np.sqrt(found.squares) / task.shares.norm),
        worst=float(found.worst and found.worst * scale.width),
        kinds=found.kinds.tolist(),
        rank=int(found.rank),
        order=None if variable.order == dims else variable.order,
        attrs=as_json(field.array.attrs),
    )
