"""`Storage` in an object store, where each request takes long, costs money and may fail.

Credentials come from fsspec's configuration or the environment of each process, and never travel.
The store's own library repeats requests that fail for a passing reason.
"""

import glob
import io
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any, Literal, NamedTuple

import fsspec

from ftr_dask.messages import ClusterError, InputError

_AT_ONCE = 32  # requests, which hides their latency and is far below a store's limit


class Span(NamedTuple):
    """Bytes of the file `name`. With no `stop`, they run to its end."""

    name: str
    start: int = 0
    stop: int | None = None


class StoreError(ClusterError):
    """The store refuses a request, or keeps failing. What it holds may well be intact."""


@dataclass(frozen=True)
class ObjectStore:
    """fsspec's file system for the `protocol`. Names are whole URLs."""

    protocol: str

    @property
    def system(self) -> Any:
        try:
            return fsspec.filesystem(self.protocol)
        except (ImportError, ValueError, TypeError) as error:
            is_s3 = self.protocol in ("s3", "s3a")
            remedy = "Install 'ftr_dask[s3]'." if is_s3 else "Check the protocol."
            raise InputError(f"{self.protocol}:// cannot be used: {error}. {remedy}") from None

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        yield (file := io.BytesIO())
        self.put(name, file.getvalue())

    def streaming(self, name: str) -> AbstractContextManager[IO[bytes]]:
        return self.system.open(name, "wb")

    def put(self, name: str, content: bytes, mode: str = "overwrite") -> None:
        """With the `mode` ``"create"``, a name that is taken raises `FileExistsError`."""
        with store_errors(name, "written"):
            self.system.pipe_file(name, content, mode=mode)

    def write_all(self, folder: str, files: Mapping[str, bytes]) -> None:
        named = {f"{folder}/{name}": content for name, content in files.items()}
        with store_errors(folder, "written"):
            self.system.pipe(named, **self._batches)

    @contextmanager
    def reading(self, name: str) -> Iterator[IO[bytes]]:
        yield io.BytesIO(self.read([Span(name)])[0])

    def read(self, spans: Sequence[Span]) -> list[bytes]:
        if not spans:
            return []
        with store_errors(spans[0].name, "read"):
            parts = self.system.cat_ranges(*map(list, zip(*spans)), **self._batches)
            for error in (part for part in parts if isinstance(part, Exception)):
                raise error
            return parts

    def exists(self, name: str) -> bool:
        try:  # fsspec's own `exists` takes a second request, and hides a refusal
            return bool(self.read([Span(name, 0, 1)]))
        except (FileNotFoundError, IsADirectoryError):
            return False

    def names(self, folder: str) -> set[str]:
        return {name.partition("/")[0] for name in self._listed(self.system.ls, folder)}

    def sizes(self, folder: str) -> dict[str, int]:
        return self._listed(self.system.find, folder)

    def make_folder(self, folder: str) -> None:
        """There are none, only names with slashes."""

    def remove(self, name: str) -> None:
        if inside := self.sizes(name):
            self.remove_all(name, inside)
        else:
            self.remove_file(name)

    def remove_file(self, name: str) -> None:
        try:
            self.system.rm_file(name)
        except FileNotFoundError:
            pass
        except Exception as error:  # each store's library has errors of its own
            raise _not_deleted(name, error) from None

    def remove_all(self, folder: str, names: Collection[str]) -> None:
        """These files within the `folder`, in few requests."""
        paths = {f"{folder}/{name}" for name in names}
        patterns = {*filter(glob.has_magic, paths)}  # which `rm` would match with other files
        for path in patterns:
            self.remove_file(path)
        if not paths - patterns:
            return
        try:
            self.system.rm(sorted(paths - patterns))
        except FileNotFoundError:
            pass
        except Exception as error:
            raise _not_deleted(folder, error) from None
        # S3 lists refusals in the body of a success, and s3fs drops them (fsspec/s3fs#838).
        if left := self.sizes(folder).keys() & set(names):
            raise _not_deleted(folder, f"{len(left)} of its objects stay")

    def copy_all(self, sources: list[str], targets: list[str], within: str = "") -> None:
        """No byte passes through this process. The `sources` may all lie `within` a folder."""
        if not sources:
            return
        with store_errors(targets[0], "written"):
            if within:  # s3fs asks for the size of each that it has not listed
                self.system.find(within)
            try:
                self.system.copy(sources, targets, **self._batches)
            finally:
                self.system.invalidate_cache()

    @property
    def _batches(self) -> dict[str, int]:
        return {"batch_size": _AT_ONCE} if self.system.async_impl else {}

    def _listed(self, how: Callable[..., Any], folder: str) -> dict[str, int]:
        system = self.system
        prefix = system.unstrip_protocol(fsspec.url_to_fs(folder)[1]).rstrip("/") + "/"
        found: Any = []
        # Other processes write too, so no listing is taken from the cache or left in it.
        system.invalidate_cache()
        with suppress(FileNotFoundError), store_errors(folder, "read"):
            found = how(folder, detail=True)
        system.invalidate_cache()
        entries = found.values() if isinstance(found, dict) else found
        sizes = {system.unstrip_protocol(entry["name"]): entry["size"] for entry in entries}
        inside = (name for name in sizes if name.startswith(prefix) and name != prefix)
        return {name.removeprefix(prefix): sizes[name] for name in inside}


@contextmanager
def store_errors(name: str, verb: Literal["read", "written"]) -> Iterator[None]:
    """Turn a failed request about `name` into a `StoreError`, unless the failure is an answer."""
    try:
        yield
    except (FileExistsError, IsADirectoryError, MemoryError, InputError):
        raise
    except Exception as error:  # each store's library has errors of its own
        if isinstance(error, FileNotFoundError) and verb == "read":
            raise
        raise StoreError(
            f"{name} cannot be {verb}: {error}. Check the bucket, the network and the "
            "credentials, here and on the workers, and run the same command again."
        ) from None


def _not_deleted(name: str, cause: object) -> StoreError:
    return StoreError(
        f"{name} cannot be deleted: {cause}. Check that your credentials may delete there."
    )
