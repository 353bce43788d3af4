"""The truncated SVD of a matrix of points, with its modes and errors as they are asked for."""

from dataclasses import dataclass

import numpy as np

from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.scratch import Folder
from ftr_dask.fitting.lowrank.errors import (
    Approximation,
    Errors,
    measure_errors,
    range_of_projection,
)
from ftr_dask.fitting.lowrank.modes import Factors, leading_modes
from ftr_dask.fitting.lowrank.svd import Spectrum, spectrum
from ftr_dask.form.linear import Linear
from ftr_dask.settings import Norm

_TINY = 1e-4  # an error from the Gram matrix still has eight digits here


@dataclass(frozen=True)
class Decomposition:
    """A matrix, and how to take and measure its SVD. Results are kept in `folder`.

    Errors are relative to the matrix less its `reference` value.
    """

    matrix: Matrix
    name: str
    svd: str
    norm: Norm
    seed: int
    folder: Folder
    reference: float = 0.0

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
        return self._folder().remember("errors", Errors, self._measure)

    def errors(self) -> np.ndarray:
        """The errors alone, which often need no pass."""
        tails = self._tails()
        return self.measured().errors if tails is None else tails[1:] / tails[0]

    def _tails(self) -> np.ndarray | None:
        """The norms that 0…`rank` terms leave, if the spectrum is whole and they are not tiny."""
        if self.of.reference:
            return None
        values = tails = self.spectrum.values
        if self.of.norm == "frobenius":
            tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
        is_whole = self.rank < len(values) == self.of.matrix.height
        return tails[: self.rank + 1] if is_whole and tails[self.rank] > _TINY * tails[0] else None

    def _measure(self) -> Errors:
        matrix, label = self.of.matrix, f"Truncation errors of {self.of.name}"
        if (tails := self._tails()) is None:
            projection = Approximation(Linear(), self.vectors, None)
            return measure_errors(matrix, self.of.reference, projection, self.of.norm, label)
        terms = (self.spectrum.vectors * self.spectrum.values) ** 2
        left = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        span = range_of_projection(matrix, self.vectors, label)
        in_time, unknown = left[:, 1 : self.rank + 1], np.zeros(0, int)
        return Errors(tails[1:] / tails[0], tails[0], in_time, left[:, 0], span, unknown)

    def size(self) -> float:
        """The Frobenius norm to which errors are relative."""
        values = self.spectrum.values
        is_known = len(values) == self.of.matrix.height and not self.of.reference
        return np.sqrt((values**2 if is_known else self.measured().sizes).sum())

    def factors(self) -> Factors:
        return leading_modes(self.of.matrix, self.spectrum, self.rank, self.of.seed, self._folder())

    def _folder(self) -> Folder:
        return self.of.folder.child(f"{self.of.name}-{self.rank}-of-{len(self.spectrum.values)}")
