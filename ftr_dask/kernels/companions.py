"""Further variables in a sweep. They share the lead's φ, and the support of its f."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import greater, helper, lesser, uint64


class Companions(NamedTuple):
    """`q` (variables, times, points), scaled to 0…1, and their f as `values` (variables, M).

    Their squared residuals count `weights` times the lead's.
    """

    q: np.ndarray
    values: np.ndarray
    weights: np.ndarray


class CompanionWork(NamedTuple):
    """A point's `series` (variables, times), and the sums over points: `costs` and `hats`.

    For both sides of the samples, `curvature` is Σ w f′² and `drive` is Σ w f′ e at each time.
    """

    given: Companions
    series: np.ndarray
    curvature: np.ndarray
    drive: np.ndarray
    costs: np.ndarray
    hats: np.ndarray

    @classmethod
    def of(cls, given: Companions) -> "CompanionWork":
        (count, times), knots = given.q.shape[:2], given.values.shape[1]
        sums = np.zeros(count), np.zeros((count, knots - 1, 5))
        return cls(
            given, np.empty((count, times)), np.zeros((2, times)), np.zeros((2, times)), *sums
        )


@helper
def load_point(work: CompanionWork | None, point: int) -> None:
    if work is not None:
        for variable in range(len(work.series)):
            for t in range(work.series.shape[1]):
                work.series[variable, t] = work.given.q[variable, t, point]


@helper
def companion_cost(work: CompanionWork | None, places: np.ndarray, side: int) -> float:
    """The weighted cost at a `side` of `places`. It also fills `curvature` and `drive`."""
    if work is None:
        return 0.0
    values, weights, series = work.given.values, work.given.weights, work.series
    cost, top = 0.0, values.shape[1] - 1.0
    for t in range(uint64(places.shape[1])):
        u = lesser(greater(places[side, t], 0.0), top)
        knot, curvature, drive = uint64(np.int64(lesser(u, top - 1))), 0.0, 0.0
        for k in range(uint64(len(weights))):
            slope = values[k, knot + uint64(1)] - values[k, knot]
            e = series[k, t] - values[k, knot] - slope * (u - np.int64(knot))
            cost += weights[k] * e * e
            curvature, drive = (
                curvature + weights[k] * slope * slope,
                drive + weights[k] * slope * e,
            )
        inside = 1.0 * (0.0 < u < top)
        work.curvature[side, t], work.drive[side, t] = inside * curvature, inside * drive
    return cost


@helper
def companion_terms(work: CompanionWork | None, side: int, t: int) -> tuple[float, float]:
    """A sample's curvature and drive."""
    if work is None:
        return 0.0, 0.0
    return work.curvature[side, t], work.drive[side, t]


@helper
def tally_companions(
    work: CompanionWork | None, places: np.ndarray, side: int, weight: float
) -> None:
    """Add a point to the sums."""
    if work is None:
        return
    values, hats = work.given.values, work.hats
    top = values.shape[1] - 1.0
    for t in range(uint64(places.shape[1])):
        u = lesser(greater(places[side, t], 0.0), top)
        knot = uint64(np.int64(lesser(u, top - 1)))
        w = u - np.int64(knot)
        for k in range(uint64(len(values))):
            e = work.series[k, t] - (1 - w) * values[k, knot] - w * values[k, knot + uint64(1)]
            work.costs[k] += weight * e * e
            for column, term in enumerate((1.0, w, w * w, e, e * w)):
                hats[k, knot, column] += weight * term
