"""The few small pictures that the report draws, taken while the data is at hand.

POD's snapshots would otherwise need the whole source again, and the source may be gone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.engine.reduction import joined
from ftr_dask.engine.tasks import run_then
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.lowrank.modes import Factors
from ftr_dask.kernels.front import Front
from ftr_dask.store.pictures import Picture

_SIDE, _MODES, _SAMPLES = 256, 4, 1500


@dataclass(frozen=True)
class _Wanted:
    """The snapshots `rows` at the flat indices `points`."""

    q: Points
    phi: Points | None
    factors: Factors
    front: Front
    pod_vectors: np.ndarray
    rows: np.ndarray
    points: np.ndarray
    coefficients: np.ndarray
    pod_rows: np.ndarray


@dataclass(frozen=True)
class _Taken:
    """Arrays (points, snapshots or modes)."""

    data: np.ndarray = joined()
    ftr_error: np.ndarray = joined()
    pod_error: np.ndarray = joined()
    modes: np.ndarray = joined()
    phi: np.ndarray = joined()


class _Shrunk(NamedTuple):
    pictures: dict[str, Picture]
    sample_phi: np.ndarray
    sample_q: np.ndarray


class Predicted(NamedTuple):
    """The snapshots `rows`, with coefficients that stand in for the model's, and each POD's."""

    rows: np.ndarray
    coefficients: np.ndarray
    pod_vectors: list[np.ndarray]


def pictures(
    fitted: Fitted, snapshots: Snapshots, phi: Points, predicted: Predicted | None = None
) -> Iterator[xr.Dataset]:
    """For each variable: snapshots with both methods' errors, the leading modes, samples (φ, q).

    A snapshot is thinned to the line or the plane of the domain's `View`. The samples are those
    that f was fitted to: of `phi`, or of a refined model's φ_n.
    """
    view, times = snapshots.domain.view(snapshots.q, _SIDE), snapshots.q.height
    worst = int(fitted.lead.in_time[:, -1].argmax())
    rows = np.sort([*dict.fromkeys([worst, times // 2, times // 5, times - 1])][:3])
    if view.is_line:
        rows = np.arange(0, times, -(-times // _SIDE))
    coefficients, linear = (
        fitted.factors.coefficients[rows],
        [o.pod.vectors[rows] for o in fitted.outcomes],
    )
    if predicted:
        count = _SIDE if view.is_line else 3
        chosen = np.unique(
            np.linspace(len(predicted.rows) - 1, 0, count, endpoint=False).astype(int)
        )
        rows, coefficients = predicted.rows[chosen], predicted.coefficients[chosen]
        linear = [vectors[chosen] for vectors in predicted.pod_vectors]
    points = np.unique(view.pixels[view.pixels >= 0])
    sampled = None if fitted.history or fitted.start == "pod" else phi.only(rows)
    axes = [f"axis_{axis}" for axis in range(view.pixels.ndim)]
    for (_, q), outcome, pod in zip(snapshots.variables, fitted.outcomes, linear):
        assert outcome.front is not None
        wanted = _Wanted(
            q,
            sampled,
            fitted.factors,
            outcome.front,
            outcome.pod.vectors,
            rows,
            points,
            coefficients,
            pod,
        )
        found = run_then(
            "Pictures", partial(_take, wanted), q.layout.slabs, partial(_shrink, outcome.front)
        )
        out = view.axes.assign(shown=("snapshot", rows))
        for name, picture in found.pictures.items():
            levels = picture.levels.T[:, points.searchsorted(view.pixels)] * (view.pixels >= 0)
            out[name] = (
                ["mode" if name == "modes" else "snapshot", *axes],
                levels,
                {"span": list(picture.span)},
            )
        yield out.assign(
            sample_phi=("sample", found.sample_phi), sample_q=("sample", found.sample_q)
        )


def _take(wanted: _Wanted, slab: int) -> _Taken | None:
    q, rows, vectors = wanted.q, wanted.rows, wanted.pod_vectors
    start, stop = q.layout.edges[slab : slab + 2]
    columns = wanted.points[slice(*wanted.points.searchsorted([start, stop]))] - start
    if not len(columns):
        return None
    values = q.spread(q.read(slab), slab)[:, columns].astype(float)
    modes = q.spread(wanted.factors.read(slab), slab)[:, columns]
    data, phi = values[rows], wanted.coefficients @ modes
    ftr, pod = wanted.front(phi), wanted.pod_rows @ (vectors.T @ values)
    if wanted.phi is not None:
        phi = q.spread(wanted.phi.read(slab), slab)[:, columns]
    return _Taken(data.T, (ftr - data).T, (pod - data).T, modes[:_MODES].T, phi.T)


def _shrink(front: Front, taken: _Taken | None) -> _Shrunk:
    assert taken is not None
    phi, q = taken.phi.ravel(), taken.data.ravel()
    margin = 0.2 * np.ptp(front.support)
    near = np.flatnonzero((phi > front.support[0] - margin) & (phi < front.support[-1] + margin))
    chosen = np.random.default_rng(0).permutation(near)[:_SAMPLES]
    modes = taken.modes / np.fmax.reduce(abs(taken.modes), initial=1e-300)
    drawn = {
        "data": Picture.of(taken.data, signed=False),
        "ftr_error": Picture.of(taken.ftr_error, signed=True),
        "pod_error": Picture.of(taken.pod_error, signed=True),
        "modes": Picture.of(modes, signed=True),
    }
    return _Shrunk(drawn, phi[chosen], q[chosen])
