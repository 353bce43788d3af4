"""The watch over a cluster for as long as a job runs: it ends every wait that cannot end well."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dask.utils import format_time

from ftr_dask.cluster.supply import Supply, supply_of
from ftr_dask.cluster.vetting import Vetting
from ftr_dask.engine.location import Location
from ftr_dask.engine.tasks import current_client
from ftr_dask.engine.watching import LOOK_SECONDS, current_watcher, result_of, watched_by
from ftr_dask.messages import ClusterError, InputError, log

# Soon at first, and seldom through a night in the queue.
_FIRST_NOTICE_SECONDS, _MAX_NOTICE_SECONDS = 10, 1800
_PAUSED_SECONDS = 300  # a worker that has freed no memory by then will free none
_MAX_IDLE_LOSSES = 6  # workers lost with no progress, after which new ones will fare no better


class Watch:
    """Keeps up the `supply`, vets each new worker, and says what is being waited for."""

    def __init__(self, client: Any, supply: Supply) -> None:
        self.client, self.vetting = client, Vetting([], [])
        self._supply, self._next_look = supply, 0.0
        self._stalled_since: float | None = None
        self._next_notice = 0.0
        self._state = "empty"
        self._idle_losses = 0

    def advanced(self) -> None:
        self._idle_losses = 0

    def look(self) -> None:
        if time.monotonic() < self._next_look:
            return
        workers = self.client.scheduler_info(n_workers=-1).get("workers", {})
        self._supply.keep_up({str(worker["name"]) for worker in workers.values()})
        if fault := self.vetting.fault(self.client, set(workers)):
            raise ClusterError(fault)
        paused = all(worker.get("status") == "paused" for worker in workers.values())
        self._note("empty" if not workers else "paused" if paused else "working")
        self._next_look = time.monotonic() + LOOK_SECONDS * (1 + len(workers) / 50)

    def fault(self) -> str | None:
        """What is wrong with a worker that has not been vetted yet."""
        return self.vetting.fault(self.client, set(self.client.nthreads()))

    def _note(self, state: str) -> None:
        now = time.monotonic()
        if state != self._state or self._stalled_since is None:
            self._idle_losses += state == "empty" and self._state != "empty"
            self._state, self._stalled_since = state, now
            self._next_notice = _FIRST_NOTICE_SECONDS
        waited = now - self._stalled_since
        if state == "working":
            return
        if self._idle_losses > _MAX_IDLE_LOSSES:
            raise ClusterError(
                f"All workers were lost {self._idle_losses} times over, with no work finished "
                "between. Give them more time (--walltime, --lifetime) or memory (--memory-limit)."
            )
        if state == "paused" and waited > _PAUSED_SECONDS:
            raise ClusterError(
                f"All workers have been paused for {format_time(waited)}, for lack of memory. "
                "Give them more (--memory-limit), or fewer threads."
            )
        cause = self._supply.awaiting() if state == "empty" else "all are short of memory"
        if waited > self._supply.patience:
            raise ClusterError(
                f"No worker came in {format_time(waited)}: {cause}. Mend that, or on a batch "
                "cluster or a scheduler, wait for longer with --max-wait."
            )
        if waited > self._next_notice:
            self._next_notice = waited + min(2 * waited, _MAX_NOTICE_SECONDS)
            log.warning("Waiting for a worker for %s: %s.", format_time(waited), cause)


@contextmanager
def _watch(client: Any) -> Iterator[Watch]:
    """The watch that is kept over `client`, or a new one."""
    watch = current_watcher()
    if not (isinstance(watch, Watch) and watch.client is client):
        watch = Watch(client, supply_of(client))
    with watched_by(watch):
        yield watch


def wait_for_a_worker(client: Any) -> None:
    """An adaptive cluster starts one only for a task, so this submits one."""
    with _watch(client):
        result_of(client, client.submit(int, pure=False))


@contextmanager
def checked_workers(readable: list[str], writable: list[Location]) -> Iterator[None]:
    """Refuse workers, now or later, that lack this very ftr_dask or cannot reach these paths."""
    client = current_client()
    if client is None:
        yield
        return
    with _watch(client) as watch:
        before, watch.vetting = watch.vetting, Vetting(readable, [*map(str, writable)])
        try:
            if fault := watch.fault():
                raise InputError(fault)
            try:
                yield
            except ClusterError:
                raise
            except Exception as error:  # it may be the doing of a worker that has just joined
                with suppress(OSError, RuntimeError):
                    fault = watch.fault() if client.status == "running" else None
                if fault:
                    raise ClusterError(fault) from error
                raise
            if fault := watch.fault():
                raise ClusterError(fault)
        finally:
            watch.vetting = before
