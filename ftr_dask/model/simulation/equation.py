"""A ready equation, and its hyper-reduction to some points near the front."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.field.domains.locating import InGrid
from ftr_dask.form.base import Form
from ftr_dask.messages import InputError, suggestion
from ftr_dask.model.simulation.galerkin import Balance, GalerkinSystem, Unknown
from ftr_dask.model.simulation.resolution import SAMPLED_POINTS, sampled_times, spread, strides

_OFFSETS = np.arange(-2, 3)  # of the differences, which are of order 4 on an even axis
_NEAR = 0.03  # of f's steepest slope; a point counts in the least squares by the square of that
_FAR_STRIDE = 16  # a balance takes so few of the other candidates, which are mostly at rest
_MAX_CANDIDATES = 2**17  # candidates, which bounds a step's cost on any grid
Velocity = Mapping[str, Any]


@dataclass(frozen=True)
class ReactionAdvectionDiffusion:
    """∂q/∂t = D ∇²q − u·∇q + r(q), for `Model.simulate` of one variable on a grid.

    It is evaluated only at a sample of the points near the front. Axes are periodic where the fit
    was. Other ends, and the mask, let nothing diffuse through.

    Parameters
    ----------
    diffusivity
        D, a number.
    velocity
        u, by dimension, as in ``{"x": 1.0}``. Each part is a number or an array of the field's
        shape. Or a function of t and the points, ``{"x": (m,), "y": (m,)}``, that returns the parts
        at those.
    reaction
        r, which takes and returns an array of any shape.
    samples
        About how many points near the front are evaluated. With None, as many as can be.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> fisher = ftr.ReactionAdvectionDiffusion(diffusivity=0.01, reaction=lambda q: q * (1 - q))
    """

    diffusivity: float = 0.0
    velocity: Velocity | Callable[[float, dict[str, np.ndarray]], Velocity] | None = None
    reaction: Callable[[np.ndarray], np.ndarray] | None = None
    samples: int | None = 1000

    def __post_init__(self) -> None:
        if np.ndim(self.diffusivity) or not 0 <= self.diffusivity < math.inf:
            raise InputError("The diffusivity must be one number, and not negative.")
        if not (self.velocity is None or callable(self.velocity) or hasattr(self.velocity, "keys")):
            raise InputError("Give the velocity by dimension, as in {'x': 1.0}, or as a function.")
        if not (self.reaction is None or callable(self.reaction)):
            raise InputError("Give the reaction as a function of q, as in lambda q: q * (1 - q).")
        if self.samples is not None and self.samples < 1:
            raise InputError("The number of samples must be positive. Leave it out for the usual.")


class _Differences(NamedTuple):
    """Along an axis: each point's `neighbours`, and their factors in a `first` and a `second`."""

    neighbours: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, period: float | None, stride: int) -> "_Differences":
        """An axis that is not periodic is mirrored at its ends."""
        x, wanted = np.asarray(x, float), np.arange(len(x))[:, None] + stride * _OFFSETS
        if period:
            count = int((abs(x - x[0]) < period - 1e-3 * abs(x[1] - x[0])).sum())
            neighbours = wanted % count
            places = x[neighbours] + wanted // count * math.copysign(period, x[1] - x[0])
        else:
            neighbours = np.pad(np.arange(len(x)), 2 * stride, "reflect")[wanted + 2 * stride]
            places = np.pad(x, 2 * stride, "reflect", reflect_type="odd")[wanted + 2 * stride]
        step = (places[:, 3:4] - places[:, 1:2]) / 2
        powers = ((places - x[:, None]) / step)[..., None] ** np.arange(len(_OFFSETS))
        taylor = np.linalg.inv(powers)
        return cls(neighbours, taylor[:, 1] / step, 2 * taylor[:, 2] / step**2)


class _ActiveRange(NamedTuple):
    """The values of φ, from `low` to `high`, at which the `form`'s field can change."""

    form: Form
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, form: Form) -> "_ActiveRange":
        if (front := form.profile) is None:
            return cls(form)
        slopes = abs(front.table.slopes)
        steep = np.flatnonzero(slopes >= _NEAR * slopes.max())
        return cls(form, front.support[steep[0]], front.support[steep[-1] + 1])

    def holds(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        phi = self.form.level_set(a[None], modes)[0]
        return (phi > self.low) & (phi < self.high)


@dataclass(frozen=True)
class NearTheFront:
    """The `equation` at fixed candidates, of which each step takes those near the front.

    They are the flat indices `points` (m,) of the grid, at those `places`. `around` (m, s, n) has
    the modes on each one's stencil, and `laplacian` and the `slopes` (m, s) its factors.
    """

    equation: ReactionAdvectionDiffusion
    form: Form
    band: _ActiveRange
    factors: np.ndarray
    shape: dict[str, int]
    points: np.ndarray
    places: dict[str, np.ndarray]
    modes: np.ndarray
    around: np.ndarray
    laplacian: np.ndarray
    slopes: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        equation: ReactionAdvectionDiffusion,
        variable: Unknown,
        grid: InGrid,
        modes: np.ndarray,
        fitted: np.ndarray,
    ) -> "NearTheFront":
        """For `modes` (n, all points) with NaN on the mask, and the `fitted` coefficients."""
        shape, is_valid = [*map(len, grid.axes.values())], ~np.isnan(modes[0])
        sampled_modes = modes[:, spread(shape, is_valid, SAMPLED_POINTS)].astype(float)
        band = _ActiveRange.of(variable.form)
        share = np.mean([band.holds(a, sampled_modes).mean() for a in sampled_times(fitted)])
        count = (equation.samples or _MAX_CANDIDATES) / max(share, 1 / _MAX_CANDIDATES)
        points = spread(shape, is_valid, int(np.clip(count, SAMPLED_POINTS, _MAX_CANDIDATES)))
        indices = np.unravel_index(points, shape)
        # A longer step could pass over a thin mask.
        cells = strides(variable.form, modes, shape, fitted) if is_valid.all() else [1] * len(shape)
        names = [name for name, x in grid.axes.items() if len(x) > 1]
        stencil = np.tile(points[:, None], (1, 1 + 4 * len(names)))
        laplacian, slopes = np.zeros(stencil.shape), {}
        for number, name in enumerate(names):
            axis, columns = grid.names.index(name), np.insert(np.arange(1, 5) + 4 * number, 2, 0)
            own = indices[axis]
            table = _Differences.of(grid.axes[name], grid.periods.get(name), cells[axis])
            steps = (table.neighbours[own] - own[:, None]) * math.prod(shape[axis + 1 :])
            stencil[:, columns] = _short_of_the_mask(points[:, None] + steps, is_valid)
            laplacian[:, columns] += table.second[own]
            slopes[name] = np.zeros(stencil.shape)
            slopes[name][:, columns] = table.first[own]
        return cls(
            equation,
            variable.form,
            band,
            variable.factors[np.cumsum(is_valid)[points] - 1],
            dict(zip(grid.axes, shape)),
            points,
            dict(zip(grid.axes, grid.positions(points).T)),
            np.ascontiguousarray(modes[:, points], float),
            np.ascontiguousarray(modes.T[stencil], float),
            laplacian,
            slopes,
        )

    def balance(self, t: float, a: np.ndarray) -> Balance:
        is_near = self.band.holds(a, self.modes)
        near, far = np.flatnonzero(is_near), np.flatnonzero(~is_near)[::_FAR_STRIDE]
        whole = missed = 0.0
        if len(near):
            system = self._system(t, a, near)
            whole, missed = (system.change**2).sum(), (system.missed() ** 2).sum()
        beyond = _FAR_STRIDE * (self._system(t, a, far).change ** 2).sum() if len(far) else 0
        return Balance(math.sqrt(whole + beyond), math.sqrt(missed + beyond))

    def rate(self, t: float, a: np.ndarray) -> np.ndarray:
        near = np.flatnonzero(self.band.holds(a, self.modes))
        return self._system(t, a, near).rate() if len(near) else 0 * a

    def _system(self, t: float, a: np.ndarray, rows: np.ndarray) -> GalerkinSystem:
        equation, stencils = self.equation, self.around.take(rows, 0)
        around, jacobian = stencils.reshape(-1, len(a)), self.form.jacobian(a, stencils[:, 0].T)
        q = self.form.values(a[None], around.T).reshape(len(rows), -1)
        operator = equation.diffusivity * self.laplacian.take(rows, 0)
        for name, speed in self._velocity(t, rows).items():
            operator -= np.reshape(speed, (-1, 1)) * self.slopes[name].take(rows, 0)
        change = np.einsum("ms,ms->m", operator, q)
        if equation.reaction:
            change += equation.reaction(q[:, 0])
        return GalerkinSystem(jacobian * self.factors[rows, None], change * self.factors[rows])

    def _velocity(self, t: float, rows: np.ndarray) -> Velocity:
        given = self.equation.velocity or {}
        if callable(given):
            parts = given(t, {name: x[rows] for name, x in self.places.items()})
        else:
            parts = {name: self._sampled(part, rows) for name, part in given.items()}
        for name in parts.keys() - self.slopes.keys():
            raise InputError(f"The grid has no axis '{name}'. {suggestion(name, self.slopes)}")
        return parts

    def _sampled(self, part: Any, rows: np.ndarray) -> Any:
        if not np.ndim(part):
            return part
        if set(getattr(part, "dims", ())) == set(self.shape):
            part = part.transpose(*self.shape)
        if np.shape(part) != (shape := tuple(self.shape.values())):
            raise InputError(f"A velocity has the shape {np.shape(part)}. Give it as {shape}.")
        return np.asarray(part)[np.unravel_index(self.points[rows], shape)]


def _short_of_the_mask(stencil: np.ndarray, is_valid: np.ndarray) -> np.ndarray:
    """A `stencil` (m, 5), mirrored at the mask's edge."""
    out = stencil.copy()
    for near, far, opposite in ((1, 0, 3), (3, 4, 1)):
        is_open = is_valid[stencil[:, near]]
        behind = np.where(is_valid[stencil[:, opposite]], stencil[:, opposite], stencil[:, 2])
        beyond = np.where(is_valid[stencil[:, far]], stencil[:, far], stencil[:, near])
        out[:, near] = np.where(is_open, stencil[:, near], stencil[:, 2])
        out[:, far] = np.where(is_open, beyond, behind)
    return out
