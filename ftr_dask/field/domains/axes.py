"""A rectilinear grid's axes, from a field's coordinates and the user's settings."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.field import roles
from ftr_dask.field.domains.seam import period_of
from ftr_dask.field.domains.systems import Cartesian, CoordinateSystem, globe_radius, system_of
from ftr_dask.field.field import Field
from ftr_dask.field.units import units_of
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.settings import GridSettings

MODULO = "modulo"  # the attribute with which Ferret, and our resampling, give an axis's period


@dataclass(frozen=True)
class Axis:
    """A dimension with several points, whose `nodes` are in the units of the coordinate system.

    They are in strict order, and wrap after any `period`. Longitudes that were sorted across their
    seam have a `gap`: a cell that is no part of the region.
    """

    name: str
    nodes: np.ndarray
    period: float = 0.0
    gap: int | None = None

    @property
    def unwrapped(self) -> np.ndarray:
        """The nodes, with those on the lower side of a gap a turn further on."""
        if self.gap is None:
            return self.nodes
        return self.nodes + 360 * (self.nodes <= self.nodes[self.gap : self.gap + 2].min())

    @property
    def order(self) -> np.ndarray:
        """The indices by rising position, without those that repeat the first after a period."""
        order = np.argsort(x := self.unwrapped)
        end = x.min() + self.period - 1e-3 * np.diff(x[order]).min()
        return order[x[order] < end] if self.period else order

    @property
    def edges(self) -> np.ndarray:
        """Of the cells in that `order`: halfway between the nodes, and as far beyond the ends."""
        x = self.unwrapped[self.order]
        before, after = 2 * x[0] - x[1 % len(x)], 2 * x[-1] - x[-2 % len(x)]
        if self.period:
            before, after = x[-1] - self.period, x[0] + self.period
        return np.convolve([before, *x, after], [0.5, 0.5], "valid")


class Axes(NamedTuple):
    """`each` axis with several points, in a `system`. The `settings` give them again with no guess.

    If the coordinates give no lengths, the axes count cells, and `obstacle` says why.
    """

    each: list[Axis]
    system: CoordinateSystem
    settings: GridSettings
    obstacle: str = ""


def axes_of(field: Field, settings: GridSettings) -> Axes:
    spacing = _spacing_by_name(field, settings)
    sizes = {dim: n for dim, n in zip(field.dims, field.shape) if n > 1}
    found = {dim: positions_along(field.array, dim) for dim in sizes}
    given = found | {
        dim: xr.Variable(dim, spacing[dim] * np.arange(n))
        for dim, n in sizes.items()
        if dim in spacing
    }
    known = {dim: x for dim, x in given.items() if x is not None}
    scaled = None
    if len(known) == len(sizes):
        radius = None if spacing else globe_radius(field.array)  # a spacing is a length
        scaled = system_of(known, settings.axisymmetric, radius)
    obstacle = "" if scaled else _obstacle(given)
    if obstacle and (spacing or settings.axisymmetric):
        raise InputError(f"{obstacle}. Give --spacing for each of {listing(sizes)}.")
    if obstacle:
        spacing = dict.fromkeys(sizes, 1.0)
        known = {dim: xr.Variable(dim, np.arange(n, dtype=float)) for dim, n in sizes.items()}
    system, scales = scaled or (Cartesian(), [1.0] * len(sizes))
    if known.keys() & spacing.keys():
        system = replace(system, unit=None)
    each, periods = [], {}
    for (dim, x), scale in zip(known.items(), scales):
        period = _own_period(x)
        if dim in settings.periodic:
            from_zero, wanted = abs(x.values - x.values[0]), settings.periodic[dim]
            periods[dim] = period = period_of(field, dim, from_zero, found[dim], wanted or period)
        each.append(Axis(dim, scale * x.values, scale * (period or 0), _dateline_gap(x)))
    settled = GridSettings(
        periodic={**periods}, spacing=spacing, axisymmetric=settings.axisymmetric
    )
    return Axes(each, system, settled, obstacle)


def positions_along(q: xr.DataArray, dim: str) -> xr.Variable | None:
    """The float64 positions along a dimension, if a coordinate gives them in strict order."""
    along = [k for k, v in q.coords.items() if v.dims == (dim,) and v.dtype.kind in "iuf"]
    along = [dim] if dim in along else [name for name in along if roles.compass(name)] or along
    if len(along) != 1:
        return None
    values, attrs = q[along[0]].values.astype(float), q[along[0]].attrs
    for word, test in (("longitude", roles.is_longitude), ("latitude", roles.is_latitude)):
        attrs = attrs | {"standard_name": word} if test(along[0], attrs) else attrs
    is_angle = _is_longitude(attrs) or str(attrs.get("units")).lower().startswith("deg")
    if is_angle and not _ordered(values):
        values = np.unwrap(values, period=360)
    return xr.Variable(dim, values, attrs) if _ordered(values) else None


def _is_longitude(attrs: dict) -> bool:
    return attrs.get("standard_name") == "longitude"


def _spacing_by_name(field: Field, settings: GridSettings) -> dict[str, float]:
    spacing, dims = settings.spacing, field.dims
    if isinstance(spacing, list):
        if len(spacing) not in (0, 1, len(dims)):
            raise InputError(
                f"--spacing has {len(spacing)} values for the dimensions {listing(dims)}. "
                f"Give one for all, one for each, or name them, as in {dims[0]}=0.5."
            )
        spacing = dict(zip(dims, spacing * len(dims)))
    for flag, named in (("--spacing", spacing), ("--periodic", settings.periodic)):
        for dim in set(named) - set(dims):
            raise InputError(
                f"{flag} names '{dim}', not a space dimension. {suggestion(dim, dims)}"
            )
    return spacing


def _own_period(x: xr.Variable) -> float | None:
    """That of longitudes, or a declared one, if the axis goes all the way round."""
    period = 360.0 if _is_longitude(x.attrs) else x.attrs.get(MODULO)
    if not isinstance(period, float | int) or _dateline_gap(x) is not None:
        return None
    rest = period - np.ptp(x.values)
    return float(period) if -period / 2 < rest < 1.5 * abs(np.diff(x.values)).max() else None


def _dateline_gap(x: xr.Variable) -> int | None:
    if not _is_longitude(x.attrs):
        return None
    steps = abs(np.diff(x.values))
    usual, around = np.median(steps), 360 - steps.sum()
    return int(steps.argmax()) if steps.max() > 4 * usual and 0 <= around < 2 * usual else None


def _ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()))


def _obstacle(positions: dict[str, xr.Variable | None]) -> str:
    if without := [dim for dim, x in positions.items() if x is None]:
        return f"there are no ordered 1D coordinates for {listing(without)}"
    units = listing(f"{dim}: {units_of(x) or 'none'}" for dim, x in positions.items())
    return f"the axes' units differ, and are not all lengths ({units})"
