"""A transported variable's fitted snapshots in scratch, where errors and pictures are taken."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import Tiles
from ftr_dask.fitting.lowrank.errors import Approximation, Errors, measure_errors
from ftr_dask.fitting.problem import Problem
from ftr_dask.form.tabulated import Tabulated
from ftr_dask.form.transport import Transport
from ftr_dask.rom.assembly import Part
from ftr_dask.rom.motion import Motion


class Rendering(NamedTuple):
    """The `snapshots`, and their `errors`. Those of lower ranks are NaN."""

    snapshots: Matrix
    errors: Errors


def rendered(problem: Problem, part: Part) -> Rendering:
    form, (a, modes), (statistics, q) = part.form, part.fields["q"], problem.snapshots.variables[0]
    assert isinstance(form, Transport)
    motion = Motion.of(form, modes, problem.snapshots.domain.raster, a)
    layout = replace(q.layout, times=len(a), batch=min(q.layout.batch, motion.batch))
    folder = problem.folder.child(f"rendered-{modes.height}", digest(a), form.limits)
    tiles = replace(q.tiles, folder=folder, layout=layout)
    snapshots = replace(q, tiles=tiles, rows=None)

    def measured() -> Errors:
        run("Transporting", partial(_write, motion, tiles), layout.batches)
        tiles.finish()
        approximation = Approximation(Tabulated(), Tabulated.coefficients(len(a)), snapshots)
        norm = problem.snapshots.settings.norm
        found = measure_errors(q, statistics.reference, approximation, norm, "Errors")
        every = np.append(np.full(modes.height - 1, np.nan), found.errors)
        return replace(found, errors=every, worst_slabs=found.worst_slabs.repeat(modes.height))

    return Rendering(snapshots, folder.remember("errors", Errors, measured))


def _write(motion: Motion, tiles: Tiles, batch: int) -> None:
    regions, values = tiles.layout.regions, motion.only(tiles.layout.rows(batch)).snapshots()
    for region in range(len(regions)):
        tiles.write(batch * len(regions) + region, values[:, slice(*regions.span(region))])
