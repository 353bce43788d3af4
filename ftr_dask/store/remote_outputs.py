"""Outputs in an object store, which cannot rename: a draft is copied to its name instead.

A zarr store is nothing without its root's metadata, so that is deleted first and copied last.
Meanwhile a journal names the draft and what it replaces. From that the next run finishes a copy
that was cut off, but only if every object at the output's place is accounted for.
"""

import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, cast

from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.location import Location, is_url
from ftr_dask.engine.object_store import ObjectStore, Span, StoreError
from ftr_dask.engine.storage import tidying
from ftr_dask.locks import LockHeld
from ftr_dask.messages import InputError
from ftr_dask.store.lease import Lease
from ftr_dask.store.outputs import Output, refuse_to_replace
from ftr_dask.store.zarr_writing import METADATA


class _Journal(NamedTuple):
    """The name of the `draft` that is being copied, and the sizes of the objects it `replaces`."""

    draft: str
    replaces: dict[str, int]


@dataclass
class RemoteOutput:
    """As an `Output`."""

    location: Location
    kind: str
    is_ours: Callable[[Location], bool]
    overwrite: bool
    companion = None

    def check(self) -> None:
        """Refuse a place that is taken."""
        if not self._unfinished_copy():
            self._replaceable()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs away from this place, and tidy up after any that was killed."""
        with ExitStack() as stack:
            try:
                stack.enter_context(self._lease.held())
            except LockHeld:
                raise InputError(
                    f"Another run is writing {self.location}. Wait for it, or choose another name."
                ) from None
            if journal := self._unfinished_copy():
                self._copy(journal)
                self.overwrite = True  # the killed run never announced what it wrote
            self._replaceable()
            if self._drafts.names():
                self._tidy()
            yield

    @contextmanager
    def draft(self) -> Iterator[Location]:
        """Give a place to write to, which is copied to the output if no error comes."""
        draft = self._drafts / uuid.uuid4().hex[:8]
        try:
            yield draft
            if not self._lease.is_held():
                raise StoreError(
                    f"Another run has taken over {self.location}, as this one was out of reach for "
                    "too long. Wait for that one, or choose another name."
                )
            journal = _Journal(draft.name, self._replaceable())
        except BaseException:
            draft.discard()
            raise
        self._store.put(self._beside("ready"), json.dumps(journal._asdict()).encode())
        self._copy(journal)
        self._tidy()

    def _replaceable(self) -> dict[str, int]:
        """The objects within the output's place, once it is proved that they may go."""
        objects = self.location.sizes()
        if objects or self.location.is_file():
            refuse_to_replace(self.location, self.kind, self.is_ours(self.location), self.overwrite)
        return objects

    def _unfinished_copy(self) -> _Journal | None:
        try:
            journal = _Journal(**json.loads(self._store.read([Span(self._beside("ready"))])[0]))
        except (FileNotFoundError, ValueError):
            return None
        new = self._store.sizes(str(self._drafts / journal.draft))
        present = self.location.sizes()
        is_accounted_for = present.items() <= new.items() | journal.replaces.items()
        is_unfinished = METADATA in new and METADATA not in present
        return journal if is_unfinished and is_accounted_for else None

    def _copy(self, journal: _Journal) -> None:
        store, draft = self._store, self._drafts / journal.draft
        if not (names := store.sizes(str(draft)).keys()):  # it is one file
            store.copy_all([str(draft)], [str(self.location)])
            return
        if journal.replaces:
            store.remove_file(str(self.location / METADATA))
            store.remove_all(str(self.location), journal.replaces.keys() - names)
        rest = names - {METADATA}
        sources, targets = (
            [str(place / name) for name in rest] for place in (draft, self.location)
        )
        store.copy_all(sources, targets, within=str(draft))
        store.copy_all([str(draft / METADATA)], [str(self.location / METADATA)])

    def _tidy(self) -> None:
        """The journal goes first, so that it never names a draft that is no longer whole."""
        with tidying():
            self._store.remove_file(self._beside("ready"))
            self._store.remove(str(self._drafts))

    @property
    def _store(self) -> ObjectStore:
        return cast(ObjectStore, self.location.storage)

    @cached_property
    def _lease(self) -> Lease:
        return Lease(self._store, self._beside("lock"))

    @property
    def _drafts(self) -> Location:
        return self.location.with_name(f".{self.location.name}.ftr-partial")

    def _beside(self, role: str) -> str:
        return str(self.location.with_name(f".{self.location.name}.ftr-{role}"))


AnyOutput = Output | RemoteOutput


def refuse_to_replace_inputs(output: AnyOutput, inputs: Iterable[str | None]) -> None:
    """Refuse an `output` that is, or holds, any of the paths or URLs that the same job reads."""
    targets = [output.location, *([output.companion.location] if output.companion else [])]
    for name in filter(None, inputs):
        last_link = public_name(name).rpartition("::")[2] if is_url(name) else name
        path = last_link.removeprefix("file://")
        place = Location(path if is_url(path) else str(Path(path).expanduser().resolve()))
        if any(place.lies_in(target) for target in targets):
            raise InputError(
                f"{place} is an input of this job, so even --overwrite leaves it alone. Choose "
                f"another name for the {output.kind}."
            )


def output_at(
    path: str | os.PathLike, kind: str, is_ours: Callable[[Location], bool], overwrite: bool
) -> AnyOutput:
    """For a `kind` of output that may lie on a disk or in an object store."""
    place = Location.for_writing(path, kind)
    if place.is_local:
        return Output(place, kind, is_ours, overwrite)
    if "/" not in place.path.partition("://")[2]:
        raise InputError(f"{place} is a whole bucket. Give the {kind} a name within it.")
    return RemoteOutput(place, kind, is_ours, overwrite)
