"""The report's pictures, its film and the worst point, taken while the data is at hand.

POD's snapshots would otherwise need the whole source again, and the source may be gone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.engine.layout import strips
from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.tasks import run
from ftr_dask.field import clock
from ftr_dask.field.domains.domain import View
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.estimators import Truncation
from ftr_dask.fitting.film import FilmPlan
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.errors import Approximation
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.solve import Solution
from ftr_dask.form.base import Form
from ftr_dask.form.linear import Linear
from ftr_dask.rom.model import HeldDiagnostics, ReducedModel
from ftr_dask.settings import RUN
from ftr_dask.store.pictures import Picture

# What a figure of the report can show: pixels a side, panels of modes, and dots around f.
_SIDE, _MODES, _SAMPLES = 256, 4, 1500
_WORST_PLANES = 5  # of as many variables; each takes pixels from the others
_MARGIN = 0.2  # of f's support, so that the dots show both states


class Worst(NamedTuple):
    """The largest `error` of any one value, and its snapshot and point."""

    error: float
    row: int
    point: int


class Pictures(NamedTuple):
    """Of one variable: the `stills`, the `film` of each plane, and the attribute `worst`."""

    stills: xr.Dataset
    film: list[xr.Dataset]
    worst: dict[str, object]


class Predicted(NamedTuple):
    """The snapshots `rows`, with coefficients that stand in for the model's, and each POD's."""

    rows: np.ndarray
    coefficients: np.ndarray
    pod_vectors: list[np.ndarray]

    def only(self, chosen: np.ndarray) -> "Predicted":
        linear = [vectors[chosen] for vectors in self.pod_vectors]
        return Predicted(self.rows[chosen], self.coefficients[chosen], linear)


class _Frames(NamedTuple):
    """Some snapshots at the flat indices `points`."""

    snapshots: Predicted
    points: np.ndarray


@dataclass(frozen=True)
class _PictureRequest:
    """The `sequences` of a `variable`: first the still, and then any planes of the film.

    Its `form` takes the model's `modes`, or else the snapshots that have been `rendered`.
    """

    variable: int
    q: Points
    phi: Points | None
    modes: Matrix
    form: Form
    rendered: Matrix | None
    pod_vectors: np.ndarray
    sequences: list[_Frames]


class _SlabPixels(NamedTuple):
    """Arrays (snapshots or modes, points): by name for each sequence, and the still's `phi`."""

    sequences: list[dict[str, np.ndarray]]
    phi: np.ndarray


class _Shrunk(NamedTuple):
    sequences: list[dict[str, Picture]]
    sample_phi: np.ndarray
    sample_q: np.ndarray


def with_pictures(model: ReducedModel, solution: Solution, problem: Problem) -> ReducedModel:
    """POD has none, as they compare a model with it."""
    if model.is_pod:
        return model
    variables = [
        replace(
            variable.with_scores({"worst": drawn.worst}),
            diagnostics=HeldDiagnostics(
                drawn.stills.assign(variable.diagnostics.arrays), drawn.film
            ),
        )
        for variable, drawn in zip(model.variables, pictures(solution, problem))
    ]
    return replace(model, variables=variables)


def pictures(
    solution: Solution, problem: Problem, predicted: Predicted | None = None
) -> Iterator[Pictures]:
    """For each variable: snapshots with both methods' errors, the leading modes, samples (φ, q).

    A snapshot is thinned to the line or the planes of the domain's `Views`. The samples are those
    that f was fitted to: of the level set, or of a refined φ_n. A prediction has only stills.
    """
    model, snapshots, pods = solution.model, problem.snapshots, solution.pods
    worsts = [] if predicted else [*_worst_points(solution, snapshots)]
    worst = int(solution.errors[0].in_time[:, -1].argmax())
    plan = FilmPlan(snapshots, model.rank, [*[found.row for found in worsts], worst])
    through = [*dict.fromkeys(found.point for found in worsts)][:_WORST_PLANES]
    still, film = snapshots.domain.views(snapshots.q, _SIDE, plan.points, through)
    if predicted:
        count = _SIDE if still.is_line else 3
        chosen = np.linspace(len(predicted.rows) - 1, 0, count, endpoint=False).astype(int)
        views, shown = [still], [predicted.only(np.unique(chosen))]
    else:
        times = snapshots.q.height
        rows = np.sort([*dict.fromkeys([worst, times // 2, times // 5, times - 1])][:3])
        rows = np.arange(0, times, -(-times // _SIDE)) if still.is_line else rows
        linear = [pod.vectors for pod in pods]
        every = Predicted(np.arange(times), model.coefficients, linear)
        views = [still, *film]
        shown = [every.only(rows), *[every.only(plan.rows(film))] * len(film)]
    sequences = [_Frames(some, _points_in(view)) for some, view in zip(shown, views)]
    first = solution.fits[0].candidate
    is_truncation = first.estimator == Truncation() and not first.kind
    sampled = problem.level_set.phi.only(shown[0].rows) if is_truncation else None
    for k, ((_, q), own) in enumerate(zip(snapshots.variables, solution.pointwise)):
        form, rendered = own.form, None if own.modes is model.modes else own.modes
        wanted = _PictureRequest(
            k, q, sampled, model.modes, form, rendered, pods[k].vectors, sequences
        )
        found = run(
            "Pictures", partial(_take, wanted), q.layout.slabs, finish=partial(_shrink, form)
        )
        stills, *planes = map(_laid_out, views, sequences, found.sequences)
        if k:  # the lead's film says what the pixels are
            planes = [plane[[*found.sequences[1]]] for plane in planes]
        elif snapshots.work.job.is_family:  # for the report to predict at them
            planes = [p.assign(pixels=(p["data"].dims[1:], v.pixels)) for p, v in zip(planes, film)]
        samples = {
            "sample_phi": ("sample", found.sample_phi),
            "sample_q": ("sample", found.sample_q),
        }
        yield Pictures(
            stills.assign(samples), planes, _located(worsts[k], snapshots) if worsts else {}
        )


def _points_in(view: View) -> np.ndarray:
    # Without counts NumPy hashes them, which is far slower than sorting what is nearly in order.
    return np.unique_counts(view.pixels[view.pixels >= 0]).values


def _laid_out(view: View, frames: _Frames, drawn: dict[str, Picture]) -> xr.Dataset:
    out = view.axes.assign(shown=("snapshot", frames.snapshots.rows))
    axes = [f"axis_{axis}" for axis in range(view.pixels.ndim)]
    for name, picture in drawn.items():
        levels = picture.levels[:, frames.points.searchsorted(view.pixels)] * (view.pixels >= 0)
        dims = ["mode" if name == "modes" else "snapshot", *axes]
        out[name] = dims, levels, {"span": list(picture.span)}
    return out


def _located(worst: Worst, snapshots: Snapshots) -> dict[str, object]:
    field = snapshots.statistics.field
    names = [RUN] * snapshots.work.job.is_family + [field.time_dim]
    at = {name: field.array[name].values[worst.row] for name in names}
    at |= snapshots.domain.place(worst.point)
    plain = {k: v if np.asarray(v).dtype.kind in "iuf" else clock.text(v) for k, v in at.items()}
    return {"error": worst.error, "at": plain, "snapshot": worst.row}


def _take(wanted: _PictureRequest, slab: int) -> list[_SlabPixels]:
    q, edges = wanted.q, wanted.q.layout.edges[slab : slab + 2]
    values, modes = q.with_mask(q.read(slab), slab), q.with_mask(wanted.modes.read(slab), slab)
    rendered = q.with_mask(wanted.rendered.read(slab), slab) if wanted.rendered else modes
    taken: list[dict[str, np.ndarray]] = []
    for shown, points in wanted.sequences:
        columns = points[slice(*points.searchsorted(edges))] - edges[0]
        series, basis = (part.take(columns, 1).astype(float) for part in (values, rendered))
        a = shown.rows[:, None] if wanted.rendered else shown.coefficients
        data, fitted = series[shown.rows], wanted.form.values(a, basis)
        pod = Linear().values(shown.pod_vectors[wanted.variable], wanted.pod_vectors.T @ series)
        arrays = {"data": data, "ftr_error": fitted - data, "pod_error": pod - data}
        if not taken:
            arrays["modes"] = modes[:_MODES, columns]
            phi = wanted.form.level_set(a, basis)
            sampled = q.with_mask(wanted.phi.read(slab), slab)[:, columns] if wanted.phi else phi
        taken.append({name: array.astype(q.dtype) for name, array in arrays.items()})
    return [_SlabPixels(taken, sampled)]


def _worst_points(solution: Solution, snapshots: Snapshots) -> Iterator[Worst]:
    """Of each variable. They come first, so that the film can show them."""
    for (_, q), own, errors in zip(snapshots.variables, solution.pointwise, solution.errors):
        is_known = len(errors.worst_slabs) == len(errors.errors)
        slabs = errors.worst_slabs[-1:].tolist() if is_known else range(q.layout.slabs)
        yield max(run("", partial(_worst_in, q, own, slabs), len(slabs)))


def _worst_in(points: Points, fitted: Approximation, slabs: Sequence[int], k: int) -> list[Worst]:
    q, indices = points.read(slabs[k]), points.indices(slabs[k])
    modes = fitted.modes_in(slabs[k], q)
    found = [Worst(0.0, 0, 0)]
    for strip in strips(q) if q.size else ():
        gaps = abs(fitted.values(modes[:, strip], fitted.count) - q[:, strip])
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        found.append(Worst(float(gaps[row, column]), int(row), int(indices[strip][column])))
    return [max(found)]


def _shrink(form: Form, slabs: list[_SlabPixels]) -> _Shrunk:
    sequences = [
        {name: [slab.sequences[k][name] for slab in slabs] for name in frames}
        for k, frames in enumerate(slabs[0].sequences)
    ]
    phi, q, modes = map(
        np.hstack, ([s.phi for s in slabs], sequences[0]["data"], sequences[0]["modes"])
    )
    sequences[0]["modes"] = [modes / np.fmax.reduce(abs(modes), 1, initial=1e-30)[:, None]]
    low, high = front.support[[0, -1]] if (front := form.profile) else (-np.inf, np.inf)
    margin = _MARGIN * (high - low)
    near = np.flatnonzero((phi > low - margin) & (phi < high + margin))
    chosen = np.random.default_rng(0).permutation(near)[:_SAMPLES]
    drawn = [
        {name: Picture.of(parts, signed=name != "data") for name, parts in frames.items()}
        for frames in sequences
    ]
    return _Shrunk(drawn, phi.flat[chosen], q.flat[chosen])
