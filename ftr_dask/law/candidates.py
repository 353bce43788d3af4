"""Ever richer laws, by forward selection on held-out speeds. Rollouts then choose among them."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.level_set import Response
from ftr_dask.law.regression import MapChoice, Regression, Structure
from ftr_dask.law.runs import TrainingRuns
from ftr_dask.law.terms import Factor, Origin, Term

_MAX_STEPS, _MAX_TERMS = 7, 24
_MIN_GAIN = 0.98  # of the loss, most of which is noise that a rollout averages out
MAP_CELLS = {1: 32, 2: 16, 3: 6}  # of a first map, by the dimension
_MAX_SPLINES = 1400  # whose equations take a twentieth of a second
_BENDING, _BENDING_STEP = 0.01, 10


class Fold(NamedTuple):
    train: Regression
    test: Regression


def candidates(training: TrainingRuns, folds: Sequence[Fold]) -> list[Structure]:
    """First with no map, which in few runs can stand in for the true cause, and then with one."""
    paths = [_forward_selection(training, folds, with_a_map) for with_a_map in (False, True)]
    found = []
    for structure in paths[0] + paths[1]:
        found.append(structure)
        # In a diffuse front, the curvature does more than its contour's speed shows.
        if len(training.grid.shape) > 1 and not any(t.is_curvature for t in structure.terms):
            found.append(structure._replace(terms=(*structure.terms, Term(Response.CURVATURE))))
    return [*dict.fromkeys(found)]


def _forward_selection(
    training: TrainingRuns, folds: Sequence[Fold], with_a_map: bool
) -> list[Structure]:
    """From a constant speed on. Each is the change of the last that lowers the loss most."""
    path = [Structure((Term(),))]
    laws = [fold.train.fit(path[0]) for fold in folds]
    while len(path) <= _MAX_STEPS:
        options = [path[-1], *[s for s in _changes(training, path[-1]) if s not in path]]
        options = [structure for structure in options if with_a_map or not structure.map]
        fits = [[f.train.fit(s, law, 1) for f, law in zip(folds, laws)] for s in options]
        losses = np.array([sum(f.test.loss(law) for f, law in zip(folds, own)) for own in fits])
        # Of two that gain alike, the one with fewer terms is the likelier to hold elsewhere.
        best = int((losses * [_MIN_GAIN ** -_size(s) for s in options]).argmin())
        if not losses[best] < _MIN_GAIN * losses[0]:
            break
        path.append(options[best])
        laws = [fold.train.fit(path[-1], law, 2) for fold, law in zip(folds, fits[best])]
    return path


def _size(structure: Structure) -> float:
    return len(structure.terms) / 2 + 2 * bool(structure.map)


def _changes(training: TrainingRuns, structure: Structure) -> Iterator[Structure]:
    terms, dimension = structure.terms, len(training.grid.shape)
    for changed in _other_terms(training, terms):
        if (own := tuple(dict.fromkeys(changed))) != terms and len(own) <= _MAX_TERMS:
            yield structure._replace(terms=own)
    if not (choice := structure.map):
        maps = [MapChoice(MAP_CELLS[dimension], _BENDING)]
    else:
        maps = [choice._replace(bending=choice.bending * _BENDING_STEP**p) for p in (-1, 1)]
        maps += [choice._replace(cells=2 * choice.cells)] * (
            (2 * choice.cells + 3) ** dimension <= _MAX_SPLINES
        )
    if sum(not term.is_curvature for term in terms) > 1 or terms[0].factors:
        first = choice or maps[0]
        maps.append(first._replace(is_factor=not first.is_factor))
    yield from (structure._replace(map=own) for own in maps)


def _other_terms(training: TrainingRuns, terms: tuple[Term, ...]) -> Iterator[list[Term]]:
    dimension = len(training.grid.shape)
    speeds = [term for term in terms if not term.is_curvature]
    bends = [term for term in terms if term.is_curvature]
    additions = [[Term(Response.CURVATURE)]] * (dimension > 1)
    additions += [_harmonics(dimension, degree) for degree in (1, 2, 4)]
    for name in training.vectors:
        responses = Response.ALONG, Response.DOWNWIND, Response.SQUARED
        additions += [[Term(response, vector=name)] for response in responses]
        additions += [_shape_in_a_wind(name, power) for power in (1, 0)]
    # What scales the whole speed should scale what is added to it too.
    common = [f for f in terms[0].factors if all(f in term.factors for term in speeds)]
    for added in additions:
        yield [*terms, *added]
        if common:
            yield [*terms, *[reduce(Term.times, common, term) for term in added]]
    for factor in _factors(training):
        is_new = all(factor[:2] != own[:2] for term in terms for own in term.factors)
        yield [*terms, Term(factors=(factor,))]
        if is_new:
            scaled = [term.times(factor) for term in speeds]
            yield [*scaled, *bends]
            yield [*terms, *scaled]
            yield [*terms, *scaled[1:]]
        if bends and factor.origin is not Origin.AGE:
            yield [*terms, Term(Response.CURVATURE, factors=(factor,))]
            yield [*speeds, Term(Response.CURVATURE, factors=(factor,))]


def _factors(training: TrainingRuns) -> Iterator[Factor]:
    yield from (Factor(Origin.AGE, "t", power) for power in (-0.5, 1))
    conditions = [run.conditions for run in training.runs]
    for name in conditions[0].parameters:
        values = [own.parameters[name] for own in conditions]
        powers = [1, 2, *[0.5] * (min(values) > 0)] * (len(set(values)) > 1)
        yield from (Factor(Origin.PARAMETER, name, power) for power in powers)
    for name in conditions[0].drivers:
        origin = Origin.STRENGTH if name in training.vectors else Origin.DRIVER
        yield from (Factor(origin, name, power) for power in (1, 2))


def _shape_in_a_wind(name: str, power: int) -> list[Term]:
    """|U|^power times 1, cos θ, max(cos θ, 0) and cos² θ, which come close to any ellipse."""
    degrees = {Response.NORMAL: 0, Response.ALONG: 1, Response.DOWNWIND: 1, Response.SQUARED: 2}
    terms = [Term(response, vector=name * bool(own)) for response, own in degrees.items()]
    factors = [Factor(Origin.STRENGTH, name, power - own) for own in degrees.values()]
    return [term.times(factor) if factor.power else term for term, factor in zip(terms, factors)]


def _harmonics(dimension: int, degree: int) -> list[Term]:
    """The monomials of the normal up to that `degree`, less those that |n| = 1 makes needless."""
    each = [p for p in product(range(degree + 1), repeat=dimension) if 0 < sum(p) <= degree]
    return [Term(powers=powers) for powers in sorted(each, key=sum) if powers[0] < 2]
