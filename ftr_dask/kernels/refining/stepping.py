"""The steps of some points in a sweep, in plain NumPy. `compiled` takes the same ones.

With A and f fixed, each point's mode values are its own problem, and take Gauss–Newton steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.refining.groups import Groups
from ftr_dask.kernels.refining.plain import (
    MISPLACED,
    Equations,
    Factor,
    Shapes,
    Terms,
    point_equations,
    snapshot_equations,
    solve,
)

SHORTER = (0.3, 0.1, 0.0)  # lengths to try where a step does not help
# A change of A may raise a point's cost so many times, and by so much, with no overshoot to blame.
SETBACK, HARMLESS = 1.5, MISPLACED**2
SETTLED = 0.02  # a point that gains less of its cost takes no further step


class Sweep(NamedTuple):
    """The orthonormal `a` (times, n) and the `shapes` to fit modes to.

    A point takes up to a step at each of the prior's `strengths`. The last is the sweep's own. If
    it `is_last`, neither A nor the lead's f takes a step after it, and their sums are left at 0.
    """

    a: np.ndarray
    shapes: Shapes
    strengths: tuple[float, ...]
    is_last: bool = False


class Start(NamedTuple):
    """The φ = `a` · `modes` (n, points) that an earlier sweep left."""

    a: np.ndarray
    modes: np.ndarray


class Swept(NamedTuple):
    """The `modes` (points, n), the weighted sums of their `costs`, and `snapshot_equations`."""

    modes: np.ndarray
    costs: np.ndarray
    shape_sums: np.ndarray
    equations: Equations


def sweep_points(sweep: Sweep, groups: Groups, start: Start | None, weights: np.ndarray) -> Swept:
    """Setting out from the `start`, or else from φ*."""
    a, terms = Factor.of(sweep.a), groups.by_point()
    phi = (start.a @ start.modes).T if start else terms.target
    prior = Equations(terms.trust @ a.outer, (terms.trust * terms.target) @ a.rows)
    modes, costs = _Points(sweep, a, terms, prior).descended(phi)
    phi, v = modes @ sweep.a.T, Factor.of(modes)
    sums, equations = snapshot_equations(terms, sweep.shapes, sweep.strengths[-1], phi, v, weights)
    if sweep.is_last:
        sums[0] = equations.normal[...] = equations.load[...] = 0
    return Swept(modes, weights @ costs, sums, equations)


class _Iterate(NamedTuple):
    """For each of some points: its `modes`, their `costs`, and the error's equations there."""

    modes: np.ndarray
    costs: np.ndarray
    normal: np.ndarray
    load: np.ndarray

    def only(self, rows: np.ndarray) -> "_Iterate":
        return _Iterate(*[part[rows] for part in self])


@dataclass(frozen=True)
class _Points:
    """The problems of a batch of points. `prior` has the prior's equations at a strength of 1."""

    sweep: Sweep
    a: Factor
    terms: Terms
    prior: Equations

    def descended(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mode values and their costs.

        The first step is linearised at a `phi` of the last A, and so carries them over to this.
        """
        active, (first, *later) = np.arange(len(phi)), self.sweep.strengths
        no_equations = Factor.of(self.a.rows[:, :0])
        before = self._at(active, phi @ self.sweep.a, self.a, phi)
        strengths = np.full(len(phi), first)
        allowed = SETBACK * self._total(before, strengths) + HARMLESS
        now = self._stepped(active, before, strengths, allowed, self.a if later else no_equations)
        modes, costs = now.modes, now.costs
        # Where no front comes, the prior alone decides, at any strength.
        goes_on = before.normal[:, 0] + now.normal[:, :1].sum(1) > 0
        for strength in later:
            active, before, strengths = active[goes_on], now.only(goes_on), strengths[goes_on]
            if not len(active):
                break
            # Only a point whose front is misplaced somewhere needs the strengths on the way.
            is_placed = before.costs[:, 0] < MISPLACED**2
            strengths = np.where(is_placed, later[-1], strengths.clip(max=strength))
            total = self._total(before, strengths)
            now = self._stepped(active, before, strengths, (1 + SETTLED) * total, self.a)
            modes[active], costs[active] = now.modes, now.costs
            gains = self._total(now, strengths) < (1 - SETTLED) * total
            goes_on = gains | (strengths > later[-1])
        return modes, costs

    def _stepped(
        self,
        points: np.ndarray,
        start: _Iterate,
        strengths: np.ndarray,
        allowed: np.ndarray,
        a: Factor,
    ) -> _Iterate:
        """A Gauss–Newton step, shortened where it would leave more than the `allowed` cost."""
        normal, load = (strengths[:, None] * part[points] for part in self.prior)
        modes = solve(Equations(normal + start.normal, load + start.load))
        best, change = self._at(points, modes, a), modes - start.modes
        for length in SHORTER:
            totals = self._total(best, strengths)
            if not len(worse := np.flatnonzero(totals > allowed)):
                break
            trial = self._at(points[worse], start.modes[worse] + length * change[worse], a)
            is_better = self._total(trial, strengths[worse]) < totals[worse]
            for part, new in zip(best, trial):
                part[worse[is_better]] = new[is_better]
        return best

    def _total(self, found: _Iterate, strengths: np.ndarray) -> np.ndarray:
        return found.costs[:, :-1] @ self.sweep.shapes.importance + strengths * found.costs[:, -1]

    def _at(
        self, points: np.ndarray, modes: np.ndarray, a: Factor, phi: np.ndarray | None = None
    ) -> _Iterate:
        shapes, phi = self.sweep.shapes, modes @ self.a.rows.T if phi is None else phi
        costs, equations = point_equations(self.terms, shapes, points, phi, a)
        return _Iterate(modes, costs, *equations)
