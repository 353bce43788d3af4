"""A model's own snapshots, whole, as a task reads them."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ftr_dask.engine.matrix import Matrix
from ftr_dask.form.base import Form
from ftr_dask.form.transport import Transport
from ftr_dask.model.expansion import expanded, motion_of
from ftr_dask.rom.model import ReducedModel
from ftr_dask.rom.motion import Motion


def snapshot_reader(
    rom: ReducedModel, form: Form, a: np.ndarray
) -> Callable[[Sequence[int]], np.ndarray]:
    """For a task: it gives the flat snapshots for some rows of the coefficients `a`."""
    if isinstance(form, Transport):
        return partial(transported, motion_of(rom, form, a))
    return partial(_evaluated, form, a, rom.modes)


def transported(motion: Motion, rows: Sequence[int]) -> np.ndarray:
    return motion.only(np.array(rows)).snapshots()


def _evaluated(form: Form, a: np.ndarray, modes: Matrix, rows: Sequence[int]) -> np.ndarray:
    columns = np.arange(a.shape[1])
    slabs = (modes.rows_in(slab, columns) for slab in range(modes.layout.slabs))
    return np.hstack([expanded(form, modes.dtype.name, a[[*rows]], slab) for slab in slabs])
