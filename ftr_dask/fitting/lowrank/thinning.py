"""A random share of the points, on which the coefficients and f can be found cheaply.

Most of a model's error lies in a few places, which an even sample all but misses. So a point is
the likelier to be drawn the worse a first model fits it, and then counts so much the less
(Horvitz and Thompson, 1952).
"""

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
from ftr_dask.form.misfit import squared_residuals
from ftr_dask.form.protocol import Form

_LEAST_SLABS = 2
_EVEN = 0.25  # of the chances, whatever the fit


@dataclass(frozen=True)
class Thinned:
    """The array `key` of the files in `folder`, one for each of the `slabs`."""

    folder: Folder
    key: str
    slabs: int
    dtype: np.dtype
    height: int

    @property
    def layout(self) -> Layout:
        """The columns have no places, so this only counts the slabs."""
        return Layout(self.height, Regions((self.slabs,), (self.slabs,)), self.height, 1)

    def read(self, slab: int) -> np.ndarray:
        return self.folder.load_arrays(slab, self.key)[0]

    def weights(self, slab: int) -> np.ndarray:
        return self.folder.load_arrays(slab, "weights")[0]

    def projected(self, vectors: np.ndarray, folder: Folder) -> Factors:
        """Its part along the orthonormal time `vectors`."""
        folder.remember(
            "done", _Done, partial(run, "", partial(_project, self, vectors, folder), self.slabs)
        )
        return Factors(vectors, np.eye(vectors.shape[1]), folder, self, self.dtype)


@dataclass(frozen=True)
class Draw:
    """A `share` of the points, by how well the `form` of the model `first` fits the lead there.

    Their φ comes from `phi`, or if no higher rank is to come, from `first`. The grid's rows have
    `row` points.
    """

    share: float
    seed: int
    first: Factors
    form: Form
    phi: SlabMatrix | None
    row: int


@dataclass(frozen=True)
class _Done:
    pass


def thinned(variables: Sequence[SlabMatrix], draw: Draw, folder: Folder) -> list[Thinned]:
    """The same points of φ, and of each of the `variables`, the lead first."""
    whole = variables[0].layout.slabs
    slabs = min(whole, max(_LEAST_SLABS, round(2 * whole * draw.share)))
    work = partial(_thin, variables, draw, slabs, folder)
    folder.remember("done", _Done, partial(run, "Sampling points", work, slabs))
    dtypes = [draw.first.dtype, *[q.dtype for q in variables]]
    return [
        Thinned(folder, str(k), slabs, dtype, variables[0].height) for k, dtype in enumerate(dtypes)
    ]


def _thin(
    variables: Sequence[SlabMatrix], draw: Draw, slabs: int, folder: Folder, slab: int
) -> _Done:
    sources = range(slab, variables[0].layout.slabs, slabs)
    parts = zip(*[_drawn(variables, draw, source) for source in sources])
    keys = ["weights", *map(str, range(1 + len(variables)))]
    folder.save_arrays(
        slab, [(key, np.concatenate(columns, -1)) for key, columns in zip(keys, parts)]
    )
    return _Done()


def _drawn(variables: Sequence[SlabMatrix], draw: Draw, slab: int) -> list[np.ndarray]:
    """The weights of a slab's chosen points, their φ, and their values of each variable."""
    (lead, *others), a = variables, draw.first.coefficients
    q, modes, weights = lead.read(slab), draw.first.read(slab), lead.weights(slab)
    misfits = squared_residuals(draw.form, q, a, modes).sums + 1e-100
    odds = (_EVEN + (1 - _EVEN) * misfits * len(misfits) / misfits.sum()).clip(max=1 / draw.share)
    lots = np.random.default_rng([draw.seed, slab]).random(len(odds))
    chosen = np.flatnonzero(lots < draw.share * odds)
    # Sweeps take eight points at once, and are quickest if those are near each other.
    chosen = chosen[np.argsort(chosen % draw.row, kind="stable")]
    phi = draw.phi.read(slab).take(chosen, 1) if draw.phi else a @ modes[:, chosen]
    return [
        (1 if weights is None else weights[chosen]) / odds[chosen],
        phi.astype(modes.dtype),
        q.take(chosen, 1),
        *[other.read(slab).take(chosen, 1) for other in others],
    ]


def _project(matrix: Thinned, vectors: np.ndarray, folder: Folder, slab: int) -> _Done:
    save_rows(folder, slab, project(vectors, matrix.read(slab)).astype(matrix.dtype))
    return _Done()
