"""The signed distance of every block, and in the same pass the sums that determine f."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ftr_dask.io.scratch import Arrays, Folder
from ftr_dask.io.tiles import Tiles
from ftr_dask.kernels.distance import Piece, distance_in_box, front_elements, snapshot_distance
from ftr_dask.kernels.front_fit import bin_sums
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.messages import InputError
from ftr_dask.stages.ingest import Data
from ftr_dask.stages.tasks import run

MOST_ELEMENTS = 2**19  # of a front, in memory at once
_WHOLE_3D = 2**18  # points; the surface in a larger snapshot may be too big to hold


def contours_go_to_disk(regions: int, shape: tuple[int, ...]) -> bool:
    """Whether contours are extracted in a pass of their own."""
    return regions > 1 or (sum(n > 1 for n in shape) == 3 and int(np.prod(shape)) > _WHOLE_3D)


def distances(
    data: Data, geometry: Geometry, threshold: float, folder: Folder
) -> tuple[Tiles, np.ndarray]:
    """The signed distance as tiles, and the `bin_sums` of its samples."""
    low, high = data.bounds
    refusal = InputError(
        f"No snapshot of '{data.field.name}' crosses the threshold {threshold:g}; its values run "
        f"from {low:g} to {high:g}. Give a --threshold that separates two parts of a snapshot."
    )
    if not low < threshold <= high:
        raise refusal
    q, contours = data.tiles, None
    phi = replace(q, folder=folder)
    if contours_go_to_disk(len(q.layout.regions), geometry.shape):
        contours = folder.child("contours")
        run("Contours", partial(_extract, q, geometry, threshold, contours), q.layout.blocks)
    work = partial(_distance, q, phi, geometry, threshold, contours)
    found = run("Distances", work, q.layout.blocks)
    if not found["fronts"]:
        raise refusal
    return phi, found["sums"]


def _extract(q: Tiles, geometry: Geometry, threshold: float, out: Folder, block: int) -> Arrays:
    batch, region = q.layout.place(block)
    box = q.layout.regions.box(region)

    def members() -> Iterator[tuple[str, np.ndarray]]:
        nodes = [geometry.with_next(axis, part)[0] for axis, part in enumerate(box)]
        rows: list[int] = []
        bounds = []
        for row, values in enumerate(q.read_nodes(batch, nodes)):
            for elements in front_elements(values, geometry, box, threshold):
                yield str(len(rows)), elements
                rows.append(row)
                bounds.append(Piece.of(elements).bounds)
        yield from {"rows": np.array(rows), "bounds": np.array(bounds)}.items()

    if not out.has(block):
        out.save(block, members())
    return {}


def _stored_pieces(q: Tiles, contours: Folder, batch: int) -> dict[int, list[Piece]]:
    """The pieces of the front of each snapshot in a batch, not yet read."""

    def load(block: int, member: str) -> np.ndarray:
        return contours.load(block, member)[member]

    pieces: dict[int, list[Piece]] = {}
    count = len(q.layout.regions)
    for block in range(batch * count, (batch + 1) * count):
        index = contours.load(block, "rows", "bounds")
        for k, (row, bounds) in enumerate(zip(index["rows"], index["bounds"])):
            pieces.setdefault(row, []).append(Piece(bounds, partial(load, block, str(k))))
    return pieces


def _distance(
    q: Tiles, phi: Tiles, geometry: Geometry, threshold: float, contours: Folder | None, block: int
) -> Arrays:
    def compute() -> tuple[np.ndarray, Arrays]:
        batch, region = q.layout.place(block)
        values, box = q.read_block(block), q.layout.regions.box(region)
        stored = _stored_pieces(q, contours, batch) if contours else {}
        sums, fronts = np.zeros(1), 0
        for row, snapshot in enumerate(values):
            if contours:
                pieces = stored.get(row, [])
                out = distance_in_box(snapshot, pieces, geometry, box, threshold, MOST_ELEMENTS)
                fronts += bool(pieces)
            else:
                out = snapshot_distance(snapshot, geometry, threshold, MOST_ELEMENTS)
                fronts += fronts or bool((out < 0).any() and (out >= 0).any())
            sums = sums + bin_sums(out, snapshot, geometry.unit, threshold)
            values[row] = out
        return values, {"sums": sums, "fronts": min(fronts, 1)}

    return phi.make(block, compute)
