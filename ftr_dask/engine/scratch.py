"""Scratch space: checked files of arrays, in folders named after all that their content rests on.

A file takes its name only when complete, and a folder's name changes with its input and with the
code. So whatever a later run finds under the name that it would use, it can use.
"""

import inspect
import uuid
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from ftr_dask.engine.build import build
from ftr_dask.engine.files import atomic, folder_for, remove
from ftr_dask.messages import ClusterError, InputError, log

R = TypeVar("R")
_MARKER = "ftr-scratch"


class DamagedError(OSError):
    """A scratch file is missing or fails its checksum. The argument is what to make again."""


def digest(*parts: object) -> str:
    """A short hash of arrays and of values whose `repr` is complete."""
    state = xxhash.xxh3_64()
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return state.hexdigest()


@dataclass(frozen=True)
class Folder:
    """A folder of scratch files."""

    path: Path

    def child(self, name: str, *inputs: object) -> "Folder":
        """The folder for work called `name` on `inputs`. Its work on other inputs is deleted."""
        path = self.path / f"{name}.{digest(build(), *inputs)}"
        for other in self.path.glob(f"{name}.*"):
            if other != path:
                log.info("The input, the settings or ftr_dask changed: '%s' is made afresh.", name)
                remove(other)
        path.mkdir(exist_ok=True)
        return Folder(path)

    def has(self, name: object) -> bool:
        return self._file(name).exists()

    def save_arrays(self, name: object, arrays: Iterable[tuple[str, ArrayLike]]) -> None:
        """Store named arrays, holding only one of them at a time."""
        with atomic(self._file(name)) as file, zipfile.ZipFile(file, "w") as archive:
            for key, array in arrays:
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

    def load_arrays(self, name: object, *keys: str) -> list[np.ndarray]:
        """Read the arrays called `keys`."""
        # Twice, as one failure proves no damage: NumPy parses each header with `ast`, which can
        # fail under threads in Python 3.11, and a shared file system can stumble.
        with suppress(Exception):
            return self._read(name, keys)
        try:
            return self._read(name, keys)
        except MemoryError:
            raise
        except Exception as error:  # damage to an archive shows in many ways
            raise DamagedError(str(self.path)) from error

    def save(self, name: object, record: object) -> None:
        """Store a dataclass of numbers and arrays."""
        self.save_arrays(name, vars(record).items())

    def load(self, name: object, kind: type[R]) -> R:
        """Read a dataclass of that `kind`."""
        arrays = self.load_arrays(name, *inspect.signature(kind).parameters)
        return kind(*[array if array.ndim else array.item() for array in arrays])

    def remember(self, name: object, kind: type[R], compute: Callable[[], R]) -> R:
        """Give what `compute` returned under this name before, or call it and keep the result."""
        if self.has(name):
            with suppress(DamagedError):
                return self.load(name, kind)
        result = compute()
        self.save(name, result)
        return result

    def forget(self, name: object) -> None:
        self._file(name).unlink(missing_ok=True)

    def _read(self, name: object, keys: tuple[str, ...]) -> list[np.ndarray]:
        with zipfile.ZipFile(self._file(name)) as archive:
            return [_read_member(archive, key) for key in keys]

    def _file(self, name: object) -> Path:
        return self.path / f"{name}.npz"


def _read_member(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    with archive.open(f"{key}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is tested at the end
        return array


def scratch_path(output: Path, place: Path | None) -> Path:
    """Where the scratch for `output` goes: beside it, or in `place`."""
    if place is None:
        return output.with_name(f"{output.name}.scratch")
    return place / f"{output.name}.{digest(str(output))[:8]}.scratch"


def with_scratch(
    path: Path,
    work: Callable[[Folder], R],
    *,
    resumable: bool,
    thin_out: Callable[[Path], None] | None = None,
) -> R:
    """Call `work` with a scratch folder, and again if it meets a damaged file there.

    The folder outlives a failure if the work is `resumable`, except that bad input on a first
    run leaves nothing. After a success, `thin_out` may speed up the folder's removal.
    """
    marker = path / _MARKER
    if resumed := marker.exists():
        log.info("Resuming from the finished work in %s.", path)
    elif path.exists() and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path} is in the way of the scratch. Move it, or use --scratch.")
    with folder_for(path):
        try:
            path.mkdir(exist_ok=True)
            marker.touch()
        except OSError as error:
            raise InputError(
                f"The scratch folder {path} cannot be made ({error.strerror}). "
                "Choose another place with --scratch."
            ) from None
        for partial in path.rglob("*.part"):
            partial.unlink(missing_ok=True)
        keep = resumable
        try:
            result = _repairing(Folder(path), work)
            keep = False
            if thin_out:
                with suppress(Exception):  # the work is done, and what is left goes below
                    thin_out(path)
            return result
        except InputError as error:
            keep = resumable and (resumed or isinstance(error, ClusterError))
            raise
        finally:
            if not keep:
                _discard(path)


def _repairing(folder: Folder, work: Callable[[Folder], R]) -> R:
    for attempt in range(4):
        try:
            return work(folder)
        except DamagedError as damage:
            log.warning("Scratch is damaged or missing at %s; making it again.", damage.args[0])
            # Damage that keeps turning up is widespread, so each time more is given up.
            suspect = Path(damage.args[0])
            if attempt and suspect.parent != folder.path:
                suspect = suspect.parent
            for path in [suspect] if attempt < 3 else list(folder.path.glob("*.*")):
                remove(path)
    return work(folder)


def _discard(path: Path) -> None:
    # Renamed first, so that tasks that are still running can add nothing more.
    doomed = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    with suppress(OSError):  # gone already, or on Windows a file in it is open
        path = path.rename(doomed)
    remove(path)
