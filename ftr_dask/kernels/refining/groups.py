"""Groups of points that the compiled iteration takes together, one in each lane."""

import math
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.lanes import WIDTH
from ftr_dask.kernels.refining.plain import PointData

_LINE = 8  # numbers in a line of the cache


class PointGroups(NamedTuple):
    """The `PointData` of so many `points`, filled up with the last to whole groups.

    `u` is (groups, variables, times, lanes), and the others are (groups, times, lanes).
    """

    u: np.ndarray
    target: np.ndarray
    prior_weight: np.ndarray
    points: int

    @classmethod
    def of(cls, data: PointData) -> "PointGroups":
        u, target, prior_weight = (in_groups(part.swapaxes(-1, -2)) for part in data)
        return cls(u, target, prior_weight, len(data.target))

    def by_point(self) -> PointData:
        group, lane = divmod(np.arange(self.points), WIDTH)
        u, target, prior_weight = (
            part[group, ..., lane] for part in (self.u, self.target, self.prior_weight)
        )
        return PointData(u.swapaxes(0, 1), target, prior_weight)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float64 array that starts with a line of the cache."""
    count = math.prod(shape)
    memory = np.empty(count + _LINE)
    return memory[-memory.ctypes.data // 8 % _LINE :][:count].reshape(shape)


def filled_up(array: np.ndarray) -> np.ndarray:
    """As contiguous float64, with the last column repeated up to a multiple of `WIDTH`."""
    width = array.shape[-1]
    out = np.empty((*array.shape[:-1], width + -width % WIDTH))
    out[..., :width], out[..., width:] = array, array[..., -1:]
    return out


def in_groups(array: np.ndarray) -> np.ndarray:
    """(..., points) as (groups, ..., lanes)."""
    whole = filled_up(array)
    groups = np.moveaxis(whole.reshape(*whole.shape[:-1], whole.shape[-1] // WIDTH, WIDTH), -2, 0)
    out = aligned(groups.shape)
    out[...] = groups
    return out
