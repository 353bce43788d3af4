"""The costs and the equations of `plain`, compiled for a group of points.

Most values lie where f is flat, and add to no point's equations. So a first loop lists the times
that need f's table, and later ones go through those alone. Several short loops without branches
beat one long one, in which the processor would wait for each look-up.
"""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, int64, routine, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    absolute,
    any_of,
    broadcast,
    floor,
    lane_of,
    lane_sum,
    look_up,
    look_up_pair,
    maximum,
    minimum,
    read,
    where,
    write,
)
from ftr_dask.kernels.refining.plain import FLAT, MIN_SECANT, MISPLACED, Shapes


class PointGroup(NamedTuple):
    """One of the `Groups`: `u` (variables, times, lanes), and the others (times, lanes)."""

    u: np.ndarray
    target: np.ndarray
    prior_weight: np.ndarray


class Linearisation(NamedTuple):
    """How the group's `phi` fits. The arrays have a row of lanes for each snapshot.

    `evaluate` lists the times at which a point is `near` a front, the model's or the data's. At
    those it sets the `place` in f's table, and each variable's `residual` and `slope`. `costs` has
    each variable's, and last the prior's.

    `linearise` lists the `band` of times that add to the equations. At those it sets the
    `curvature` and the `rhs` of `plain._linearised`.
    """

    phi: np.ndarray
    place: np.ndarray
    curvature: np.ndarray
    rhs: np.ndarray
    residual: np.ndarray
    slope: np.ndarray
    costs: np.ndarray
    near: np.ndarray
    band: np.ndarray


@helper
def _ends(shapes: Shapes) -> tuple[float, float]:
    """φ at the ends of f's table."""
    return shapes.origin, shapes.origin + (shapes.values.shape[1] - 1) * shapes.step


@routine
def evaluate(group: PointGroup, shapes: Shapes, fit: Linearisation) -> tuple[Lanes, int]:
    """Give the error's cost, and the number of times that are near."""
    f, times, last = shapes.values, len(group.target), shapes.values.shape[1] - 1
    (lowest, highest), density = _ends(shapes), 1 / shapes.step
    low, high = f[0, 0], f[0, last]
    prior, cost, error, near = broadcast(0.0), broadcast(0.0), broadcast(0.0), uint64(0)
    for at in range(0, times * WIDTH, WIDTH):
        phi = read(fit.phi, at)
        off, residual = phi - read(group.target, at), read(group.u, at)
        residual -= where(phi > lowest, high, low)
        inside = (phi > lowest) & (phi < highest)
        prior += read(group.prior_weight, at) * off * off
        cost += where(inside, 0.0, residual * residual)
        fit.near[near] = at
        near += uint64(any_of(inside | (absolute(residual) > MISPLACED)))
    write(fit.costs, len(f) * WIDTH, prior)
    for entry in range(near):
        at = fit.near[entry]
        write(fit.place, at, minimum(maximum((read(fit.phi, at) - lowest) * density, 0.0), last))
    for variable in range(len(f)):
        row = variable * times * WIDTH
        if variable:
            low, high, cost = f[variable, 0], f[variable, last], broadcast(0.0)
            for at in range(0, times * WIDTH, WIDTH):
                phi = read(fit.phi, at)
                residual = read(group.u, row + at) - where(phi > lowest, high, low)
                cost += where((phi > lowest) & (phi < highest), 0.0, residual * residual)
        for entry in range(near):
            at = fit.near[entry]
            phi, place = read(fit.phi, at), read(fit.place, at)
            k, inside = minimum(floor(place), last - 1), (phi > lowest) & (phi < highest)
            left, right = look_up_pair(f, variable * f.shape[1], k)
            residual = read(group.u, row + at) - left - (right - left) * (place - k)
            write(fit.residual, row + at, residual)
            write(fit.slope, row + at, where(inside, (right - left) * density, 0.0))
            cost += where(inside, residual * residual, 0.0)
        write(fit.costs, variable * WIDTH, cost)
        error += shapes.variable_weights[variable] * cost
    return error, int64(near)


@routine
def linearise(
    group: PointGroup, shapes: Shapes, fit: Linearisation, near: int
) -> tuple[Lanes, int]:
    """After `evaluate`. Give Σ curvature, and the length of the band."""
    f, times, levels = shapes.values, len(group.target), len(shapes.inverse) - 1
    low, high, variable_weights = f[0, 0], f[0, f.shape[1] - 1], shapes.variable_weights[0]
    met, band = broadcast(0.0), uint64(0)
    for entry in range(uint64(near)):
        at = fit.near[entry]
        u, phi = read(group.u, at), read(fit.phi, at)
        residual, slope = read(fit.residual, at), read(fit.slope, at)
        gap = absolute(minimum(maximum(u, low), high) - u + residual)
        if any_of(gap > MISPLACED):
            secant = gap / (
                absolute(look_up(shapes.inverse, 0, u * levels + 0.5) - phi) + MIN_SECANT
            )
            slope = where((gap > MISPLACED) & (secant > absolute(slope)), secant, slope)
        counts = absolute(slope) > FLAT
        weighted = where(counts, variable_weights * slope, 0.0)
        met += weighted * slope
        write(fit.curvature, at, weighted * slope)
        write(fit.rhs, at, weighted * (residual + slope * phi))
        fit.band[band] = at // WIDTH
        band += uint64(any_of(counts) | (len(f) > 1))
    for variable in range(1, len(f)):
        for entry in range(uint64(near)):
            at, row = fit.near[entry], variable * times * WIDTH
            residual, slope = read(fit.residual, row + at), read(fit.slope, row + at)
            weighted, rhs = shapes.variable_weights[variable] * slope, read(fit.rhs, at)
            met += weighted * slope
            write(fit.curvature, at, read(fit.curvature, at) + weighted * slope)
            write(fit.rhs, at, rhs + weighted * (residual + slope * read(fit.phi, at)))
    return met, int64(band)


@helper
def add_shape_sums(
    group: PointGroup,
    shapes: Shapes,
    fit: Linearisation,
    near: int,
    weights: Lanes,
    sums: np.ndarray,
) -> None:
    """After `evaluate`."""
    f, times, last = shapes.values, len(group.target), sums.shape[1]
    lowest, highest = _ends(shapes)
    for variable in range(len(f)):
        row = variable * times * WIDTH
        below = above = below_sum = above_sum = broadcast(0.0)
        for at in range(0, times * WIDTH, WIDTH):
            phi, u = read(fit.phi, at), read(group.u, row + at)
            is_below = where(phi > lowest, 0.0, weights)
            is_above = where(phi < highest, 0.0, weights)
            below, below_sum = below + is_below, below_sum + is_below * (u - f[variable, 0])
            above, above_sum = above + is_above, above_sum + is_above * (u - f[variable, last])
        for entry in range(uint64(near)):
            at = fit.near[entry]
            phi, place = read(fit.phi, at), read(fit.place, at)
            within = where((phi > lowest) & (phi < highest), weights, 0.0)
            residual, interval = read(fit.residual, row + at), minimum(floor(place), last - 1)
            for lane in range(WIDTH):
                w = lane_of(within, lane)
                if w > 0:
                    k = uint64(lane_of(interval, lane))
                    s, r = lane_of(place - interval, lane), lane_of(residual, lane)
                    sums[variable, k, 0] += w
                    sums[variable, k, 1] += w * s
                    sums[variable, k, 2] += w * s * s
                    sums[variable, k, 3] += w * r
                    sums[variable, k, 4] += w * r * s
        sums[variable, 0, 0] += lane_sum(below)
        sums[variable, 0, 3] += lane_sum(below_sum)
        for moment in range(5):
            sums[variable, last - 1, moment] += lane_sum(above if moment < 3 else above_sum)
