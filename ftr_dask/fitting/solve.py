"""Fit the selected estimators to all of the data, and put their parts into one model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.matrix import Matrix
from ftr_dask.fitting.estimators import Refinement, SharedFront, Truncation, final
from ftr_dask.fitting.lowrank.decomposition import TruncatedSvd
from ftr_dask.fitting.lowrank.errors import Approximation, Errors
from ftr_dask.fitting.ranges import limits_of
from ftr_dask.fitting.selection.candidates import Candidate
from ftr_dask.fitting.selection.methods import Selection
from ftr_dask.fitting.training import Iterate
from ftr_dask.fitting.transport.registration import Registration
from ftr_dask.fitting.transport.rendering import rendered
from ftr_dask.form.tabulated import Tabulated
from ftr_dask.kernels.front import smoothed
from ftr_dask.rom.assembly import Part, assembled
from ftr_dask.rom.model import ReducedModel


class Fit(NamedTuple):
    """What a `candidate` gave, with each of its variables' `errors` and their own `pods`.

    A transported variable has been `rendered` at its fitted times.
    """

    candidate: Candidate
    iterate: Iterate
    errors: list[Errors]
    pods: list[TruncatedSvd]
    rendered: Matrix | None = None


class Solution(NamedTuple):
    """A `model` with no labels yet, and the `fits` that it is made of; the lead first."""

    model: ReducedModel
    fits: list[Fit]

    @property
    def errors(self) -> list[Errors]:
        return [errors for fit in self.fits for errors in fit.errors]

    @property
    def pods(self) -> list[TruncatedSvd]:
        return [pod for fit in self.fits for pod in fit.pods]

    @property
    def pointwise(self) -> list[Approximation]:
        """Each variable's fitted snapshots, in a form that can be evaluated slab by slab."""
        a, modes = self.model.coefficients, self.model.modes
        each = [fit.rendered for fit in self.fits for _ in fit.errors]
        return [
            Approximation(Tabulated(), Tabulated.coefficients(len(a)), own)
            if own
            else Approximation(form, a, modes)
            for form, own in zip(self.model.forms, each)
        ]

    @property
    def is_one_front(self) -> bool:
        """Whether all variables were fitted together, each as a function of one φ."""
        estimator = self.fits[0].candidate.estimator
        return len(self.fits) == 1 and isinstance(estimator, Refinement | Truncation)

    @property
    def worst_errors(self) -> np.ndarray:
        """For each truncation, the largest of the variables' errors, with any that they inherit."""
        job = self.fits[0].candidate.problem.snapshots.work.job
        lost = [job.earlier.squares[field.name].sum() if job.earlier else 0 for field in job.fields]
        pairs = zip(self.errors, np.sqrt(lost))
        return np.max([np.hypot(own.errors, size / (own.size or 1)) for own, size in pairs], axis=0)


def solve(selection: Selection, rank: int) -> Solution:
    """Each group gets its first candidate that fits no worse than POD, or else its last.

    The selection saw only a subsample, and only the Frobenius norm.
    """
    fits: list[Fit] = []
    for ranking in selection:
        for candidate in ranking:
            if (
                isinstance(candidate.estimator, SharedFront)
                and fits[0].candidate is not selection[0][0]
            ):
                continue  # the lead did not get the front that was to be shared
            fit = _fit(candidate, rank, fits[0] if fits else None)
            if candidate is ranking[-1] or fit.errors[0].errors[-1] <= fit.pods[0].errors()[-1]:
                break
        fits.append(fit)
    return Solution(assembled([part for fit in fits for part in fit.iterate.parts]), fits)


def _fit(candidate: Candidate, rank: int, lead: Fit | None) -> Fit:
    problem, estimator = candidate.problem, candidate.estimator
    if lead and isinstance(estimator, SharedFront):
        iterate = estimator.on_level_set(problem, lead.iterate.parts[0].fields["phi"], rank)
    else:
        iterate = final(estimator.fit(problem, rank))
    if candidate.kind and not iterate.parts[0].form.profile:
        # Only now, since a limit such as zero would make the choices depend on the data's offset.
        limits = problem.ask(lambda sample: limits_of(sample.values[0], sample.initial.bounds[0]))
        iterate = iterate._replace(parts=[Part(f.within(limits), own) for f, own in iterate.parts])
    if problem.snapshots.work.job.is_family and not problem.initial.is_fixed:
        iterate = iterate._replace(parts=[*map(_with_smooth_fronts, iterate.parts)])
    if isinstance(estimator, Registration):
        snapshots, errors = rendered(problem, iterate.parts[0])
        return Fit(candidate, iterate, [errors], problem.pods(rank), snapshots)
    return Fit(candidate, iterate, problem.errors(iterate.parts, rank), problem.pods(rank))


def _with_smooth_fronts(part: Part) -> Part:
    """For optimisers, which take differences of a family's values over tiny steps."""
    fronts = {name: smoothed(front) for name, front in part.form.fronts.items()}
    return Part(replace(part.form, **fronts), part.fields)
