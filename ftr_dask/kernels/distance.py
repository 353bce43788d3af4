"""Signed distance to the front, for a whole snapshot or for one box of it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.kernels.geometry import Box, Geometry
from ftr_dask.kernels.grid.contour import extract
from ftr_dask.kernels.grid.discs import beside_the_front, lower_to_discs
from ftr_dask.kernels.grid.segments import lower_to_segments
from ftr_dask.kernels.grid.triangles import lower_to_triangles
from ftr_dask.kernels.jit import greater, kernel, uint64
from ftr_dask.kernels.vectors import bounds_of

MAX_ELEMENTS = 2**19  # of a front, in memory at once
_UNREACHED = 1e300
_CELLS_AT_ONCE = {1: 2**24, 2: 2**20, 3: 2**17}  # bounds the size of one piece of the front


@dataclass(frozen=True)
class FrontPiece:
    """Part of a front: `bounds` (2, d) is its bounding box, `load` gives its elements."""

    bounds: np.ndarray
    load: Callable[[], np.ndarray]

    @classmethod
    def of(cls, elements: np.ndarray) -> "FrontPiece":
        bounds = bounds_of(elements.reshape(-1, elements.shape[-1]))
        return cls(bounds.T, partial(np.asarray, elements))


def front_elements(
    values: np.ndarray, geometry: Geometry, box: Box, threshold: float
) -> Iterator[np.ndarray]:
    """Yield the front in the cells that start in `box`, as arrays (count, d, d), none empty.

    `values` holds the nodes that `Geometry.with_next` lists for the box. Along an axis that the
    box spans, the first node need not be repeated.
    """
    for axis, part in enumerate(box):
        index = geometry.with_next(axis, part)[0]
        if len(index) > values.shape[axis]:
            values = values.take(index, axis)
    axes = [geometry.with_next(axis, box[axis])[1] for axis in geometry.live]
    values = values.reshape([len(x) for x in axes])
    if min(values.shape) < 2:
        return
    step = max(1, _CELLS_AT_ONCE[values.ndim] * len(values) // values.size)
    for start in range(0, len(values) - 1, step):
        rows = slice(start, start + step + 1)
        elements = extract(values[rows], [axes[0][rows], *axes[1:]], threshold, geometry.is_rough)
        for axis, cell in geometry.gaps:
            middle, x = elements[:, :, geometry.live.index(axis)].mean(1), geometry.axes[axis]
            elements = elements[(middle <= x[cell]) | (middle >= x[cell + 1])]
        if len(elements):
            yield elements


def distance_in_box(
    values: np.ndarray, pieces: Sequence[FrontPiece], geometry: Geometry, box: Box, threshold: float
) -> np.ndarray:
    """Signed distance from the nodes in `box`, which hold `values`, to the front `pieces`.

    No more than about `MAX_ELEMENTS` are held at once. The result has the shape and type of
    `values`, and NaN where they do.
    """
    axes = [geometry.axes[axis][box[axis]].copy() for axis in geometry.live]
    squared = np.full([len(x) for x in axes], _UNREACHED)
    for elements in _batches(pieces, geometry, axes, squared):
        if len(axes) == 1:
            _lower_to_points(elements.ravel(), axes[0], squared)
        elif len(axes) == 2:
            lower_to_segments(elements, axes[0], axes[1], squared)
        elif geometry.is_rough:
            lower_to_discs(elements, axes, squared)
        else:
            lower_to_triangles(elements, axes, squared, geometry.exact_band)
    if not pieces:
        squared.fill((geometry.frontless / geometry.unit) ** 2)
    elif geometry.is_rough and not geometry.gaps:  # across a gap there is no slope
        beside_the_front(values, float(threshold), axes, squared)
    out = np.empty(values.shape, values.dtype)
    _sign(values.ravel(), float(threshold), geometry.unit, squared.ravel(), out.ravel())
    return out


def snapshot_distance(values: np.ndarray, geometry: Geometry, threshold: float) -> np.ndarray:
    """Signed distance of one whole snapshot, negative where `values` < `threshold`."""
    box = geometry.whole
    pieces = [FrontPiece.of(part) for part in front_elements(values, geometry, box, threshold)]
    return distance_in_box(values, pieces, geometry, box, threshold)


def _batches(
    pieces: Sequence[FrontPiece],
    geometry: Geometry,
    axes: list[np.ndarray],
    squared: np.ndarray,
) -> Iterator[np.ndarray]:
    """Join the pieces and their periodic images, nearest first, while they can lower `squared`."""
    low, high = np.array([(x[0], x[-1]) for x in axes]).T
    periods = np.array([geometry.periods[axis] for axis in geometry.live])
    shifts = np.array(list(itertools.product(*[(0, -p, p) if p else (0.0,) for p in periods])))
    # An image more than half a period away along an axis is never the nearest one.
    margin = np.where(periods > 0, periods / 2, np.inf)
    images = []
    for piece in pieces:
        gaps = np.maximum(piece.bounds[0] + shifts - high, low - piece.bounds[1] - shifts).clip(0)
        images += [(g @ g, piece, s) for g, s in zip(gaps, shifts) if (g <= margin).all()]
    images.sort(key=lambda image: (image[0], image[2].any()))

    held: list[np.ndarray] = []
    reach = _UNREACHED
    for gap, piece, shift in images:
        if gap > reach:
            break
        elements = piece.load()
        if shift.any():
            elements = elements + shift
            within = np.minimum(margin, np.sqrt(reach))
            above, below = (elements >= low - within).any(1), (elements <= high + within).any(1)
            elements = elements[(above & below).all(1)]
        if held and sum(map(len, held)) + len(elements) > MAX_ELEMENTS:
            yield _drain(held)
            reach = squared.max()
        if len(elements):
            held.append(elements)
    if held:
        yield _drain(held)


def _drain(parts: list[np.ndarray]) -> np.ndarray:
    joined = np.concatenate(parts)
    parts.clear()
    return joined


def _lower_to_points(points: np.ndarray, x: np.ndarray, squared: np.ndarray) -> None:
    points = np.sort(points)
    right = np.searchsorted(points, x)
    for side in (right - 1, right):
        np.minimum(squared, (x - points.take(side, mode="clip")) ** 2, out=squared)


@kernel(exact=True)
def _sign(
    values: np.ndarray, threshold: float, unit: float, squared: np.ndarray, out: np.ndarray
) -> None:
    """Turn squared distances into signed ones."""
    for k in range(uint64(len(values))):
        length = unit * np.sqrt(squared[k])
        # Never quite zero below the threshold: φ < 0 must tell the side.
        below = -greater(length, unit * 1e-20)
        out[k] = (below if values[k] < threshold else length) + 0 * values[k]  # keeps NaN
