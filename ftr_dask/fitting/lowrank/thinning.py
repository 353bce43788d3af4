"""A random share of a matrix's columns, on which the coefficients and f can be found cheaply."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.engine.layout import Layout, Regions
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.lowrank.modes import Factors, save_rows
from ftr_dask.fitting.lowrank.svd import project

_LEAST_SLABS = 2


@dataclass(frozen=True)
class Thinned:
    """The array `key` of the files in `folder`, one for each of the `slabs`."""

    folder: Folder
    key: str
    slabs: int
    dtype: np.dtype
    height: int
    is_weighted: bool

    @property
    def layout(self) -> Layout:
        """The columns have no places, so this only counts the slabs."""
        return Layout(self.height, Regions((self.slabs,), (self.slabs,)), self.height, 1)

    def read(self, slab: int) -> np.ndarray:
        return self.folder.load_arrays(slab, self.key)[0]

    def weights(self, slab: int) -> np.ndarray | None:
        return self.folder.load_arrays(slab, "weights")[0] if self.is_weighted else None

    def projected(self, vectors: np.ndarray, folder: Folder) -> Factors:
        """Its part along the orthonormal time `vectors`."""
        folder.remember(
            "done", _Done, partial(run, "", partial(_project, self, vectors, folder), self.slabs)
        )
        return Factors(vectors, np.eye(vectors.shape[1]), folder, self, self.dtype)


@dataclass(frozen=True)
class _Done:
    is_weighted: int = 0


def thinned(
    matrices: Sequence[SlabMatrix], share: float, seed: int, folder: Folder
) -> list[Thinned]:
    """The same `share` of the columns of each of the `matrices`."""
    whole = matrices[0].layout.slabs
    slabs = min(whole, max(_LEAST_SLABS, round(2 * whole * share)))
    work = partial(_thin, matrices, share, seed, slabs, folder)
    done = folder.remember("done", _Done, partial(run, "Sampling points", work, slabs))
    return [
        Thinned(folder, str(k), slabs, matrix.dtype, matrix.height, bool(done.is_weighted))
        for k, matrix in enumerate(matrices)
    ]


def _thin(
    matrices: Sequence[SlabMatrix], share: float, seed: int, slabs: int, folder: Folder, slab: int
) -> _Done:
    parts: dict[str, list[np.ndarray]] = {}
    for source in range(slab, matrices[0].layout.slabs, slabs):
        for k, matrix in enumerate(matrices):
            values = matrix.read(source)
            chosen = np.random.default_rng([seed, source]).random(values.shape[1]) < share
            parts.setdefault(str(k), []).append(values.compress(chosen, axis=1))
        if (weights := matrices[0].weights(source)) is not None:
            parts.setdefault("weights", []).append(weights[chosen])
    folder.save_arrays(slab, [(key, np.concatenate(own, -1)) for key, own in parts.items()])
    return _Done("weights" in parts)


def _project(matrix: Thinned, vectors: np.ndarray, folder: Folder, slab: int) -> _Done:
    save_rows(folder, slab, project(vectors, matrix.read(slab)).astype(matrix.dtype))
    return _Done()
