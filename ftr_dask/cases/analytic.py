"""Fronts in closed form, as lazy datasets. The defaults of the first two are the paper's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import snapshot_chunks


def tanh_front(width: float) -> Callable[[np.ndarray], np.ndarray]:
    """The front shape of these cases, f(φ) = (tanh(φ/`width`) + 1)/2.

    Examples
    --------
    >>> from ftr_dask import cases
    >>> float(cases.tanh_front(0.01)(0.0))
    0.5
    """
    return partial(_tanh, width)


def _tanh(width: float, phi: np.ndarray) -> np.ndarray:
    return (np.tanh(phi / width) + 1) / 2


def _lazy_axes(coords: dict[str, np.ndarray]) -> list[Any]:
    chunks = snapshot_chunks(tuple(map(len, coords.values())))
    return [xr.Variable(dim, da.from_array(x, n)) for (dim, x), n in zip(coords.items(), chunks)]


def _dataset(coords: dict[str, np.ndarray], width: float, **level_sets: xr.Variable) -> xr.Dataset:
    fields = {name: phi.transpose(*coords) for name, phi in level_sets.items()}
    q = fields["distance"].copy(data=fields["distance"].data.map_blocks(tanh_front(width)))
    return xr.Dataset({"q": q} | fields, coords, {"width": width})


def advection_1d(points: int = 300, snapshots: int = 50, width: float = 1 / 240) -> xr.Dataset:
    """A step that crosses the unit interval: φ = x − t, of rank 2.

    Returns
    -------
    xarray.Dataset
        ``q`` = f(φ) and ``distance`` = φ, over (time, x), with f the `tanh_front` of `width`.

    Examples
    --------
    >>> from ftr_dask import cases
    >>> cases.advection_1d(60, 10)["q"].shape
    (10, 60)
    """
    coords = {"time": np.linspace(0, 1, snapshots), "x": np.linspace(0, 1, points)}
    t, x = _lazy_axes(coords)
    return _dataset(coords, width, distance=x - t)


def moving_disc(
    nx: int = 100, ny: int = 101, snapshots: int = 60, radius: float = 0.15, width: float = 0.01
) -> xr.Dataset:
    """A disc whose centre goes once round a circle of radius 1/4 in the unit square.

    Returns
    -------
    xarray.Dataset
        Over (time, y, x), with r the distance from the centre and R the `radius`: ``distance`` =
        r − R; ``q`` = f(distance), with f the `tanh_front` of `width`; and ``paraboloid`` =
        (r² − R²)/2R, a level set of rank 3 with the same contour.

    Examples
    --------
    >>> from ftr_dask import cases
    >>> cases.moving_disc(40, 41, 20)["q"].shape
    (20, 41, 40)
    """
    coords = {
        "time": np.arange(snapshots) / snapshots,
        "y": np.linspace(0, 1, ny),
        "x": np.linspace(0, 1, nx),
    }
    t, y, x = _lazy_axes(coords)
    across, along = 0.5 + 0.25 * np.sin(2 * np.pi * t), 0.5 + 0.25 * np.cos(2 * np.pi * t)
    squared = (across - y) ** 2 + (along - x) ** 2
    paraboloid = (squared - radius**2) / (2 * radius)
    return _dataset(coords, width, distance=squared**0.5 - radius, paraboloid=paraboloid)


def merging_spheres(points: int = 64, snapshots: int = 24, width: float = 0.02) -> xr.Dataset:
    """Two spheres in the unit cube that grow and approach until they merge.

    Returns
    -------
    xarray.Dataset
        Over (time, z, y, x): ``distance``, the lesser of the signed distances to the two spheres,
        and ``q`` = f(distance), with f the `tanh_front` of `width`.

    Examples
    --------
    >>> from ftr_dask import cases
    >>> cases.merging_spheres(16, 4)["q"].shape
    (4, 16, 16, 16)
    """
    side = np.linspace(0, 1, points)
    coords = {"time": np.linspace(0, 1, snapshots), "z": side, "y": side, "x": side}
    t, z, y, x = _lazy_axes(coords)
    left, right = (
        ((0.5 + sign * (0.24 - 0.1 * t) - x) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2) ** 0.5
        - (radius + 0.1 * t)
        for sign, radius in ((-1, 0.12), (1, 0.09))
    )
    return _dataset(coords, width, distance=left.where(left < right, right))
