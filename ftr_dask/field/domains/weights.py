"""How much each point counts in every sum of squares."""

from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.engine.tiles import Tiles
from ftr_dask.messages import InputError


@dataclass(frozen=True)
class Weights:
    """One row of `tiles`, with NaN on the mask, times `scale`. Their mean is 1."""

    tiles: Tiles
    scale: float
    content: int

    def read(self, slab: int) -> np.ndarray:
        """Those of a slab's unmasked points."""
        values = self.tiles.read(slab)[0]
        return self.scale * values[~np.isnan(values)]


@dataclass(frozen=True)
class _Tally:
    total: float
    count: int
    bad: int
    content: int


def store_weights(values: da.Array, data: Tiles, folder: Folder) -> Weights:
    """Put `values` over space in tiles that line up with those of `data`, and have its mask."""
    tiles = Tiles(folder, replace(data.layout, times=1, batch=1), np.dtype(float))
    regions = values.rechunk(data.layout.regions.step, method="tasks")
    found = run_on_chunks("", partial(_write, tiles, data), regions)
    if found.bad or not found.total:
        raise InputError(
            "The weights must be finite and not negative wherever the data has values, and not all "
            f"0; {found.bad or 'all'} of them are not. Correct them."
        )
    return Weights(tiles, found.count / found.total, found.content)


def _write(tiles: Tiles, data: Tiles, region: int, values: np.ndarray) -> _Tally:
    masked = np.isnan(data.read_block(region)[0])
    used = values[~masked].astype(float)
    content = tiles.write(region, np.where(masked, np.nan, values)[None])
    return _Tally(used.sum(), used.size, int((~(np.isfinite(used) & (used >= 0))).sum()), content)
