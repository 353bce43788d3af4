"""The truncated SVD of a matrix of points, with its modes and errors as they are asked for."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.lowrank.errors import Approximation, Errors, measure_errors
from ftr_dask.fitting.lowrank.modes import Factors, leading_modes
from ftr_dask.fitting.lowrank.svd import Spectrum, spectrum
from ftr_dask.form.linear import Linear
from ftr_dask.settings import Norm


@dataclass(frozen=True)
class Decomposition:
    """A matrix, and how to take and measure its SVD. Results are kept in `folder`."""

    matrix: SlabMatrix
    name: str
    svd: str
    norm: Norm
    seed: int
    folder: Folder

    def truncation(self, rank: int) -> "TruncatedSvd":
        found = spectrum(self.matrix, rank, self.svd, self.seed, self.folder, self.name)
        return TruncatedSvd(self, found, rank)


@dataclass(frozen=True)
class TruncatedSvd:
    """The leading `rank` terms of a decomposition."""

    of: Decomposition
    spectrum: Spectrum
    rank: int

    @property
    def vectors(self) -> np.ndarray:
        return self.spectrum.vectors[:, : self.rank]

    def measured(self) -> Errors:
        label = f"Truncation errors of {self.of.name}"
        projection = Approximation(Linear(), self.vectors, None)
        compute = partial(measure_errors, self.of.matrix, projection, self.of.norm, label)
        return self._folder().remember("errors", Errors, compute)

    def errors(self) -> np.ndarray:
        """The errors alone, which a whole spectrum gives with no pass where they are not tiny."""
        values = self.spectrum.values
        tails = (
            np.sqrt(np.cumsum(values[::-1] ** 2)[::-1]) if self.of.norm == "frobenius" else values
        )
        if self.rank < len(values) == self.of.matrix.height and tails[self.rank] > 1e-4 * tails[0]:
            return tails[1 : self.rank + 1] / tails[0]
        return self.measured().errors

    def size(self) -> float:
        """The matrix's Frobenius norm."""
        values = self.spectrum.values
        return np.sqrt(
            (values**2 if len(values) == self.of.matrix.height else self.measured().sizes).sum()
        )

    def factors(self) -> Factors:
        return leading_modes(self.of.matrix, self.spectrum, self.rank, self.of.seed, self._folder())

    def _folder(self) -> Folder:
        return self.of.folder.child(f"{self.of.name}-{self.rank}-of-{len(self.spectrum.values)}")
