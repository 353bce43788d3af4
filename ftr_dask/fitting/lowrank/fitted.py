"""A truncated SVD, and a model with its measured errors beside POD's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.lowrank.errors import LinearErrors, linear_errors
from ftr_dask.fitting.lowrank.modes import Factors, leading_modes
from ftr_dask.fitting.lowrank.svd import Spectrum, spectrum
from ftr_dask.kernels.front import Front
from ftr_dask.messages import log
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

    def truncation(self, rank: int) -> "Linear":
        found = spectrum(self.matrix, rank, self.svd, self.seed, self.folder, self.name)
        return Linear(self, found, rank)


@dataclass(frozen=True)
class Linear:
    """A truncated SVD."""

    of: Decomposition
    spectrum: Spectrum
    rank: int

    @property
    def vectors(self) -> np.ndarray:
        return self.spectrum.vectors[:, : self.rank]

    def measured(self) -> LinearErrors:
        label = f"Truncation errors of {self.of.name}"
        compute = partial(linear_errors, self.of.matrix, self.vectors, self.of.norm, label)
        return self._folder().remember("errors", LinearErrors, compute)

    def errors(self) -> np.ndarray:
        """The errors alone, which a whole spectrum gives with no pass where they are not tiny."""
        values = self.spectrum.values
        tails = (
            np.sqrt(np.cumsum(values[::-1] ** 2)[::-1]) if self.of.norm == "frobenius" else values
        )
        if self.rank < len(values) == self.of.matrix.height and tails[self.rank] > 1e-4 * tails[0]:
            return tails[1 : self.rank + 1] / tails[0]
        return self.measured().errors

    def factors(self) -> Factors:
        return leading_modes(self.of.matrix, self.spectrum, self.rank, self.of.seed, self._folder())

    def _folder(self) -> Folder:
        return self.of.folder.child(f"{self.of.name}-{self.rank}-of-{len(self.spectrum.values)}")


@dataclass(frozen=True)
class Fitted:
    """A model. `errors` (n,) and the squared residuals `in_time` (times, n) are by truncation.

    `front` is None for POD. `start` says where the model came from, and `history` gives the error
    after each sweep.
    """

    factors: Factors
    front: Front | None
    errors: np.ndarray
    in_time: np.ndarray
    start: str
    pod: Linear
    level_set: Linear | None
    history: tuple[float, ...] = ()

    @property
    def rank(self) -> int:
        return len(self.errors)

    def truncated(self, rank: int) -> "Fitted":
        return replace(
            self,
            factors=self.factors.truncated(rank),
            errors=self.errors[:rank],
            in_time=self.in_time[:, :rank],
            pod=replace(self.pod, rank=rank),
            level_set=self.level_set and replace(self.level_set, rank=rank),
        )


def least_rank(fit: Callable[[int], Fitted], tol: float | None, most: int, nested: bool) -> Fitted:
    """Double the rank until `tol` is met, then narrow down. Failing that, give the best model.

    With no `tol`, the rank is `most`. The truncations of a `nested` model are the models of lower
    rank, so they need no fits of their own.
    """
    if tol is None:
        return fit(most)

    def attempt(rank: int) -> Fitted:
        fitted = fit(rank)
        log.info(
            "Rank %d leaves an error of %.3e; the tolerance is %g.", rank, fitted.errors[-1], tol
        )
        meeting = np.flatnonzero(fitted.errors <= tol)
        return fitted.truncated(1 + int(meeting[0] if len(meeting) else fitted.errors.argmin()))

    failed, rank = 0, min(16 if nested else 1, most)
    best = attempt(rank)
    while best.errors[-1] > tol:
        if rank == most:
            return best
        failed, rank = rank, min(2 * rank, most)
        best = min(best, attempt(rank), key=lambda fitted: fitted.errors[-1])
    while not nested and best.rank - failed > 1:
        rank = (failed + best.rank) // 2
        trial = attempt(rank)
        if trial.errors[-1] <= tol:
            best = trial
        else:
            failed = rank
    return best
