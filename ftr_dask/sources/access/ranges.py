"""A remote file as a local one: small reads share pages, and large ones fetch just what they ask.

The libraries' own read-ahead fetches many times the file, as HDF5 jumps about. A fit's blocks may
also cut across the file's chunks, so during a fit the workers share what they fetch, in a folder.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

from ftr_dask.engine.files import atomic
from ftr_dask.locks import LockHeld, locked

_PAGES_HELD = 1024  # with no staging on disk, so that a page is seldom fetched twice
_HEAD_BYTES = 2**16  # hold most headers, which every task reads
_LOCK_SECONDS = 120  # after this, a worker fetches the page itself


@contextmanager
def first_to_fetch(file: Path) -> Iterator[None]:
    """Let others wait for `file`, rather than fetch it too. Without locks they do fetch it."""
    with ExitStack() as stack:
        with suppress(LockHeld):
            stack.enter_context(locked(Path(f"{file}.lock"), _LOCK_SECONDS))
        yield


class RangeFile(io.RawIOBase):
    """The `size` bytes of `remote`, which has no cache of its own.

    `staging` names pages on disk. Large reads go through them only where it `is_shared`.
    """

    def __init__(self, remote: IO[bytes], size: int, staging: Path | None, is_shared: bool) -> None:
        self._remote, self._size, self._staging, self._at = remote, size, staging, 0
        self._is_shared = is_shared
        at_least, at_most, share = (2**14, 2**22, 2**6) if staging else (2**9, 2**14, 2**12)
        self._page_bytes = min(max(size // share, at_least), at_most)
        self._page = lru_cache(2 if staging else _PAGES_HELD)(self._read_page)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        out, step = memoryview(buffer).cast("B"), self._page_bytes
        start, stop = self._at, min(self._at + len(out), self._size)
        if self._staging and not self._is_shared and stop <= _HEAD_BYTES < self._page_bytes:
            head = staged(Path(f"{self._staging}-head"), partial(self._fetch, 0, _HEAD_BYTES))
            out[: max(stop - start, 0)] = memoryview(head)[start:stop]
        elif not self._is_shared and stop - start > step:
            out[: stop - start] = self._fetch(start, stop)
        elif stop > start:
            pages = range(start // step, -(-stop // step))
            if len(pages) > 2:
                self._stage_together(pages)
            for page in pages:
                first, last = max(start, page * step), min(stop, (page + 1) * step)
                part = memoryview(self._page(page))[first - page * step : last - page * step]
                out[first - start : last - start] = part
        self._at = max(start, stop)
        return self._at - start

    def close(self) -> None:
        self._page.cache_clear()
        super().close()

    def _fetch(self, start: int, stop: int) -> bytes:
        self._remote.seek(start)
        if len(data := self._remote.read(stop - start)) != stop - start:
            raise OSError("the server sent less than was asked for")
        return data

    def _stage_together(self, pages: range) -> None:
        """Fetch in one request those that no worker has. Neighbours may want the outer two."""
        step, files = self._page_bytes, {page: Path(f"{self._staging}-{page}") for page in pages}
        with first_to_fetch(files[pages[1]]):
            if missing := [page for page in pages if not files[page].exists()]:
                start, stop = missing[0] * step, min((missing[-1] + 1) * step, self._size)
                data = memoryview(self._fetch(start, stop))
                for page in missing:
                    with atomic(files[page]) as copy:
                        copy.write(data[page * step - start :][:step])

    def _read_page(self, page: int) -> bytes:
        start = page * self._page_bytes
        fetch = partial(self._fetch, start, min(start + self._page_bytes, self._size))
        return staged(Path(f"{self._staging}-{page}"), fetch) if self._staging else fetch()


def staged(file: Path, fetch: Callable[[], bytes]) -> bytes:
    """What `fetch` gives, which only the first to ask for `file` calls."""
    if not file.exists():
        with first_to_fetch(file):
            if not file.exists():
                data = fetch()
                with atomic(file) as copy:
                    copy.write(data)
                return data
    return file.read_bytes()
