"""Cells as XDMF lists them."""

import numpy as np

from ftr_dask.kernels.jit import kernel
from ftr_dask.kernels.mesh.cells import (
    DIMENSION,
    HEXAHEDRON,
    LINE,
    LINEAR,
    POLYGON,
    POLYHEDRON,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    WEDGE,
    Cells,
    checked_cells,
)

# By VTK's type: XDMF's name, its number in a mixed list, and the cell's points, or 0 if they vary.
XDMF_TYPES = {
    1: ("Polyvertex", 1, 0),
    LINE: ("Polyline", 2, 0),
    POLYGON: ("Polygon", 3, 0),
    TRIANGLE: ("Triangle", 4, 3),
    QUAD: ("Quadrilateral", 5, 4),
    TETRA: ("Tetrahedron", 6, 4),
    PYRAMID: ("Pyramid", 7, 5),
    WEDGE: ("Wedge", 8, 6),
    HEXAHEDRON: ("Hexahedron", 9, 8),
    POLYHEDRON: ("Polyhedron", 16, 0),
    21: ("Edge_3", 34, 3),
    28: ("Quadrilateral_9", 35, 9),
    22: ("Triangle_6", 36, 6),
    23: ("Quadrilateral_8", 37, 8),
    24: ("Tetrahedron_10", 38, 10),
    27: ("Pyramid_13", 39, 13),
    26: ("Wedge_15", 40, 15),
    32: ("Wedge_18", 41, 18),
    25: ("Hexahedron_20", 48, 20),
    33: ("Hexahedron_24", 49, 24),
    29: ("Hexahedron_27", 50, 27),
}
_CODES, _POINTS, _KINDS = np.zeros((3, 256), np.int64)
for _kind, (_, _code, _count) in XDMF_TYPES.items():
    _CODES[_kind], _POINTS[_kind], _KINDS[_code] = _code, _count, _kind


def from_mixed(points: np.ndarray, listed: np.ndarray) -> Cells:
    """From XDMF's mixed list: each cell's type, its length if that varies, and its points."""
    starts, keep = np.empty(len(listed) + 1, np.int64), np.ones(len(listed), bool)
    count = _split(listed.astype(np.int64), starts, keep)
    if count < 0:
        raise ValueError("its mixed topology has an unknown type of cell, or is cut short")
    offsets = np.append(0, np.cumsum(keep))[starts[: count + 1]]
    return checked_cells(points, _KINDS[listed[starts[:count]]], offsets, listed[keep])


@kernel()
def _split(listed: np.ndarray, starts: np.ndarray, keep: np.ndarray) -> int:
    at = count = 0
    while at < len(listed):
        if (
            not (0 < listed[at] < 256 and _KINDS[listed[at]] and at + 1 < len(listed))
            or listed[at + 1] < 0
        ):
            return -1
        kind, starts[count], keep[at] = _KINDS[listed[at]], at, False
        at, count = at + 1, count + 1
        if kind == POLYHEDRON:
            faces, at = listed[at], at + 1
            for _ in range(faces):
                if at >= len(listed) or listed[at] < 0:
                    return -1
                at += 1 + listed[at]
        else:
            keep[at] = _POINTS[kind] > 0
            at += _POINTS[kind] or 1 + listed[at]
    starts[count] = at
    return count if at == len(listed) else -1


def to_mixed(cells: Cells) -> np.ndarray:
    """The mixed list. Of a cell of an order that XDMF lacks, it has the corners."""
    lengths = np.diff(cells.offsets)
    kinds = np.where(_CODES[cells.types], cells.types, LINEAR[cells.types])
    for linear, quadratic in ((TRIANGLE, 22), (QUAD, 28), (TETRA, 24)):
        kinds[(kinds == linear) & (lengths == _POINTS[quadratic])] = quadratic
    kinds[DIMENSION[kinds] == 0] = 1
    used = np.where(_POINTS[kinds], _POINTS[kinds], np.where(kinds == LINE, 2, lengths))
    counted = (_POINTS[kinds] == 0) & (kinds != POLYHEDRON)
    within = np.arange(len(cells.connectivity)) - np.repeat(cells.offsets[:-1], lengths)
    corners, starts = cells.connectivity[within < np.repeat(used, lengths)], np.cumsum(used) - used
    places = np.concatenate([starts, starts[counted]])
    return np.insert(corners, places, np.concatenate([_CODES[kinds], used[counted]]))
