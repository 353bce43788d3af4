"""What every rank starts from: the level set and its front shape."""

from dataclasses import dataclass

from ftr_dask.io.scratch import Folder
from ftr_dask.io.tiles import Tiles
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import fit_front, summed_misfit
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.stages.front_shape import OwnFront, front_sums, own_front
from ftr_dask.stages.ingest import Data
from ftr_dask.stages.level_set import distances


@dataclass(frozen=True)
class LevelSet:
    """φ in tiles with its `front`, and a length `unit` of φ that resolves the front.

    `misfit` is Σ (q − f(φ))², where fitting f has already found it.
    """

    tiles: Tiles
    front: Front
    unit: float
    misfit: float | None
    key: tuple


def level_set_and_front(
    data: Data, origin: Geometry | Data, threshold: float, front: OwnFront | None, scratch: Folder
) -> LevelSet:
    """The distance in the geometry `origin`, or the level set `origin`; and `front`, or a fitted f.

    The result's `key` holds all that it depends on.
    """
    key: tuple = (data.content, data.tiles.layout, threshold)
    if isinstance(origin, Geometry):
        key += (*origin.axes, origin.periods, origin.unit)
        tiles, sums = distances(data, origin, threshold, scratch.child("distance", *key))
        unit, reach = origin.unit, 8 * origin.frontless
    else:
        key += (origin.content,)
        (low, high), tiles = origin.bounds, origin.tiles
        unit, reach = (high - low or 1) / (2 * max(data.field.shape)), 2 * max(-low, high)
        sums = front_sums(data.tiles, tiles, unit, threshold)
    if front is None:
        shape = fit_front(sums, unit, threshold, data.bounds)
        misfit = summed_misfit(sums, unit, threshold, shape)
    else:
        shape, misfit = own_front(front, reach), None
    return LevelSet(tiles, shape, unit, misfit, (*key, shape.support, shape.values))
