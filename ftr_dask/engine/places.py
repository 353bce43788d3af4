"""Where something is written: a path, or the URL of an object store."""

import os
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from ftr_dask.messages import LOGIN, InputError

_READ_ONLY = ("http", "https", "zip", "tar")


@dataclass(frozen=True)
class Url:
    """A `key` of fsspec's file system for the `protocol`, with a `Path`'s ways of naming others."""

    protocol: str
    key: PurePosixPath

    def __str__(self) -> str:
        return f"{self.protocol}://{self.key}"

    def __truediv__(self, name: str) -> "Url":
        return replace(self, key=self.key / name)

    @property
    def name(self) -> str:
        return self.key.name

    @property
    def suffix(self) -> str:
        return self.key.suffix

    @property
    def parent(self) -> "Url":
        return replace(self, key=self.key.parent)

    def with_name(self, name: str) -> "Url":
        return self.parent / name


Place = Path | Url


def parsed(text: str) -> Place:
    """Undo ``str(place)``."""
    protocol, is_url, key = text.partition("://")
    return Url(protocol, PurePosixPath(key)) if is_url else Path(text)


def is_writable_url(text: str) -> bool:
    protocol, is_url, _ = text.partition("://")
    return bool(is_url) and protocol not in _READ_ONLY and "::" not in text


def place_for(path: str | os.PathLike, what: str) -> Place:
    """The absolute form of a path or URL that `what` will be written to."""
    text = os.fspath(path).removeprefix("file://")
    if "://" not in text:
        return Path(text).expanduser().resolve()
    if not is_writable_url(text):
        raise InputError(
            f"The {what} cannot be written to a URL of a web server or an archive. Give a path, "
            "or the URL of an object store, such as s3://bucket/name."
        )
    if "?" in text or LOGIN.search(text):
        raise InputError(
            f"The URL of the {what} has a password or a query, which would be shown and sent to "
            "the workers. Leave that out, and give credentials in the environment."
        )
    return parsed(text)


def lies_in(inner: Place, outer: Place) -> bool:
    """Whether it is that place, or within it."""
    if isinstance(inner, Path) and isinstance(outer, Path):
        return inner.is_relative_to(outer)
    return f"{inner}/".startswith(f"{outer}/")
