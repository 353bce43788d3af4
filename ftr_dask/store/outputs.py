"""Outputs that appear only when complete, and that replace nothing but their own kind."""

import glob
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ftr_dask.engine.files import folder_for, remove
from ftr_dask.engine.location import Location
from ftr_dask.locks import LockHeld, locked
from ftr_dask.messages import InputError, warn


def local_location(path: str | os.PathLike, what: str) -> Location:
    """`Location.for_writing`, for `what` needs a file system."""
    if not (location := Location.for_writing(path, what)).is_local:
        raise InputError(
            f"The {what} cannot be written to the URL {location}; models, compressed runs and "
            ".zarr stores can. Give a path on a file system, and upload it afterwards."
        )
    return location


def refuse_to_replace(place: Location, kind: str, is_ours: bool, overwrite: bool) -> None:
    """For a `place` that is taken, unless it may be replaced."""
    if not is_ours:
        raise InputError(
            f"{place} exists and is not just a {kind} as ftr wrote it, so even --overwrite leaves "
            "it alone. Choose another name, or move it away."
        )
    if not overwrite:
        raise InputError(
            f"{place} already exists. Choose another name, or replace it with --overwrite "
            "(in Python, overwrite=True)."
        )


@dataclass(frozen=True)
class Output:
    """A place for a `kind` of output. `is_ours` tells whether a path holds that kind."""

    location: Location
    kind: str
    is_ours: Callable[[Location], bool]
    overwrite: bool
    companion: "Output | None" = None  # that holds its values

    def check(self) -> None:
        """Refuse a place that is taken or that cannot be written."""
        above = next(parent for parent in self._path.parents if parent.exists())
        if not (above.is_dir() and os.access(above, os.W_OK)):
            raise InputError(f"{above} is not a folder that you can write to. Choose another.")
        if not self._path.exists() or (self._path.is_dir() and not any(self._path.iterdir())):
            return
        refuse_to_replace(self.location, self.kind, self.is_ours(self.location), self.overwrite)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs away from this place, and tidy up after any that was killed."""
        self.check()
        with folder_for(self._path), ExitStack() as stack:
            try:
                is_locked = stack.enter_context(locked(self._beside("lock"), 0))
            except LockHeld as lock:
                raise InputError(
                    f"Another run is writing {self._path}. Wait for it, or choose another name. "
                    f"If none is running, one was killed: delete its lock, {lock}."
                ) from None
            if not is_locked:
                warn(
                    f"Files cannot be locked in {self._path.parent}. See to it that no other run "
                    f"writes {self._path.name} at the same time."
                )
            if self._beside("old").exists() and not self._path.exists():
                self._beside("old").rename(self._path)
            remove(self._beside("old"))
            for leftover in glob.glob(glob.escape(str(self._beside("partial-"))) + "*"):
                remove(Path(leftover))
            self.check()
            yield

    @contextmanager
    def draft(self) -> Iterator[Location]:
        """Give a location to write to, which takes the output's name if no error comes."""
        partial = self._beside(f"partial-{uuid.uuid4().hex[:8]}")
        try:
            yield Location(str(partial))
            self.check()
            if self._path.exists() and (self._path.is_dir() or partial.is_dir()):
                self._path.rename(self._beside("old"))
            partial.replace(self._path)
            remove(self._beside("old"))
        finally:
            remove(partial)

    @property
    def _path(self) -> Path:
        return Path(self.location)

    def _beside(self, role: str) -> Path:
        return self._path.with_name(f".{self._path.name}.ftr-{role}")
