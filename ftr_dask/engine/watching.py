"""No wait for a cluster is blind: a watcher looks in on it, and may end the wait with an error."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

R = TypeVar("R")
LOOK_SECONDS = 0.5  # so that Ctrl-C and lost workers are noticed at once


class Watcher(Protocol):
    def look(self) -> None:
        """Mend what has gone wrong with the cluster, or raise. It is called very often."""

    def advanced(self) -> None:
        """Hear that a piece of work has been finished."""


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
current_watcher = _watcher.get


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Let `watcher` look in on the waits of the enclosed code."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def awaited(get: Callable[..., R]) -> R:
    """The result of ``get(timeout=seconds)``, which raises `Empty` while it has none."""
    watcher = current_watcher()
    while True:
        if watcher:
            watcher.look()
        with suppress(Empty):
            result = get(timeout=LOOK_SECONDS)
            if watcher:
                watcher.advanced()
            return result


def as_finished(futures: list) -> Iterator[Any]:
    """The `futures` in the order in which they finish. One that has failed raises its error."""
    finished: SimpleQueue = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        future = awaited(finished.get)
        if future.status in ("error", "cancelled"):
            future.result()
        yield future


def result_of(client: Any, future: Any) -> Any:
    """What `future` gives. Its worker may be lost even after it has finished."""
    fetching = asyncio.run_coroutine_threadsafe(_fetched(future), client.loop.asyncio_loop)

    def get(timeout: float) -> Any:
        if not wait([fetching], timeout).done:
            raise Empty
        return fetching.result()

    try:
        return awaited(get)
    finally:
        fetching.cancel()


async def _fetched(future: Any) -> Any:
    return await future.client.gather(future, asynchronous=True)
