"""A ready equation, and its hyper-reduction to some points near the front."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import computed
from ftr_dask.field.alignment import in_units, spread_over
from ftr_dask.field.domains.axes import Axis
from ftr_dask.field.domains.grid import Grid
from ftr_dask.field.units import declared, numbers_in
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
    was. Other ends, and the mask, let nothing diffuse through. The operators are those of the
    model's geometry, and on the globe lengths are in metres.

    Parameters
    ----------
    diffusivity
        D, a number.
    velocity
        u, by dimension, as in ``{"x": 1.0}``. Each part is a number, an array of the field's
        shape, or a DataArray, which goes by its coordinates and units. Or a function of t and the
        points, ``{"x": (m,), "y": (m,)}``, that returns the parts at those.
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
        size = declared(self.diffusivity)[0]
        if size.ndim or size.dtype.kind not in "iuf" or not 0 <= size < math.inf:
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
    def of(cls, axis: Axis, stride: int) -> "_Differences":
        """An axis that is not periodic is mirrored at its ends."""
        order = axis.order
        x, wanted = axis.unwrapped[order], np.arange(len(order))[:, None] + stride * _OFFSETS
        if axis.period:
            neighbours = wanted % len(x)
            places = x[neighbours] + wanted // len(x) * axis.period
        else:
            neighbours = np.pad(np.arange(len(x)), 2 * stride, "reflect")[wanted + 2 * stride]
            places = np.pad(x, 2 * stride, "reflect", reflect_type="odd")[wanted + 2 * stride]
        step = (places[:, 3:4] - places[:, 1:2]) / 2
        powers = ((places - x[:, None]) / step)[..., None] ** np.arange(len(_OFFSETS))
        taylor, rows = np.linalg.inv(powers), np.argsort(np.argsort(axis.unwrapped)) % len(x)
        parts = order[neighbours], taylor[:, 1] / step, 2 * taylor[:, 2] / step**2
        return cls(*[part[rows] for part in parts])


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

    They lie at the `places` (m,) by dimension, and have the `modes` (n, m). `around` (m, s, n) has
    the modes on each one's stencil. `steady` (m, s) has its factors in the diffusion and in any
    advection that does not change in time, and `slopes` those in the gradient.
    """

    equation: ReactionAdvectionDiffusion
    form: Form
    band: _ActiveRange
    factors: np.ndarray
    places: dict[str, np.ndarray]
    modes: np.ndarray
    around: np.ndarray
    steady: np.ndarray
    slopes: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        equation: ReactionAdvectionDiffusion,
        variable: Unknown,
        grid: Grid,
        time_units: str | None,
        modes: np.ndarray,
        fitted: np.ndarray,
    ) -> "NearTheFront":
        """For `modes` (n, all points) with NaN on the mask, and the `fitted` coefficients."""
        shape, is_valid = list(grid.field.shape), ~np.isnan(modes[0])
        sampled_modes = modes[:, spread(shape, is_valid, SAMPLED_POINTS)].astype(float)
        band = _ActiveRange.of(variable.form)
        share = np.mean([band.holds(a, sampled_modes).mean() for a in sampled_times(fitted)])
        count = (equation.samples or _MAX_CANDIDATES) / max(share, 1 / _MAX_CANDIDATES)
        points = spread(shape, is_valid, int(np.clip(count, SAMPLED_POINTS, _MAX_CANDIDATES)))
        indices = np.unravel_index(points, shape)
        # A longer step could pass over a thin mask.
        cells = strides(variable.form, modes, shape, fitted) if is_valid.all() else [1] * len(shape)
        axes, system, dims = grid.axes.each, grid.axes.system, grid.field.dims
        nodes = {axis.name: axis.nodes[indices[dims.index(axis.name)]] for axis in axes}
        factors = system.derivatives(np.column_stack(list(nodes.values())))
        stencil = np.tile(points[:, None], (1, 1 + 4 * len(axes)))
        laplacian, slopes = np.zeros(stencil.shape), {}
        for k, axis in enumerate(axes):
            at, columns = dims.index(axis.name), np.insert(np.arange(1, 5) + 4 * k, 2, 0)
            neighbours, first, second = (
                part[indices[at]] for part in _Differences.of(axis, cells[at])
            )
            steps = (neighbours - indices[at][:, None]) * math.prod(shape[at + 1 :])
            stencil[:, columns] = _short_of_the_mask(points[:, None] + steps, is_valid)
            laplacian[:, columns] += factors.second[:, [k]] * second + factors.first[:, [k]] * first
            slopes[axis.name] = np.zeros(stencil.shape)
            slopes[axis.name][:, columns] = factors.gradient[:, [k]] * first
        speed = f"({system.unit}) / ({time_units})" if system.unit and time_units else None
        units = speed and f"({system.unit}) * {speed}"
        steady = numbers_in(units, equation.diffusivity, "The diffusivity") * laplacian
        if equation.velocity is not None and not callable(equation.velocity):
            parts = {k: _at(indices, part, grid, speed) for k, part in equation.velocity.items()}
            steady -= _advection(parts, slopes, slice(None))
        locator = grid.locators[0]
        places = dict(zip(locator.names, locator.positions(points).T))
        return cls(
            equation,
            variable.form,
            band,
            variable.factors[np.cumsum(is_valid)[points] - 1],
            places | nodes if grid.axes.settings.spacing else places,
            np.ascontiguousarray(modes[:, points], float),
            np.ascontiguousarray(modes.T[stencil], float),
            steady,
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
        operator = self.steady.take(rows, 0)
        if callable(equation.velocity):
            parts = equation.velocity(t, {name: x[rows] for name, x in self.places.items()})
            operator -= _advection(parts, self.slopes, rows)
        change = np.einsum("ms,ms->m", operator, q)
        if equation.reaction:
            change += _for_each(equation.reaction(q[:, 0]), len(rows), "The reaction")
        return GalerkinSystem(jacobian * self.factors[rows, None], change * self.factors[rows])


def _at(indices: tuple[np.ndarray, ...], part: Any, grid: Grid, units: str | None) -> np.ndarray:
    """A `part` of a velocity at some of the `grid`'s points. Where it is missing, it is 0."""
    what, like = "A velocity", grid.field.array[0]
    if isinstance(part, xr.DataArray) and part.ndim:
        part = computed(in_units(spread_over(part, like, what), units, what).data)
    elif np.shape(part) not in ((), like.shape):
        raise InputError(f"A velocity has the shape {np.shape(part)}. Give it as {like.shape}.")
    elif declared(part)[0].dtype.kind not in "iuf":
        raise InputError(f"A velocity is {part!r:.40}. Give a number or an array of numbers.")
    return np.nan_to_num(np.broadcast_to(numbers_in(units, part, what), like.shape)[indices])


def _advection(parts: Any, slopes: dict[str, np.ndarray], rows: np.ndarray | slice) -> np.ndarray:
    """The factors (rows, s) of u·∇, for a velocity's `parts` at those `rows`."""
    if not hasattr(parts, "keys"):
        raise InputError(
            f"The velocity's function returned a {type(parts).__name__}. Return the parts by "
            "dimension, as in {'x': u}."
        )
    total = np.zeros(next(iter(slopes.values()))[rows].shape)
    for name, part in parts.items():
        if name not in slopes:
            raise InputError(f"The grid has no axis '{name}'. {suggestion(name, slopes)}")
        total += _for_each(part, len(total), "The velocity")[:, None] * slopes[name][rows]
    return total


def _for_each(returned: Any, count: int, what: str) -> np.ndarray:
    values = np.asarray(returned)
    if values.dtype.kind not in "biuf" or values.shape not in ((), (count,)):
        found = f"the shape {values.shape}" if values.ndim else f"{returned!r:.40}"
        raise InputError(
            f"{what}'s function returned {found}. Return one number, or one for each of the "
            f"{count} points that it was given."
        )
    return np.broadcast_to(values, count)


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
