"""`Model.simulate`: check the job, find its start, and say how far it can be trusted."""

from typing import Any

import numpy as np
import psutil
import xarray as xr

from ftr_dask.engine.tasks import computed
from ftr_dask.field import clock
from ftr_dask.field.domains.grid import Grid
from ftr_dask.field.mesh import mesh_of
from ftr_dask.form.transport import refuse
from ftr_dask.messages import InputError, warn
from ftr_dask.model.encoding import coefficients_of
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.interpolation import reconstruction
from ftr_dask.model.observations import by_variables, snapshots_of
from ftr_dask.model.simulation.equation import NearTheFront, ReactionAdvectionDiffusion
from ftr_dask.model.simulation.galerkin import Dynamics, OnAllPoints, Unknown
from ftr_dask.model.simulation.resolution import sampled_times, strides, without_corners
from ftr_dask.model.simulation.stepping import integrated, unfollowed
from ftr_dask.rom.model import ReducedModel, Variable

_COPIES = 4  # of the modes in float64, for each variable: they, J, and its temporaries
_LOST = 0.5  # of the right-hand side; beyond it, less than 87% of a front's speed is left
_UNLIKE, _HARMLESS = 3, 0.02  # a start's error over the fitted one, and of its own spread


def simulation(
    rom: ReducedModel, rhs: Any, times: Any, initial: Any, solver: str, tol: float
) -> Expansion:
    """See `Model.simulate`."""
    if rom.has_transport:
        refuse("simulate")
    known = rom.coefficient_array
    axis = FittedTimes.of(known, repeats=True)
    wanted = axis.parse(times)
    numbers = wanted.numbers
    if len(numbers) < 2 or not (np.diff(numbers) > 0).all():
        raise InputError("Give at least two times, in rising order. The first is the start's.")
    if not 0 < tol < 1:
        raise InputError(f"tol is {tol}. Give a relative error between 0 and 1.")
    modes = _modes_in_memory(rom)
    is_valid = ~np.isnan(modes[0])
    variables = _variables(rom, is_valid)
    dynamics = _dynamics(rom, rhs, variables, modes)
    if initial is None:
        start = _fitted_start(rom, axis, wanted.coordinate.values[0], numbers[0])
    else:
        start = _given_start(rom, initial)
    path = integrated(
        dynamics, start, numbers, solver, tol * _reach(variables, modes, known.values)
    )
    missed = unfollowed(dynamics, path, numbers)
    for k in np.flatnonzero(missed > _LOST)[:1]:
        warn(
            f"At t = {numbers[k]:.6g} the model cannot follow {missed[k]:.0%} of the right-hand "
            "side. The front may have left what was fitted. Fit more runs or modes."
        )
    coefficients = wanted.labelled(path, known)
    return Expansion(coefficients.assign_coords(unfollowed=(known.dims[0], missed)))


def _modes_in_memory(rom: ReducedModel) -> np.ndarray:
    """(n, points)."""
    modes, free = rom.mode_array.data, psutil.virtual_memory().available
    if (needed := 8 * modes.size * _COPIES * len(rom.variables)) > free:
        raise InputError(
            f"simulate holds the modes in memory. It needs {needed / 1e9:.2g} GB, and "
            f"{free / 1e9:.2g} GB are free. Fit fewer modes or points, or use a larger machine."
        )
    return computed(modes).reshape(len(modes), -1)


def _variables(rom: ReducedModel, is_valid: np.ndarray) -> list[Unknown]:
    """Each counts relative to its own range, so that units do not matter."""
    row = rom.modes.weight_row()
    weights = computed(row.lazy()).ravel() if row else is_valid
    roots = np.sqrt(weights[is_valid], dtype=float)
    return [
        Unknown(v.label, without_corners(v.form), roots / (np.ptp(v.bounds) or 1))
        for v in rom.variables
    ]


def _dynamics(rom: ReducedModel, rhs: Any, variables: list[Unknown], modes: np.ndarray) -> Dynamics:
    if isinstance(rhs, ReactionAdvectionDiffusion):
        grid = rom.domain
        if not isinstance(grid, Grid) or grid.mesh or len(variables) > 1:
            raise InputError(
                "ReactionAdvectionDiffusion is for one variable on a rectilinear grid. For this "
                "model, give a function rhs(t, q)."
            )
        time = clock.duration_units(rom.coefficient_array[rom.labels.time])
        return NearTheFront.of(rhs, variables[0], grid, time, modes, rom.coefficients)
    if not callable(rhs):
        raise InputError("rhs must be a function of t and q, or a ReactionAdvectionDiffusion.")
    is_valid = ~np.isnan(modes[0])
    valid, space = np.ascontiguousarray(modes[:, is_valid], float), rom.mode_array.shape[1:]
    blur = [0] * len(space)
    if not mesh_of(rom.mode_array):
        each = [strides(v.form, modes, list(space), rom.coefficients) for v in variables]
        blur = [cells * (cells > 1) for cells in np.min(each, 0).tolist()]
    by_name = rom.labels.is_dataset
    return OnAllPoints(rhs, variables, valid, is_valid.reshape(space), by_name, blur)


def _reach(variables: list[Unknown], modes: np.ndarray, known: np.ndarray) -> float:
    """The change of a coefficient that would change the fields by their range, as a linear rule."""
    some = modes[:, :: modes.shape[1] // 2**14 | 1]
    some = some[:, ~np.isnan(some[0])].astype(float)
    squares = [
        np.mean((form.jacobian(a, some) * factors.mean()) ** 2)
        for _, form, factors in variables
        for a in sampled_times(known)
    ]
    return float(np.mean(squares) or 1) ** -0.5


def _fitted_start(rom: ReducedModel, axis: FittedTimes, time: Any, number: float) -> np.ndarray:
    rows = axis.order[abs(axis.numbers - number) <= axis.slack]
    found = rom.coefficients[rows].astype(float)
    if not rom.runs:
        if len(found):
            return found[-1]
        return _given_start(rom, reconstruction(rom, None, [time]).field(rom))
    if not len(found) or np.ptp(found, axis=0).max() > _HARMLESS * abs(found).max():
        raise InputError(
            "The family's runs have no common snapshot at the first time. Give `initial`, which "
            "may be the first snapshot of a prediction."
        )
    return found.mean(0)


def _given_start(rom: ReducedModel, initial: Any) -> np.ndarray:
    space, time = rom.mode_array[0].drop_encoding(), rom.labels.time
    if isinstance(initial, np.ndarray):
        if initial.shape != space.shape:
            raise InputError(f"`initial` has the shape {initial.shape}. Give it as {space.shape}.")
        initial = space.drop_vars([rom.mode_array.dims[0]]).copy(data=initial).drop_attrs()
    a = coefficients_of(rom, initial)
    if a.size > a.shape[-1]:
        raise InputError(f"`initial` has {len(a)} snapshots. Give one, at the first time.")
    start = a.values.reshape(1, -1)
    held = Expansion(xr.DataArray(start, dims=(time, a.dims[-1])))
    for k, given in by_variables(rom, initial).items():
        if set(space.dims) <= set(given.dims):
            values = computed(snapshots_of(rom, k, given, "`initial`").data)[0]
            _check_start(rom.variables[k], values, computed(held.lazy(rom, k))[0])
    return start[0]


def _check_start(variable: Variable, given: np.ndarray, held: np.ndarray) -> None:
    usual = np.sqrt(variable.squared_errors.max() / np.isfinite(held).sum())
    missed, spread = np.sqrt(np.nanmean((given - held) ** 2)), np.nanstd(given)
    if missed > max(_UNLIKE * usual, _HARMLESS * spread):
        warn(
            f"The modes cannot hold `initial`: their rms error is {missed:.2g}, and on a fitted "
            f"snapshot at most {usual:.2g}. Fit a run that starts like it."
        )
