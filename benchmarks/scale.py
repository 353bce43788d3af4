"""Growth with the data's size. Needs 10 GB of disk."""

from benchmarks.common import LIMIT, fit, job_name, table, warm_up, write_source


def _growth(folder):
    base = None
    for size in ((128, (768, 768)), (1280, (768, 768)), (128, (2429, 2429))):
        run = fit(write_source(folder / "growth.nc", *size), "--method", "distance", *LIMIT)
        base = base or run
        keys = ("seconds", "client_bytes", "worker_bytes")
        ratios = [f"{getattr(run, key) / getattr(base, key):.2f}" for key in keys]
        yield job_name(*size), f"{run.seconds:.1f}", *ratios


def run(folder):
    warm_up(folder)
    header = ["job", "seconds", "time ratio", "client memory ratio", "worker memory ratio"]
    table("Growth, distance method", header, _growth(folder))
