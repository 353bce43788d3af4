"""What an estimator is fitted to: all of the data in scratch, or a subsample in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ftr_dask.engine.matrix import InMemory, Matrix, product
from ftr_dask.field.reference import reference_value
from ftr_dask.fitting.lowrank.svd import Spectrum
from ftr_dask.fitting.solver.iteration import Objective, SolverOptions, State, Stop
from ftr_dask.fitting.solver.passes import solve_in_memory
from ftr_dask.fitting.solver.prior import InitialFronts
from ftr_dask.form.residuals import squared_norms
from ftr_dask.rom.assembly import LowRank, Part

R = TypeVar("R")
_SCORED_EVERY = 3  # iterations; the errors change smoothly, and scoring costs half an iteration


class Iterate(NamedTuple):
    """Each variable's part of a model, after so many `iterations`.

    `history` has the error after each accepted one, and `stop` says why there were no more.
    """

    parts: list[Part]
    iterations: int = 0
    history: tuple[float, ...] = ()
    stop: Stop | None = None


class TrainingData(Protocol):
    """The snapshots of some variables, the lead first, and the level set that a fit starts from."""

    @property
    def initial(self) -> InitialFronts: ...

    @property
    def max_iterations(self) -> int: ...

    @property
    def matrices(self) -> Sequence[Matrix]:
        """Each variable's values, and last the level set."""

    @property
    def coarse(self) -> Sequence[Matrix]:
        """The `matrices` at the points on which the solver sets out."""

    def ask(self, question: Callable[["Sample"], R]) -> R:
        """A small answer about a sample of the data."""

    def spectrum(self, matrix: Matrix, rank: int, name: str = "") -> Spectrum:
        """Of one of the `coarse` matrices, or of another at their points, which needs a `name`."""

    def truncated_svd(self, matrix: int, rank: int, offset: float = 0.0) -> LowRank:
        """Of that one of the `matrices`, less the `offset`."""

    def minimise(
        self, objective: Objective, first: State, options: SolverOptions, key: object
    ) -> Iterator[Iterate]:
        """The last iterate, and perhaps some before. The `key` tells the problem from any other."""

    def with_level_set(self, phi: LowRank) -> "TrainingData":
        """Its first variable alone, with another level set."""


@dataclass(frozen=True)
class Sample:
    """`TrainingData` in memory, for one task."""

    matrices: Sequence[InMemory]
    initial: InitialFronts
    max_iterations: int

    @property
    def coarse(self) -> Sequence[Matrix]:
        return self.matrices

    @property
    def values(self) -> list[np.ndarray]:
        return [matrix.values for matrix in self.matrices[:-1]]

    @property
    def distance(self) -> np.ndarray:
        return self.matrices[-1].values

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(self.matrices[0].point_weights)

    @property
    def references(self) -> list[float]:
        return [reference_value(*bounds) for bounds in self.initial.bounds]

    def rows(self, rows: np.ndarray) -> "Sample":
        return replace(self, matrices=[self._like(m.values[rows]) for m in self.matrices])

    def last_variable(self) -> "Sample":
        initial = self.initial._replace(bounds=self.initial.bounds[-1:])
        return replace(self, matrices=self.matrices[-2:], initial=initial)

    def ask(self, question: Callable[["Sample"], R]) -> R:
        return question(self)

    def spectrum(self, matrix: Matrix, rank: int, name: str = "") -> Spectrum:
        # By QR, as the Gram matrix would lose the small singular values of a smooth field.
        triangle = np.linalg.qr((matrix.read(0) * np.sqrt(self.weights)).T, mode="r")
        _, values, rows = np.linalg.svd(np.asarray(triangle), full_matrices=False)
        return Spectrum(values, rows.T)

    def truncated_svd(self, matrix: int, rank: int, offset: float = 0.0) -> LowRank:
        shifted = self._like(self.matrices[matrix].values - offset)
        a = self.spectrum(shifted, rank).vectors[:, :rank]
        return LowRank(a, self._like(a.T @ shifted.values))

    def minimise(
        self, objective: Objective, first: State, options: SolverOptions, key: object
    ) -> Iterator[Iterate]:
        pairs = zip(self.values, self.references)
        norms = np.sqrt([squared_norms(q, q0, self.weights).sum() for q, q0 in pairs])

        def iterate(state: State, modes: np.ndarray) -> Iterate:
            fields = {
                name: LowRank(scale * state.a[:, columns], self._like(modes[columns]))
                for name, (columns, scale) in objective.blocks(len(modes)).items()
            }
            return Iterate([Part(form, fields) for form in objective.forms(state)], state.done)

        for state, modes in solve_in_memory(objective, self.matrices, norms, first, options):
            if not state.done % _SCORED_EVERY:
                yield iterate(state, modes)
        if state.done % _SCORED_EVERY:
            yield iterate(state, modes)

    def with_level_set(self, phi: LowRank) -> "Sample":
        return replace(self, matrices=[self.matrices[0], self._like(product(*phi).read(0))])

    def _like(self, values: np.ndarray) -> InMemory:
        return InMemory(values, self.weights)
