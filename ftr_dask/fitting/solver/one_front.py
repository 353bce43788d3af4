"""The objective of one front, over the coefficients A, the modes V and each variable's f:

    Σ_x w Σ_t [ Σ_j c_j (u_j − f_j(φ))²  +  μ W (φ − φ*)² ],      φ = A V.

The first term is the error itself, of each variable u_j scaled to run from 0 to 1. Alone it leaves
φ free wherever f is flat. A front passes a point in a few snapshots, so most of that point's n mode
values would mean nothing, and neither would the model between snapshots.

The second term is a prior, which makes this a weighted low-rank approximation (Srebro and Jaakkola,
2003). Its target φ* is f⁻¹(q) in the front's tails up to a cutoff, and the signed distance beyond.
With φ in half-widths of the front, its weight is

    W = (sech φ*)^α + ε / (1 + (φ*/6)²).

The lead has c = 1. Each other c_j is the lead's two terms over that variable's squared error, so
what falls is a product, and units do not matter. Compiled kernels update the modes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ftr_dask.fitting.solver.iteration import State, Step, Sums, fitted_shape
from ftr_dask.fitting.solver.prior import InitialFronts, Prior, measured_places, plateaus
from ftr_dask.form.base import Form
from ftr_dask.form.one_front import OneFront
from ftr_dask.kernels.curves import monotone
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import tanh_like
from ftr_dask.kernels.jit import IS_COMPILED
from ftr_dask.kernels.lanes import WIDTH
from ftr_dask.kernels.refining import compiled, stepping
from ftr_dask.kernels.refining.groups import PointGroups, aligned, filled_up, in_groups
from ftr_dask.kernels.refining.plain import Shapes, unpacked
from ftr_dask.kernels.refining.prior import LOGITS, PriorRule, fill_prior, tail_weights
from ftr_dask.kernels.refining.stepping import Iteration, WarmStart

_KERNEL = compiled if IS_COMPILED else stepping
_BAND, _STEP = 8.0, 1 / 16  # half-widths of f's table: at its ends a tanh is within 1e-7 of a state
_USER_KNOTS = 2049  # of the user's f, whose support may be far wider than its front
_UNBOUNDED = 1e150  # the kernels take no infinity
_LINEAR_WEIGHT = 1e-3  # a quarter of f′²: POD's start is held lightly, as its f has far to go
_UNREACHABLE = 0.01  # no secant aims at a value this near to a state
_LEAD_DAMPING, _OTHERS_DAMPING = 0.5, 0.05  # without it f grows steps, which trap points
_VARIABLE_WEIGHTS = (1e-4, 10.0)  # bounds of c, so that no variable takes over by fitting exactly


@dataclass(frozen=True)
class OneFrontObjective:
    """The fixed parts. φ is in `half_width`s, and starts as the distance less `centre`.

    Each variable's u runs from 0 to 1 between its `ends`, which for the lead are so ordered that f
    rises. The lead's u is a tanh of `LOGITS` between its `states`, at the `places` in φ. The
    tables of f have the knots `support`.
    """

    prior: Prior
    initial: InitialFronts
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

    def prepared(
        self, values: Sequence[np.ndarray], distance: np.ndarray, points: slice
    ) -> PointGroups:
        """Some `points` of each variable's `values` (times, points) and their signed `distance`."""
        lead, (times, count) = values[0], distance[:, points].shape
        shape = (-(-count // WIDTH), times, WIDTH)
        u = aligned((shape[0], len(values), *shape[1:]))
        out = PointGroups(u, aligned(shape), aligned(shape), count)
        is_linear = self.prior.shape == "linear"
        for k in range(0 if is_linear else 1, len(values)):
            u[:, k] = in_groups((values[k][:, points] - self.ends[k, 0]) / self.jumps[k]).clip(0, 1)
        if is_linear:
            out.target[...] = in_groups(lead[:, points]) / self.half_width
            out.prior_weight[...] = _LINEAR_WEIGHT
        elif count % WIDTH or not (lead.flags.c_contiguous and distance.flags.c_contiguous):
            padded = filled_up(lead[:, points]), filled_up(distance[:, points])
            fill_prior(*padded, 0, self._rule, out)
        else:
            fill_prior(lead, distance, points.start, self._rule, out)
        return out

    @cached_property
    def _rule(self) -> PriorRule:
        prior, half_jump = self.prior, float(np.ptp(self.states) / 2)
        first, last = np.interp([-prior.cutoff, prior.cutoff], LOGITS, self.places).tolist()
        scale = prior.far_scale or _UNBOUNDED
        return PriorRule(
            end=float(self.ends[0, 0]),
            jump=float(self.jumps[0]),
            middle=float(self.states.mean()),
            half_jump=half_jump,
            usable=half_jump * math.tanh(prior.cutoff),
            places=self.places,
            centre=float(self.centre),
            half_width=float(self.half_width),
            # Beyond the cutoff, the distance counts unless it says that the front is nearer.
            below=first if prior.cutoff else _UNBOUNDED,
            above=last if prior.cutoff else -_UNBOUNDED,
            low=min(first, -scale),
            high=max(last, scale),
            scale=scale,
            far_weight=prior.far_weight,
            tails=tail_weights(prior.tail_power),
        )

    def initial_shapes(self) -> np.ndarray:
        """(variables, M). The others' f are found by the first iteration."""
        f = np.full((len(self.ends), len(self.support)), 0.5)
        if self.initial.is_fixed:
            kept = self.initial.fronts[0](self.half_width * self.support)
            f[0] = (kept - self.ends[0, 0]) / self.jumps[0]
        elif self.prior.shape == "linear":
            f[0] = np.linspace(0, 1, len(self.support))
        else:
            logits = np.interp(self.support, self.places, LOGITS)
            f[0] = self.states.mean() + np.ptp(self.states) / 2 * np.tanh(logits)
            f[0, [0, -1]] = self.states
        return f

    def cost_weights(self, step: Step) -> np.ndarray:
        """Each c_j, and last μ. Until the others' errors are known, only the lead counts."""
        weights, mu = np.eye(len(step.f))[0], step.regularisation[-1]
        if len(costs := step.costs):
            ratios = (costs[0] + mu * costs[-1]) / (costs[1:-1] + 1e-100)
            weights[1:] = ratios.clip(*_VARIABLE_WEIGHTS)
        return np.append(weights, mu)

    def update_modes(
        self, step: Step, batch: PointGroups, before: WarmStart | None, weights: np.ndarray
    ) -> tuple[np.ndarray, Sums]:
        f, spacing = step.f, np.ptp(self.support) / (len(self.support) - 1)
        margin = _UNREACHABLE * (f[0, -1] - f[0, 0])
        levels = np.linspace(0, 1, 256).clip(f[0, 0] + margin, f[0, -1] - margin)
        inverse = np.interp(levels, np.maximum.accumulate(f[0]), self.support)
        variable_weights = self.cost_weights(step)[:-1]
        shapes = Shapes(f, float(self.support[0]), float(spacing), variable_weights, inverse)
        iteration = Iteration(step.a, shapes, step.regularisation)
        modes, costs, shape_sums, equations = _KERNEL.update_points(
            iteration, batch, before, weights
        )
        return modes, Sums(costs, equations.normal, equations.rhs, shape_sums)

    def residual_norms(self, costs: np.ndarray) -> np.ndarray:
        return np.sqrt(costs[:-1]) * abs(np.diff(self.ends)[:, 0])

    def normalised(self, a: np.ndarray) -> np.ndarray:
        """The nearest orthonormal columns."""
        left, _, right = np.linalg.svd(a, full_matrices=False)
        return left @ right

    def normal_equations(self, a: np.ndarray, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        normal = unpacked(sums.normal, a.shape[1])
        return normal, sums.rhs - np.einsum("tij,tj->ti", normal, a)

    def next_shapes(self, step: Step, sums: Sums) -> np.ndarray:
        """The lead's is monotone. The others' are undamped until they have been fitted once."""
        f, damping = step.f.copy(), _OTHERS_DAMPING * bool(len(step.costs))
        for k in range(1, len(f)):
            f[k] = fitted_shape(sums.shape_sums[k], f[k], (0, 1), damping)
        if not self.initial.is_fixed:
            f[0] = monotone(fitted_shape(sums.shape_sums[0], f[0], (0, 1), _LEAD_DAMPING))
        return f

    def blocks(self, rank: int) -> dict[str, tuple[slice, float]]:
        return {"phi": (slice(rank), self.half_width)}

    def forms(self, state: State) -> list[Form]:
        """The others' f take their last step, as that leaves φ as it is."""
        shapes = np.vstack([state.f[:1], (state.f + state.f_step)[1:]])
        fronts = [
            Front(
                self.half_width * self.support,
                (first + (last - first) * f).clip(*sorted([first, last])),
            )
            for (first, last), f in zip(self.ends, shapes)
        ]
        fronts[0] = self.initial.fronts[0] if self.initial.is_fixed else fronts[0]
        return [*map(OneFront, fronts)]


def objective_of(
    prior: Prior, initial: InitialFronts, q: np.ndarray, distance: np.ndarray
) -> OneFrontObjective:
    """With the states and the tails that a sample of the lead's `q` and its `distance` shows."""
    ends, whole = np.array(initial.bounds, float), np.array([0.0, 1.0])
    if prior.shape == "linear":
        half = np.ptp(ends[0]) / (2 * _BAND)
        return OneFrontObjective(
            prior, initial, ends, 0, half, whole, LOGITS, _knots(1) + ends[0].mean() / half
        )
    step = tanh_like(initial.fronts[0])
    if step.above < step.below:
        ends[0] = ends[0, ::-1]
    u = (q - ends[0, 0]) / (ends[0, 1] - ends[0, 0])
    phi = (distance - step.centre) / step.half_width
    states = whole
    if prior.states == "plateaus":
        states = plateaus(
            u, phi, (np.array([step.below, step.above]) - ends[0, 0]) / np.diff(ends[0])
        )
    places = LOGITS
    if prior.shape == "measured":
        places = measured_places((u - states.mean()) / (np.ptp(states) / 2), phi, prior.cutoff)
    if initial.is_fixed:  # which is a function of the distance itself, with no centre removed
        first, last = initial.fronts[0].support[[0, -1]]
        support = np.linspace(first, last, _USER_KNOTS) / step.half_width
        places = places + step.centre / step.half_width
        return OneFrontObjective(prior, initial, ends, 0, step.half_width, states, places, support)
    # Further variables may go on changing where the lead has stopped, as heat does behind a fire.
    support = _knots(1 if len(ends) == 1 else 2)
    return OneFrontObjective(
        prior, initial, ends, step.centre, step.half_width, states, places, support
    )


def _knots(wider: int) -> np.ndarray:
    return np.linspace(-wider * _BAND, wider * _BAND, round(2 * wider * _BAND / _STEP) + 1)
