"""Paths and URLs, which may have a query or be chained, as in ``zip://a.nc::s3://b/c.zip``."""

import os
import re
import uuid
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import fsspec
from fsspec import AbstractFileSystem

from ftr_dask.messages import InputError

_QUERY = re.compile(r"(https?://[^?]*)\?(.*)", re.DOTALL)
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}


class Location(NamedTuple):
    system: AbstractFileSystem
    name: str


def is_url(path: str) -> bool:
    return "://" in path


def without_query(path: str) -> str:
    """A URL as it may be shown and stored: its query often holds a key."""
    return _QUERY.sub(r"\1", path)


def base_name(path: str) -> str:
    links = without_query(path).split("::") if is_url(path) else [path]
    return os.path.basename(next(filter(is_url, links), path))


def locate(path: str) -> Location:
    """The file system that holds a path or URL, and the name within it."""
    if not is_url(path):
        return Location(fsspec.filesystem("file"), path)
    options: dict[str, Any] = {}
    bare = without_query(path)
    protocol = bare.rpartition("::")[2].partition("://")[0]
    if found := _QUERY.search(path):
        # Sent with each request, so that names within a store go before it.
        query = {"params": tuple(parse_qsl(found[2], keep_blank_values=True))}
        options = {protocol: query} if "::" in bare else query
    try:
        return Location(*fsspec.core.url_to_fs(bare, **options))
    except (ImportError, ValueError) as error:
        remedy = "Check its protocol."
        if isinstance(error, ImportError) and protocol in _EXTRAS:
            remedy = f"Install 'ftr_dask[{_EXTRAS[protocol]}]'."
        raise InputError(f"{bare} cannot be opened: {error}. {remedy}") from None


def sibling(path: str, name: str) -> str:
    """The URL of `name`, which lies in the file system of `path`."""
    if not is_url(path):
        return name
    bare = without_query(path)
    links = bare.split("::")
    first_url = next(k for k, link in enumerate(links) if is_url(link))
    links[first_url] = name if is_url(name) else f"{links[first_url].partition('://')[0]}://{name}"
    return "::".join(links) + path[len(bare) :]


def anchored(path: str, folder: str | os.PathLike = "") -> str:
    """A URL whose archive, if that is a local file, is named from anywhere."""
    chain, _, last = path.rpartition("::")
    if not chain or is_url(last):
        return path
    return f"{chain}::{os.path.abspath(os.path.join(folder, os.path.expanduser(last)))}"


def stamp(path: str) -> list[tuple]:
    """Sizes and dates that change whenever the content of a file or of a store does."""
    if os.path.isfile(path):
        status = os.stat(path)
        return [(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)]
    system, name = locate(path)
    system.invalidate_cache()
    keys = ("size", "mtime", "ETag", "LastModified", "updated", "last_modified", "CRC")
    entries: dict[str, dict] = {}
    with suppress(OSError):
        # A web server lists nothing that can be trusted, and would send a file to be searched.
        entries = {} if is_web(system) else system.find(name, detail=True)
        entries = entries or {name: system.info(name)}
    found = [(entry, *map(info.get, keys)) for entry, info in sorted(entries.items())]
    dated = any(any(entry[2:]) for entry in found)
    return found if dated else [(uuid.uuid4(),)]  # nothing vouches for it, so it is read again


def is_web(system: AbstractFileSystem) -> bool:
    return "http" in system.protocol
