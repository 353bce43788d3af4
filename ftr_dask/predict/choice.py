"""Choose a family's scheme and its parameters' scales, by predicting some runs from the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ftr_dask.engine.matrix import Matrix, over_slabs
from ftr_dask.engine.tasks import run
from ftr_dask.form.base import Form
from ftr_dask.form.linear import Linear
from ftr_dask.predict.centring import Mover, for_each_run, shifts_for
from ftr_dask.predict.schemes import CURVES, SCHEMES, Run, Scheme, at_places, blend, rows_covered
from ftr_dask.predict.space import Space, by_centrality, near_repeats
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.scoring.score import score
from ftr_dask.scoring.select import overall, select

_SAMPLED_POINTS = 2048  # enough to rank the schemes, and few enough for the client
_USUAL_TESTS, _TESTS_A_PARAMETER, _MAX_TESTS = 6, 5, 10  # runs; with fewer, luck decides
_NEGLIGIBLE = 1e-5  # of its range; a variable that is so exact does not decide for the others
_MAX_TIMES = 96  # with few times, a short ignition goes unnoticed


@dataclass(frozen=True)
class PredictionPlan:
    """How a family predicts. By name, variables with `separate` modes have their own schemes."""

    space: Space
    scheme: Scheme
    separate: Mapping[str, Scheme] = field(default_factory=dict)

    def of(self, variable: Variable) -> "PredictionPlan":
        return PredictionPlan(self.space, self.separate.get(variable.label, self.scheme))


@dataclass(frozen=True)
class SampledModes:
    """A model's `modes` (n, points) at some points with their `weights`, to compare its fields.

    Each variable's form has its range among the `ranges`. By run, `moved` has the modes about its
    centre, and then about the centre that the other runs give it.
    """

    forms: Sequence[Form]
    ranges: Sequence[float]
    weights: np.ndarray | None
    modes: np.ndarray
    moved: dict[int, np.ndarray] | None = None

    @classmethod
    def orthonormal(cls, rank: int) -> "SampledModes":
        """For POD, whose coefficients differ as much as its fields do."""
        return cls([Linear()], [1], None, np.eye(rank))

    def only(self, variables: Sequence[int]) -> "SampledModes":
        forms, ranges = [self.forms[k] for k in variables], [self.ranges[k] for k in variables]
        return replace(self, forms=forms, ranges=ranges)

    def error(self, runs: dict[int, Run], k: int, scheme: Scheme) -> float:
        """Between the run `k` and its prediction from the `runs` that do not nearly repeat it."""
        groups = dict(zip(runs, near_repeats(np.array([each.place for each in runs.values()]))))
        numbers, others = zip(*[pair for pair in runs.items() if groups[pair[0]] != groups[k]])
        rows = rows_covered(runs[k], others)
        if not len(rows := rows[:: len(rows) // _MAX_TIMES + 1]):
            return 0.0
        found = blend(others, scheme, runs[k].place, runs[k].times[rows])
        forms, modes, true_modes = self.forms, self.modes, self.modes
        if scheme.is_centred and self.moved:
            terms = found.terms(others)
            a, forms = terms.reshape(len(rows), -1), for_each_run(forms, *terms.shape[1:])
            modes, true_modes = np.vstack([self.moved[j][0] for j in numbers]), self.moved[k][1]
        else:
            a = found.coefficients(others)
        truths = [form.values(runs[k].coefficients[rows], true_modes) for form in self.forms]
        fields = [form.values(a, modes) for form in forms]
        squares = score(truths, [fields], [], self.weights).squares[0]
        count = len(rows) * (modes.shape[1] if self.weights is None else self.weights.sum())
        errors = np.sqrt(squares / count) / self.ranges
        return float(overall(np.hypot(errors, _NEGLIGIBLE * (len(errors) > 1))))


def sampled_modes(
    rom: ReducedModel, space: Space, centres: dict[int, np.ndarray] | None
) -> SampledModes:
    """With `centres`, they can also compare schemes that are centred."""
    modes = rom.modes
    work = partial(_sample, modes, _SAMPLED_POINTS / modes.layout.edges[-1])
    points, weights, *rows = np.hstack(over_slabs("", work, modes))
    ranges = [float(np.ptp(variable.bounds)) or 1.0 for variable in rom.variables]
    sampled = SampledModes(rom.forms, ranges, weights, np.array(rows))
    if not centres:
        return sampled
    places, each = space.places[list(centres)], np.array(list(centres.values()))
    missed = [
        shifts_for(np.delete(places, k, 0), np.delete(each, k, 0), places[k])[0]
        + each[k]
        - each[int(not k)]
        for k in range(len(each))
    ]
    shifts = np.stack([each, each - missed], 1) - each.mean(0)
    mover = Mover(rom.locator, shifts.reshape(-1, each.shape[1]))
    moved = run("", partial(_moved, mover, modes, points.astype(int)), 1)
    return replace(sampled, moved=dict(zip(centres, moved.reshape(len(each), 2, len(rows), -1))))


def _sample(modes: Matrix, share: float, slab: int) -> list[np.ndarray]:
    """Some points' flat indices and weights, followed by their modes."""
    values, weights = modes.read(slab), modes.weights(slab)
    chosen = np.less(np.random.default_rng(slab).random(values.shape[1]), share)
    weights = np.ones(len(chosen)) if weights is None else weights
    return [np.vstack([modes.indices(slab)[chosen], weights[chosen], values[:, chosen]])]


def _moved(mover: Mover, modes: Matrix, points: np.ndarray, _: int) -> np.ndarray:
    whole = modes.read_box(tuple(slice(0, n) for n in modes.layout.regions.shape))
    return mover.at(whole.reshape(len(whole), -1), points)


def best_plan(
    space: Space, runs: dict[int, Run], modes: SampledModes, must_centre: bool = False
) -> PredictionPlan:
    """The one that best predicts a few of the `runs` from the others.

    Runs between the others are preferred for that, as a prediction is meant to be.
    """
    if len(runs) < 3:
        return PredictionPlan(space, SCHEMES[0]._replace(is_centred=must_centre))
    numbers, places = list(runs), space.places[list(runs)]
    order, inside = by_centrality(places)
    # With several parameters, few runs lie inside, and many predictions will not either.
    count = max(min(inside.sum(), _USUAL_TESTS), _TESTS_A_PARAMETER * (places.shape[1] - 1))
    tested = [numbers[k] for k in order[: min(count or len(order), _MAX_TESTS)]]
    at_equal_times, aligned = SCHEMES[: len(CURVES)], SCHEMES[len(CURVES) :]
    groups = [at_equal_times] if len(runs[numbers[0]].times) == 1 else [at_equal_times, aligned]

    def best_among(space: Space, schemes: list[Scheme]) -> tuple[float, PredictionPlan]:
        placed = at_places(runs, space)
        errors = np.array([np.mean([modes.error(placed, k, s) for k in tested]) for s in schemes])
        # With a run fewer, curves of a higher degree may be the same, and with all they do better.
        ties = np.flatnonzero(errors <= errors.min() * (1 + 1e-6))
        return errors.min(), PredictionPlan(space, schemes[ties[-1] if errors.any() else 0])

    def best(space: Space, is_centred: bool) -> tuple[float, PredictionPlan]:
        each = [[scheme._replace(is_centred=is_centred) for scheme in group] for group in groups]
        return _selected([best_among(space, schemes) for schemes in each])

    centrings = [False] * (not must_centre) + [True] * bool(modes.moved)
    found = _selected([best(space, is_centred) for is_centred in centrings])
    # No left-out run can test the widest gap of a scale on which the runs lie unevenly.
    for name in (name for name in space.free if not space.is_clearly_even(name)):
        plan = found[1]
        found = _selected([found, best(plan.space.with_other_scale(name), plan.scheme.is_centred)])
    return found[1]


def _selected(candidates: list[tuple[float, PredictionPlan]]) -> tuple[float, PredictionPlan]:
    return candidates[select([error for error, _ in candidates])]
