"""Growth with the data's size and with the number of workers. Needs 30 GB of disk."""

from itertools import cycle, islice
from statistics import median

from benchmarks.common import LIMIT, fit, job_name, table, warm_up, write_source

# Snapshots, points along a side, method, and pairs of runs.
WORKER_JOBS = (
    (128, 1024, "distance", 5),
    (128, 1024, "refined", 5),
    (128, 2429, "distance", 5),
    (128, 2429, "refined", 3),
    (512, 2048, "distance", 3),
)


def _growth(folder):
    base = None
    for size in ((128, (768, 768)), (1280, (768, 768)), (128, (2429, 2429))):
        run = fit(write_source(folder / "growth.nc", *size), "--method", "distance", *LIMIT)
        base = base or run
        keys = ("seconds", "client_bytes", "worker_bytes")
        ratios = [f"{getattr(run, key) / getattr(base, key):.2f}" for key in keys]
        yield job_name(*size), f"{run.seconds:.1f}", *ratios


def _workers(folder):
    for snapshots, side, method, pairs in WORKER_JOBS:
        source = write_source(folder / "growth.nc", snapshots, (side, side))
        flags = (source, "--method", method, *LIMIT)
        fit(source, "--method", "distance", *LIMIT)  # the first run pays for filling the page cache
        seconds = {1: [], 2: []}
        # The order alternates, so that a drift in the machine's speed favours neither.
        for workers in islice(cycle((1, 2, 2, 1)), 2 * pairs):
            seconds[workers].append(fit(*flags, workers=workers).seconds)
        ratios = [one / two for one, two in zip(*seconds.values())]
        yield (
            f"{job_name(snapshots, (side, side))}, {method}",
            pairs,
            *[f"{median(taken):.1f}" for taken in seconds.values()],
            f"{median(ratios):.2f}",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
        )


def run(folder):
    warm_up(folder)
    header = ["job", "seconds", "time ratio", "client memory ratio", "worker memory ratio"]
    table("Growth, distance method", header, _growth(folder))
    header = ["job", "pairs", "one, s", "two, s", "times faster", "range"]
    table("One worker and two, medians of pairs of runs", header, _workers(folder))
