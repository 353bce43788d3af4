"""Outputs that appear only when complete, and that replace nothing but their own kind."""

import errno
import glob
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ftr_dask.engine.files import folder_for, remove
from ftr_dask.engine.places import Place, place_for
from ftr_dask.locks import LockHeld, locked
from ftr_dask.messages import InputError, warn


def local_path(path: str | os.PathLike, what: str) -> Path:
    """The absolute form of a path that will be written to, for what needs a file system."""
    if not isinstance(place := place_for(path, what), Path):
        raise InputError(
            f"The {what} cannot be written to the URL {place}; models, compressed runs and .zarr "
            "stores can. Give a path on a file system, and upload it afterwards."
        )
    return place


def refuse_to_replace(place: Place, kind: str, is_ours: bool, overwrite: bool) -> None:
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

    path: Path
    kind: str
    is_ours: Callable[[Path], bool]
    overwrite: bool
    companion: "Output | None" = None  # that holds its values

    def check(self) -> None:
        """Refuse a place that is taken or that cannot be written."""
        above = next(parent for parent in self.path.parents if parent.exists())
        if not (above.is_dir() and os.access(above, os.W_OK)):
            raise InputError(f"{above} is not a folder that you can write to. Choose another.")
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return
        refuse_to_replace(self.path, self.kind, self.is_ours(self.path), self.overwrite)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs away from this place, and tidy up after any that was killed."""
        self.check()
        with folder_for(self.path), ExitStack() as stack:
            try:
                is_locked = stack.enter_context(locked(self._beside("lock"), 0))
            except LockHeld as lock:
                raise InputError(
                    f"Another run is writing {self.path}. Wait for it, or choose another name. "
                    f"If none is running, one was killed: delete its lock, {lock}."
                ) from None
            if not is_locked:
                warn(
                    f"Files cannot be locked in {self.path.parent}. See to it that no other run "
                    f"writes {self.path.name} at the same time."
                )
            if self._beside("old").exists() and not self.path.exists():
                self._beside("old").rename(self.path)
            remove(self._beside("old"))
            for leftover in glob.glob(glob.escape(str(self._beside("partial-"))) + "*"):
                remove(Path(leftover))
            self.check()
            yield

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """Give a path to write to, which takes the output's name if no error comes."""
        partial = self._beside(f"partial-{uuid.uuid4().hex[:8]}")
        try:
            yield partial
            self.check()
            if self.path.exists() and (self.path.is_dir() or partial.is_dir()):
                self.path.rename(self._beside("old"))
            partial.replace(self.path)
            remove(self._beside("old"))
        except InputError:
            raise
        except Exception as error:
            # HDF5 and netCDF do not pass on why a write failed.
            if full := _lack_of_room(partial.with_name(f"{partial.name}-probe")):
                raise OSError(full, os.strerror(full), str(self.path)) from error
            raise
        finally:
            remove(partial)

    def _beside(self, role: str) -> Path:
        return self.path.with_name(f".{self.path.name}.ftr-{role}")


def _lack_of_room(probe: Path) -> int | None:
    """The error number of a full disk or quota, if a small file cannot be written."""
    try:
        probe.write_bytes(os.urandom(2**20))
    except OSError as error:
        return error.errno if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else None
    finally:
        remove(probe)
    return None
