"""A lock in an object store, which has none: a small object that its holder keeps rewriting.

One that has stopped changing was left by a killed run. No two machines' clocks are compared.
"""

import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from ftr_dask.engine.object_store import ObjectStore, Span, StoreError
from ftr_dask.engine.storage import tidying
from ftr_dask.locks import LockHeld
from ftr_dask.messages import log

# Few requests over a long job, and a wait that outlasts a busy holder's missed renewals.
RENEWAL_SECONDS, PATIENCE_SECONDS = 2.0, 15.0


@dataclass(frozen=True)
class Lease:
    """The object `name`, which holds its holder's `token` and a count of the renewals."""

    store: ObjectStore
    name: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Raises `LockHeld` if another run has it."""
        self._acquire()
        done = threading.Event()
        renewing = threading.Thread(target=self._renew, args=(done,), daemon=True)
        renewing.start()
        try:
            yield
        finally:
            done.set()
            renewing.join()
            with tidying():  # a lock that stays lapses
                if self.is_held():
                    self.store.remove_file(self.name)

    def is_held(self) -> bool:
        """False once another run has taken it over, as after this machine has slept."""
        return self._content().startswith(self.token)

    def _acquire(self) -> None:
        if first := self._content():
            log.info(
                "Waiting %d s to see whether the run that has the lock lives.", PATIENCE_SECONDS
            )
            deadline = time.monotonic() + PATIENCE_SECONDS
            while time.monotonic() < deadline:
                time.sleep(RENEWAL_SECONDS / 2)
                if self._content() != first:
                    raise LockHeld(self.name)
            self._write(0)
            time.sleep(RENEWAL_SECONDS)  # of two that take over together, the later one stays
        else:
            with suppress(FileExistsError):
                self._write(0, "create")
        if not self.is_held():
            raise LockHeld(self.name)

    def _renew(self, done: threading.Event) -> None:
        count = 0
        while not done.wait(RENEWAL_SECONDS):
            with suppress(StoreError):  # the job meets that too, and says so
                if not self.is_held():
                    return
                self._write(count := count + 1)

    def _write(self, count: int, mode: str = "overwrite") -> None:
        self.store.put(self.name, f"{self.token} {count}".encode(), mode)

    def _content(self) -> str:
        try:
            return self.store.read([Span(self.name)])[0].decode(errors="replace")
        except FileNotFoundError:
            return ""
