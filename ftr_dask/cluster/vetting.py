"""Whether workers can do a job: they have this very ftr_dask, and reach its paths."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ftr_dask.engine.build import build
from ftr_dask.engine.places import parsed
from ftr_dask.engine.storage import storage_of
from ftr_dask.messages import InputError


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
            if unseen and "://" in unseen[0]:
                return (
                    f"The worker {address} cannot use {unseen[0]}. Give the workers the store's "
                    "library, its address and its credentials, as this process has them."
                )
            if unseen:
                return (
                    f"The worker {address} cannot use {unseen[0]}. The input, the model and the "
                    "scratch must be on a file system that all workers share, or in an object "
                    "store; move them, or set -o and --scratch (in Python, store= and scratch=)."
                )
            self.passed.add(address)
        return None


def _probe(readable: list[str], writable: list[str]) -> Callable[[], Any]:
    # Nested, so that it travels by value and runs even where this package is missing.
    async def probe() -> tuple[str, list[str]]:
        import asyncio

        try:
            from ftr_dask.cluster.allocator import tune_allocator
            from ftr_dask.cluster.vetting import out_of_reach
            from ftr_dask.engine.build import build
        except ImportError:
            return "no ftr_dask, or an older one", []
        tune_allocator()
        return build(), await asyncio.to_thread(out_of_reach, readable, writable)

    return probe


def out_of_reach(readable: list[str], writable: list[str]) -> list[str]:
    """The paths that this process cannot use. In an object store, only reading is tried."""
    paths = [path for path in writable if isinstance(parsed(path), Path)]
    unseen = [path for path in readable if not _can_read(path)]
    return unseen + [path for path in paths if not os.access(path, os.W_OK)]


def _can_read(path: str) -> bool:
    if isinstance(place := parsed(path), Path):
        return os.access(path, os.R_OK)
    try:
        return storage_of(place).exists(path)
    except InputError:
        return False
