"""File locks that never wait for ever, and that do without where a file system has none."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout


class LockHeld(Exception):
    """Another process has the lock, or was killed while it had one that is a mere file."""


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[bool]:
    """Hold the lock `path`, waiting for `seconds` at most. Gives whether locks work there."""
    try:
        lock = _acquired(path, 0)
    except Timeout:
        # Some releases of filelock take any failure to lock for another's hold.
        lock = _awaited(path, seconds) if _can_lock_beside(path) else None
    try:
        yield lock is not None
    finally:
        if lock:
            _release(lock)


def _awaited(path: Path, seconds: float) -> BaseFileLock | None:
    try:
        return _acquired(path, seconds)
    except Timeout:
        raise LockHeld(str(path)) from None


def _acquired(path: Path, seconds: float) -> BaseFileLock | None:
    lock, existed = FileLock(path, timeout=seconds), path.exists()
    try:
        lock.acquire()
        if not path.exists():  # its last holder has just deleted it
            lock.release()
            lock.acquire()
    except Timeout:
        raise
    except (OSError, NotImplementedError):
        if not existed:
            _delete(path)
        return None
    return lock


def _can_lock_beside(path: Path) -> bool:
    fresh = path.with_name(f"{path.name}-{uuid.uuid4().hex[:8]}")
    try:
        if lock := _acquired(fresh, 0):
            _release(lock)
        return lock is not None
    except Timeout:
        _delete(fresh)
        _delete(path)
        return False


def _release(lock: BaseFileLock) -> None:
    if not isinstance(lock, SoftFileLock):  # which deletes its file itself
        _delete(Path(lock.lock_file))
    with suppress(OSError):
        lock.release()


def _delete(path: Path) -> None:
    with suppress(OSError):  # Windows deletes no open file; filelock does it there afterwards
        path.unlink()
