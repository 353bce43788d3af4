"""Sums over points, from which the coefficients and f are improved."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, uint64
from ftr_dask.kernels.lanes import WIDTH, Lanes, any_of, read, spread, where, write
from ftr_dask.kernels.refining.newton import further_terms
from ftr_dask.kernels.refining.samples import Basis, Profile, Samples, place, residual


class Totals(NamedTuple):
    """Each snapshot's `gradient` and packed `normal` matrix, in rows padded to a multiple of eight.

    For each variable: its `costs` (8,), the `hats` of the samples within the band, and for those
    below and above it their number and residuals, as `ends` (2, 2, 8). The rest is work space.
    """

    gradient: np.ndarray
    normal: np.ndarray
    costs: np.ndarray
    hats: np.ndarray
    ends: np.ndarray
    points: np.ndarray
    products: np.ndarray
    terms: np.ndarray

    @classmethod
    def zero(cls, basis: Basis, profile: Profile) -> "Totals":
        (variables, knots), times = profile.values.shape, len(basis.a)
        rank, packed = (-(-part.shape[1] // WIDTH) * WIDTH for part in (basis.a, basis.outer))
        sums = (times, rank), (times, packed), (variables, WIDTH), (variables, knots - 1, 5)
        rest = (variables, 2, 2, WIDTH), (WIDTH, rank), (WIDTH, packed), (3, WIDTH)
        return cls(*map(np.zeros, (*sums, *rest)))

    def all_hats(self) -> np.ndarray:
        """With the samples beyond the band, at the ends of the first and the last interval."""
        hats, (below, above) = self.hats.copy(), self.ends.sum(-1).transpose(1, 0, 2)
        hats[:, 0, [0, 3]] += below
        hats[:, -1] += above[:, [0, 0, 0, 1, 1]]
        return hats


@helper
def tally(
    v: np.ndarray, weight: Lanes, samples: Samples, basis: Basis, profile: Profile, sums: Totals
) -> None:
    """Add eight points at their values `v`."""
    series, values, slopes, terms = samples.series, profile.values, profile.slopes, sums.terms
    a, loud, top, is_spread = basis.a, samples.loud, values.shape[1] - 1.0, False
    for row in range(samples.listed[0]):
        t = loud[uint64(row)]
        u = place(a, t, v, profile.origin)
        write(samples.places, t * WIDTH, u)
        inside = where((u > 0.0) & (u < top), weight, 0.0)
        if not any_of(inside > 0.0):
            continue
        e, slope = residual(series, values, slopes, 0, t, u)
        _add_to_hats(0, u, e, inside, sums)
        for k in range(1, len(values)):
            _add_to_hats(k, u, residual(series, values, slopes, k, t, u)[0], inside, sums)
        curvature, drive = further_terms(series, profile, t, u, slope * slope, slope * e)
        if any_of(curvature > 0.0):
            if not is_spread:
                _spread_out(v, sums.points, sums.products)
                is_spread = True
            _add_rows(weight * curvature, sums.products, terms, sums.normal, t)
            _add_rows(weight * drive, sums.points, terms, sums.gradient, t)
    for k in range(len(values)):
        _add_ends(k, weight, samples, values, sums)


@helper
def _add_to_hats(variable: int, u: Lanes, e: Lanes, weight: Lanes, sums: Totals) -> None:
    terms, hats, k = sums.terms, sums.hats, uint64(variable)
    write(sums.costs, variable * WIDTH, read(sums.costs, variable * WIDTH) + weight * e * e)
    write(terms, 0, u)
    write(terms, WIDTH, e)
    write(terms, 2 * WIDTH, weight)
    for lane in range(WIDTH):
        w = terms[2, lane]
        if w > 0.0:
            knot = np.int64(terms[0, lane])
            s, r, at = terms[0, lane] - knot, w * terms[1, lane], uint64(knot)
            hats[k, at, 0] += w
            hats[k, at, 1] += w * s
            hats[k, at, 2] += w * s * s
            hats[k, at, 3] += r
            hats[k, at, 4] += r * s


@helper
def _spread_out(v: np.ndarray, points: np.ndarray, products: np.ndarray) -> None:
    """Give each point a row of its values, and one of their packed products."""
    for lane in range(uint64(WIDTH)):
        at = uint64(0)
        for i in range(uint64(len(v))):
            points[lane, i] = v[i, lane]
            for j in range(i + uint64(1)):
                products[lane, at + j] = v[i, lane] * v[j, lane]
            at += i + uint64(1)


@helper
def _add_rows(weights: Lanes, rows: np.ndarray, terms: np.ndarray, out: np.ndarray, t: int) -> None:
    """out[t] += Σ weights[lane] · rows[lane]."""
    write(terms, 0, weights)
    width = rows.shape[1]
    for m in range(0, width, WIDTH):
        found = read(out, t * width + m)
        for lane in range(WIDTH):
            found += terms[0, lane] * read(rows, lane * width + m)
        write(out, t * width + m, found)


@helper
def _add_ends(
    variable: int, weight: Lanes, samples: Samples, values: np.ndarray, sums: Totals
) -> None:
    series, places, last = samples.series, samples.places, values.shape[1] - 1
    low, high, times = values[variable, 0], values[variable, last], len(places)
    below = above = below_sum = above_sum = squares = spread(0.0)
    for t in range(times):
        u, data = read(places, t * WIDTH), read(series, (variable * times + t) * WIDTH)
        under, over = where(u <= 0.0, data - low, 0.0), where(u >= last, data - high, 0.0)
        below, above = below + where(u <= 0.0, 1.0, 0.0), above + where(u >= last, 1.0, 0.0)
        below_sum, above_sum = below_sum + under, above_sum + over
        squares += (under + over) * (under + over)
    write(sums.costs, variable * WIDTH, read(sums.costs, variable * WIDTH) + weight * squares)
    at = 4 * variable * WIDTH
    for found in (below, below_sum, above, above_sum):
        write(sums.ends, at, read(sums.ends, at) + weight * found)
        at += WIDTH
