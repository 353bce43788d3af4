"""Data larger than the workers. Needs 50 GB of disk."""

import shutil

from benchmarks.common import LIMIT, fit, job_name, measure, table, warm_up, write_source


def _row(name, run):
    memory = [f"{size / 1e6:.0f}" if size else "" for size in (run.client_bytes, run.worker_bytes)]
    return name, f"{run.seconds:.0f}", *memory, run.restarts


def _outputs(model):
    netcdf, zarr, page = (model.with_name(name) for name in ("out.nc", "out.zarr", "out.html"))
    command = ("-m", "ftr_dask", "reconstruct", model, "-o")
    yield _row("reconstruct to netCDF, no workers", measure(*command, netcdf))
    netcdf.unlink()
    yield _row("reconstruct to zarr", measure(*command, zarr, "--workers", 2, *LIMIT, workers=2))
    shutil.rmtree(zarr)
    yield _row("report, no workers", measure("-m", "ftr_dask", "report", model, "-o", page))
    page.unlink()


def _large(folder):
    for snapshots, shape, rank in (
        (512, (2048,) * 2, 10),
        (20_000, (128,) * 2, 10),
        (6, (640,) * 3, 3),
    ):
        source = write_source(folder / "large.nc", snapshots, shape)
        for method in ("distance", "refined", "auto"):
            run = fit(source, "--method", method, *LIMIT, rank=rank)
            yield _row(f"{job_name(snapshots, shape)}, {method}", run)
        source.unlink()
        yield from _outputs(source.with_suffix(".zarr"))


def run(folder):
    warm_up(folder)
    header = ["job", "seconds", "client, MB", "largest worker, MB", "restarts"]
    table("Two workers of 1 GB", header, _large(folder))
