"""Whether workers can do a job: they have this very ftr_dask, and reach its paths."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ftr_dask.engine.build import build


@dataclass
class Vetting:
    """The paths that a job needs, and the addresses of the workers that have `passed`."""

    readable: list[str]
    writable: list[str]
    passed: set[str] = field(default_factory=set)

    def fault(self, client: Any, addresses: set[str]) -> str | None:
        """What is wrong with one of these workers, and its remedy. The sound ones are tuned."""
        if not (new := addresses - self.passed):
            return None
        probe = _probe(self.readable, self.writable)
        for address, (code, unseen) in client.run(probe, workers=[*new], on_error="ignore").items():
            if code != build():
                return (
                    f"The worker {address} has {code}, but this process has {build()}. "
                    "Install the same ftr_dask for the workers, and restart them."
                )
            if unseen:
                return (
                    f"The worker {address} cannot use {unseen[0]}. The input, the model and the "
                    "scratch must be on a file system that all workers share; move them, or set "
                    "-o and --scratch (in Python, store= and scratch=)."
                )
            self.passed.add(address)
        return None


def _probe(readable: list[str], writable: list[str]) -> Callable[[], tuple[str, list[str]]]:
    # Nested, so that it travels by value and runs even where this package is missing.
    def probe() -> tuple[str, list[str]]:
        import os

        try:
            from ftr_dask.cluster.allocator import tune_allocator
            from ftr_dask.engine.build import build
        except ImportError:
            return "no ftr_dask, or an older one", []
        tune_allocator()
        unseen = [path for path in readable if not os.access(path, os.R_OK)]
        return build(), unseen + [path for path in writable if not os.access(path, os.W_OK)]

    return probe
