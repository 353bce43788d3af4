"""The objective of a front between states that vary. With φ, L and R each of the form A V, it is

    Σ_x w Σ_t [ (q − L − (R − L) f(φ))²  +  μ W (φ − φ*)²  +  ε (L − L*)²  +  ε (R − R*)² ].

The priors fix what the error leaves free. φ* is the signed distance in half-widths, and its weight
is W = J² (sech φ* + 10⁻³ / (1 + (φ*/6)²)), with J the snapshot's jump across the front. A state's
target is q on its own side, and on the other side the value that the point had next to the front.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ftr_dask.fitting.solver.iteration import State, Step, Sums, fitted_shape
from ftr_dask.form.base import ALL_MODES, Block, Form
from ftr_dask.form.two_states import TwoStates
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.refining.stepping import SHORTER, WarmStart

BAND, KNOTS = 8.0, 65  # f's table, in half-widths; a peak behind a blast fits within it
SUPPORT = np.linspace(-BAND, BAND, KNOTS)
_FAR_WEIGHT, _FAR = 1e-3, 6.0  # as for one front
_ON_A_SIDE, _NEXT_TO = 0.5, 3.0  # half-widths, from which q is a state, and to which it is near
_SHAPE_DAMPING = 0.1  # lighter than for one front, as f need not be monotone and may form a peak
_MIN_JUMP = 0.03  # of a snapshot's standard deviation, so that φ is held where the states meet


class RankSplit(NamedTuple):
    """How many modes φ, L and R have. With none for φ, it is φ* itself."""

    level_set: int
    left: int
    right: int

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *self]).tolist()
        return [*map(slice, ends, ends[1:])]


class _Batch(NamedTuple):
    """The values `q`, the `targets` of φ, L and R, and W; all (points, times)."""

    q: np.ndarray
    targets: list[np.ndarray]
    prior_weight: np.ndarray


@dataclass(frozen=True)
class TwoStatesObjective:
    """For a front of that `half_width`, with the `jumps` J (times,), and ε as `state_weight`.

    L and R have their `offsets`.
    """

    split: RankSplit
    half_width: float
    jumps: np.ndarray
    state_weight: float
    offsets: Sequence[float]

    def prepared(self, values: Sequence[np.ndarray], distance: np.ndarray, points: slice) -> _Batch:
        q, phi = (np.array(part[:, points].T, float, order="C") for part in (values[0], distance))
        phi /= self.half_width
        weight = _FAR_WEIGHT / (1 + np.square(phi / _FAR))
        near = abs(phi) < 3 * BAND
        weight[near] += 1 / np.cosh(phi[near])
        return _Batch(q, [phi, state_target(q, -phi), state_target(q, phi)], weight * self.jumps**2)

    def update_modes(
        self, step: Step, batch: _Batch, before: WarmStart | None, weights: np.ndarray
    ) -> tuple[np.ndarray, Sums]:
        points = _StatesProblems(self, step, batch)
        found = points.solved(before.modes.T.astype(float) if before else None)
        return found.modes, points.sums(found, weights)

    def cost_weights(self, step: Step) -> np.ndarray:
        """Of the error, the prior on φ, and those on the states."""
        return np.array([1, step.regularisation[-1], 1])

    def residual_norms(self, costs: np.ndarray) -> np.ndarray:
        return np.sqrt(costs[:1])

    def normalised(self, a: np.ndarray) -> np.ndarray:
        return a

    def normal_equations(self, a: np.ndarray, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        return sums.normal, sums.rhs

    def next_shapes(self, step: Step, sums: Sums) -> np.ndarray:
        if np.isinf(step.regularisation[-1]):
            return step.f
        return fitted_shape(sums.shape_sums[0], step.f[0], (-np.inf, np.inf), _SHAPE_DAMPING)[None]

    def blocks(self, rank: int) -> dict[str, tuple[slice, float]]:
        parts = zip(("phi", "left", "right"), self.split.slices, (self.half_width, 1.0, 1.0))
        return {name: (part, scale) for name, part, scale in parts if part.stop > part.start}

    def forms(self, state: State) -> list[Form]:
        front = Front(self.half_width * SUPPORT, state.f[0])
        left, right = (Block(offset=offset) for offset in self.offsets)
        return [TwoStates(front, ALL_MODES, left, right)]


def side_moments(half_width: float, weights: np.ndarray | None, *blocks: np.ndarray) -> np.ndarray:
    """(3, times, 3): the sums of 1, q and q² on the left of the front, on its right, and in all."""
    q, phi = blocks[0].astype(float), blocks[1] / half_width
    each = np.ones(q.shape[1]) if weights is None else weights
    shares = (state_weight_at(-phi), state_weight_at(phi), np.ones(q.shape))
    return np.array([np.transpose([(share * q**k) @ each for k in range(3)]) for share in shares])


def jumps_of(moments: np.ndarray) -> np.ndarray:
    """J of each snapshot, from all `side_moments`. It is never zero."""
    left, right, whole = moments[..., 1:] / moments[..., :1].clip(1e-300)
    has_both, variance = (moments[:2, :, 0] > 0).all(0), (whole[:, 1] - whole[:, 0] ** 2).clip(0)
    squares = has_both * (right[:, 0] - left[:, 0]) ** 2 + _MIN_JUMP**2 * variance
    return np.sqrt(np.maximum(squares, _MIN_JUMP**2 * np.median(squares)) + 1e-100)


def state_weight_at(phi: np.ndarray) -> np.ndarray:
    """Weight of a sample in the estimate of the state beside the front, where φ is positive."""
    return (phi > _ON_A_SIDE) / (1 + np.square(np.square(phi / _NEXT_TO)))


def state_target(q: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """R* for arrays (points, times), and with −φ, L*."""
    near = state_weight_at(phi) + 1e-14  # a point that is never on this side takes its mean
    beside = np.einsum("pt,pt->p", near, q) / near.sum(1)
    return np.where(phi > _ON_A_SIDE, q, beside[:, None])


class _StatesIterate(NamedTuple):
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

    def put(self, rows: np.ndarray, other: "_StatesIterate") -> None:
        for ours, theirs in zip(self.arrays(), other.arrays()):
            ours[rows] = theirs

    def arrays(self) -> list[np.ndarray]:
        single = [self.modes, self.residual, self.jump, self.places, self.costs]
        return [*single, *self.gaps, *self.slopes]


@dataclass(frozen=True)
class _StatesProblems:
    """The `batch` of points, for one `step` of the `objective`."""

    objective: TwoStatesObjective
    step: Step
    batch: _Batch

    def only(self, rows: np.ndarray) -> "_StatesProblems":
        q, targets, weight = self.batch
        return replace(self, batch=_Batch(q[rows], [t[rows] for t in targets], weight[rows]))

    def solved(self, modes: np.ndarray | None) -> _StatesIterate:
        *earlier, last = self.step.regularisation
        if modes is None:  # the states are first fitted to φ* itself
            modes = np.zeros((len(self.batch.q), self.step.a.shape[1]))
            earlier = [np.inf, *dict.fromkeys(earlier)] if np.isfinite(last) else []
        if earlier:
            modes = self.stepped(modes, earlier[0]).modes
            # Where no front comes, the problem is linear, and one step has solved it.
            active = np.flatnonzero(abs(self.batch.targets[0]).min(1, initial=np.inf) < BAND)
            points = self.only(active)
            for mu in earlier[1:]:
                modes[active] = points.stepped(modes[active], mu).modes
        return self.stepped(modes, last)

    def stepped(self, modes: np.ndarray, mu: float) -> _StatesIterate:
        """After a Gauss–Newton step, shortened where it would raise the cost."""
        start = self.at(modes, mu)
        step = _solved(*self._equations(start, mu, self.step.a, None))
        best, factors = self.at(modes + step, mu), np.array([1, min(mu, 1), 1])
        for length in SHORTER:
            if not len(worse := np.flatnonzero(best.costs @ factors > start.costs @ factors)):
                break
            best.put(worse, self.only(worse).at(modes[worse] + length * step[worse], mu))
        return best

    def at(self, modes: np.ndarray, mu: float) -> _StatesIterate:
        a, f, split = self.step.a, self.step.f[0], self.objective.split
        parts = [modes[:, part] @ a[:, part].T for part in split.slices]
        for part, offset in zip(parts[1:], self.objective.offsets):
            part += offset
        is_held = np.isinf(mu) or not split.level_set
        phi = self.batch.targets[0] if is_held else parts[0]
        # One more entry at each end of the table, where f is flat.
        places = ((phi + BAND) / (SUPPORT[1] - SUPPORT[0]) + 1).clip(0, KNOTS)
        knots = places.astype(np.intp)
        rise = np.diff(f, prepend=f[0], append=f[-1]).take(knots)
        share = np.append(f[0], f).take(knots) + rise * (places - knots)
        jump = parts[2] - parts[1]
        residual = self.batch.q - parts[1] - jump * share
        slopes = [jump * rise * ((not is_held) / (SUPPORT[1] - SUPPORT[0])), 1 - share, share]
        gaps = [target - part for target, part in zip(self.batch.targets, parts)]
        costs = [
            np.einsum("pt,pt->p", residual, residual),
            np.einsum("pt,pt->p", self.batch.prior_weight * gaps[0], gaps[0])
            * bool(split.level_set),
            self.objective.state_weight * sum(np.einsum("pt,pt->p", gap, gap) for gap in gaps[1:]),
        ]
        return _StatesIterate(modes, residual, gaps, slopes, jump, places - 1, np.transpose(costs))

    def _equations(
        self, at: _StatesIterate, mu: float, other: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Newton's for each point, with A as the `other` factor.

        With `weights` they are for each snapshot instead, and the `other` is V.
        """
        prior_weights = [min(mu, 1) * self.batch.prior_weight, *[self.objective.state_weight] * 2]
        weighted = other if weights is None else other * weights[:, None]
        count, rank = self.batch.q.shape[weights is not None], other.shape[1]
        normal, gradient = np.zeros((count, rank, rank)), np.zeros((count, rank))

        def summed(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return (factor if weights is None else factor.T) @ columns

        slices = self.objective.split.slices
        for i, rows in enumerate(slices):
            rhs = at.slopes[i] * at.residual + prior_weights[i] * at.gaps[i]
            gradient[:, rows] = summed(rhs, weighted[:, rows])
            for j, columns in enumerate(slices[: i + 1]):
                factor = at.slopes[i] * at.slopes[j]
                factor = factor + prior_weights[i] if i == j else factor
                outer = weighted[:, rows, None] * other[:, None, columns]
                block = summed(factor, outer.reshape(len(outer), math.prod(outer.shape[1:])))
                normal[:, rows, columns] = block.reshape(count, *outer.shape[1:])
                normal[:, columns, rows] = normal[:, rows, columns].mT
        return normal, gradient

    def sums(self, at: _StatesIterate, weights: np.ndarray) -> Sums:
        equations = self._equations(at, self.step.regularisation[-1], at.modes, weights)
        inside = np.nonzero((at.places > 0) & (at.places < KNOTS - 1))
        knots, within = np.divmod(at.places[inside], 1)
        pull = weights[inside[0]] * at.jump[inside]
        mass, pull = pull * at.jump[inside], pull * at.residual[inside]
        terms = (mass, mass * within, mass * within**2, pull, pull * within)
        totals = [np.bincount(knots.astype(int), term, KNOTS - 1) for term in terms]
        return Sums(weights @ at.costs, *equations, np.transpose(totals)[None])


def _solved(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    diagonal = np.einsum("pkk->pk", normal)
    diagonal += 1e-10 * diagonal + 1e-300
    return np.linalg.solve(normal, gradient[..., None])[..., 0]
