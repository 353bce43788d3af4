"""The gaps between snapshots in which fronts merge, part or vanish."""

from dataclasses import replace
from functools import partial

import numpy as np

from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.raster import Raster
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.transport.held_out import is_a_large_mesh
from ftr_dask.rom.model import LevelSetKind, ReducedModel

_MAX_VALUES = 2**25  # beyond, a further pass would slow a large fit, and its law a query


def with_mergers(model: ReducedModel, problem: Problem) -> ReducedModel:
    """Unless most gaps have one. Then the way between snapshots was chosen for them already."""
    snapshots, lead = problem.snapshots, model.lead
    q, raster = snapshots.q, snapshots.domain.raster
    is_refined = model.level_set is LevelSetKind.REFINED and not model.has_transport
    if not is_refined or snapshots.work.job.is_family or not lead.scores["cross_validated_error"]:
        return model
    if q.height * raster.size > _MAX_VALUES or is_a_large_mesh(raster):
        return model
    work = partial(_counted, q, raster, problem.level_set.threshold)
    counts = np.array(run("", work, q.layout.batches))
    counts = counts[np.argsort(model.coefficient_array[model.labels.time].values, kind="stable")]
    gaps = np.flatnonzero(np.diff(counts, axis=0).any(1) & counts[:-1].all(1))
    if not 0 < len(gaps) <= q.height // 2:
        return model
    # In the next gap, the cusps of a merger still close at any speed.
    marked = lead.with_scores({"mergers": np.union1d(gaps, gaps[gaps < q.height - 2] + 1).tolist()})
    return replace(model, variables=[marked if v is lead else v for v in model.variables])


def _counted(q: Matrix, raster: Raster, threshold: float, batch: int) -> list[list[int]]:
    """For each row of a `batch`, how many pieces each side of the front has."""
    rows = q.whole_rows(range(q.height)[q.layout.rows(batch)])
    sides = (raster.image(row).pixels >= threshold for row in rows)
    return [[_pieces(side, raster.pixels.wrap) for side in (own, ~own)] for own in sides]


def _pieces(is_inside: np.ndarray, wrap: tuple[bool, ...]) -> int:
    from scipy.cluster.hierarchy import DisjointSet  # slow to import
    from scipy.ndimage import label

    labels, count = label(is_inside)
    pieces = DisjointSet(range(1, count + 1))
    for axis in np.flatnonzero(wrap):
        ends = np.array([labels.take(end, axis).ravel() for end in (0, -1)])
        for pair in np.unique(ends[:, ends.all(0)], axis=1).T.tolist():
            pieces.merge(*pair)
    return pieces.n_subsets
