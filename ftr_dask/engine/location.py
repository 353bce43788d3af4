"""`Location`: where a file or a folder lies, for reading and for writing."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

import fsspec
from fsspec import AbstractFileSystem

from ftr_dask.engine.credentials import credentials_of, public_name, withheld
from ftr_dask.engine.object_store import ObjectStore, Span
from ftr_dask.engine.storage import Disk, Storage, tidying
from ftr_dask.messages import LOGIN, InputError

_READ_ONLY = ("http", "https", "zip", "tar")
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}


def is_url(path: str) -> bool:
    return "://" in path


@dataclass(frozen=True)
class Location:
    """A `path`, or a URL as fsspec takes it, such as ``zip://a.nc::s3://bucket/runs.zip``.

    Any location is read through its `system` and `key`. One that `is_writable` also has a
    `storage`, and the methods that follow it.
    """

    path: str

    @staticmethod
    def for_writing(path: str | os.PathLike, what: str) -> "Location":
        """The absolute form of the path or URL that the user gave for `what`."""
        text = os.fspath(path).removeprefix("file://")
        if not is_url(text):
            return Location(str(Path(text).expanduser().resolve()))
        if not Location(text).is_writable:
            raise InputError(
                f"The {what} cannot be written to a URL of a web server or an archive. Give a "
                "path, or the URL of an object store, such as s3://bucket/name."
            )
        if "?" in text or LOGIN.search(text):
            raise InputError(
                f"The URL of the {what} has a password or a query, which would be shown and sent "
                "to the workers. Leave that out, and give credentials in the environment."
            )
        protocol, _, key = text.partition("://")
        return Location(f"{protocol}://{PurePosixPath(key)}")

    def __reduce__(self) -> tuple:
        """Without the file system that it has opened, which fsspec would pickle with its keys."""
        return Location, (withheld(self.path),)

    def __str__(self) -> str:
        return public_name(self.path)

    def __fspath__(self) -> str:
        return self.path

    def __truediv__(self, name: str) -> "Location":
        return Location(os.path.join(self.path, name) if self.is_local else f"{self.path}/{name}")

    @property
    def is_local(self) -> bool:
        return not is_url(self.path)

    @property
    def is_writable(self) -> bool:
        return self.is_local or not (self._protocol in _READ_ONLY or "::" in self.path)

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.path)[1]

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.path))

    def with_name(self, name: str) -> "Location":
        return self.parent / name

    def lies_in(self, other: "Location") -> bool:
        """Whether it is the `other`, or within that."""
        if self.is_local and other.is_local:
            return Path(self).is_relative_to(other)
        return f"{self}/".startswith(f"{other}/")

    @property
    def system(self) -> AbstractFileSystem:
        return self._resolved[0]

    @property
    def key(self) -> str:
        """Its name within the `system`."""
        return self._resolved[1]

    @property
    def storage(self) -> Storage:
        return Disk() if self.is_local else ObjectStore(self._protocol)

    def is_file(self) -> bool:
        return self.storage.exists(self.path)

    def read_bytes(self, count: int | None = None) -> bytes:
        return self.storage.read([Span(self.path, 0, count)])[0]

    def names(self) -> set[str]:
        """Of the files and folders in it, if it is there."""
        return self.storage.names(self.path)

    def sizes(self) -> dict[str, int]:
        """Of all files within it, at any depth."""
        return self.storage.sizes(self.path)

    def write_all(self, files: Mapping[str, bytes]) -> None:
        """Some `files`, by their names within it."""
        self.storage.write_all(self.path, files)

    def delete(self) -> None:
        self.storage.remove(self.path)

    def discard(self) -> None:
        """`delete` what is only left over. A store's refusal does not stop the job."""
        with tidying():
            self.delete()

    @property
    def _protocol(self) -> str:
        return str(self).rpartition("::")[2].partition("://")[0]

    @cached_property
    def _resolved(self) -> tuple[AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.path
        options = credentials_of(self.path).storage_options(self._protocol)
        if options and "::" in str(self):
            options = {self._protocol: options}
        try:
            return fsspec.url_to_fs(str(self), **options)
        except (ImportError, ValueError, KeyError) as error:
            remedy = "Check its protocol."
            if isinstance(error, ImportError) and self._protocol in _EXTRAS:
                remedy = f"Install 'ftr_dask[{_EXTRAS[self._protocol]}]'."
            raise InputError(f"{self} cannot be opened: {error}. {remedy}") from None
