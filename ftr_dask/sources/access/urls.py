"""Paths and URLs, which may have a query or be chained, as in ``zip://a.nc::s3://b/c.zip``."""

import os
import uuid
from contextlib import suppress

from fsspec import AbstractFileSystem

from ftr_dask.engine.credentials import public_name, withheld
from ftr_dask.engine.location import Location, is_url


def base_name(path: str) -> str:
    links = public_name(path).split("::") if is_url(path) else [path]
    return os.path.basename(next(filter(is_url, links), path))


def sibling(path: str, name: str) -> str:
    """The URL of `name`, which lies in the file system of `path`."""
    if not is_url(path):
        return name
    path, bare = withheld(path), public_name(path)
    links = bare.split("::")
    first_url = next(k for k, link in enumerate(links) if is_url(link))
    links[first_url] = name if is_url(name) else f"{links[first_url].partition('://')[0]}://{name}"
    return "::".join(links) + path[len(bare) :]


def anchored(path: str, folder: str | os.PathLike = "") -> str:
    """A URL as it is passed on: its credentials withheld, and any local archive's path absolute."""
    path, bare = withheld(path), public_name(path)
    path = bare.rstrip("/") + path[len(bare) :]
    chain, _, last = path.rpartition("::")
    if not chain or is_url(last):
        return path
    return f"{chain}::{os.path.abspath(os.path.join(folder, os.path.expanduser(last)))}"


def stamp(path: str) -> list[tuple]:
    """Sizes and dates that change whenever the content of a file or of a folder does."""
    if not is_url(path):
        within = [
            os.path.join(top, name)
            for top, _, names in os.walk(path, followlinks=True)
            for name in names
        ]
        files = filter(os.path.isfile, [path, *sorted(within)])
        statuses = {file: os.stat(file) for file in files}
        return [(file, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file, s in statuses.items()]
    location = Location(path)
    system, name = location.system, location.key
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
