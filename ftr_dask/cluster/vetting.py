"""Whether workers can do a job: they have this very ftr_dask, and reach its paths."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ftr_dask.engine.build import build
from ftr_dask.engine.location import Location, is_url
from ftr_dask.messages import InputError


@dataclass
class Vetting:
    """The paths that a job needs, and the addresses of the workers that have `passed`."""

    readable: list[str]
    writable: list[str]
    passed: set[str] = field(default_factory=set)

    def fault(self, client: Any, addresses: set[str]) -> str | None:
        """What is wrong with one of these workers, and its remedy."""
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
            from ftr_dask.cluster.vetting import out_of_reach
            from ftr_dask.engine.build import build
        except ImportError:
            return "no ftr_dask, or an older one", []
        return build(), await asyncio.to_thread(out_of_reach, readable, writable)

    return probe


def out_of_reach(readable: list[str], writable: list[str]) -> list[str]:
    """The paths that this process cannot use. In an object store, only reading is tried."""
    unseen = [path for path in readable if not _can_read(Location(path))]
    return unseen + [path for path in writable if not (is_url(path) or os.access(path, os.W_OK))]


def _can_read(location: Location) -> bool:
    try:
        return os.access(location, os.R_OK) if location.is_local else location.is_file()
    except InputError:
        return False
