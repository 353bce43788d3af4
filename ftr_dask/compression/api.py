"""`compress`, as users call it."""

from functools import partial

import xarray as xr

from ftr_dask.archive.dataset import as_dataset
from ftr_dask.archive.reading import Archive
from ftr_dask.cluster.workers import current_resources
from ftr_dask.compression.job import CompressionJob, prepare
from ftr_dask.compression.pipeline import compress_all
from ftr_dask.engine.scratch import scratch_path
from ftr_dask.fitting.jobs.job import Destination, PathLike
from ftr_dask.fitting.jobs.workspace import in_scratch
from ftr_dask.messages import InputError
from ftr_dask.settings import CompressSettings, checked
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.compressed import open_archive


def compress(
    q: xr.DataArray | xr.Dataset,
    path: PathLike,
    *,
    tol: float | None = None,
    max_error: float | None = None,
    time_dim: str | None = None,
    overwrite: bool = False,
    scratch: PathLike | None = None,
) -> xr.Dataset:
    """Write `q` to one small file, within a set error; on the current dask client, if any.

    Each window of space and time is stored as f(Σ_k a_k(t) v_k(x)) with rounded wavelet modes, plus
    whatever residual the limit needs. Where that is not smaller, SZ3 alone is used.

    Parameters
    ----------
    q
        Snapshots (time, *space), as for `fit`. Each variable of a Dataset meets the limit on its
        own. NaN comes back as NaN, wherever it is, and all other values stay within q's range.
    path
        The file or its URL, which by custom ends in ``.ftr``. `xarray.open_dataset` opens it.
    tol
        The most that ‖q̂ − q‖/‖q − q₀‖ may be, in the Frobenius norm. q₀ is the value of q's range
        that is nearest to zero, so an offset does not use the tolerance up.
    max_error
        The most that |q̂ − q| may be at any point, in q's units. Give this or `tol`.
    time_dim
        The time dimension, if it is not the first.
    overwrite
        Whether the file may replace another compressed run.
    scratch
        A folder or URL for the working files, which all workers must see. By default, beside the
        file.

    Returns
    -------
    xarray.Dataset
        q̂, read lazily from the file. It has q's floating-point type, coordinates and attributes.

    Raises
    ------
    InputError
        If the data or the settings cannot be used.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> kept = ftr.compress(q, "run.ftr", max_error=0.01)
    >>> bool(abs(kept["q"] - q).max() <= 0.01)
    True
    """
    settings = checked(CompressSettings, {"tol": tol, "max_error": max_error})
    if path is None:
        raise InputError("compress needs the path of a file to write, such as 'run.ftr'.")
    return as_dataset(
        execute(prepare(q, settings, Destination(path, overwrite, scratch), time_dim))
    )


def execute(job: CompressionJob) -> Archive:
    """Run the job, and open the file that it writes."""
    plan, output = job.plan(current_resources()), job.output
    place = scratch_path(output.location, job.scratch)
    with output.claimed():
        plan.check_disk(place, output.location)
        in_scratch(job.fields, output, place, partial(compress_all, job, plan))
    return open_archive(Source(str(output.location)))
