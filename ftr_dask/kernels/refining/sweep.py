"""One sweep of the refinement over a slab: Gauss–Newton at each point, and sums for the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, uint64
from ftr_dask.kernels.lanes import WIDTH, Lanes, any_of, read, spread, where, write
from ftr_dask.kernels.refining.newton import Search, improve, keep_if_better
from ftr_dask.kernels.refining.samples import Basis, Profile, Samples, survey
from ftr_dask.kernels.refining.tally import Totals, tally

_INVERSE = 256  # entries in the table of f⁻¹
_FAR = 3e-3  # above this share of the jump, a residual may be of a misplaced front
_TRAPPED = 30  # times the cost that is enough
_AHEAD = 16  # groups of points whose time series are fetched from the slab together


@dataclass(frozen=True)
class Shape:
    """f as `values` (M,) at the places ``origin + 0, 1, …``, and the front's `width` there."""

    values: np.ndarray
    origin: float
    width: float


@dataclass(frozen=True)
class SweepSums:
    """Sums over points, at their new values.

    They are the squared residual `cost`, each snapshot's `gradient` (times, n) and packed `normal`
    matrix, and the `hats` for `solve_hats`. Any companions have their own costs and hats.
    """

    cost: float
    gradient: np.ndarray
    normal: np.ndarray
    hats: np.ndarray
    companion_costs: np.ndarray
    companion_hats: np.ndarray


class Effort(NamedTuple):
    """A point takes up to `steps` steps, and no second one once its cost is down to `enough`.

    With `enough` set, the sweep marches along the grid's rows of `row` points: a point that costs
    more also sets out from its neighbours.
    """

    steps: int = 2
    enough: float = 0.0
    row: int = 0


_PLAIN = Effort()


class Companions(NamedTuple):
    """Further variables, which share the lead's φ and the support of its f.

    `q` (variables, times, points) is scaled to 0…1, and their f are `values` (variables, M). Their
    squared residuals count `weights` times the lead's.
    """

    q: np.ndarray
    values: np.ndarray
    weights: np.ndarray


class _Slab(NamedTuple):
    """The arguments of `sweep`, with the points last and the `weights` in their `order`. The
    lead is ``(q − low) · scale``."""

    q: np.ndarray
    low: float
    scale: float
    others: np.ndarray
    starts: np.ndarray
    anchors: np.ndarray
    weights: np.ndarray
    out: np.ndarray
    order: np.ndarray
    steps: int
    enough: float


def sweep(
    q: np.ndarray,
    bounds: tuple[float, float],
    coefficients: np.ndarray,
    starts: np.ndarray,
    anchors: np.ndarray,
    shape: Shape,
    pull: float,
    weights: np.ndarray | None = None,
    companions: Companions | None = None,
    effort: Effort = _PLAIN,
) -> tuple[np.ndarray, SweepSums]:
    """Lower ‖q_x − f(A v_x)‖² + (`pull`/width²)·Σ_k ‖a_k‖² (v_xk − anchor_xk)² at each point x.

    Parameters
    ----------
    q : (times, points) array, without NaN and within `bounds`
    coefficients : A, (times, n)
    starts : (2, points, n) array; each point sets out from the better of its two
    anchors : (points, n) array
    weights : (points,) array; how much each point counts in the sums
    companions : further variables, whose residuals add to the cost

    Returns
    -------
    The new v (points, n), and the sums at them.
    """
    a = np.ascontiguousarray(coefficients)
    (rows, columns), rank = np.tril_indices(a.shape[1]), a.shape[1]
    jump = shape.values[-1] - shape.values[0]
    basis = Basis(
        a,
        1 / (np.linalg.norm(a, axis=1) + 1e-100),
        np.ascontiguousarray(a[:, rows] * a[:, columns]),
        (a**2).sum(0) * (pull * (jump / shape.width) ** 2 + 1e-18),
    )
    others = companions or Companions(np.empty((0, 0, 0), q.dtype), np.empty((0, 0)), np.empty(0))
    profile, order = _profile(shape, others), _order(q.shape[1], effort.row)
    slab = _Slab(
        np.ascontiguousarray(q),
        float(bounds[0]),
        1 / (bounds[1] - bounds[0]),
        others.q,
        np.ascontiguousarray(starts.mT),
        np.ascontiguousarray(anchors.T),
        np.where(order < 0, 0.0, 1.0 if weights is None else weights[order].astype(float)),
        np.empty(anchors.T.shape),
        order,
        effort.steps,
        float(effort.enough),
    )
    samples, sums = Samples.empty(len(profile.say), *a.shape), Totals.zero(basis, profile)
    ahead = np.empty((len(a), _AHEAD * WIDTH), q.dtype)
    _sweep(slab, ahead, Search.empty(basis), samples, basis, profile, sums)
    costs, hats = sums.costs.sum(1), sums.all_hats()
    equations = sums.gradient[:, :rank], sums.normal[:, : len(rows)]
    return slab.out.T, SweepSums(float(costs[0]), *equations, hats[0], costs[1:], hats[1:])


def _profile(shape: Shape, others: Companions) -> Profile:
    lead = shape.values
    jump = lead[-1] - lead[0]
    share = np.maximum.accumulate((lead - lead[0]) / (jump or 1))
    levels = ((np.linspace(0, 1, _INVERSE) - lead[0]) / (jump or 1)).clip(0.02, 0.98)
    values = np.array([lead, *others.values])
    return Profile(
        values,
        np.diff(values, append=values[:, -1:]),
        np.append(1.0, others.weights),
        np.interp(levels, share, np.arange(len(lead))),
        float(shape.origin),
        _FAR * abs(jump),
        1e-3 / shape.width * abs(jump),
    )


def unpack(packed: np.ndarray, rank: int) -> np.ndarray:
    """Symmetric matrices (…, n, n) from the rows of their lower triangles."""
    rows, columns = np.tril_indices(rank)
    full = np.empty((*packed.shape[:-1], rank, rank))
    full[..., rows, columns] = full[..., columns, rows] = packed
    return full


def _order(points: int, row: int) -> np.ndarray:
    """The points in groups of eight, with −1 for none.

    A march takes eight adjacent rows abreast: they are loud at the same times. What is left over
    goes in eight stretches.
    """
    order = np.arange(-(-points // WIDTH) * WIDTH)
    order[points:] = -1
    if not row:
        return order.reshape(-1, WIDTH)
    whole, rest = np.split(order, [points // (WIDTH * row) * WIDTH * row])
    abreast = whole.reshape(-1, WIDTH, row).mT.reshape(-1, WIDTH), rest.reshape(WIDTH, -1).T
    return np.ascontiguousarray(np.concatenate(abreast))


@helper
def _take(source: np.ndarray, order: np.ndarray, group: int, out: np.ndarray) -> None:
    """Copy a group's columns of `source` (rows, points) to `out` (rows, 8)."""
    for lane in range(uint64(WIDTH)):
        point = uint64(max(order[uint64(group), lane], 0))
        for row in range(uint64(len(source))):
            out[row, lane] = source[row, point]


@helper
def _try_neighbours(
    best: Lanes,
    slab: _Slab,
    group: int,
    way: int,
    search: Search,
    samples: Samples,
    basis: Basis,
    profile: Profile,
) -> Lanes:
    """Try the last points' departures from their anchors, their trend, and the next ones' start.

    The march goes that `way`: 1 or −1.
    """
    trial, other, order = search.trial, search.step, slab.order
    for guess in range(3):
        near = group + way if guess == 2 else group - way
        other_group = near - way if guess == 1 else near
        if not any_of(best > slab.enough) or not 0 <= other_group < len(order):
            break
        _take(slab.starts[0] if guess == 2 else slab.out, order, near, trial)
        _take(slab.out if guess == 1 else slab.anchors, order, other_group, other)
        for k in range(0, len(trial) * WIDTH, WIDTH):
            base = read(trial, k) if guess == 1 else read(search.anchor, k)
            write(trial, k, base + read(trial, k) - read(other, k))
        best = keep_if_better(best, search, samples, basis, profile)
    return best


@helper
def _fetch(slab: _Slab, ahead: np.ndarray, group: int, is_back: bool, series: np.ndarray) -> None:
    """Put a group's values in `series`. On the way out, the lead's come through `ahead`."""
    q, order, place = slab.q, slab.order, 0 if is_back else group % _AHEAD
    if not place:
        groups = 1 if is_back else min(_AHEAD, len(order) - group)
        for t in range(uint64(len(q))):
            for k in range(uint64(groups * WIDTH)):
                ahead[t, k] = q[t, uint64(max(order.flat[uint64(group * WIDTH) + k], 0))]
    for t in range(len(q)):
        found = read(ahead, (t * _AHEAD + place) * WIDTH)
        write(series, t * WIDTH, (found - slab.low) * slab.scale)
    for k in range(len(slab.others)):
        _take(slab.others[k], order, group, series[k + 1])


@kernel()
def _sweep(
    slab: _Slab,
    ahead: np.ndarray,
    search: Search,
    samples: Samples,
    basis: Basis,
    profile: Profile,
    sums: Totals,
) -> None:
    """A march comes back for the points that it left trapped, as where it entered a row.

    Until then they keep their weights, and stay out of the sums.
    """
    starts, anchors, weights, out, order, steps, enough = slab[4:]
    for visit in range(len(order) * (2 if enough > 0 else 1)):
        is_back = visit >= len(order)
        group = 2 * len(order) - 1 - visit if is_back else visit
        weight = read(weights, group * WIDTH)
        if is_back and not any_of(weight > 0.0):
            continue
        _fetch(slab, ahead, group, is_back, samples.series)
        _take(anchors, order, group, search.anchor)
        _take(out if is_back else starts[0], order, group, samples.first)
        survey(samples, basis, profile)
        best = spread(1e300)
        for choice in range(1 if is_back else len(starts)):
            _take(out if is_back else starts[choice], order, group, search.trial)
            best = keep_if_better(best, search, samples, basis, profile)
        if enough > 0:
            way = -1 if is_back else 1
            best = _try_neighbours(best, slab, group, way, search, samples, basis, profile)
        best = improve(best, steps, enough, search, samples, basis, profile)
        too_much = _TRAPPED * enough if enough > 0 and not is_back else 1e300
        later = where(best > too_much, weight, 0.0)
        tally(search.v, weight - later, samples, basis, profile, sums)
        for lane in range(uint64(WIDTH)):
            if order[group, lane] >= 0 and (not is_back or weights[group, lane] > 0):
                for k in range(uint64(len(out))):
                    out[k, uint64(order[group, lane])] = search.v[k, lane]
        write(weights, group * WIDTH, later)
