"""One file or store, wherever it lies."""

import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any, cast

import fsspec

from ftr_dask.engine.credentials import withheld
from ftr_dask.engine.files import atomic
from ftr_dask.engine.location import Location
from ftr_dask.engine.scratch import digest
from ftr_dask.field.origin import Staging
from ftr_dask.settings import OUR_MARK
from ftr_dask.sources.access.ranges import RangeFile, first_to_fetch
from ftr_dask.sources.access.urls import is_web

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_HEAD_BYTES = 520  # up to HDF5's signature behind MATLAB's header
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Source(Location):
    """A location that is read. What is fetched from a URL is kept in the `staging`, if set."""

    staging: Staging | None = None

    def __reduce__(self) -> tuple:
        return Source, (withheld(self.path), self.staging)

    @cached_property
    def _info(self) -> dict[str, Any]:
        return self.system.info(self.key)

    @cached_property
    def head(self) -> bytes:
        """The first bytes of a file."""
        if self.is_local:
            with open(self.path, "rb") as file:
                return file.read(_HEAD_BYTES)
        is_staged = self.staging and self._is_on_s3  # then its first page is needed anyway
        with self.open() if is_staged else self._remote() as file:
            return file.read(_HEAD_BYTES)[:_HEAD_BYTES]

    @property
    def is_ours(self) -> bool:
        """Whether it is XML that we wrote."""
        return OUR_MARK.encode() in self.head[:200]

    @cached_property
    def is_zarr(self) -> bool:
        """Whether it is a zarr store that lies in a folder, or under a prefix."""
        system, name = self.system, self.key
        marks = [f"{name.rstrip('/')}/{mark}" for mark in _ZARR_MARKS]
        if not self.is_local and not is_web(system):
            with suppress(OSError):  # one request for a file, where its marks would take eight
                if self._info["type"] == "file":
                    return False
        if not is_web(system):
            return any(map(system.exists, marks))
        for mark in marks:  # some servers answer any name, with a page or with the file
            with suppress(OSError), system.open(mark, "rb", block_size=0) as file:
                if file.read(64).lstrip().startswith(b"{"):
                    return True
        return False

    def shared(self, *parts: object) -> Path | None:
        """The name in `staging` of some part of this source."""
        return self.staging.folder / digest(self.path, *parts) if self.staging else None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file, in which one can seek cheaply."""
        with ExitStack() as stack:
            if self.is_local:
                yield stack.enter_context(open(self.path, "rb"))
                return
            remote = stack.enter_context(self._remote())
            if _serves_ranges(remote):
                is_shared = bool(self.staging and self.staging.is_shared)
                file = RangeFile(remote, remote.size, self.shared(), is_shared)
                yield cast(IO[bytes], stack.enter_context(file))
            elif copy := self.shared("whole"):
                with first_to_fetch(copy):
                    if not copy.exists():
                        with atomic(copy) as target:
                            self._download(target)
                yield stack.enter_context(open(copy, "rb"))
            else:  # a file with no name, which goes even if this process is killed
                spool = stack.enter_context(tempfile.TemporaryFile())
                self._download(spool)
                yield spool

    @property
    def _is_on_s3(self) -> bool:
        return "s3" in self.system.protocol

    def _remote(self) -> Any:
        if not self._is_on_s3:
            return self._opened(cache_type="none")
        file = self._opened(cache_type="none", size=self._info["size"])
        file.details = self._info  # each of the two saves a request
        return file

    def _opened(self, **options: object) -> Any:
        if "memory" in self.system.protocol:  # whose `open` gives all threads the same file object
            return io.BytesIO(self.system.cat_file(self.key))
        return self.system.open(self.key, "rb", **options)

    def _download(self, target: IO[bytes]) -> None:
        options = {"block_size": 0} if is_web(self.system) else {}
        with self._opened(**options) as stream:
            shutil.copyfileobj(stream, target, 2**22)
        target.seek(0)


def _serves_ranges(remote: Any) -> bool:
    """Members of archives do not, and nor do the simplest web servers."""
    if not isinstance(remote, fsspec.spec.AbstractBufferedFile) or not remote.size:
        return False
    if not is_web(remote.fs):
        return True
    try:
        remote.seek(1)
        return len(remote.read(1)) == 1
    except ValueError:
        return False
