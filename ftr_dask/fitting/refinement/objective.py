"""What the refinement minimises, over the coefficients A, the modes V and each variable's f:

    Σ_x w Σ_t [ Σ_j c_j (u_j − f_j(φ))²  +  μ W (φ − φ*)² ],      φ = A V.

The first term is the error itself, of each variable u_j scaled to run from 0 to 1. Alone it leaves
φ free wherever f is flat. A front passes a point in a few snapshots, so most of that point's n mode
values would mean nothing, and neither would the model between snapshots.

The second term is a prior, which makes this a weighted low-rank approximation (Srebro and Jaakkola,
2003). Its target φ* is f⁻¹(q) as far into the front's tails as they can be trusted, and the signed
distance beyond. With φ in half-widths of the front, its trust is

    W = (sech φ*)^α + ε / (1 + (φ*/6)²).

The strength μ falls from sweep to sweep. The lead has c = 1. Each other c_j is the lead's two terms
over that variable's squared error, so what falls is a product, and units do not matter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import tanh_like
from ftr_dask.kernels.refining.groups import WIDTH, Groups, aligned, filled_up, in_groups
from ftr_dask.kernels.refining.plain import Shapes
from ftr_dask.kernels.refining.prior import LOGITS, PriorRule, fill_prior, tail_trusts

_BAND, _STEP = 8.0, 1 / 16  # half-widths of f's table: at its ends a tanh is within 1e-7 of a state
_OWN_KNOTS = 2049  # of the user's f, whose support may be far wider than its front
# Further variables may go on changing where the lead has stopped, as heat does behind a fire.
_WIDER, _WIDEST, _LONG_TAIL = 2, 64, 1 / 3
_PLATEAU = 6.0  # half-widths, beyond which q is taken to be in one of its states
_UNBOUNDED = 1e150  # the kernels take no infinity
_SAME_STATE = 2e-3  # a plateau this near to an end of the range is that end, with its tail
_LINEAR_TRUST = 1e-3  # a quarter of f′²: POD's start is held lightly, as its f has far to go
_LEVELS, _LEAST_SAMPLES, _LEAST_MEASURED = 13, 5, 2.5  # of the measured shape; the last is a reach
_SLOPES = (0.2, 4.0)  # of φ against the logit; beyond these, a cubic has followed noise
_UNREACHABLE = 0.01  # no secant aims at a value this near to a state


class Prior(NamedTuple):
    """How φ* and W are made.

    Attributes
    ----------
    shape
        The f that is inverted: a ``"tanh"``; one whose tails are ``"measured"`` against the
        distance; or a ``"linear"`` one, with which φ* is q and the start is POD.
    reach
        How many half-widths of the tails are trusted.
    states
        Whether f runs between the ends of the data's ``"range"``, or between its ``"plateaus"``,
        which noise and overshoots lie around.
    far_trust, tail_power
        ε and α.
    far_scale
        Beyond the reach, the distance is compressed by an asinh of so many half-widths. That tames
        its jumps, where a piece of the front appears or vanishes.
    """

    shape: Literal["tanh", "measured", "linear"] = "tanh"
    reach: float = 7.0
    states: Literal["range", "plateaus"] = "range"
    far_trust: float = 1e-3
    tail_power: float = 1.0
    far_scale: float | None = 3.0


class Known(NamedTuple):
    """Of each variable, the lead first: its `bounds`, and its f of the distance among `fronts`."""

    bounds: Sequence[tuple[float, float]]
    fronts: Sequence[Front]
    keeps_front: bool


@dataclass(frozen=True)
class Objective:
    """The fixed parts. φ is in `half_width`s, and starts as the distance less `centre`.

    Each variable's u runs from 0 to 1 between its `ends`, which for the lead are so ordered that f
    rises. The lead's u is a tanh of `LOGITS` between its `states`, at the `places` in φ. The
    tables of f have the knots `support`.
    """

    prior: Prior
    known: Known
    ends: np.ndarray
    centre: float
    half_width: float
    states: np.ndarray
    places: np.ndarray
    support: np.ndarray

    @property
    def jumps(self) -> np.ndarray:
        """Signed, and 1 for a variable that is constant."""
        jumps = self.ends[:, 1] - self.ends[:, 0]
        return np.where(jumps == 0, 1, jumps)

    def terms(self, values: Sequence[np.ndarray], distance: np.ndarray, batch: slice) -> Groups:
        """For a `batch` of each variable's `values` (times, points) and their signed `distance`."""
        lead, (times, count) = values[0], distance[:, batch].shape
        shape = (-(-count // WIDTH), times, WIDTH)
        u = aligned((shape[0], len(values), *shape[1:]))
        out = Groups(u, aligned(shape), aligned(shape), count)
        is_linear = self.prior.shape == "linear"
        for k in range(0 if is_linear else 1, len(values)):
            u[:, k] = in_groups((values[k][:, batch] - self.ends[k, 0]) / self.jumps[k]).clip(0, 1)
        if is_linear:
            out.target[...] = in_groups(lead[:, batch]) / self.half_width
            out.trust[...] = _LINEAR_TRUST
        elif count % WIDTH or not (lead.flags.c_contiguous and distance.flags.c_contiguous):
            padded = filled_up(lead[:, batch]), filled_up(distance[:, batch])
            fill_prior(*padded, 0, self._rule, out)
        else:
            fill_prior(lead, distance, batch.start, self._rule, out)
        return out

    @cached_property
    def _rule(self) -> PriorRule:
        prior, half_jump = self.prior, float(np.ptp(self.states) / 2)
        first, last = np.interp([-prior.reach, prior.reach], LOGITS, self.places).tolist()
        scale = prior.far_scale or _UNBOUNDED
        return PriorRule(
            end=float(self.ends[0, 0]),
            jump=float(self.jumps[0]),
            middle=float(self.states.mean()),
            half_jump=half_jump,
            trusted=half_jump * math.tanh(prior.reach),
            places=self.places,
            centre=float(self.centre),
            half_width=float(self.half_width),
            # Beyond the reach, the distance counts unless it says that the front is nearer.
            below=first if prior.reach else _UNBOUNDED,
            above=last if prior.reach else -_UNBOUNDED,
            low=min(first, -scale),
            high=max(last, scale),
            scale=scale,
            far_trust=prior.far_trust,
            tails=tail_trusts(prior.tail_power),
        )

    def first_shapes(self) -> np.ndarray:
        """(variables, M). The others' f are found by the first sweep."""
        f = np.full((len(self.ends), len(self.support)), 0.5)
        if self.known.keeps_front:
            kept = self.known.fronts[0](self.half_width * self.support)
            f[0] = (kept - self.ends[0, 0]) / self.jumps[0]
        elif self.prior.shape == "linear":
            f[0] = np.linspace(0, 1, len(self.support))
        else:
            logits = np.interp(self.support, self.places, LOGITS)
            f[0] = self.states.mean() + np.ptp(self.states) / 2 * np.tanh(logits)
            f[0, [0, -1]] = self.states
        return f

    def shapes(self, f: np.ndarray, importance: np.ndarray) -> Shapes:
        """As the kernels take them."""
        margin = _UNREACHABLE * (f[0, -1] - f[0, 0])
        levels = np.linspace(0, 1, 256).clip(f[0, 0] + margin, f[0, -1] - margin)
        inverse = np.interp(levels, np.maximum.accumulate(f[0]), self.support)
        step = np.ptp(self.support) / (len(self.support) - 1)
        return Shapes(f, float(self.support[0]), float(step), importance, inverse)

    def fronts(self, f: np.ndarray) -> list[Front]:
        """In the variables' units, for a φ that is `half_width` times the φ here."""
        support, found = self.half_width * self.support, []
        for (first, last), values in zip(self.ends, f):
            scaled = first + (last - first) * values
            found.append(Front(support, scaled.clip(min(first, last), max(first, last))))
        return [self.known.fronts[0], *found[1:]] if self.known.keeps_front else found


def objective_of(prior: Prior, known: Known, q: np.ndarray, distance: np.ndarray) -> Objective:
    """With the states and the tails that a sample of the lead's `q` and its `distance` shows."""
    ends, whole = np.array(known.bounds, float), np.array([0.0, 1.0])
    if prior.shape == "linear":
        half = np.ptp(ends[0]) / (2 * _BAND)
        return Objective(
            prior, known, ends, 0, half, whole, LOGITS, _knots(1) + ends[0].mean() / half
        )
    step = tanh_like(known.fronts[0])
    if step.above < step.below:
        ends[0] = ends[0, ::-1]
    u = (q - ends[0, 0]) / (ends[0, 1] - ends[0, 0])
    phi = (distance - step.centre) / step.half_width
    states = whole
    if prior.states == "plateaus":
        states = _plateaus(
            u, phi, (np.array([step.below, step.above]) - ends[0, 0]) / np.diff(ends[0])
        )
    places = LOGITS
    if prior.shape == "measured":
        places = _measured_places((u - states.mean()) / (np.ptp(states) / 2), phi, prior.reach)
    if known.keeps_front:  # which is a function of the distance itself, with no centre removed
        first, last = known.fronts[0].support[[0, -1]]
        support = np.linspace(first, last, _OWN_KNOTS) / step.half_width
        places = places + step.centre / step.half_width
        return Objective(prior, known, ends, 0, step.half_width, states, places, support)
    wider = max((_widening(f, step.centre, step.half_width) for f in known.fronts[1:]), default=1)
    if wider == _WIDEST:  # a long tail is a function of the distance as it is
        prior = prior._replace(far_scale=None)
    return Objective(
        prior, known, ends, step.centre, step.half_width, states, places, _knots(wider)
    )


def _knots(wider: int) -> np.ndarray:
    return np.linspace(-wider * _BAND, wider * _BAND, round(2 * wider * _BAND / _STEP) + 1)


def _widening(front: Front, centre: float, half_width: float) -> int:
    """How many times the lead's band another variable's `front` needs."""
    held = front(front.support.clip(centre - _BAND * half_width, centre + _BAND * half_width))
    beyond = abs(held - front.values).max()
    return _WIDEST if beyond > _LONG_TAIL * np.ptp(front.values) else _WIDER


def _plateaus(u: np.ndarray, phi: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The median `u` far from the front on each side."""
    sides = u[phi < -_PLATEAU], u[phi > _PLATEAU]
    found = np.array(
        [np.median(far) if len(far) >= _LEAST_SAMPLES else u0 for far, u0 in zip(sides, otherwise)]
    ).clip(0, 1)
    if not found[1] - found[0] > 2 * _SAME_STATE:
        return np.array([0.0, 1.0])
    return np.where(abs(found - [0, 1]) < _SAME_STATE, [0, 1], found)


def _measured_places(tanh: np.ndarray, phi: np.ndarray, reach: float) -> np.ndarray:
    """φ at the `LOGITS`: a cubic through its medians by logit, which goes on straight."""
    reach = max(reach, _LEAST_MEASURED)
    near = (abs(tanh) < np.tanh(reach)) & (abs(phi) < 2 * _PLATEAU)
    logits, phi = np.arctanh(tanh[near]), phi[near]
    levels = np.rint((logits + reach) / (2 * reach) * (_LEVELS - 1))
    groups = [group for k in range(_LEVELS) if (group := levels == k).sum() >= _LEAST_SAMPLES]
    if len(groups) < _LEVELS / 2:
        return LOGITS
    x, y = np.array([(np.median(logits[group]), np.median(phi[group])) for group in groups]).T
    cubic = np.polynomial.Polynomial.fit(x, y, 3)
    slopes = cubic.deriv()(LOGITS.clip(x[0], x[-1])).clip(*_SLOPES)
    places = np.cumsum(slopes) * (LOGITS[1] - LOGITS[0])
    return places - places[len(places) // 2] + cubic(0.0)
