"""Scratch space: checked files of arrays, in folders named after all that their content rests on.

A file takes its name only when complete, and a folder's name changes with its input and with the
code. So whatever a later run finds under the name that it would use, it can use.
"""

import inspect
import io
import json
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TypeVar, cast

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from ftr_dask.engine.build import build
from ftr_dask.engine.files import folder_for, remove
from ftr_dask.engine.location import Location
from ftr_dask.engine.object_store import ObjectStore, Span, StoreError
from ftr_dask.engine.storage import Storage, tidying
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

    path: Location
    is_new: bool = field(default=False, compare=False)

    @property
    def storage(self) -> Storage:
        return self.path.storage

    @property
    def is_remote(self) -> bool:
        return not self.path.is_local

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
            self.path.delete()

    def names(self) -> set[str]:
        return self.path.names()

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
            files[f"{name}.zip"] = file.getvalue()
        self.path.write_all(files)

    def load_each(self, names: Sequence[object], *keys: str) -> list[list[np.ndarray]]:
        """`load_arrays` for each of the `names`. An object store is asked for them all at once."""
        if not self.is_remote:
            return [self.load_arrays(name, *keys) for name in names]
        with self._noticing_damage():
            contents = self.storage.read([Span(self._file(name)) for name in names])
            return [_read_members(io.BytesIO(content), keys) for content in contents]

    def load_arrays(self, name: object, *keys: str) -> list[np.ndarray]:
        """Read the arrays called `keys`."""
        with self._noticing_damage(), self.storage.reading(self._file(name)) as file:
            return _read_members(file, keys)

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
        """`load`, if there is an intact file of that name."""
        if self.is_remote or self.has(name):  # there, to ask costs as much as to read
            with suppress(DamagedError):
                return self.load(name, kind)
        return None

    def forget(self, name: object) -> None:
        self.storage.remove(self._file(name))

    def _file(self, name: object) -> str:
        return f"{self.path.path}/{name}.zip"

    @contextmanager
    def _noticing_damage(self) -> Iterator[None]:
        try:
            yield
        except (MemoryError, StoreError):
            raise
        except Exception:  # damage to an archive shows in many ways
            raise DamagedError(str(self.path)) from None


def _write_members(file: IO[bytes], arrays: Iterable[tuple[str, ArrayLike]]) -> None:
    """Not as ``.npy``, whose header NumPy parses with `ast`, which threads upset in Python 3.11."""
    with zipfile.ZipFile(file, "w") as archive:
        for key, given in arrays:
            array = np.asarray(given, order="C")
            with archive.open(key, "w", force_zip64=True) as member:
                member.write(json.dumps([array.dtype.str, array.shape]).encode() + b"\n")
                member.write(array.reshape(-1).view(np.uint8).data)


def _read_members(file: IO[bytes], keys: Sequence[str]) -> list[np.ndarray]:
    arrays = []
    with zipfile.ZipFile(file) as archive:
        for key in keys:
            with archive.open(key) as member:
                dtype, shape = json.loads(member.readline())
                arrays.append(np.frombuffer(member.read(), dtype).reshape(shape).copy())
    return arrays


def scratch_path(output: Location, place: Location | None) -> Location:
    """Where the scratch for `output` goes: beside it, or in `place`."""
    if place is None:
        return output.with_name(f"{output.name}.scratch")
    return place / f"{output.name}.{digest(str(output))[:8]}.scratch"


def with_scratch(
    path: Location,
    work: Callable[[Folder], R],
    *,
    resumable: bool,
) -> R:
    """Call `work` with a scratch folder, and again if it meets a damaged file there.

    The folder outlives a failure if the work is `resumable`, except that bad input on a first
    run leaves nothing.
    """
    names = path.names()
    if resumed := _MARKER in names:
        log.info("Resuming from the finished work in %s.", path)
    elif names or path.is_file():
        raise InputError(f"{path} is in the way of the scratch. Move it, or use --scratch.")
    with folder_for(Path(path)) if path.is_local else nullcontext():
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


def marker_of(scratch: Location) -> Location:
    """The file by which a scratch folder is known."""
    return scratch / _MARKER


def _prepare(path: Location) -> None:
    try:
        path.storage.make_folder(str(path))
        path.write_all({_MARKER: b"Working files of ftr_dask.\n"})
    except OSError as error:
        raise InputError(
            f"The scratch folder {path} cannot be made ({error.strerror}). "
            "Choose another place with --scratch."
        ) from None
    for partial in Path(path).rglob("*.part") if path.is_local else ():
        partial.unlink(missing_ok=True)


def _repairing(folder: Folder, work: Callable[[Folder], R]) -> R:
    """Do the `work`, and after damage again without what was damaged.

    If that is missed again, a checkpoint beside it refers to it, so its folder goes too.
    """
    deleted = set()
    while True:
        try:
            return work(folder)
        except DamagedError as damage:
            damaged = Location(damage.args[0])
            while damaged in deleted:
                damaged = damaged.parent
            if damaged == folder.path or not damaged.lies_in(folder.path):
                raise
            log.warning("Scratch is damaged or missing at %s; making it again.", damaged)
            deleted.add(damaged)
            damaged.delete()


def _discard(scratch: Location) -> None:
    if scratch.is_local:
        # Renamed first, so that tasks that are still running can add nothing more.
        path = Path(scratch)
        with suppress(OSError):  # gone already, or on Windows a file in it is open
            path = path.rename(path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}"))
        remove(path)
        return
    with tidying():  # the marker goes last, so that a run which is killed here leaves no obstacle
        store = cast(ObjectStore, scratch.storage)
        store.remove_all(scratch.path, scratch.sizes().keys() - {_MARKER})
        store.remove_file(marker_of(scratch).path)
