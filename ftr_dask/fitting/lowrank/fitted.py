"""A truncated SVD, and a model with its measured errors beside POD's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ftr_dask.engine.files import remove
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tiles import SlabMatrix
from ftr_dask.fitting.lowrank.errors import Approximation, Errors, measure_errors
from ftr_dask.fitting.lowrank.modes import Factors, leading_modes
from ftr_dask.fitting.lowrank.svd import Spectrum, spectrum
from ftr_dask.form.linear import Linear
from ftr_dask.form.protocol import Form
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

    def forget(self) -> None:
        """Delete its modes and errors."""
        remove(self._folder().path)

    def factors(self) -> Factors:
        return leading_modes(self.of.matrix, self.spectrum, self.rank, self.of.seed, self._folder())

    def _folder(self) -> Folder:
        return self.of.folder.child(f"{self.of.name}-{self.rank}-of-{len(self.spectrum.values)}")


@dataclass(frozen=True)
class Outcome:
    """How a model does on one variable, beside a `pod` of its rank. It is measured when asked."""

    form: Form
    measure: Callable[[], Errors]
    pod: TruncatedSvd

    @cached_property
    def _measured(self) -> Errors:
        return self.measure()

    @property
    def errors(self) -> np.ndarray:
        """Of each truncation, (n,)."""
        return self._measured.errors[: self.pod.rank]

    @property
    def in_time(self) -> np.ndarray:
        """The squared residuals (times, n)."""
        return self._measured.in_time[:, : self.pod.rank]

    def truncated(self, rank: int) -> "Outcome":
        return replace(self, pod=replace(self.pod, rank=rank))


@dataclass(frozen=True)
class Fitted:
    """A model, with an outcome for each variable, the lead first.

    `start` says where the model came from, and `history` gives the error after each sweep.
    """

    factors: Factors
    outcomes: tuple[Outcome, ...]
    start: str
    level_set: TruncatedSvd | None
    history: tuple[float, ...] = ()

    @property
    def lead(self) -> Outcome:
        return self.outcomes[0]

    @property
    def errors(self) -> np.ndarray:
        """For each truncation, the worst of the variables' errors."""
        return np.max([outcome.errors for outcome in self.outcomes], axis=0)

    @property
    def score(self) -> float:
        """What refinement minimises: the product of the variables' errors, as a logarithm."""
        return sum(np.log(outcome.errors[-1] + 1e-300) for outcome in self.outcomes)

    @property
    def rank(self) -> int:
        return self.factors.height

    def truncated(self, rank: int) -> "Fitted":
        return replace(
            self,
            factors=self.factors.truncated(rank),
            outcomes=tuple(outcome.truncated(rank) for outcome in self.outcomes),
            level_set=self.level_set and replace(self.level_set, rank=rank),
        )
