"""The general method's recipes, and what each makes of a sample in memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftr_dask.fitting.cross_validation.trial import SCORED_EVERY, Model, Sample, models
from ftr_dask.fitting.general.descent import Descent, Levels, State
from ftr_dask.fitting.general.sweep import SUPPORT, Split, Sums, Sweep, state_target, swept
from ftr_dask.fitting.lowrank.svd import Spectrum
from ftr_dask.fitting.refinement.objective import Known
from ftr_dask.fitting.refinement.recipe import Recipe
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.two_states import PARTS, Role, TwoStates
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front

_SHARES = (1 / 3, 1 / 2, 1 / 4, 2 / 3)  # of the modes that φ is tried with
# ε. The first steadies states that few snapshots show, and the second lets clean ones fit closely.
STATE_TRUSTS = (1e-3, 3e-5)
_CLEAR = 2.5  # half-widths, beyond which under 1% of the jump is left in a state
_ALTERNATIONS = 6  # after which a mode's gain is right to a few percent


class VaryingStates(NamedTuple):
    """So many `sweeps` with a `split`, from a distance whose front has that `half_width`."""

    split: Split
    half_width: float
    sweeps: int
    state_trust: float = STATE_TRUSTS[0]

    def front(self, state: State) -> Front:
        """For φ in the distance's units."""
        return Front(self.half_width * SUPPORT, state.f)

    @property
    def scales(self) -> np.ndarray:
        """(n,): what takes each coefficient to those units."""
        return np.repeat([self.half_width, 1, 1], self.split)


class SharedFront(NamedTuple):
    """The φ that the `lead`'s recipe gives, with `states` that vary, or else with only an f.

    `unit` is a length of φ that resolves the front.
    """

    lead: Recipe | VaryingStates
    states: VaryingStates | None
    unit: float


def splits_for(sample: Sample, half_width: float, rank: int) -> list[Split]:
    """Those that are worth a trial. Each state has a mode, and the rest go where they gain most."""
    phi, q = sample.distance / half_width, sample.values[0]
    left, right = (_gains(q, (sign * phi > _CLEAR) * sample.weights, rank) for sign in (-1, 1))
    is_left = np.argsort(-np.append(left[1:], right[1:]), kind="stable") < rank - 1
    counts = np.ceil(rank * np.array(_SHARES)).astype(int).clip(min(2, rank - 2), rank - 2)
    more = {count: int(is_left[: rank - count - 2].sum()) for count in counts.tolist()}
    return [Split(count, 1 + k, rank - count - 1 - k) for count, k in more.items()]


def _gains(q: np.ndarray, weights: np.ndarray, rank: int) -> np.ndarray:
    """By how much each further mode lowers the weighted squares, in a greedy fit."""
    rest, squares = q.copy(), [(weights * q**2).sum()]
    for _ in range(rank):
        weighted = weights * rest
        mode = weighted[(weighted * rest).sum(1).argmax()]
        for _ in range(_ALTERNATIONS):
            a = weighted @ mode / (weights @ mode**2 + 1e-300)
            a /= np.linalg.norm(a) or 1
            mode = a @ weighted / (a**2 @ weights + 1e-300)
        rest -= np.outer(a, mode)
        squares.append((weights * rest**2).sum())
    return np.minimum.accumulate(-np.diff(squares))


def _spectra(sample: Sample, phi: np.ndarray) -> list[Spectrum]:
    q = sample.values[0]
    targets = [phi, *[state_target(q.T, sign * phi.T).T for sign in (-1, 1)]]
    return [sample.spectrum(target) for target in targets]


@models.register
def _varying(
    recipe: VaryingStates, sample: Sample, known: Known, rank: int, most_sweeps: int
) -> Iterator[Model]:
    q, phi = sample.values[0], sample.distance / recipe.half_width
    spectra = _spectra(sample, phi)
    # A fold may have fewer snapshots than a part has modes.
    recipe = recipe._replace(
        split=Split(*np.minimum(recipe.split, len(spectra[0].values)).tolist())
    )
    descent = Descent(recipe.split, Levels.of(q, phi, sample.weights).jumps, recipe.state_trust)
    modes: dict[int, np.ndarray] = {}

    def run_sweep(sweep: Sweep, state: State) -> Sums:
        modes[state.done + 1], sums = swept(sweep, q, phi, modes.get(state.kept), sample.weights)
        return sums

    for state in descent.states(State.first(recipe.split, spectra), recipe.sweeps, run_sweep):
        modes = {state.kept: modes[state.kept]}
        if state.done == recipe.sweeps or not state.done % SCORED_EVERY:
            form = TwoStates(recipe.front(state), np.repeat(PARTS, recipe.split))
            yield Model([form], state.a * recipe.scales, modes[state.kept], state.done)


@models.register
def _shared(
    recipe: SharedFront, sample: Sample, known: Known, rank: int, most_sweeps: int
) -> Iterator[Model]:
    """The lead is the sample's last variable, and has the last of what is `known`."""
    alone = Sample(sample.values[-1:], sample.distance, sample.weights)
    its_own = known._replace(bounds=known.bounds[-1:])
    *_, (forms, a, modes, _) = models(recipe.lead, alone, its_own, rank, most_sweeps)
    if isinstance(forms[0], TwoStates):
        shared = forms[0].roles == Role.LEVEL_SET
        a, modes = a[:, shared], modes[shared]
    phi, q = a @ modes, sample.values[0]
    if recipe.states is None:
        middle = float(np.mean(known.bounds[0]))
        sums = bin_sums(phi, q, recipe.unit, middle, sample.weights)
        yield Model([OneFront(fit_front(sums, recipe.unit, middle, known.bounds[0]))], a, modes)
        return
    *_, own = models(recipe.states, Sample([q], phi, sample.weights), known, rank, most_sweeps)
    (form,) = own.forms
    assert isinstance(form, TwoStates)
    form = TwoStates(form.front, np.append([Role.LEVEL_SET] * len(modes), form.roles))
    yield Model([form], np.hstack([a, own.a]), np.vstack([modes, own.modes]), own.sweeps)
