"""A law's coefficients from samples of the speed, by least squares with Huber's weights."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ftr_dask.kernels.level_set import term_values
from ftr_dask.law.runs import TrainingRuns
from ftr_dask.law.samples import Samples
from ftr_dask.law.speed import SpeedLaw, SpeedMap
from ftr_dask.law.spline_map import SplineBasis
from ftr_dask.law.terms import Term, for_the_kernel

_HUBER = 2.0  # times the median residual; for Gaussian noise that is his usual 1.35 deviations
_RIDGE = 1e-8  # of each term's own size, for terms that the samples cannot tell apart
_FADING = 0.01  # of the bending's weight; so the map fades within a few cells of the last sample


class MapChoice(NamedTuple):
    """With so many `cells` along the longest side, and that weight of its `bending`."""

    cells: int
    bending: float
    is_factor: bool = False


class Structure(NamedTuple):
    """A law without its coefficients."""

    terms: tuple[Term, ...]
    map: MapChoice | None = None


@dataclass(frozen=True)
class Regression:
    """On some `samples` of the `training` runs."""

    training: TrainingRuns
    samples: Samples

    def fit(self, structure: Structure, start: SpeedLaw | None = None, rounds: int = 4) -> SpeedLaw:
        """Each of the `rounds` takes its weights from the last, the first from any `start`."""
        law = start
        if structure.map and structure.map.is_factor and not law:
            law = self.fit(structure._replace(map=None), rounds=1)
        for _ in range(rounds):
            law = self._solved(structure, law)
        assert law
        return law

    def speeds(self, law: SpeedLaw) -> np.ndarray:
        normal, bending = self._parts(law)
        m = self._map_of(law)
        return bending + (normal * (1 + m) if law.map and law.map.is_factor else normal + m)

    def loss(self, law: SpeedLaw) -> float:
        """The sum of the absolute residuals."""
        return float(self.samples.weights @ abs(self.samples.speeds - self.speeds(law)))

    def mobility(self, law: SpeedLaw) -> float:
        """The mean of b in V = … − b κ."""
        at, total = self.samples.surroundings(self.training), 0.0
        for term, c in zip(law.terms, law.coefficients):
            total += c * np.mean(math.prod(map(at.value, term.factors))) * term.is_curvature
        return total

    def usual_speed(self, law: SpeedLaw) -> float:
        """The mean of that part of V which is the same in all directions."""
        is_even = [not (term.response or any(term.powers)) for term in law.terms]
        even, m = self._columns(law.terms) @ (law.coefficients * is_even), self._map_of(law)
        whole = even * (1 + m) if law.map and law.map.is_factor else even + m
        return float(np.average(whole, weights=self.samples.weights))

    def _solved(self, structure: Structure, last: SpeedLaw | None) -> SpeedLaw:
        """For a map that is a factor, it is a step of Gauss–Newton."""
        terms, choice = structure
        columns, target, weights = self._columns(terms), self.samples.speeds, self._weights(last)
        if not choice:
            normal = columns.T @ (weights[:, None] * columns)
            return SpeedLaw(terms, _solution(normal, columns.T @ (weights * target)))
        basis, scale = self._basis(choice.cells), np.ones(len(target))
        if choice.is_factor and last:
            scale = self._parts(last)[0]
            m = self._map_of(last) * bool(last.map and last.map.is_factor)
            columns = columns * (1 + m[:, None] * [not term.is_curvature for term in terms])
            target = target + m * scale
        design = self._design(basis)
        weighted = _scaled_rows(design, weights * scale).T.tocsr()
        gram = (weighted @ _scaled_rows(design, scale)).toarray()
        support = gram.sum(1)
        usual = choice.bending * (support @ support) / (support.sum() or 1)
        gram += usual * (basis.bending + _FADING * np.eye(len(gram)))
        mixed, own = weighted @ columns, columns.T @ (weights[:, None] * columns)
        right = np.concatenate([columns.T @ (weights * target), weighted @ target])
        found, values = np.split(
            _solution(np.block([[own, mixed.T], [mixed, gram]]), right), [len(terms)]
        )
        return SpeedLaw(terms, found, SpeedMap(basis, values, choice.is_factor))

    def _weights(self, law: SpeedLaw | None) -> np.ndarray:
        weights = self.samples.weights
        if not law:
            return weights
        sizes = abs(self.samples.speeds - self.speeds(law))
        median = np.quantile(sizes, 0.5, weights=weights, method="inverted_cdf")
        return weights / np.maximum(sizes / (_HUBER * median or np.inf), 1)

    def _parts(self, law: SpeedLaw) -> tuple[np.ndarray, np.ndarray]:
        """Without the map: V less the curvature's terms, and those."""
        values = self._columns(law.terms) * law.coefficients
        is_curvature = np.array([term.is_curvature for term in law.terms])
        return values @ ~is_curvature, values @ is_curvature

    def _map_of(self, law: SpeedLaw) -> np.ndarray:
        if not law.map:
            return np.zeros(len(self.samples.speeds))
        return self._design(law.map.basis) @ law.map.coefficients

    def _columns(self, terms: tuple[Term, ...]) -> np.ndarray:
        if new := [term for term in terms if term not in self._kept]:
            at, samples = self.samples.surroundings(self.training), self.samples
            normals = np.pad(samples.normals, [(0, 0), (0, 3 - at.dimension)])
            table = for_the_kernel(dict.fromkeys(new, 1.0), at)
            self._kept.update(zip(new, term_values(table, normals, samples.curvatures).T))
        return np.transpose([self._kept[term] for term in terms])

    def _design(self, basis: SplineBasis) -> sparse.csr_array:
        if basis not in self._kept:
            self._kept[basis] = basis.at(self.samples.nodes)
        return self._kept[basis]

    def _basis(self, cells: int) -> SplineBasis:
        if cells not in self._kept:
            self._kept[cells] = SplineBasis.over(self.training.grid, cells)
        return self._kept[cells]

    @cached_property
    def _kept(self) -> dict:
        """Columns by their terms, design matrices by their bases, and bases by their cells."""
        return {}


def _scaled_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    values = matrix.data * factors.repeat(np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _solution(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(normal.diagonal()) + 1e-150
    scaled = normal / sizes / sizes[:, None] + _RIDGE * np.eye(len(sizes))
    return linalg.cho_solve(linalg.cho_factor(scaled, check_finite=False), right / sizes) / sizes
