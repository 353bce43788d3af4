"""Scratch space: checked files of arrays, in folders named after all that their content rests on.

A file takes its name only when complete, and a folder's name changes with its input and with the
code. So whatever a later run finds under the name that it would use, it can use.
"""

import inspect
import io
import uuid
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from ftr_dask.engine.build import build
from ftr_dask.engine.files import folder_for
from ftr_dask.engine.object_store import ObjectStore, Span, StoreError
from ftr_dask.engine.places import Place, parsed
from ftr_dask.engine.storage import Storage, delete, storage_of, tidying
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
    """A folder of scratch files. One that `is_new` holds no work of an earlier run."""

    path: Place
    is_new: bool = field(default=False, compare=False)

    @property
    def storage(self) -> Storage:
        return storage_of(self.path)

    @property
    def is_remote(self) -> bool:
        return not isinstance(self.path, Path)

    def child(self, name: str, *inputs: object) -> "Folder":
        """The folder for work called `name` on `inputs`. Its work on other inputs is deleted."""
        path = self.path / f"{name}.{digest(build(), *inputs)}"
        if not (self.is_new and self.is_remote):  # where a listing takes long
            for other in self.names() - {path.name}:
                if other.startswith(f"{name}."):
                    log.info(
                        "The input, the settings or ftr_dask changed: '%s' is made afresh.", name
                    )
                    Folder(self.path / other).discard()
        self.storage.make_folder(str(path))
        return Folder(path, self.is_new)

    def discard(self) -> None:
        """Free its space. What a store refuses to delete is reported when the job ends."""
        with suppress(StoreError):
            delete(self.path)

    def names(self) -> set[str]:
        return self.storage.names(str(self.path))

    def has(self, name: object) -> bool:
        return self.storage.exists(self._file(name))

    def save_arrays(self, name: object, arrays: Iterable[tuple[str, ArrayLike]]) -> None:
        """Store named arrays. On a disk, only one of them is held at a time."""
        with self.storage.writing(self._file(name)) as file:
            _write_members(file, arrays)

    def save_each(self, key: str, arrays: Mapping[str, ArrayLike]) -> None:
        """A file for each name among the `arrays`. An object store gets them all at once."""
        if not self.is_remote:
            for name, array in arrays.items():
                self.save_arrays(name, [(key, array)])
            return
        files = {}
        for name, array in arrays.items():
            _write_members(file := io.BytesIO(), [(key, array)])
            files[f"{name}.npz"] = file.getvalue()
        self.storage.write_all(str(self.path), files)

    def load_each(self, names: Sequence[object], *keys: str) -> list[list[np.ndarray]]:
        """`load_arrays` for each of the `names`. An object store is asked for them all at once."""
        if self.is_remote:
            with suppress(FileNotFoundError):
                contents = self.storage.read([Span(self._file(name)) for name in names])
                with suppress(Exception):  # the other way tells damage from a stumble
                    return [_read_members(io.BytesIO(content), keys) for content in contents]
        return [self.load_arrays(name, *keys) for name in names]

    def load_arrays(self, name: object, *keys: str) -> list[np.ndarray]:
        """Read the arrays called `keys`."""
        # Twice, as one failure proves no damage: NumPy parses each header with `ast`, which can
        # fail under threads in Python 3.11, and a shared file system can stumble.
        for _ in range(2):
            try:
                with self.storage.reading(self._file(name)) as file:
                    return _read_members(file, keys)
            except (MemoryError, StoreError):
                raise
            except FileNotFoundError:
                break
            except Exception:  # damage to an archive shows in many ways
                continue
        raise DamagedError(str(self.path))

    def save(self, name: object, record: object) -> None:
        """Store a dataclass of numbers and arrays."""
        self.save_arrays(name, vars(record).items())

    def load(self, name: object, kind: type[R]) -> R:
        """Read a dataclass of that `kind`."""
        arrays = self.load_arrays(name, *inspect.signature(kind).parameters)
        return kind(*[array if array.ndim else array.item() for array in arrays])

    def remember(self, name: object, kind: type[R], compute: Callable[[], R]) -> R:
        """Give what `compute` returned under this name before, or call it and keep the result."""
        if (result := self.recalled(name, kind)) is None:
            self.save(name, result := compute())
        return result

    def recalled(self, name: object, kind: type[R]) -> R | None:
        """`load`, if there is a sound file of that name."""
        if self.is_remote or self.has(name):  # there, to ask costs as much as to read
            with suppress(DamagedError):
                return self.load(name, kind)
        return None

    def forget(self, name: object) -> None:
        self.storage.remove(self._file(name))

    def _file(self, name: object) -> str:
        return f"{self.path}/{name}.npz"


def _write_members(file: IO[bytes], arrays: Iterable[tuple[str, ArrayLike]]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for key, array in arrays:
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _read_members(file: IO[bytes], keys: Sequence[str]) -> list[np.ndarray]:
    arrays = []
    with zipfile.ZipFile(file) as archive:
        for key in keys:
            with archive.open(f"{key}.npy") as member:
                arrays.append(np.lib.format.read_array(member, allow_pickle=False))
                member.read()  # the checksum is tested at the end
    return arrays


def scratch_path(output: Place, place: Place | None) -> Place:
    """Where the scratch for `output` goes: beside it, or in `place`."""
    if place is None:
        return output.with_name(f"{output.name}.scratch")
    return place / f"{output.name}.{digest(str(output))[:8]}.scratch"


def with_scratch(
    path: Place,
    work: Callable[[Folder], R],
    *,
    resumable: bool,
) -> R:
    """Call `work` with a scratch folder, and again if it meets a damaged file there.

    The folder outlives a failure if the work is `resumable`, except that bad input on a first
    run leaves nothing.
    """
    names = storage_of(path).names(str(path))
    if resumed := _MARKER in names:
        log.info("Resuming from the finished work in %s.", path)
    elif names or storage_of(path).exists(str(path)):
        raise InputError(f"{path} is in the way of the scratch. Move it, or use --scratch.")
    with folder_for(path) if isinstance(path, Path) else nullcontext():
        _prepare(path)
        keep = resumable
        try:
            result = _repairing(Folder(path, is_new=not resumed), work)
            keep = False
            return result
        except InputError as error:
            keep = resumable and (resumed or isinstance(error, ClusterError))
            raise
        finally:
            if not keep:
                _discard(path)


def marker_of(scratch: Place) -> Place:
    """The file by which a scratch folder is known."""
    return scratch / _MARKER


def _prepare(path: Place) -> None:
    storage = storage_of(path)
    try:
        storage.make_folder(str(path))
        storage.write_all(str(path), {_MARKER: b"Working files of ftr_dask.\n"})
    except OSError as error:
        raise InputError(
            f"The scratch folder {path} cannot be made ({error.strerror}). "
            "Choose another place with --scratch."
        ) from None
    for partial in path.rglob("*.part") if isinstance(path, Path) else ():
        partial.unlink(missing_ok=True)


def _repairing(folder: Folder, work: Callable[[Folder], R]) -> R:
    for attempt in range(4):
        try:
            return work(folder)
        except DamagedError as damage:
            log.warning("Scratch is damaged or missing at %s; making it again.", damage.args[0])
            # Damage that keeps turning up is widespread, so each time more is given up.
            suspect = parsed(damage.args[0])
            if attempt and suspect.parent != folder.path:
                suspect = suspect.parent
            everything = [folder.path / name for name in folder.names() - {_MARKER}]
            for path in [suspect] if attempt < 3 else everything:
                delete(path)
    return work(folder)


def _discard(path: Place) -> None:
    if isinstance(path, Path):
        # Renamed first, so that tasks that are still running can add nothing more.
        doomed = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
        with suppress(OSError):  # gone already, or on Windows a file in it is open
            path = path.rename(doomed)
        delete(path)
        return
    with tidying():  # the marker goes last, so that a run which is killed here leaves no obstacle
        store = ObjectStore(path.protocol)
        store.remove_all(str(path), store.sizes(str(path)).keys() - {_MARKER})
        store.remove_file(str(marker_of(path)))
