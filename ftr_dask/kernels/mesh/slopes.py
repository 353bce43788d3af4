"""The gradient of values in cells, by least squares over the cells that share a corner.

This is the linear reconstruction of finite volumes, with the limiter of Barth and Jespersen (1989).
"""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel
from ftr_dask.kernels.mesh.cells import DIMENSION, Cells, points_of
from ftr_dask.kernels.mesh.measures import plus
from ftr_dask.kernels.vectors import Vector, dot, minus, row_of, scaled

_RIDGE = 1e-12  # holds a direction that the neighbours leave free; cells may be stretched 10⁵-fold


class Slopes(NamedTuple):
    """The cells' `centres` (cells, 3), and the `gradients` (cells, k, 3) of k fields there."""

    centres: np.ndarray
    gradients: np.ndarray


class Corners(NamedTuple):
    """Each pair of one of the `cells` and one of its `points`, in the order of the cells."""

    cells: np.ndarray
    points: np.ndarray


def corners_of(cells: Cells) -> Corners:
    owners = np.repeat(np.arange(len(cells.types), dtype=np.int32), np.diff(cells.offsets))
    is_point = cells.is_point()
    return Corners(owners[is_point], cells.connectivity[is_point])


def slopes_of(cells: Cells, centres: np.ndarray, values: np.ndarray, periods: np.ndarray) -> Slopes:
    """For `values` (cells, k), with NaN on the mask. The axes wrap after any `periods`."""
    return _slopes(cells, np.arange(len(values)), centres, values, periods, False)


def limited_slopes(
    cells: Cells, centres: np.ndarray, values: np.ndarray, chosen: np.ndarray
) -> Slopes:
    """Of the `chosen` cells, so that no corner leaves the range of the values around its cell."""
    return _slopes(cells, chosen, centres, values, np.zeros(3), True)


def _slopes(
    cells: Cells,
    chosen: np.ndarray,
    centres: np.ndarray,
    values: np.ndarray,
    periods: np.ndarray,
    limited: bool,
) -> Slopes:
    from scipy.sparse import coo_array  # slow to import

    corners, shape = corners_of(cells), (len(cells.points), len(cells.types))
    is_solid = (DIMENSION[cells.types] == cells.dimension)[corners.cells]
    around = coo_array((is_solid, (corners.points, corners.cells)), shape).tocsr()
    around.eliminate_zeros()
    lists = around.indptr.astype(np.int64), around.indices.astype(np.int32, copy=False)
    found = Slopes(centres, np.zeros((*values.shape, 3)))
    values = np.require(values, float, ["C", "W"])
    _fit(cells, chosen, *lists, values, periods, limited, np.empty(cells.room, np.int32), found)
    return found


@helper
def _wrapped(step: float, period: float) -> float:
    return step - period if step > period / 2 else step + period if step < -period / 2 else step


@helper
def _shortest(step: Vector, periods: np.ndarray) -> Vector:
    x, y, z = step
    return _wrapped(x, periods[0]), _wrapped(y, periods[1]), _wrapped(z, periods[2])


@helper
def _solved(rows: tuple[Vector, Vector, Vector], right: Vector) -> Vector:
    """Of a symmetric system, by elimination. Cramer's rule would cancel too many digits."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = rows
    ridge = _RIDGE * (xx + yy + zz)
    xx += ridge
    yy, yz, zz = yy + ridge - xy * xy / xx, yz - xy * xz / xx, zz + ridge - xz * xz / xx
    second, third = right[1] - xy / xx * right[0], right[2] - xz / xx * right[0]
    z = (third - yz / yy * second) / (zz - yz * yz / yy)
    y = (second - yz * z) / yy
    return (right[0] - xy * y - xz * z) / xx, y, z


@kernel(finite=False)
def _fit(
    cells: Cells,
    chosen: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    values: np.ndarray,
    periods: np.ndarray,
    limited: bool,
    listed: np.ndarray,
    out: Slopes,
) -> None:
    for cell in chosen:
        count, centre = points_of(cells, cell, listed), row_of(out.centres, cell)
        for column in range(values.shape[1]):
            x = y = z = right = (0.0, 0.0, 0.0)
            fall = rise = 0.0
            for point in listed[:count]:
                for other in around[starts[point] : starts[point + 1]]:
                    change = values[other, column] - values[cell, column]
                    if not np.isnan(change):
                        step = _shortest(minus(row_of(out.centres, other), centre), periods)
                        x, y = plus(x, scaled(step, step[0])), plus(y, scaled(step, step[1]))
                        z, right = plus(z, scaled(step, step[2])), plus(right, scaled(step, change))
                        fall, rise = min(fall, change), max(rise, change)
            if fall == rise or x[0] + y[1] + z[2] <= 0 or np.isinf(rise - fall):
                continue
            gradient, factor = _solved((x, y, z), right), 1.0
            for point in listed[: count * limited]:
                change = dot(gradient, minus(row_of(cells.points, point), centre))
                if not fall <= change <= rise:
                    factor = min(factor, (rise if change > 0 else fall) / change)
            for axis in range(3):
                out.gradients[cell, column, axis] = factor * gradient[axis]
