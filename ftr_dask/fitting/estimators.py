"""The ways to a model, each with its hyperparameters. Each fits any `TrainingData`."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ftr_dask.engine.layout import strips
from ftr_dask.engine.matrix import Derived, Matrix, by_strips, map_reduce, plus
from ftr_dask.engine.scratch import digest
from ftr_dask.fitting.lowrank.svd import Spectrum
from ftr_dask.fitting.ranges import best_offset
from ftr_dask.fitting.solver.iteration import SolverOptions, State
from ftr_dask.fitting.solver.one_front import objective_of
from ftr_dask.fitting.solver.prior import Prior
from ftr_dask.fitting.solver.two_states import (
    SUPPORT,
    RankSplit,
    TwoStatesObjective,
    jumps_of,
    side_moments,
    state_target,
)
from ftr_dask.fitting.training import Iterate, Sample, TrainingData
from ftr_dask.form.base import Block
from ftr_dask.form.linear import Linear
from ftr_dask.form.one_front import OneFront
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front
from ftr_dask.rom.assembly import LowRank, Part

_SMOOTH = 1e-2  # of the first singular value; below it, a time vector is mostly the grid's noise
_NULL = 1e-5  # likewise; below it, a vector would be whatever round-off makes it
# ε. The first steadies states that few snapshots show, and the second lets clean ones fit closely.
STATE_WEIGHTS = (1e-3, 3e-5)
# In ranges of the field. POD's offset may be so far that it acts as a mean field. The solver of
# varying states converges badly from one that is.
_POD_OFFSETS, _STATE_OFFSETS = 30.0, 1.5
_LEVEL_SET = -1  # among the matrices of the training data


class Estimator(Protocol):
    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        """The last iterate is the model. Any before it are those of stopping early."""


def final(iterates: Iterator[Iterate]) -> Iterate:
    return deque(iterates, maxlen=1)[0]


@dataclass(frozen=True)
class Pod:
    """The truncated SVD of each variable."""

    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        variables = range(len(data.initial.bounds))
        yield Iterate([Part(Linear(), {"q": data.truncated_svd(k, rank)}) for k in variables])


@dataclass(frozen=True)
class ShiftedPod:
    """POD of one variable, about its best offset."""

    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        offset = data.ask(lambda s: best_offset(s.values[0], s.weights, rank, _POD_OFFSETS))
        fields = {"q": data.truncated_svd(0, rank, offset)}
        yield Iterate([Part(Linear(Block(offset=offset)), fields)])


@dataclass(frozen=True)
class Constant:
    """For a variable that has one value."""

    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        yield Iterate([Part(OneFront(data.initial.fronts[0]), {})])


@dataclass(frozen=True)
class Truncation:
    """f of the truncated SVD of the level set, as in the paper.

    With `from_pod`, φ is q itself, and f clips it to the data's range.
    """

    from_pod: bool = False

    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        bounds = np.array(data.initial.bounds[0])
        fronts = [Front(bounds, bounds)] if self.from_pod else data.initial.fronts
        phi = data.truncated_svd(0 if self.from_pod else _LEVEL_SET, rank)
        yield Iterate([Part(OneFront(front), {"phi": phi}) for front in fronts])


@dataclass(frozen=True)
class Refinement:
    """So many `iterations` on one front with a `prior`; by default, the maximum."""

    prior: Prior
    iterations: int | None = None

    @property
    def from_pod(self) -> bool:
        return self.prior.shape == "linear"

    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        """A starts as the leading time vectors, and smooth ones where those of φ run out."""
        objective = data.ask(lambda s: objective_of(self.prior, s.initial, s.values[0], s.distance))
        spectrum = data.spectrum(data.coarse[0 if self.from_pod else _LEVEL_SET], rank)
        a = spectrum.vectors[:, :rank] if self.from_pod else _time_vectors(spectrum, rank, _SMOOTH)
        options = SolverOptions(data.max_iterations, self.iterations)
        return data.minimise(objective, State.initial(a, objective.initial_shapes()), options, self)


def _time_vectors(spectrum: Spectrum, rank: int, cutoff: float) -> np.ndarray:
    """The leading ones. Cosines replace those below the `cutoff`, a share of the first."""
    values, a = spectrum.values[:rank], spectrum.vectors[:, :rank]
    orders = np.arange(rank)
    cosines = np.cos(np.pi * np.outer(np.linspace(0, 1, len(a)), orders))
    smooth = cutoff * values[0] * cosines / (1 + orders) / np.sqrt(len(a))
    return np.linalg.svd(np.hstack([a * values, smooth]), full_matrices=False)[0][:, :rank]


@dataclass(frozen=True)
class VaryingStates:
    """So many `iterations` on L + (R − L) f(φ), from a level set with that `half_width`."""

    split: RankSplit
    half_width: float
    iterations: int | None = None
    state_weight: float = STATE_WEIGHTS[0]

    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        """A starts from the SVDs of the priors' targets."""
        q, phi = data.coarse[0], data.coarse[_LEVEL_SET]
        split = RankSplit(*[min(count, q.height) for count in self.split])
        moments = map_reduce("", partial(by_strips, partial(side_moments, self.half_width)), q, phi)
        offsets = data.ask(partial(state_offsets, self.half_width, split[1:]))
        objective = TwoStatesObjective(
            split, self.half_width, jumps_of(moments), self.state_weight, offsets
        )
        count = split.level_set or 1
        vectors = [_time_vectors(data.spectrum(phi, count), count, _NULL)[:, : split.level_set]]
        for sign, count, offset in zip((-1, 1), split[1:], offsets):
            target = Derived(q, partial(_state_targets, q, phi, sign / self.half_width), q.height)
            found = data.spectrum(plus(target, -offset), count, f"state {digest(sign, offset)}")
            vectors.append(_time_vectors(found, count, _NULL))
        first = State.initial(np.hstack(vectors), (1 + np.tanh(SUPPORT[None])) / 2)
        # Below this μ, the modes fit their snapshots and nothing between.
        options = SolverOptions(data.max_iterations, self.iterations, final_mu=3e-3, damping=1e-2)
        linear = int(np.clip(data.max_iterations - 1, 1, 2))
        options = replace(options, linear_iterations=linear, falling_iterations=12)
        return data.minimise(objective, first, options, self)


def state_offsets(half_width: float, ranks: Sequence[int], sample: Sample) -> list[float]:
    """Those about which L and R do best with so many modes."""
    q, phi = sample.values[0].T, sample.distance.T / half_width
    return [
        best_offset(state_target(q, sign * phi).T, sample.weights, rank, _STATE_OFFSETS)
        for sign, rank in zip((-1, 1), ranks)
    ]


def _state_targets(q: Matrix, distance: Matrix, scale: float, slab: int) -> np.ndarray:
    values, phi = q.read(slab), distance.read(slab)
    out = np.empty(values.shape)
    for strip in strips(values):
        out[:, strip] = state_target(values[:, strip].T, scale * phi[:, strip].T).T
    return out


@dataclass(frozen=True)
class SharedFront:
    """A variable on the φ that the `lead` gives, with `states` that vary, or else with only an f.

    `unit` is a length of φ that resolves the front.
    """

    lead: Estimator
    states: VaryingStates | None
    unit: float

    def fit(self, data: TrainingData, rank: int) -> Iterator[Iterate]:
        """For a sample, whose last variable is the lead."""
        assert isinstance(data, Sample)
        (lead,) = final(self.lead.fit(data.last_variable(), rank)).parts
        yield self.on_level_set(data, lead.fields["phi"], rank)

    def on_level_set(self, data: TrainingData, phi: LowRank, rank: int) -> Iterate:
        data = data.with_level_set(phi)
        if self.states:
            found = final(self.states.fit(data, rank))
            return found._replace(parts=[Part(f, {"phi": phi} | own) for f, own in found.parts])
        bounds = data.initial.bounds[0]
        middle, (q, level_set) = float(np.mean(bounds)), data.matrices
        sums = map_reduce("Front shape", partial(_binned, self.unit, middle), q, level_set)
        return Iterate([Part(OneFront(fit_front(sums, self.unit, middle, bounds)), {"phi": phi})])


def _binned(
    unit: float, centre: float, weights: np.ndarray | None, q: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    return bin_sums(phi, q, unit, centre, weights)
