"""Outputs in an object store, which cannot rename: a draft is copied to its name instead.

A zarr store is nothing without its root's metadata, so that goes first and comes last. During the
copy a note names the draft, from which the next run finishes the copy if this one is killed.
"""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ftr_dask.engine.object_store import ObjectStore, Span, StoreError
from ftr_dask.engine.places import Place, Url, place_for
from ftr_dask.locks import LockHeld
from ftr_dask.messages import InputError
from ftr_dask.store.lease import Lease
from ftr_dask.store.outputs import Output, refuse_to_replace
from ftr_dask.store.zarr_writing import METADATA


@dataclass(frozen=True)
class RemoteOutput:
    """As an `Output`."""

    path: Url
    kind: str
    is_ours: Callable[[Place], bool]
    overwrite: bool
    companion = None

    def check(self) -> None:
        """Refuse a place that is taken."""
        is_taken = self._store.names(str(self.path)) or self._store.exists(str(self.path))
        if is_taken and not self._store.exists(self._beside("ready")):
            refuse_to_replace(self.path, self.kind, self.is_ours(self.path), self.overwrite)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs away from this place, and tidy up after any that was killed."""
        with ExitStack() as stack:
            try:
                stack.enter_context(self._lease.held())
            except LockHeld:
                raise InputError(
                    f"Another run is writing {self.path}. Wait for it, or choose another name."
                ) from None
            self._tidy()
            self.check()
            yield

    @contextmanager
    def draft(self) -> Iterator[Url]:
        """Give a place to write to, which is copied to the output if no error comes."""
        draft = self._drafts / uuid.uuid4().hex[:8]
        try:
            yield draft
            if not self._lease.is_held():
                raise StoreError(
                    f"Another run has taken over {self.path}, as this one was out of reach for "
                    "too long. Wait for that one, or choose another name."
                )
            self.check()
        except BaseException:
            with suppress(StoreError):
                self._store.remove(str(draft))
            raise
        self._store.put(self._beside("ready"), draft.name.encode())
        self._copy(draft)
        self._store.remove_all([self._beside("ready")])
        self._store.remove(str(self._drafts))

    def _copy(self, draft: Url) -> None:
        store, names = self._store, self._store.sizes(str(draft))
        if not names:  # it is one file
            store.copy_all([str(draft)], [str(self.path)])
            return
        if old := store.sizes(str(self.path)):
            store.remove_all([str(self.path / METADATA)])
            store.remove_all([str(self.path / name) for name in old.keys() - names.keys()])
        rest = names.keys() - {METADATA}
        sources, targets = ([str(place / name) for name in rest] for place in (draft, self.path))
        store.copy_all(sources, targets, within=str(draft))
        store.copy_all([str(draft / METADATA)], [str(self.path / METADATA)])

    def _tidy(self) -> None:
        # The note stays, and lets this run replace what the killed one never announced.
        if drafts := self._store.names(str(self._drafts)):
            with suppress(FileNotFoundError):
                ready = self._store.read([Span(self._beside("ready"))])[0].decode()
                if ready in drafts:
                    self._copy(self._drafts / ready)
                    self._store.put(self._beside("ready"), b"copied")
            self._store.remove(str(self._drafts))

    @property
    def _store(self) -> ObjectStore:
        return ObjectStore(self.path.protocol)

    @cached_property
    def _lease(self) -> Lease:
        return Lease(self._store, self._beside("lock"))

    @property
    def _drafts(self) -> Url:
        return self.path.with_name(f".{self.path.name}.ftr-partial")

    def _beside(self, role: str) -> str:
        return str(self.path.with_name(f".{self.path.name}.ftr-{role}"))


AnyOutput = Output | RemoteOutput


def output_at(
    path: str | os.PathLike, kind: str, is_ours: Callable[[Place], bool], overwrite: bool
) -> AnyOutput:
    """For a `kind` of output that may lie on a disk or in an object store."""
    place = place_for(path, kind)
    if isinstance(place, Path):
        return Output(place, kind, is_ours, overwrite)
    if not place.parent.name:
        raise InputError(f"{place} is a whole bucket. Give the {kind} a name within it.")
    return RemoteOutput(place, kind, is_ours, overwrite)
