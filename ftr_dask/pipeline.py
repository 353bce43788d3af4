"""`fit` and `pod`: the stages in order."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from ftr_dask.io.scratch import Folder
from ftr_dask.job import Job, PathLike, execute, prepare, read_data
from ftr_dask.messages import log, warn
from ftr_dask.model import Model
from ftr_dask.plan import Plan
from ftr_dask.settings import FitSettings, checked
from ftr_dask.stages import validation
from ftr_dask.stages.candidates import Fitted, Problem, Snapshots, fit_ftr, fit_pod
from ftr_dask.stages.errors import front_error
from ftr_dask.stages.front_shape import OwnFront
from ftr_dask.stages.lazy_distance import Periodic, Spacing
from ftr_dask.stages.pictures import pictures
from ftr_dask.stages.publish import publish
from ftr_dask.stages.rank import choose_rank
from ftr_dask.stages.start import level_set_and_front

Svd = Literal["auto", "randomized", "exact"]
Norm = Literal["frobenius", "spectral"]


def ftr_stages(job: Job, plan: Plan, scratch: Folder, path: Path) -> None:
    settings = job.settings
    data, own, plan = read_data(job, plan, scratch)
    threshold = data.midway if settings.threshold is None else settings.threshold
    log.info("Values run from %g to %g; the threshold is %g.", *data.bounds, threshold)
    origin: Any = job.grid.geometry if job.grid else own
    level = level_set_and_front(data, origin, threshold, job.front, scratch)

    how = (plan.svd, settings.norm, settings.seed)
    folder = scratch.child("fit", *level.key, *how, plan.sweeps)
    q, phi = Snapshots(data.tiles, "q", *how, folder), Snapshots(level.tiles, "phi", *how, folder)
    owned = (own is not None, job.front is not None)
    problem = Problem(q, phi, level.front, data.bounds, plan.sweeps, *owned)
    fitted = choose_rank(partial(fit_ftr, problem), settings.tol, plan.rank, nested=not plan.sweeps)

    size = fitted.pod.measured()["size"]
    floor = front_error(data.tiles, level, settings.norm, size)
    remedy = "Raise tol, or give a rank" if plan.sweeps else "The refined method can go below it"
    _warn_if_unmet(
        job, plan, fitted, f" The distance method's floor is Δf = {floor:.2e}. {remedy}."
    )
    found = {"threshold": threshold, "front_error": floor}
    if settings.hold_out:
        found |= validation.validate(problem, fitted.rank, level.unit, threshold)
    drawn = pictures(data.tiles, level.tiles, fitted)
    publish(path, data, fitted, job.attrs(plan) | found, drawn)


def _pod_stages(job: Job, plan: Plan, scratch: Folder, path: Path) -> None:
    settings = job.settings
    data, _, plan = read_data(job, plan, scratch)
    how = (plan.svd, settings.norm, settings.seed)
    q = Snapshots(data.tiles, "q", *how, scratch.child("pod", data.content, plan.layout, *how))
    fitted = choose_rank(partial(fit_pod, q), settings.tol, plan.rank, nested=True)
    _warn_if_unmet(job, plan, fitted, "")
    publish(path, data, fitted, job.attrs(plan), xr.Dataset())


def _warn_if_unmet(job: Job, plan: Plan, fitted: Fitted, advice: str) -> None:
    tol, error = job.settings.tol, fitted.errors[-1]
    if tol is not None and error > tol:
        warn(
            f"No rank up to {plan.rank} meets tol = {tol:g}; the best is rank {fitted.rank}, "
            f"with {error:.2e}.{advice}"
        )


def fit(
    q: xr.DataArray,
    *,
    rank: int | None = None,
    tol: float | None = None,
    threshold: float | None = None,
    method: Literal["distance", "refined"] | None = None,
    svd: Svd = "auto",
    norm: Norm = "frobenius",
    periodic: Periodic = None,
    spacing: Spacing = None,
    level_set: xr.DataArray | None = None,
    front: OwnFront | None = None,
    time_dim: str | None = None,
    sweeps: int | None = None,
    validate: bool = False,
    store: PathLike | None = None,
    overwrite: bool = False,
    scratch: PathLike | None = None,
    seed: int = 0,
) -> Model:
    """Fit q(x, t) ≈ f(Σ_k a_k(t) v_k(x)), on the current dask client if there is one.

    Parameters
    ----------
    q
        Snapshots (time, *space), backed by NumPy or dask, on a grid of 1 to 3 dimensions. NaN
        marks a mask, which must be fixed in time.
    rank, tol
        The number of modes n, or the relative error for which to find the least n. With neither,
        n is 10, or the number of snapshots if that is less.
    threshold
        The value of q on the front. By default, midway between q's two states.
    method
        ``"distance"`` truncates the SVD of the signed distance φ. ``"refined"`` goes on to minimise
        ‖q − f(φ_n)‖ over a, v and f. It is the default, unless `level_set` or `front` is given.
    svd
        ``"exact"`` gives the whole spectrum; ``"randomized"`` suits long series.
    norm
        The norm of the snapshot matrix in which errors are measured.
    periodic, spacing, time_dim
        As for `signed_distance`.
    level_set
        Your own φ, with the dimensions of `q`, in place of the signed distance.
    front
        Your own f, in place of the fitted one: a function of an array, or a 1D DataArray over φ.
    sweeps
        The most sweeps of refinement. By default 40 for small data, falling to 10 for large.
    validate
        Also fit without every fifth snapshot, and record both methods' errors on those.
    store, overwrite
        Where to write the model, and whether it may replace another. With no `store`, the model
        lives in a temporary folder until Python exits.
    scratch
        A folder for the working files, which all workers must see. By default, beside the store.
    seed
        Seeds the randomized SVD.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the data or the settings cannot be used.
    """
    given: dict[str, Any] = {"rank": rank, "tol": tol, "threshold": threshold, "method": method}
    given |= {"svd": svd, "norm": norm, "seed": seed, "sweeps": sweeps, "validate": validate}
    settings = checked(FitSettings, given | {"periodic": periodic, "spacing": spacing})
    where: dict[str, Any] = {"store": store, "overwrite": overwrite, "scratch": scratch}
    job = prepare(q, settings, level_set=level_set, front=front, time_dim=time_dim, **where)
    return execute(job, ftr_stages)


def pod(
    q: xr.DataArray,
    *,
    rank: int | None = None,
    tol: float | None = None,
    svd: Svd = "auto",
    norm: Norm = "frobenius",
    time_dim: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    scratch: PathLike | None = None,
    seed: int = 0,
) -> Model:
    """The linear baseline q(x, t) ≈ Σ_k a_k(t) v_k(x): the truncated SVD, with no mean removed.

    The parameters are those of `fit`.

    Returns
    -------
    Model
        Its `front` is None, and its `errors` hold only ``pod``.
    """
    settings = checked(
        FitSettings, {"rank": rank, "tol": tol, "svd": svd, "norm": norm, "seed": seed}
    )
    where: dict[str, Any] = {"store": store, "overwrite": overwrite, "scratch": scratch}
    return execute(prepare(q, settings, method="pod", time_dim=time_dim, **where), _pod_stages)
