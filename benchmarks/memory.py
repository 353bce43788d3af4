"""Data larger than the workers. Needs 50 GB of disk."""

from benchmarks.common import LIMIT, fit, job_name, measure, table, warm_up, write_source


def _large(folder):
    for snapshots, shape, rank in (
        (512, (2048,) * 2, 10),
        (20_000, (128,) * 2, 10),
        (6, (640,) * 3, 3),
    ):
        source = write_source(folder / "large.nc", snapshots, shape)
        for method in ("distance", "refined"):
            run = fit(source, "--method", method, *LIMIT, rank=rank)
            memory = [f"{size / 1e6:.0f}" for size in (run.client_bytes, run.worker_bytes)]
            yield (
                f"{job_name(snapshots, shape)}, {method}",
                f"{run.seconds:.0f}",
                *memory,
                run.restarts,
            )
        out = folder / "large-out.nc"
        run = measure("-m", "ftr_dask", "reconstruct", source.with_suffix(".zarr"), "-o", out)
        yield (
            "its reconstruction",
            f"{run.seconds:.0f}",
            f"{run.client_bytes / 1e6:.0f}",
            "",
            "",
        )
        out.unlink()
        source.unlink()


def run(folder):
    warm_up(folder)
    header = ["job", "seconds", "client, MB", "largest worker, MB", "restarts"]
    table("Two workers of 1 GB", header, _large(folder))
