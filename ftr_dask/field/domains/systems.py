"""Coordinate systems: what lengths, areas and volumes a domain's coordinates stand for.

Coordinates are the last axis of an array. All lengths among them are in one `unit`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.field import roles
from ftr_dask.field.mesh import RADIAL
from ftr_dask.field.units import in_metres, units_of
from ftr_dask.messages import InputError, listing, suggestion

EARTH_RADIUS = 6_371_000.0  # the mean, in metres, unless a grid mapping gives one


class Derivatives(NamedTuple):
    """The factors (…, d) in (∇q)ᵢ = `gradient` ∂ᵢq and ∇²q = Σ `second` ∂ᵢ²q + `first` ∂ᵢq."""

    gradient: np.ndarray
    first: np.ndarray
    second: np.ndarray


@dataclass(frozen=True)
class Cartesian:
    """Straight axes at right angles. The other systems say how they differ from it."""

    unit: str | None = None

    @property
    def swept_dimensions(self) -> int:
        """How many more space has than the domain."""
        return 0

    def unit_of(self, axis: int) -> str | None:
        return self.unit

    def limits(self, axis: int) -> tuple[float, float]:
        return -np.inf, np.inf

    def cumulative(self, axis: int, x: np.ndarray) -> np.ndarray:
        """A box's volume is the product of the differences of this along each axis."""
        return x

    def embedded(self, places: np.ndarray) -> np.ndarray:
        """In a space where straight lines have their lengths."""
        return places

    def girth(self, places: np.ndarray) -> np.ndarray:
        """The length that each stands for across the domain."""
        return np.ones(places.shape[:-1])

    def means(self, places: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Of each group of the `places` (count, d), from one of the `starts` to the next."""
        totals = np.add.reduceat(weights, starts)[:, None]
        return np.add.reduceat(places * weights[:, None], starts) / totals

    def derivatives(self, places: np.ndarray) -> Derivatives:
        return Derivatives(np.ones(places.shape), np.zeros(places.shape), np.ones(places.shape))


@dataclass(frozen=True)
class Axisymmetric(Cartesian):
    """A section through a body of revolution, with the radius as the coordinate `radial`."""

    radial: int = 0
    side: float = 1.0  # −1 if that coordinate is negative

    @property
    def swept_dimensions(self) -> int:
        return 1

    def limits(self, axis: int) -> tuple[float, float]:
        if axis != self.radial:
            return super().limits(axis)
        return (0, np.inf) if self.side > 0 else (-np.inf, 0)

    def cumulative(self, axis: int, x: np.ndarray) -> np.ndarray:
        return np.pi * x * abs(x) if axis == self.radial else x

    def girth(self, places: np.ndarray) -> np.ndarray:
        return 2 * np.pi * abs(places[..., self.radial])

    def derivatives(self, places: np.ndarray) -> Derivatives:
        found, r = super().derivatives(places), places[..., self.radial]
        found.first[..., self.radial] = 1 / np.where(r, r, np.inf)
        found.second[..., self.radial] += r == 0  # the limit of ∂q/∂r over r
        return found


@dataclass(frozen=True)
class Spherical(Cartesian):
    """The coordinates `longitude` and `latitude` in degrees, and perhaps a `vertical` one.

    A place's distance from the centre is `radius` + `upward` · vertical.
    """

    longitude: int = 0
    latitude: int = 1
    vertical: int | None = None
    radius: float = EARTH_RADIUS
    upward: float = 1.0

    def unit_of(self, axis: int) -> str | None:
        angles = {self.longitude: "degrees_east", self.latitude: "degrees_north"}
        return angles.get(axis, self.unit)

    def limits(self, axis: int) -> tuple[float, float]:
        return (-90, 90) if axis == self.latitude else super().limits(axis)

    def cumulative(self, axis: int, x: np.ndarray) -> np.ndarray:
        if axis == self.latitude:
            return np.sin(np.radians(x))
        if axis == self.longitude:
            return np.radians(x) * (self.radius**2 if self.vertical is None else 1)
        return self.upward * (self.radius + self.upward * x) ** 3 / 3

    def _radii(self, places: np.ndarray) -> np.ndarray:
        if self.vertical is None:
            return np.full(places.shape[:-1], self.radius)
        return self.radius + self.upward * places[..., self.vertical]

    def embedded(self, places: np.ndarray) -> np.ndarray:
        east, north = (np.radians(places[..., k]) for k in (self.longitude, self.latitude))
        parts = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        return np.stack(parts, -1) * self._radii(places)[..., None]

    def coordinates(self, points: np.ndarray, east_of: np.ndarray | float) -> np.ndarray:
        """The inverse of `embedded`, (…, 3), with longitudes in the turn that starts `east_of`."""
        (x, y, z), out = np.moveaxis(points, -1, 0), np.zeros(points.shape)
        out[..., self.longitude] = (np.degrees(np.arctan2(y, x)) - east_of) % 360 + east_of
        out[..., self.latitude] = np.degrees(np.arctan2(z, np.hypot(x, y)))
        if self.vertical is not None:
            out[..., self.vertical] = self.upward * (np.linalg.norm(points, axis=-1) - self.radius)
        return out

    def along_the_surface(self, chords: np.ndarray) -> np.ndarray:
        """The lengths of great circles. In a shell, straight lines serve."""
        if self.vertical is not None:
            return chords
        return 2 * self.radius * np.arcsin((chords / (2 * self.radius)).clip(-1, 1))

    def means(self, places: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
        out, angles = super().means(places, weights, starts), [self.longitude, self.latitude]
        centres = super().means(self.embedded(places), weights, starts)
        out[:, angles] = self.coordinates(centres, out[:, self.longitude] - 180)[:, angles]
        return out

    def derivatives(self, places: np.ndarray) -> Derivatives:
        found, radii = super().derivatives(places), self._radii(places)
        north, degree = np.radians(places[..., self.latitude]), radii * np.pi / 180
        is_pole = np.cos(north) < 1e-9  # where there is no east
        found.gradient[..., self.longitude] = ~is_pole / (degree * np.cos(north))
        found.gradient[..., self.latitude] = 1 / degree
        found.first[..., self.latitude] = ~is_pole * -np.tan(north) / (radii * degree)
        if self.vertical is not None:
            found.first[..., self.vertical] = 2 * self.upward / radii
        return found._replace(second=found.gradient**2)


CoordinateSystem = Cartesian


class ScaledSystem(NamedTuple):
    """A `system`, and the `scales` that bring each given coordinate into its units."""

    system: CoordinateSystem
    scales: list[float]


def system_of(
    coordinates: Mapping[str, xr.Variable], radial: str | None, radius: float | None = EARTH_RADIUS
) -> ScaledSystem | None:
    """That of a domain's `coordinates`, or None if their units are not of one kind.

    The user may name the `radial` one. `radius` is the globe's; with none, the domain is flat.
    """
    if radial and radial not in coordinates:
        raise InputError(
            f"--axisymmetric names '{radial}', which is no coordinate of space. "
            f"{suggestion(radial, coordinates)}"
        )
    east = [
        k for k, (name, x) in enumerate(coordinates.items()) if roles.is_longitude(name, x.attrs)
    ]
    north = [k for k, (name, x) in enumerate(coordinates.items()) if _is_latitude(name, x)]
    if len(east) == len(north) == 1 and radius and not radial:
        return _spherical(coordinates, east[0], north[0], radius)
    declared = [units_of(x) for x in coordinates.values()]
    distinct = sorted({*filter(None, declared)})
    unit, scales = distinct[0] if distinct else None, [1.0] * len(declared)
    if len({"deg" if text.startswith("deg") else text for text in distinct}) > 1:
        sizes = {text: in_metres(text) or 0.0 for text in distinct}
        if not all(sizes.values()):
            return None
        unit = min(distinct, key=sizes.__getitem__)
        scales = [sizes[text or unit] / sizes[unit] for text in declared]
    if not (radial := radial or _radial_among(coordinates)):
        return ScaledSystem(Cartesian(unit), scales)
    r = coordinates[radial].values
    if len(coordinates) > 2 or not _is_on_one_side(r):
        raise InputError(
            f"--axisymmetric needs a plane on one side of the axis {radial} = 0. Here the "
            f"coordinates are {listing(coordinates)}, and {radial} runs from {r.min():g} to "
            f"{r.max():g}. Take one half with --select, or leave it out."
        )
    side = np.sign(r.mean()) or 1.0
    return ScaledSystem(Axisymmetric(unit, list(coordinates).index(radial), side), scales)


def globe_radius(q: xr.DataArray) -> float:
    """As CF's grid mapping gives it. An ellipsoid counts as the Earth."""
    given: list[Any] = [
        v.attrs["earth_radius"] for v in q.coords.values() if "earth_radius" in v.attrs
    ]
    return float(given[0]) if given else EARTH_RADIUS


def _is_latitude(name: str, x: xr.Variable) -> bool:
    return roles.is_latitude(name, x.attrs) and bool(abs(x.values).max() <= 90.001)


def _spherical(
    coordinates: Mapping[str, xr.Variable], east: int, north: int, radius: float
) -> ScaledSystem | None:
    system, scales = Spherical("m", east, north, None, radius), [1.0] * len(coordinates)
    for k, (name, x) in enumerate(coordinates.items()):
        if k not in (east, north):
            if not (size := in_metres(units_of(x))):
                return None
            upward, scales[k] = -1 if roles.points_down(name, x.attrs) else 1, size
            system = Spherical("m", east, north, k, 0 if roles.is_radius(name) else radius, upward)
    return ScaledSystem(system, scales)


def _radial_among(coordinates: Mapping[str, xr.Variable]) -> str | None:
    """The one that is marked so, or a radius beside an axial coordinate."""
    for name, x in coordinates.items() if len(coordinates) <= 2 else ():
        is_named = roles.is_radius(name) and any(map(roles.is_axial, coordinates.keys() - {name}))
        if (is_named or RADIAL in x.attrs) and _is_on_one_side(x.values):
            return name
    return None


def _is_on_one_side(r: np.ndarray) -> bool:
    return bool(np.ptp(r) <= 1.0001 * abs(r).max())
