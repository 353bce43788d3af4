"""A field in tiles as a matrix of snapshots by points. The mask ends here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ftr_dask.engine.layout import Layout
from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.domains.weights import Weights


@dataclass(frozen=True, eq=False)
class Points(Matrix):
    """The columns of `tiles` that are not NaN, if it is `masked`; and only its `rows`, if set."""

    tiles: Tiles
    masked: bool = False
    weighted: Weights | None = None
    rows: np.ndarray | None = None

    @property
    def layout(self) -> Layout:
        return self.tiles.layout

    @property
    def dtype(self) -> np.dtype:
        return self.tiles.dtype

    @property
    def height(self) -> int:
        return self.layout.times if self.rows is None else len(self.rows)

    def only(self, rows: np.ndarray) -> "Points":
        """Some of the snapshots, counted among all."""
        return replace(self, rows=rows)

    def read(self, slab: int) -> np.ndarray:
        """The values (snapshots, unmasked points) of a slab."""
        values = self.tiles.read(slab, self.rows)
        return values.compress(~np.isnan(values[0]), axis=1) if self.masked else values

    def whole_rows(self, rows: Sequence[int] | np.ndarray) -> np.ndarray:
        wanted = np.asarray(rows, int)
        return self.tiles.read_snapshots(wanted if self.rows is None else self.rows[wanted])

    def rows_in(self, slab: int, rows: np.ndarray) -> np.ndarray:
        return self.tiles.read(slab, rows if self.rows is None else self.rows[rows])

    @property
    def is_weighted(self) -> bool:
        return self.weighted is not None

    def weights(self, slab: int) -> np.ndarray | None:
        return self.weighted.read(slab) if self.weighted else None

    def variation(self, slab: int) -> np.ndarray:
        """The square of each column's range."""
        return np.ptp(self.read(slab), axis=0).astype(float) ** 2

    def indices(self, slab: int) -> np.ndarray:
        points = super().indices(slab)
        return points[~np.isnan(self.tiles.read(slab, np.array([0]))[0])] if self.masked else points
