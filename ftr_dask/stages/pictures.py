"""The few small pictures that the report draws, taken while the data is at hand.

POD's snapshots would otherwise need the whole source again, and the source may be gone.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from ftr_dask.io.scratch import Arrays
from ftr_dask.io.tiles import Tiles
from ftr_dask.kernels.front import Front
from ftr_dask.stages.candidates import Fitted
from ftr_dask.stages.modes import Factors
from ftr_dask.stages.tasks import run

_SIDE, _MODES, _SAMPLES = 256, 4, 1500


@dataclass(frozen=True)
class _View:
    """The snapshots `rows` at the flat indices `points`."""

    q: Tiles
    phi: Tiles | None
    factors: Factors
    front: Front
    pod_vectors: np.ndarray
    rows: np.ndarray
    points: np.ndarray


def pictures(q: Tiles, phi: Tiles, fitted: Fitted) -> xr.Dataset:
    """Snapshots with both methods' errors, the leading modes, and samples (φ, q).

    A snapshot is thinned to a line or a plane of nodes, listed by axis in ``nodes_0``, and so on.
    The samples are those that f was fitted to: of `phi`, or of a refined model's φ_n.
    """
    assert fitted.front is not None
    shape = q.layout.regions.shape
    nodes = [np.arange(0, n, -(-n // _SIDE)) for n in shape]
    live = [axis for axis, n in enumerate(shape) if n > 1]
    if len(live) == 3:
        activity = run("Choosing a slice", partial(_activity, q), q.layout.slabs)
        axis = max(live, key=lambda axis: activity[str(axis)].max() * shape[axis])
        nodes[axis] = activity[str(axis)].argmax(keepdims=True)
    worst = int(fitted.in_time[:, -1].argmax())
    rows = np.sort([*dict.fromkeys([worst, q.height // 2, q.height // 5, q.height - 1])][:3])
    if len(live) == 1:
        rows = np.arange(0, q.height, -(-q.height // _SIDE))
    points = np.ravel_multi_index(np.ix_(*nodes), shape).ravel()
    sampled = None if len(fitted.history) or fitted.start == "pod" else replace(phi, rows=rows)
    view = _View(q, sampled, fitted.factors, fitted.front, fitted.pod.vectors, rows, points)
    finish = partial(_shrink, fitted.front)
    found = run("Pictures", partial(_take, view), q.layout.slabs, finish=finish)

    out = xr.Dataset({f"nodes_{axis}": (f"axis_{axis}", taken) for axis, taken in enumerate(nodes)})
    axes = [f"axis_{axis}" for axis in range(len(shape))]
    out["shown"] = ("snapshot", rows)
    for name in ("data", "ftr_error", "pod_error", "modes"):
        levels = found[name].T.reshape(-1, *map(len, nodes))
        out[name] = (["mode" if name == "modes" else "snapshot", *axes], levels)
        out[name].attrs["span"] = found[f"{name}_span"].tolist()
    return out.assign(sample_phi=("sample", found["phi"]), sample_q=("sample", found["q"]))


def restored(picture: xr.DataArray) -> xr.DataArray:
    """The values of a stored picture: 0 is the mask, and 1…255 cover its span evenly."""
    low, high = picture.attrs["span"]
    return low + (high - low) * (picture.where(picture > 0) - 1) / 254


def _activity(q: Tiles, slab: int) -> Arrays:
    """The variation in time, summed over each plane of each axis."""
    shape, values = q.layout.regions.shape, q.read(slab)
    change = (values.max(0) - values.min(0)).astype(float) ** 2
    places = np.unravel_index(q.points(slab), shape)
    return {str(k): np.bincount(places[k], change, n).astype(float) for k, n in enumerate(shape)}


def _take(view: _View, slab: int) -> Arrays:
    start, stop = view.q.layout.edges[slab : slab + 2]
    columns = view.points[slice(*view.points.searchsorted([start, stop]))] - start
    if not len(columns):
        return {}
    values = view.q.spread(view.q.read(slab), slab)[:, columns].astype(float)
    modes = view.q.spread(view.factors.read(slab), slab)[:, columns]
    data, phi = values[view.rows], view.factors.coefficients[view.rows] @ modes
    pod = view.pod_vectors[view.rows] @ (view.pod_vectors.T @ values)
    found = {"data": data, "ftr_error": view.front(phi) - data, "pod_error": pod - data}
    if view.phi is not None:
        phi = view.q.spread(view.phi.read(slab), slab)[:, columns]
    return {f"all_{k}": v.T for k, v in (found | {"modes": modes[:_MODES], "phi": phi}).items()}


def _shrink(front: Front, found: Arrays) -> Arrays:
    phi, q = found["all_phi"].ravel(), found["all_data"].ravel()
    margin = 0.2 * np.ptp(front.support)
    near = np.flatnonzero((phi > front.support[0] - margin) & (phi < front.support[-1] + margin))
    chosen = np.random.default_rng(0).permutation(near)[:_SAMPLES]
    out = {"phi": phi[chosen], "q": q[chosen]}
    for name in ("data", "ftr_error", "pod_error", "modes"):
        values = found[f"all_{name}"]
        if name == "modes":
            values = values / np.fmax.reduce(abs(values), initial=1e-300)
        known = values[~np.isnan(values)]
        reach = abs(known).max(initial=0)
        low, high = (known.min(), known.max()) if name == "data" and len(known) else (-reach, reach)
        levels = 1 + np.rint(254 * (values - low) / ((high - low) or 1))
        out |= {name: np.nan_to_num(levels).astype(np.uint8), f"{name}_span": np.array([low, high])}
    return out
