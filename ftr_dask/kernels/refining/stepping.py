"""The steps of some points in an iteration, in plain NumPy. `compiled` takes the same ones.

With A and f fixed, each point's mode values are its own problem, and take Gauss–Newton steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.refining.groups import PointGroups
from ftr_dask.kernels.refining.plain import (
    MISPLACED,
    Equations,
    Factor,
    PointData,
    Shapes,
    point_equations,
    snapshot_equations,
    solve,
)

SHORTER = (0.3, 0.1, 0.0)  # lengths to try where a step does not help
# A change of A may raise a point's cost so many times, and by so much, with no overshoot to blame.
SETBACK, HARMLESS = 1.5, MISPLACED**2
SETTLED = 0.02  # a point that gains less of its cost takes no further step


class Iteration(NamedTuple):
    """The orthonormal `a` (times, n) and the `shapes` to fit modes to.

    A point takes up to one step for each regularisation parameter. The last is the iteration's own.
    """

    a: np.ndarray
    shapes: Shapes
    regularisation: tuple[float, ...]


class WarmStart(NamedTuple):
    """The φ = `a` · `modes` (n, points) that an earlier iteration left."""

    a: np.ndarray
    modes: np.ndarray


class Update(NamedTuple):
    """The `modes` (points, n), the weighted sums of their `costs`, and `snapshot_equations`."""

    modes: np.ndarray
    costs: np.ndarray
    shape_sums: np.ndarray
    equations: Equations


def update_points(
    iteration: Iteration, groups: PointGroups, start: WarmStart | None, weights: np.ndarray
) -> Update:
    """Setting out from the `start`, or else from φ*."""
    a, data = Factor.of(iteration.a), groups.by_point()
    phi = (start.a @ start.modes).T if start else data.target
    prior = Equations(data.prior_weight @ a.outer, (data.prior_weight * data.target) @ a.rows)
    modes, costs = _PointProblems(iteration, a, data, prior).descended(phi)
    phi, v = modes @ iteration.a.T, Factor.of(modes)
    sums, equations = snapshot_equations(
        data, iteration.shapes, iteration.regularisation[-1], phi, v, weights
    )
    return Update(modes, weights @ costs, sums, equations)


class _PointIterate(NamedTuple):
    """For each of some points: its `modes`, their `costs`, and the error's equations there."""

    modes: np.ndarray
    costs: np.ndarray
    normal: np.ndarray
    rhs: np.ndarray

    def only(self, rows: np.ndarray) -> "_PointIterate":
        return _PointIterate(*[part[rows] for part in self])


@dataclass(frozen=True)
class _PointProblems:
    """The problems of a batch of points. `prior` has the prior's equations at a mu of 1."""

    iteration: Iteration
    a: Factor
    data: PointData
    prior: Equations

    def descended(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mode values and their costs.

        The first step is linearised at a `phi` of the last A, and so carries them over to this.
        """
        active, (first, *later) = np.arange(len(phi)), self.iteration.regularisation
        no_equations = Factor.of(self.a.rows[:, :0])
        before = self._at(active, phi @ self.iteration.a, self.a, phi)
        regularisation = np.full(len(phi), first)
        allowed = SETBACK * self._total(before, regularisation) + HARMLESS
        now = self._stepped(
            active, before, regularisation, allowed, self.a if later else no_equations
        )
        modes, costs = now.modes, now.costs
        # Where no front comes, the prior alone decides, at any mu.
        goes_on = before.normal[:, 0] + now.normal[:, :1].sum(1) > 0
        for mu in later:
            active, before, regularisation = (
                active[goes_on],
                now.only(goes_on),
                regularisation[goes_on],
            )
            if not len(active):
                break
            # Only a point whose front is misplaced somewhere needs the regularisation on the way.
            is_placed = before.costs[:, 0] < MISPLACED**2
            regularisation = np.where(is_placed, later[-1], regularisation.clip(max=mu))
            total = self._total(before, regularisation)
            now = self._stepped(active, before, regularisation, (1 + SETTLED) * total, self.a)
            modes[active], costs[active] = now.modes, now.costs
            gains = self._total(now, regularisation) < (1 - SETTLED) * total
            goes_on = gains | (regularisation > later[-1])
        return modes, costs

    def _stepped(
        self,
        points: np.ndarray,
        start: _PointIterate,
        regularisation: np.ndarray,
        allowed: np.ndarray,
        a: Factor,
    ) -> _PointIterate:
        """A Gauss–Newton step, shortened where it would leave more than the `allowed` cost."""
        normal, rhs = (regularisation[:, None] * part[points] for part in self.prior)
        modes = solve(Equations(normal + start.normal, rhs + start.rhs))
        best, change = self._at(points, modes, a), modes - start.modes
        for length in SHORTER:
            totals = self._total(best, regularisation)
            if not len(worse := np.flatnonzero(totals > allowed)):
                break
            trial = self._at(points[worse], start.modes[worse] + length * change[worse], a)
            is_better = self._total(trial, regularisation[worse]) < totals[worse]
            for part, new in zip(best, trial):
                part[worse[is_better]] = new[is_better]
        return best

    def _total(self, found: _PointIterate, regularisation: np.ndarray) -> np.ndarray:
        return (
            found.costs[:, :-1] @ self.iteration.shapes.variable_weights
            + regularisation * found.costs[:, -1]
        )

    def _at(
        self, points: np.ndarray, modes: np.ndarray, a: Factor, phi: np.ndarray | None = None
    ) -> _PointIterate:
        shapes, phi = self.iteration.shapes, modes @ self.a.rows.T if phi is None else phi
        costs, equations = point_equations(self.data, shapes, points, phi, a)
        return _PointIterate(modes, costs, *equations)
