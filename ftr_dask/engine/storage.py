"""What is behind a writable `Location`: the protocol, and its form for a disk."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Protocol

from ftr_dask.engine.files import atomic, remove
from ftr_dask.engine.object_store import Span, StoreError
from ftr_dask.messages import warn

# NFS remembers that a file was missing until its folder is listed anew. A file that is still not
# there after these pauses counts as lost.
_PAUSE_SECONDS = (0.0, 0.1, 0.4)


class Storage(Protocol):
    """Whole files by name. One that is not there raises `FileNotFoundError`."""

    def writing(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """A file that appears when it is complete."""

    def streaming(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """A draft that is written from start to end, and may be larger than memory."""

    def write_all(self, folder: str, files: Mapping[str, bytes]) -> None:
        """Some `files` by their names within `folder`. On a disk, a kill may cut one short."""

    def reading(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """A file that should be there, and of which much will be read."""

    def read(self, spans: Sequence[Span]) -> list[bytes]:
        """Parts of files that should be there."""

    def exists(self, name: str) -> bool:
        """Whether there is such a file."""

    def names(self, folder: str) -> set[str]:
        """Of the files and folders in it, if it is there."""

    def sizes(self, folder: str) -> dict[str, int]:
        """Of all files within it, at any depth."""

    def make_folder(self, folder: str) -> None: ...

    def remove(self, name: str) -> None:
        """A file or a folder, if it is there."""


class Disk:
    """A file system, which several machines may share."""

    def writing(self, name: str) -> AbstractContextManager[IO[bytes]]:
        return atomic(Path(name))

    def streaming(self, name: str) -> AbstractContextManager[IO[bytes]]:
        return open(name, "wb")

    def write_all(self, folder: str, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)

    @contextmanager
    def reading(self, name: str) -> Iterator[IO[bytes]]:
        with _opened(name, -1) as file:
            yield file

    def read(self, spans: Sequence[Span]) -> list[bytes]:
        parts = []
        for name, start, stop in spans:
            with _opened(name, 0) as file:
                file.seek(start)
                parts.append(file.read(-1 if stop is None else stop - start))
        return parts

    def exists(self, name: str) -> bool:
        return os.path.isfile(name)

    def names(self, folder: str) -> set[str]:
        try:
            return set(os.listdir(folder))
        except (FileNotFoundError, NotADirectoryError):
            return set()

    def sizes(self, folder: str) -> dict[str, int]:
        files = filter(Path.is_file, Path(folder).rglob("*"))
        return {file.relative_to(folder).as_posix(): file.stat().st_size for file in files}

    def make_folder(self, folder: str) -> None:
        Path(folder).mkdir(exist_ok=True)

    def remove(self, name: str) -> None:
        remove(Path(name))


def _opened(name: str, buffering: int) -> IO[bytes]:
    for pause in _PAUSE_SECONDS:
        with suppress(FileNotFoundError):
            return open(name, "rb", buffering)
        time.sleep(pause)
        os.listdir(os.path.dirname(name))
    return open(name, "rb", buffering)


@contextmanager
def tidying() -> Iterator[None]:
    """Turn a store's refusal to delete into a warning."""
    try:
        yield
    except StoreError as refusal:
        warn(f"{refusal} It is no longer needed.")
