"""The Gauss–Newton equations of the error Σ_j c_j (u_j − f_j(φ))², in plain NumPy.

`fitting/solver/one_front.py` states all that is minimised. Each variable u runs from 0 to 1,
and φ is counted in half-widths of the front. Arrays lie point by point, as (points, times), and a
symmetric matrix is *packed* as the rows of its lower triangle.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

# Where f is flat, its tangent sees no way to the data. Above this residual the secant stands in.
MISPLACED = 0.03
FLAT = 1e-4  # a slope of the lead's f that is lost beside the weakest prior, and counts as none
MIN_SECANT = 0.1  # half-widths; keeps a short secant's slope finite
triangle = cache(np.tril_indices)


class PointData(NamedTuple):
    """The data `u` (variables, points, times), with the prior's `target` φ* and weight W."""

    u: np.ndarray
    target: np.ndarray
    prior_weight: np.ndarray


class Shapes(NamedTuple):
    """Each f as `values` (variables, M) at φ = `origin` + k·`step`, and each `variable_weights` c.

    `inverse` has the lead's f⁻¹ at evenly spaced u from 0 to 1.
    """

    values: np.ndarray
    origin: float
    step: float
    variable_weights: np.ndarray
    inverse: np.ndarray


class Equations(NamedTuple):
    """For each unknown vector x, the error is about xᵀ·`normal`·x − 2·`rhs`·x and a constant."""

    normal: np.ndarray
    rhs: np.ndarray


class Factor(NamedTuple):
    """A or Vᵀ as `rows` (count, n), and each row's `outer` product with itself, packed."""

    rows: np.ndarray
    outer: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Factor":
        first, second = triangle(rows.shape[1])
        rows = np.ascontiguousarray(rows)
        return cls(rows, rows.take(first, 1) * rows.take(second, 1))

    @property
    def rank(self) -> int:
        return self.rows.shape[1]


def unpacked(packed: np.ndarray, rank: int) -> np.ndarray:
    rows, columns = triangle(rank)
    full = np.empty((len(packed), rank, rank))
    full[:, rows, columns] = full[:, columns, rows] = packed
    return full


def point_equations(
    data: PointData, shapes: Shapes, points: np.ndarray, phi: np.ndarray, a: Factor
) -> tuple[np.ndarray, Equations]:
    """For the mode values of those `points`, linearised at their `phi`, with the coefficients `a`.

    They leave the prior out, and are empty if `a` has no columns.
    First come their costs (points, variables + 1): each Σ_t (u − f(φ))², and Σ_t W (φ − φ*)².
    """
    u = data.u[:, points]
    residuals, curvature, rhs = _linearised(u, shapes, phi)
    prior = data.prior_weight[points] * (phi - data.target[points]) ** 2
    costs = np.column_stack([*(residuals**2).sum(2), prior.sum(1)])
    return costs, Equations(curvature @ a.outer, rhs @ a.rows)


def snapshot_equations(
    data: PointData, shapes: Shapes, mu: float, phi: np.ndarray, v: Factor, weights: np.ndarray
) -> tuple[np.ndarray, Equations]:
    """For each snapshot's coefficients, with the mode values `v` of points with `weights`.

    These include the prior at its `mu`.
    First come the sums (variables, M − 1, 5) that `fit_piecewise_linear` needs for each f.
    """
    residuals, curvature, rhs = _linearised(data.u, shapes, phi)
    curvature += mu * data.prior_weight
    rhs += mu * data.prior_weight * data.target
    intervals, s, _ = _places(shapes, phi)
    each, sums = weights[:, None], np.empty((len(data.u), shapes.values.shape[1] - 1, 5))
    for totals, r in zip(sums, residuals):
        for k, moment in enumerate([np.ones(s.shape), s, s * s, r, r * s]):
            totals[:, k] = np.bincount(intervals.ravel(), (each * moment).ravel(), len(totals))
    return sums, Equations((each * curvature).T @ v.outer, (each * rhs).T @ v.rows)


def solve(equations: Equations) -> np.ndarray:
    """Each x of least error."""
    normal, rhs = equations
    return np.linalg.solve(unpacked(normal, rhs.shape[1]), rhs[..., None])[..., 0]


def _linearised(
    u: np.ndarray, shapes: Shapes, phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each variable's residuals r; and with s the slope of f, Σ c·s² and Σ c·s·(r + s·φ)."""
    intervals, shares, inside = _places(shapes, phi)
    rises = np.diff(shapes.values)[:, intervals]
    fitted = shapes.values[:, intervals] + rises * shares
    residuals, slopes = u - fitted, inside * rises / shapes.step

    gap = abs(u[0].clip(*shapes.values[0, [0, -1]]) - fitted[0])
    aim = shapes.inverse[(u[0] * (len(shapes.inverse) - 1) + 0.5).astype(int)]
    secant = gap / (abs(aim - phi) + MIN_SECANT)
    slopes[0] = np.where((gap > MISPLACED) & (secant > abs(slopes[0])), secant, slopes[0])
    slopes[0] *= abs(slopes[0]) > FLAT

    weighted = shapes.variable_weights[:, None, None] * slopes
    return residuals, (weighted * slopes).sum(0), (weighted * (residuals + slopes * phi)).sum(0)


def _places(shapes: Shapes, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each φ's interval of the table, how far along it lies, and whether it is inside at all."""
    last, places = shapes.values.shape[1] - 1, (phi - shapes.origin) / shapes.step
    intervals = places.clip(0, last - 1).astype(int)
    return intervals, places.clip(0, last) - intervals, (places > 0) & (places < last)
