"""One small fit in memory, on a sample of the points, and its errors on what it left out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from ftr_dask.field.reference import reference_value
from ftr_dask.fitting.cross_validation.folds import Fold
from ftr_dask.fitting.lowrank.svd import Spectrum
from ftr_dask.fitting.lowrank.thinning import Thinned, in_memory
from ftr_dask.fitting.refinement.descent import Options, State, descend
from ftr_dask.fitting.refinement.objective import Known, Objective, Prior, objective_of
from ftr_dask.fitting.refinement.recipe import Recipe, clipped_identity
from ftr_dask.fitting.refinement.sweep import Sums, batches, swept_in_batches
from ftr_dask.form.between import Distances, through_values
from ftr_dask.form.linear import Linear
from ftr_dask.form.misfit import misfit, squared_norms
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.protocol import Form
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.refining.stepping import Start, Sweep

SCORED_EVERY = 3  # sweeps; the errors change smoothly, and scoring costs half a sweep
_MEDIAN_OF_NORMAL = 0.6745  # of |x|, in standard deviations


@dataclass(frozen=True)
class Sample:
    """Each variable's `values` (times, points), their signed `distance`, and the `weights`."""

    values: list[np.ndarray]
    distance: np.ndarray
    weights: np.ndarray

    @classmethod
    def read(cls, values: Sequence[Thinned], distance: Thinned) -> "Sample":
        *each, phi, weights = in_memory([*values, distance])
        return cls(each, phi, weights)

    def only(self, rows: np.ndarray) -> "Sample":
        return Sample([q[rows] for q in self.values], self.distance[rows], self.weights)

    def squares(self, variable: int, fitted: np.ndarray) -> float:
        return float(misfit(self.values[variable], fitted, self.weights).squares.sum())

    def sizes(self, known: Known) -> np.ndarray:
        """Σ w (q − q₀)² of each variable."""
        references = [reference_value(*bounds) for bounds in known.bounds]
        return np.array(
            [squared_norms(q, q0, self.weights).sum() for q, q0 in zip(self.values, references)]
        )

    def spectrum(self, matrix: np.ndarray) -> Spectrum:
        # By QR, as the Gram matrix would lose the small singular values of a smooth field.
        triangle = np.linalg.qr((matrix * np.sqrt(self.weights)).T, mode="r")
        _, values, rows = np.linalg.svd(np.asarray(triangle), full_matrices=False)
        return Spectrum(values, rows.T)

    def objective(self, prior: Prior, known: Known) -> Objective:
        return objective_of(prior, known, self.values[0], self.distance)

    def descent(
        self, objective: Objective, sizes: np.ndarray, first: State, options: Options
    ) -> Iterator[tuple[State, np.ndarray]]:
        """`descend` in memory: each state, and its modes."""
        terms = [
            objective.terms(self.values, self.distance, batch)
            for batch in batches(self.distance, first.a.shape[1])
        ]
        modes: dict[int, np.ndarray] = {}

        def run_sweep(sweep: Sweep, state: State) -> Sums:
            before = Start(state.a, modes[state.kept]) if state.kept else None
            modes[state.done + 1], sums = swept_in_batches(sweep, terms, before, self.weights)
            return sums

        for state in descend(objective, sizes, first, options, run_sweep):
            modes = {state.kept: modes[state.kept]}
            yield state, modes[state.kept]


class Model(NamedTuple):
    """Each variable's form of `a` and `modes`, after so many `sweeps`."""

    forms: Sequence[Form]
    a: np.ndarray
    modes: np.ndarray
    sweeps: int = 0


def truncated(sample: Sample, matrix: np.ndarray, forms: Sequence[Form], rank: int) -> Model:
    a = sample.spectrum(matrix).vectors[:, :rank]
    return Model(forms, a, a.T @ matrix)


@singledispatch
def models(
    recipe: object, sample: Sample, known: Known, rank: int, most_sweeps: int
) -> Iterator[Model]:
    """What the `recipe` makes of the sample: every few sweeps, and at the end."""
    raise TypeError(recipe)


@models.register
def _refined(
    recipe: Recipe, sample: Sample, known: Known, rank: int, most_sweeps: int
) -> Iterator[Model]:
    options = Options(most_sweeps, recipe.sweeps)
    matrix = sample.values[0] if recipe.from_pod else sample.distance
    if recipe.prior is None:
        fronts = [clipped_identity(known.bounds[0])] if recipe.from_pod else known.fronts
        yield truncated(sample, matrix, [*map(OneFront, fronts)], rank)
        return
    objective, spectrum = sample.objective(recipe.prior, known), sample.spectrum(matrix)

    def model(state: State, modes: np.ndarray) -> Model:
        forms = [*map(OneFront, objective.fronts(state.final_shapes()))]
        return Model(forms, objective.half_width * state.a, modes, state.done)

    first, sizes = recipe.first_state(objective, spectrum, rank), np.sqrt(sample.sizes(known))
    for state, modes in sample.descent(objective, sizes, first, options):
        if not state.done % SCORED_EVERY:
            yield model(state, modes)
    if state.done % SCORED_EVERY:
        yield model(state, modes)


@dataclass(frozen=True)
class Squares:
    """A model's Σ w (q − q̂)² of each variable, which is the last axis. They add up over folds.

    They are of the snapshots that were `fitted`, and of those left out: through `coefficients`
    by each stencil, and through the model's `values`.
    """

    fitted: np.ndarray
    coefficients: np.ndarray
    values: np.ndarray


def predictions(model: Model, fold: Fold, moving: Distances | None) -> list[np.ndarray]:
    """Of the first variable: by each stencil, through its values, and through any distances."""
    form, values = model.forms[0], model.forms[0].values(model.a, model.modes)
    fields = [form.values(stencil @ model.a, model.modes) for stencil in fold.stencils]
    return fields + [through_values(form, fold.baseline, values, way) for way in (None, moving)]


def squares_of(model: Model, sample: Sample, fold: Fold) -> Squares:
    seen, left_out = sample.only(fold.seen), sample.only(fold.left_out)
    columns = []
    for k, form in enumerate(model.forms):
        values = form.values(model.a, model.modes)
        fields = [form.values(stencil @ model.a, model.modes) for stencil in fold.stencils]
        fields.append(through_values(form, fold.baseline, values))
        columns.append([seen.squares(k, values), *[left_out.squares(k, x) for x in fields]])
    table = np.array(columns).T
    return Squares(table[0], table[1:-1], table[-1])


def through_distances(
    model: Model, sample: Sample, fold: Fold, fronts: Sequence[Front]
) -> np.ndarray:
    """Each variable's squares on what was left out. The data's distances stand for the model's."""
    left_out, squares = sample.only(fold.left_out), []
    for k, form in enumerate(model.forms):
        moving = Distances(sample.distance[fold.seen], fronts[k])
        values = form.values(model.a, model.modes)
        squares.append(left_out.squares(k, through_values(form, fold.baseline, values, moving)))
    return np.array(squares)


@dataclass(frozen=True)
class Baselines:
    """By variable, on a fold: Σ w q² of what was `seen` and `left_out`, and the squared errors.

    Those are POD's `pod_fitted` and, by stencil, `pod`; and the `spline`'s through the data.
    `noise` is the part of a left-out snapshot's that white noise would explain.
    """

    seen: np.ndarray
    left_out: np.ndarray
    pod_fitted: np.ndarray
    pod: np.ndarray
    spline: np.ndarray
    noise: np.ndarray


def baselines_of(sample: Sample, known: Known, fold: Fold, rank: int) -> Baselines:
    seen, left_out = sample.only(fold.seen), sample.only(fold.left_out)
    fitted, pod, spline, noise = [], [], [], []
    for k, q in enumerate(seen.values):
        _, a, modes, _ = truncated(seen, q, [], rank)
        fitted.append(seen.squares(k, Linear().values(a, modes)))
        pod.append([left_out.squares(k, Linear().values(s @ a, modes)) for s in fold.stencils])
        spline.append(left_out.squares(k, between := fold.baseline @ q))
        noise.append(_noise(left_out.values[k] - between, fold.baseline, sample.weights))
    return Baselines(
        seen.sizes(known),
        left_out.sizes(known),
        *[np.array(x).T for x in (fitted, pod, spline, noise)],
    )


def _noise(residuals: np.ndarray, stencil: np.ndarray, weights: np.ndarray) -> float:
    """From the median of a spline's `residuals`, which a front touches too few of to move."""
    sizes = abs(residuals) / np.sqrt(1 + (stencil**2).sum(1))[:, None]
    each = np.broadcast_to(weights, sizes.shape)
    median = np.quantile(sizes, 0.5, weights=each, method="inverted_cdf")
    return float((median / _MEDIAN_OF_NORMAL) ** 2 * each.sum())
