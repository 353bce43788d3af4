"""Data larger than the workers, and growth with size and with workers. Needs 40 GB of disk."""

import time

from benchmarks.common import fit, measure, table, warm_up, write_source

LIMIT = ("--memory-limit", "1GB")


def _name(snapshots, shape):
    return f"{' × '.join(map(str, shape))} × {snapshots}"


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
                f"{_name(snapshots, shape)}, {method}",
                f"{run.seconds:.0f}",
                *memory,
                run.restarts,
            )
        start, out = time.perf_counter(), folder / "large-out.nc"
        run = measure("-m", "ftr_dask", "reconstruct", source.with_suffix(".zarr"), "-o", out)
        yield (
            "its reconstruction",
            f"{time.perf_counter() - start:.0f}",
            f"{run.client_bytes / 1e6:.0f}",
            "",
            "",
        )
        out.unlink()
        source.unlink()


def _growth(folder):
    base = None
    for snapshots, shape in ((128, (768, 768)), (1280, (768, 768)), (128, (2429, 2429))):
        source = write_source(folder / "growth.nc", snapshots, shape)
        runs = {"2 workers": fit(source, "--method", "distance", *LIMIT)}
        if shape[0] > 1024:
            runs["1 worker"] = fit(source, "--method", "distance", *LIMIT, workers=1)
        for workers, run in runs.items():
            base = base or run
            ratios = [
                getattr(run, key) / getattr(base, key)
                for key in ("seconds", "client_bytes", "worker_bytes")
            ]
            yield (
                f"{_name(snapshots, shape)}, {workers}",
                f"{run.seconds:.1f}",
                *[f"{r:.2f}" for r in ratios],
            )


def run(folder):
    warm_up(folder)
    header = ["job", "seconds", "time ratio", "client memory ratio", "worker memory ratio"]
    table("Growth, distance method", header, _growth(folder))
    header = ["job", "seconds", "client, MB", "largest worker, MB", "restarts"]
    table("Two workers of 1 GB", header, _large(folder))
