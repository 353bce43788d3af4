"""Why a file cannot be read."""

import errno
import json
from collections.abc import Iterator
from contextlib import contextmanager

from ftr_dask.engine.credentials import is_private, public_name
from ftr_dask.messages import InputError
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.formats.protocol import CUT_SHORT, UnreadableError

_FOREIGN = {
    b"\x0e\x03\x13\x01": "it is HDF4. Convert it with h4toh5",
    b"GRIB": "it is GRIB. Install cfgrib, and give --engine cfgrib",
    b"MATLAB ": CUT_SHORT,
    b"\x1f\x8b": "it is compressed with gzip. Unpack it first",
    b"BZh": "it is compressed with bzip2. Unpack it first",
    b"\xfd7zXZ": "it is compressed with xz. Unpack it first",
    b"version https://git-lfs": "it is a Git LFS pointer. Fetch the data with `git lfs pull`",
    b"<!doctype html": "it is a web page, such as a login or an error. Use the direct link",
    b"<html": "it is a web page, such as a login or an error. Use the direct link",
}


def unknown_format(source: Source) -> str:
    """What a file is, that no format claims."""
    head = source.head
    if not head.strip(b"\0"):
        return "it is empty, or not yet written"
    for start, cause in _FOREIGN.items():
        if head.lstrip().lower().startswith(start.lower()):
            return cause
    return (
        CUT_SHORT
        if len(head) < 8
        else "it is not netCDF, HDF5 or zarr, nor in another format that is known. See --engine"
    )


def cause_of(error: BaseException) -> str:
    """A library's error in the user's terms."""
    chain = [error, error.__cause__]
    status = next(filter(None, [getattr(link, "status", None) for link in chain]), None)
    if isinstance(error, UnreadableError):
        return str(error)
    if isinstance(error, PermissionError) or status in (401, 403):
        return "access to it is denied. Check its permissions, or your credentials"
    if any(isinstance(link, ConnectionError) or "Connect" in type(link).__name__ for link in chain):
        return f"the server cannot be reached ({error.__cause__ or error})"
    if status and status != 404:
        return f"the server answers with the status {status}"
    if isinstance(error, FileNotFoundError):
        return f"{error.filename or 'it'} is not there, or no longer"
    if isinstance(error, json.JSONDecodeError):
        return f"its metadata is damaged ({error})"
    if isinstance(error, LookupError | TypeError | AttributeError | ArithmeticError):
        return "it is damaged, or laid out in a way that is not understood"
    return str(getattr(error, "strerror", None) or error) or type(error).__name__


def safe_cause(path: str, error: BaseException) -> BaseException | None:
    """The `error` for a traceback, unless a library may have written credentials into it."""
    return None if is_private(path) else error


class FileError(InputError):
    """The file at `path` cannot be read."""

    path = ""


def unreadable(path: str, cause: str) -> FileError:
    error = FileError(f"{public_name(path)} cannot be read: {cause}.")
    error.path = path
    return error


@contextmanager
def among(files: int) -> Iterator[None]:
    """If there are several `files`, add to a `FileError` how to leave that one out."""
    try:
        yield
    except FileError as error:
        if files < 2:
            raise
        raise InputError(
            f"{error} You can leave it out with --exclude '{base_name(error.path)}'."
        ) from error


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn any failure to read `path` into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library and each remote file system has its own
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):  # while staging
            raise
        raise unreadable(path, cause_of(error)) from safe_cause(path, error)
