"""`fit` and `pod`, as users call them."""

from collections.abc import Sequence
from typing import Any, Literal

import xarray as xr

from ftr_dask.fitting.jobs.job import Destination, PathLike, UserSupplied, prepare
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.jobs.supplied_front import SuppliedFront
from ftr_dask.fitting.jobs.workspace import execute
from ftr_dask.fitting.pipeline import fit_and_save
from ftr_dask.messages import InputError, listing
from ftr_dask.model.model import Model
from ftr_dask.settings import FitSettings, MethodName, Norm, Periodic, Spacing, Svd, checked

Weighting = Literal["volume", "equal"] | xr.DataArray | None


def fit(
    q: xr.DataArray | xr.Dataset,
    *,
    rank: int | None = None,
    tol: float | None = None,
    threshold: float | None = None,
    method: MethodName | None = "auto",
    svd: Svd = "auto",
    norm: Norm = "frobenius",
    periodic: Periodic = None,
    spacing: Spacing = None,
    coordinates: Sequence[str] | str | None = None,
    axisymmetric: str | None = None,
    weights: Weighting = None,
    lead: str | None = None,
    level_set: xr.DataArray | None = None,
    front: SuppliedFront | None = None,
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
        Snapshots (time, *space), backed by NumPy or dask, on a grid of 1 to 3 dimensions or on a
        mesh from `open_snapshots`. NaN marks a mask, which must be fixed in time. The components of
        a vector, which has a further dimension ``component``, are fitted as variables.
    rank, tol
        The number of modes n, or the relative error for which to find the least n. With neither,
        n is 10, or the number of snapshots if that is less. Every variable must meet `tol`.
    threshold
        The value of q on the front. By default, midway between q's two states.
    method
        ``"auto"`` gives each variable the form with the least error on left-out snapshots: POD, one
        front, a front between states that vary, q ≈ L + (R − L) f(φ), or transport. `rank` counts
        all the modes that one variable uses. ``"transport"`` keeps `rank` snapshots, and moves them
        along their optical flow. ``"general"`` chooses among the other forms, and insists on
        finding the steepest front in snapshots of any size.
        ``"refined"`` puts all variables on one φ, and
        minimises ‖q − f(φ_n)‖ over a, v and f. ``"distance"`` truncates the SVD of the signed
        distance φ, as the paper does; it stands for ``"auto"`` if `level_set` or `front` is given.
    svd
        ``"exact"`` gives the whole spectrum; ``"randomized"`` suits long series.
    norm
        The norm of the snapshot matrix in which errors are measured.
    periodic, spacing, coordinates, axisymmetric, time_dim
        As for `front_quantities`.
    weights
        w(x) in every norm, ‖q‖² = Σ w q²: each point's ``"volume"``, ``"equal"`` for all, or your
        own array over space. By default, the volumes wherever they are known.
    lead
        The variable whose contour starts φ, and to which `threshold` and `front` apply. By default,
        the first.
    level_set
        Your own φ, with the dimensions of `q`, in place of the signed distance.
    front
        Your own f, in place of the fitted one: a function of an array, or a 1D DataArray over φ.
    sweeps
        The most iterations of the solver; left-out snapshots may choose fewer. By default 21 for
        small data, falling to 12 for large.
    validate
        Also fit without every fifth snapshot, and record the errors on those. That is stricter than
        the ``cross_validated_error`` among every model's `attrs`.
    store, overwrite
        The model's path or URL, and whether it may replace another. With no `store`, the model
        lives in a temporary folder until Python exits.
    scratch
        A folder or URL for the working files, which all workers must see. By default, beside the
        store.
    seed
        Seeds the randomized SVD and the samples of points.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the data or the settings cannot be used.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> errors = ftr.fit(q, rank=3).errors.sel(rank=3)
    >>> bool(errors["ftr"] < errors["pod"] / 10)
    True
    """
    given: dict[str, Any] = {"rank": rank, "tol": tol, "threshold": threshold, "method": method}
    given |= {"svd": svd, "norm": norm, "seed": seed, "sweeps": sweeps, "validate": validate}
    given |= {"periodic": periodic, "spacing": spacing, "coordinates": coordinates, "lead": lead}
    named, array = _either(weights)
    settings = checked(FitSettings, given | {"weights": named, "axisymmetric": axisymmetric})
    destination, supplied = (
        Destination(store, overwrite, scratch),
        UserSupplied(level_set, front, array),
    )
    job = prepare(q, settings, destination, supplied, time_dim=time_dim)
    return Model(execute(job, fit_and_save))


def _either(weights: Weighting) -> tuple[str | None, xr.DataArray | None]:
    return (weights, None) if isinstance(weights, str) else (None, weights)


def pod(
    q: xr.DataArray,
    *,
    rank: int | None = None,
    tol: float | None = None,
    svd: Svd = "auto",
    norm: Norm = "frobenius",
    weights: Weighting = None,
    time_dim: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    scratch: PathLike | None = None,
    seed: int = 0,
) -> Model:
    """The linear baseline q(x, t) ≈ Σ_k a_k(t) v_k(x): the truncated SVD, with no mean removed.

    The parameters are those of `fit`. Each component of a vector has `rank` modes of its own.

    Returns
    -------
    Model
        Its `front` is None, and its `errors` hold only ``pod``.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> ftr.pod(q, rank=3).modes.shape
    (3, 41, 40)
    """
    if isinstance(q, xr.Dataset):
        raise InputError(
            f"POD takes one variable, as a DataArray. Pick one of: {listing(q.data_vars)}."
        )
    named, array = _either(weights)
    given = {"rank": rank, "tol": tol, "svd": svd, "norm": norm, "seed": seed, "weights": named}
    settings, destination = checked(FitSettings, given), Destination(store, overwrite, scratch)
    job = prepare(
        q, settings, destination, UserSupplied(weights=array), method=Method.POD, time_dim=time_dim
    )
    return Model(execute(job, fit_and_save))
