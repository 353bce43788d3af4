"""Growth with the data's size and with the number of workers. Needs 10 GB of disk."""

from itertools import cycle, islice
from statistics import median

from benchmarks.common import LIMIT, fit, job_name, table, warm_up, write_source

PAIRS = 5


def _growth(folder):
    base = None
    for size in ((128, (768, 768)), (1280, (768, 768)), (128, (2429, 2429))):
        run = fit(write_source(folder / "growth.nc", *size), "--method", "distance", *LIMIT)
        base = base or run
        keys = ("seconds", "client_bytes", "worker_bytes")
        ratios = [f"{getattr(run, key) / getattr(base, key):.2f}" for key in keys]
        yield job_name(*size), f"{run.seconds:.1f}", *ratios


def _workers(folder):
    for side in (1024, 2429):
        source = write_source(folder / "growth.nc", 128, (side, side))
        for method in ("distance", "refined"):
            flags = (source, "--method", method, *LIMIT)
            fit(*flags)  # the first run pays for filling the page cache
            seconds = {1: [], 2: []}
            # The order alternates, so that a drift in the machine's speed favours neither.
            for workers in islice(cycle((1, 2, 2, 1)), 2 * PAIRS):
                seconds[workers].append(fit(*flags, workers=workers).seconds)
            ratios = [one / two for one, two in zip(*seconds.values())]
            yield (
                f"{job_name(128, (side, side))}, {method}",
                *[f"{median(taken):.1f}" for taken in seconds.values()],
                f"{median(ratios):.2f}",
                f"{min(ratios):.2f} to {max(ratios):.2f}",
            )


def run(folder):
    warm_up(folder)
    header = ["job", "seconds", "time ratio", "client memory ratio", "worker memory ratio"]
    table("Growth, distance method", header, _growth(folder))
    header = ["job", "one, s", "two, s", "times faster", "range"]
    table(f"One worker and two, medians of {PAIRS} pairs of runs", header, _workers(folder))
