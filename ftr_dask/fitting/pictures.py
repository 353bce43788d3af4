"""The report's pictures, its film and the worst point, taken while the data is at hand.

POD's snapshots would otherwise need the whole source again, and the source may be gone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import run_then
from ftr_dask.field import clock
from ftr_dask.field.domains.domain import View
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.film import FilmPlan
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.errors import Worst, worst_of
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.lowrank.modes import Factors
from ftr_dask.kernels.front import Front
from ftr_dask.settings import RUN
from ftr_dask.store.pictures import Picture

_SIDE, _MODES, _SAMPLES = 256, 4, 1500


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


class _Shot(NamedTuple):
    """Some snapshots at the flat indices `points`."""

    snapshots: Predicted
    points: np.ndarray


@dataclass(frozen=True)
class _Wanted:
    """The `shots` of a `variable`. The first is the still, and any others are the film."""

    variable: int
    q: Points
    phi: Points | None
    factors: Factors
    front: Front
    pod_vectors: np.ndarray
    shots: list[_Shot]


class _Slab(NamedTuple):
    """Arrays (snapshots or modes, points): by name for each shot, and the still's `phi`."""

    shots: list[dict[str, np.ndarray]]
    phi: np.ndarray
    worst: Worst


class _Shrunk(NamedTuple):
    shots: list[dict[str, Picture]]
    sample_phi: np.ndarray
    sample_q: np.ndarray
    worst: Worst


def pictures(
    fitted: Fitted, snapshots: Snapshots, phi: Points, predicted: Predicted | None = None
) -> Iterator[Pictures]:
    """For each variable: snapshots with both methods' errors, the leading modes, samples (φ, q).

    A snapshot is thinned to the line or the planes of the domain's `Views`. The samples are those
    that f was fitted to: of `phi`, or of a refined model's φ_n. A prediction has only stills.
    """
    plan = FilmPlan(snapshots, fitted.rank)
    still, film = snapshots.domain.views(snapshots.q, _SIDE, plan.points)
    if predicted:
        count = _SIDE if still.is_line else 3
        chosen = np.linspace(len(predicted.rows) - 1, 0, count, endpoint=False).astype(int)
        views, shown = [still], [predicted.only(np.unique(chosen))]
    else:
        times, worst = snapshots.q.height, int(fitted.lead.in_time[:, -1].argmax())
        rows = np.sort([*dict.fromkeys([worst, times // 2, times // 5, times - 1])][:3])
        rows = np.arange(0, times, -(-times // _SIDE)) if still.is_line else rows
        linear = [outcome.pod.vectors for outcome in fitted.outcomes]
        every = Predicted(np.arange(times), fitted.factors.coefficients, linear)
        views = [still, *film]
        shown = [every.only(rows), *[every.only(plan.rows(film, worst))] * len(film)]
    shots = [
        _Shot(own, np.unique(view.pixels[view.pixels >= 0])) for own, view in zip(shown, views)
    ]
    sampled = None if fitted.history or fitted.start == "pod" else phi.only(shown[0].rows)
    for k, ((_, q), outcome) in enumerate(zip(snapshots.variables, fitted.outcomes)):
        assert outcome.front is not None
        wanted = _Wanted(k, q, sampled, fitted.factors, outcome.front, outcome.pod.vectors, shots)
        found = run_then(
            "Pictures", partial(_take, wanted), q.layout.slabs, partial(_shrink, outcome.front)
        )
        stills, *planes = map(_laid_out, views, shots, found.shots)
        if k:  # the lead's film says what the pixels are
            planes = [plane[[*found.shots[1]]] for plane in planes]
        elif snapshots.work.job.is_family:  # for the report to predict at them
            planes = [p.assign(pixels=(p["data"].dims[1:], v.pixels)) for p, v in zip(planes, film)]
        samples = {
            "sample_phi": ("sample", found.sample_phi),
            "sample_q": ("sample", found.sample_q),
        }
        yield Pictures(stills.assign(samples), planes, _located(found.worst, snapshots))


def _laid_out(view: View, shot: _Shot, drawn: dict[str, Picture]) -> xr.Dataset:
    out = view.axes.assign(shown=("snapshot", shot.snapshots.rows))
    axes = [f"axis_{axis}" for axis in range(view.pixels.ndim)]
    for name, picture in drawn.items():
        levels = picture.levels[:, shot.points.searchsorted(view.pixels)] * (view.pixels >= 0)
        dims = ["mode" if name == "modes" else "snapshot", *axes]
        out[name] = dims, levels, {"span": list(picture.span)}
    return out


def _located(worst: Worst, snapshots: Snapshots) -> dict[str, object]:
    field = snapshots.survey.field
    names = [RUN] * snapshots.work.job.is_family + [field.time_dim]
    at = {name: field.array[name].values[worst.row] for name in names}
    at |= snapshots.domain.place(worst.point)
    plain = {k: v if np.asarray(v).dtype.kind in "iuf" else clock.text(v) for k, v in at.items()}
    return {"error": worst.error, "at": plain}


def _take(wanted: _Wanted, slab: int) -> list[_Slab]:
    q, edges = wanted.q, wanted.q.layout.edges[slab : slab + 2]
    values, modes, worst = q.read(slab), wanted.factors.read(slab), Worst(0.0, 0, 0)
    if len(wanted.shots) > 1 and values.size:
        worst = worst_of(values, wanted.factors.coefficients, modes, wanted.front)
        worst = worst._replace(point=int(q.indices(slab)[worst.point]))
    values, modes = q.spread(values, slab), q.spread(modes, slab)
    taken: list[dict[str, np.ndarray]] = []
    for shown, points in wanted.shots:
        columns = points[slice(*points.searchsorted(edges))] - edges[0]
        own, basis = (part.take(columns, 1).astype(float) for part in (values, modes))
        phi = shown.coefficients @ basis
        data = own[shown.rows]
        pod = shown.pod_vectors[wanted.variable] @ (wanted.pod_vectors.T @ own)
        arrays = {"data": data, "ftr_error": wanted.front(phi) - data, "pod_error": pod - data}
        if not taken:
            arrays["modes"] = basis[:_MODES]
            sampled = q.spread(wanted.phi.read(slab), slab)[:, columns] if wanted.phi else phi
        taken.append({name: array.astype(q.dtype) for name, array in arrays.items()})
    return [_Slab(taken, sampled, worst)]


def _shrink(front: Front, slabs: list[_Slab]) -> _Shrunk:
    shots = [
        {name: [slab.shots[k][name] for slab in slabs] for name in shot}
        for k, shot in enumerate(slabs[0].shots)
    ]
    phi, q, modes = map(np.hstack, ([s.phi for s in slabs], shots[0]["data"], shots[0]["modes"]))
    shots[0]["modes"] = [modes / np.fmax.reduce(abs(modes), 1, initial=1e-30)[:, None]]
    margin = 0.2 * np.ptp(front.support)
    near = np.flatnonzero((phi > front.support[0] - margin) & (phi < front.support[-1] + margin))
    chosen = np.random.default_rng(0).permutation(near)[:_SAMPLES]
    drawn = [
        {name: Picture.of(parts, signed=name != "data") for name, parts in shot.items()}
        for shot in shots
    ]
    return _Shrunk(drawn, phi.flat[chosen], q.flat[chosen], max(slab.worst for slab in slabs))
