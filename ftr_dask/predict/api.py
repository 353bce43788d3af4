"""`fit_parametric`, as users and workflows call it."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from ftr_dask.fitting.api import fit
from ftr_dask.fitting.jobs.job import Destination, Job, UserSupplied, prepare
from ftr_dask.fitting.jobs.workspace import execute
from ftr_dask.fitting.pipeline import fit_and_save
from ftr_dask.messages import InputError, suggestion
from ftr_dask.model.model import Model
from ftr_dask.predict.assessment import as_a_family
from ftr_dask.predict.design import CubicDesign, by_runs
from ftr_dask.predict.family import Family
from ftr_dask.predict.space import Space
from ftr_dask.predict.stacking import checked_parameters, stacked
from ftr_dask.settings import RUN, FitSettings, Scales, checked


def fit_parametric(
    runs: Sequence[xr.DataArray | xr.Dataset],
    parameters: Mapping[str, Sequence[float]],
    **options: Any,
) -> Family:
    """Fit q(x, t; μ) ≈ f(Σ_k a_k(t; μ) v_k(x)) to several runs, to predict others.

    One fit of all runs gives the modes v and f. The coefficients are then interpolated over μ, at
    equal time or where the fronts have come equally far, whichever predicts left-out runs better.

    Parameters
    ----------
    runs
        What `fit` takes, for each run. They share some span of time, or are steady, with one
        snapshot each. Runs on different meshes are resampled onto the finest.
    parameters
        By name, each parameter's value in each run.
    **options
        Those of `fit`, but for `level_set`. With `validate`, up to six runs are each left out of a
        whole second fit, with all points and all its choices. Also `scales`: by name, whether a
        parameter is interpolated ``"linear"`` or by its ``"log"``. By default, whichever predicts
        left-out runs better.

    Returns
    -------
    Family

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> radii = [0.1, 0.14, 0.18]
    >>> runs = [cases.moving_disc(30, 31, 8, radius, width=0.04)["q"] for radius in radii]
    >>> family = ftr.fit_parametric(runs, {"radius": radii}, rank=4, sweeps=6)
    >>> family.predict({"radius": 0.16}).shape
    (8, 31, 30)
    """
    scales = options.pop("scales", None)
    known = set(inspect.signature(fit).parameters) - {"q", "level_set"}
    for name in set(options) - known:
        raise TypeError(
            f"fit_parametric has no argument '{name}'. {suggestion(name, sorted(known))}"
        )
    if isinstance(runs, xr.DataArray | xr.Dataset | Mapping):
        raise InputError("Give the runs as a list, with an array or a Dataset for each.")
    runs, time_dim, weights = list(runs), options.pop("time_dim", None), options.get("weights")
    supplied = UserSupplied(
        front=options.pop("front", None),
        weights=None if isinstance(weights, str) else options.pop("weights", None),
    )
    destination = Destination(
        *[options.pop(key, None) for key in ("store", "overwrite", "scratch")]
    )
    labels = [f"run {k + 1}" for k in range(len(runs))]
    values, settings = (
        checked_parameters(parameters, len(runs), labels),
        checked(FitSettings, options),
    )
    space = Space.of(values, checked(Scales, {"scales": scales}).scales)
    q = stacked(runs, labels, settings.lead, time_dim)
    return fit_family(
        prepare(q, settings, destination, supplied, time_dim=str(q[RUN].dims[0])), space
    )


def fitted(job: Job, space: Space | None) -> Model:
    """A family if there is a `space` of parameters, and else the model of one run."""
    return fit_family(job, space) if space else Model(execute(job, fit_and_save))


def fit_family(job: Job, space: Space) -> Family:
    """For a `job` on `stacked` runs."""
    steps = partial(
        fit_and_save,
        folds_of=partial(by_runs, space),
        score_held_out=partial(as_a_family, space),
    )
    return Family(execute(replace(job, design=CubicDesign(space.places)), steps))
