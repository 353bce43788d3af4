"""One sweep of a fit of varying states. With φ, L and R each of the form A V, it lowers

    Σ_x w Σ_t [ (q − L − (R − L) f(φ))²  +  μ W (φ − φ*)²  +  ε (L − L*)²  +  ε (R − R*)² ].

As in the default refinement, the priors fix what the error leaves free. φ* is the signed distance
in half-widths, and W = J² (sech φ* + 10⁻³ / (1 + (φ*/6)²)), with J the snapshot's jump. A state's
target is q on its own side, and on the other what the point had next to the front.

With A and f fixed, each point takes Gauss–Newton steps in its mode values. The same pass then sums
the normal equations of A and of f.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.reduction import combine
from ftr_dask.fitting.refinement.sweep import batches

BAND, KNOTS = 8.0, 65  # f's table, in half-widths; a peak behind a blast fits within it
SUPPORT = np.linspace(-BAND, BAND, KNOTS)
_FAR_TRUST, _FAR = 1e-3, 6.0  # as in the default refinement
_OWN_SIDE, _NEXT_TO = 0.5, 3.0  # half-widths, from which q is a state, and to which it is near
_SHORTER = (0.3, 0.1, 0.0)  # lengths to try where a step does not help


class Split(NamedTuple):
    """How many modes φ, L and R have. With none for φ, it is φ* itself."""

    level_set: int
    left: int
    right: int

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *self]).tolist()
        return [*map(slice, ends, ends[1:])]


class Sweep(NamedTuple):
    """The coefficients `a` (times, n) by the `split`, and `f` at the `SUPPORT`.

    A point takes up to a step at each of the `strengths` μ. At an infinite one, the states are
    fitted to φ*. `jumps` (times,) is J, and `state_trust` is ε. Unless it `goes_on`, only
    the costs are summed.
    """

    split: Split
    a: np.ndarray
    f: np.ndarray
    jumps: np.ndarray
    state_trust: float
    strengths: tuple[float, ...]
    goes_on: bool = True


@dataclass(frozen=True)
class Sums:
    """The `costs`: the error, φ's prior at μ = 1, and the states' prior.

    Each snapshot has a `normal` matrix and a `gradient`, and f has its `shape_sums` as
    `fit_piecewise_linear` takes them.
    """

    costs: np.ndarray
    normal: np.ndarray | None = None
    gradient: np.ndarray | None = None
    shape_sums: np.ndarray | None = None


def nearness(phi: np.ndarray) -> np.ndarray:
    """How much a value says of the state beside the front, on the side where φ is positive."""
    return (phi > _OWN_SIDE) / (1 + np.square(np.square(phi / _NEXT_TO)))


def state_target(q: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """R* for arrays (points, times), and with −φ, L*."""
    near = nearness(phi) + 1e-14  # a point that is never on this side takes its mean
    beside = np.einsum("pt,pt->p", near, q) / near.sum(1)
    return np.where(phi > _OWN_SIDE, q, beside[:, None])


def swept(
    sweep: Sweep,
    q: np.ndarray,
    phi: np.ndarray,
    modes: np.ndarray | None,
    weights: np.ndarray | None,
) -> tuple[np.ndarray, Sums]:
    """V (n, points) for `q` and φ* (times, points), from the `modes` before, if there were any."""
    out, sums = np.empty((sweep.a.shape[1], q.shape[1])), None
    for batch in batches(q, len(out)):
        points = _Points.of(sweep, q[:, batch], phi[:, batch])
        found = points.descended(None if modes is None else modes[:, batch].T.astype(float))
        each = np.ones(len(found.modes)) if weights is None else np.asarray(weights[batch], float)
        out[:, batch], sums = found.modes.T, combine(sums, points.sums(found, each))
    assert sums is not None
    return out, sums


class _Iterate(NamedTuple):
    """For some points: their `modes` (points, n), and arrays (points, times).

    `gaps` has each of φ, L and R short of its target, and `slopes` the derivative of q by each.
    φ lies at `places` in f's table.
    """

    modes: np.ndarray
    residual: np.ndarray
    gaps: list[np.ndarray]
    slopes: list[np.ndarray]
    jump: np.ndarray
    places: np.ndarray
    costs: np.ndarray

    def put(self, rows: np.ndarray, other: "_Iterate") -> None:
        for ours, theirs in zip(self.arrays(), other.arrays()):
            ours[rows] = theirs

    def arrays(self) -> list[np.ndarray]:
        single = [self.modes, self.residual, self.jump, self.places, self.costs]
        return [*single, *self.gaps, *self.slopes]


@dataclass(frozen=True)
class _Points:
    """The values `q`, the `targets` of φ, L and R, and W as `trust`; all (points, times)."""

    sweep: Sweep
    q: np.ndarray
    targets: list[np.ndarray]
    trust: np.ndarray

    @classmethod
    def of(cls, sweep: Sweep, q: np.ndarray, phi: np.ndarray) -> "_Points":
        q, phi = (np.array(part.T, float, order="C") for part in (q, phi))
        trust = _FAR_TRUST / (1 + np.square(phi / _FAR))
        near = abs(phi) < 3 * BAND
        trust[near] += 1 / np.cosh(phi[near])
        targets = [phi, state_target(q, -phi), state_target(q, phi)]
        return cls(sweep, q, targets, trust * sweep.jumps**2)

    def only(self, rows: np.ndarray) -> "_Points":
        targets = [target[rows] for target in self.targets]
        return _Points(self.sweep, self.q[rows], targets, self.trust[rows])

    def descended(self, modes: np.ndarray | None) -> _Iterate:
        modes = np.zeros((len(self.q), self.sweep.a.shape[1])) if modes is None else modes
        *earlier, last = self.sweep.strengths
        if earlier:
            modes = self.stepped(modes, earlier[0]).modes
            # Where no front comes, the problem is linear, and one step has solved it.
            active = np.flatnonzero(abs(self.targets[0]).min(1, initial=np.inf) < BAND)
            points = self.only(active)
            for strength in earlier[1:]:
                modes[active] = points.stepped(modes[active], strength).modes
        return self.stepped(modes, last)

    def stepped(self, modes: np.ndarray, strength: float) -> _Iterate:
        """After a Gauss–Newton step, shortened where it would raise the cost."""
        start = self.at(modes, strength)
        step = _solved(*self._equations(start, strength, self.sweep.a, None))
        best, factors = self.at(modes + step, strength), np.array([1, min(strength, 1), 1])
        for length in _SHORTER:
            if not len(worse := np.flatnonzero(best.costs @ factors > start.costs @ factors)):
                break
            best.put(worse, self.only(worse).at(modes[worse] + length * step[worse], strength))
        return best

    def at(self, modes: np.ndarray, strength: float) -> _Iterate:
        a, f, split = self.sweep.a, self.sweep.f, self.sweep.split
        parts = [modes[:, part] @ a[:, part].T for part in split.slices]
        is_held = np.isinf(strength) or not split.level_set
        phi = self.targets[0] if is_held else parts[0]
        # One more entry at each end of the table, where f is flat.
        places = ((phi + BAND) / (SUPPORT[1] - SUPPORT[0]) + 1).clip(0, KNOTS)
        knots = places.astype(np.intp)
        rise = np.diff(f, prepend=f[0], append=f[-1]).take(knots)
        share = np.append(f[0], f).take(knots) + rise * (places - knots)
        jump = parts[2] - parts[1]
        residual = self.q - parts[1] - jump * share
        slopes = [jump * rise * ((not is_held) / (SUPPORT[1] - SUPPORT[0])), 1 - share, share]
        gaps = [target - part for target, part in zip(self.targets, parts)]
        costs = [
            np.einsum("pt,pt->p", residual, residual),
            np.einsum("pt,pt->p", self.trust * gaps[0], gaps[0]) * bool(split.level_set),
            self.sweep.state_trust * sum(np.einsum("pt,pt->p", gap, gap) for gap in gaps[1:]),
        ]
        return _Iterate(modes, residual, gaps, slopes, jump, places - 1, np.transpose(costs))

    def _equations(
        self, at: _Iterate, strength: float, other: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Newton's for each point, with A as the `other` factor.

        With `weights` they are for each snapshot instead, and the `other` is V.
        """
        trusts = [min(strength, 1) * self.trust, *[self.sweep.state_trust] * 2]
        weighted = other if weights is None else other * weights[:, None]
        count, rank = self.q.shape[weights is not None], other.shape[1]
        normal, gradient = np.zeros((count, rank, rank)), np.zeros((count, rank))

        def summed(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return (factor if weights is None else factor.T) @ columns

        slices = self.sweep.split.slices
        for i, rows in enumerate(slices):
            load = at.slopes[i] * at.residual + trusts[i] * at.gaps[i]
            gradient[:, rows] = summed(load, weighted[:, rows])
            for j, columns in enumerate(slices[: i + 1]):
                factor = at.slopes[i] * at.slopes[j]
                factor = factor + trusts[i] if i == j else factor
                outer = weighted[:, rows, None] * other[:, None, columns]
                block = summed(factor, outer.reshape(len(outer), outer[:1].size))
                normal[:, rows, columns] = block.reshape(count, *outer.shape[1:])
                normal[:, columns, rows] = normal[:, rows, columns].mT
        return normal, gradient

    def sums(self, at: _Iterate, weights: np.ndarray) -> Sums:
        if not self.sweep.goes_on or not len(weights):
            return Sums(weights @ at.costs)
        equations = self._equations(at, self.sweep.strengths[-1], at.modes, weights)
        inside = np.nonzero((at.places > 0) & (at.places < KNOTS - 1))
        knots, within = np.divmod(at.places[inside], 1)
        pull = weights[inside[0]] * at.jump[inside]
        mass, pull = pull * at.jump[inside], pull * at.residual[inside]
        terms = (mass, mass * within, mass * within**2, pull, pull * within)
        totals = [np.bincount(knots.astype(int), term, KNOTS - 1) for term in terms]
        return Sums(weights @ at.costs, *equations, np.transpose(totals))


def _solved(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    diagonal = np.einsum("pkk->pk", normal)
    diagonal += 1e-10 * diagonal + 1e-300
    return np.linalg.solve(normal, gradient[..., None])[..., 0]
