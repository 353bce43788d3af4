"""The 2D mesh that a 3D one stands for if it is one cell thick: a slab, or a wedge."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import kernel
from ftr_dask.kernels.mesh.cells import POLYGON, QUAD, TRIANGLE, Cells, faces_of

_ON_A_SIDE = 1e-4  # of a slab's thickness, or of a wedge's radius
_MAX_OPENING = np.radians(20)  # OpenFOAM asks for about 5°; a wider sector is a body of its own
_SAMPLED_POINTS = 256  # enough to rule out most meshes at once


class Footprint(NamedTuple):
    """The `cells` on the middle plane, and the old index of each of their `points`.

    A wedge's lies in a plane of the coordinates, of which `radial` is the distance from its axis.
    """

    cells: Cells
    points: np.ndarray
    radial: int | None = None


def slab_of(cells: Cells) -> Footprint | None:
    """If the mesh is one layer of cells across x, y or z."""
    for axis in (2, 1, 0) if cells.dimension == 3 else ():
        height = cells.points[:, axis]
        low, high = height.min(), height.max()
        bottom, top = (abs(height - end) < _ON_A_SIDE * (high - low) for end in (low, high))
        if (bottom | top).all() and (flat := _bottom_faces(cells, bottom, top)):
            flat.points[:, axis] = (low + high) / 2
            return Footprint(flat, np.flatnonzero(bottom))
    return None


def wedge_of(cells: Cells) -> Footprint | None:
    """If the mesh is one layer of cells between two planes that meet in the x, y or z axis."""
    sample = cells.points[:: len(cells.points) // _SAMPLED_POINTS | 1]
    for radial, across in itertools.permutations(range(3), 2) if cells.dimension == 3 else ():
        if not any(_wedge_sides(sample, radial, across)):
            continue
        for bottom, top, opening in _wedge_sides(cells.points, radial, across):
            if opening > _ON_A_SIDE and (flat := _bottom_faces(cells, bottom, top)):
                radii = np.hypot(*flat.points.T[[radial, across]]) * np.cos(opening / 2)
                flat.points[:, radial] = np.copysign(radii, flat.points[:, radial])
                flat.points[:, across] = 0
                return Footprint(flat, np.flatnonzero(bottom), radial)
    return None


def _wedge_sides(
    points: np.ndarray, radial: int, across: int
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Which points lie on each plane, and the angle between them; or nothing."""
    radii = abs(points[:, radial])
    slack = _ON_A_SIDE * radii.max()
    is_outer = radii > radii.max() / 2
    if not slack or np.ptp(points[:, radial]) > radii.max() + slack:
        return
    slopes = points[is_outer, across] / radii[is_outer]
    ends = np.array([slopes.min(), slopes.max()])
    bottom, top = (abs(points[:, across] - end * radii) < slack for end in ends)
    if (bottom | top).all() and abs(np.arctan(ends)).max() < _MAX_OPENING:
        yield bottom, top, float(np.ptp(np.arctan(ends)))


def _bottom_faces(cells: Cells, bottom: np.ndarray, top: np.ndarray) -> Cells | None:
    offsets, corners = np.zeros(len(cells.offsets), np.int64), np.empty_like(cells.connectivity)
    if not _bottoms(cells, bottom, top, np.empty(cells.room, np.int32), offsets, corners):
        return None
    lengths, new = np.diff(offsets), np.cumsum(bottom, dtype=np.int32) - 1
    types = np.select([lengths == 3, lengths == 4], [TRIANGLE, QUAD], POLYGON).astype(np.uint8)
    return Cells(cells.points[bottom], types, offsets, new[corners[: offsets[-1]]])


@kernel()
def _bottoms(
    cells: Cells,
    bottom: np.ndarray,
    top: np.ndarray,
    stream: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> bool:
    """List each cell's face that lies on the bottom, if it has one and a like one on top."""
    for cell in range(len(cells.types)):
        faces_of(cells, cell, stream)
        at, below, above = 1, 0, 0
        for _ in range(stream[0]):
            n, low, high = stream[at], 0, 0
            for k in range(n):
                low += bottom[stream[at + 1 + k]]
                high += top[stream[at + 1 + k]]
            # A face that has shrunk onto a wedge's axis lies on both, and counts for neither.
            is_bottom = low == n > high
            if is_bottom and n > 2 and not below:
                for k in range(n):
                    out[offsets[cell] + k] = stream[at + 1 + k]
                offsets[cell + 1] = offsets[cell] + n
            below += is_bottom
            above += high == n > low
            at += 1 + n
        if below != 1 or above != 1 or offsets[cell + 1] == 0:
            return False
    return True
