"""What a format gives: a tree of groups of named arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ftr_dask.field.decoding import Decoding, Missing, decoding_of, describes_storage
from ftr_dask.field.mesh import Mesh
from ftr_dask.sources.access.source import Source

T = TypeVar("T")
Key = tuple[slice, ...]
CUT_SHORT = "it is cut short, as by a crash, a full disk or a copy that did not finish"
# Besides those of packing, these attributes are wrong for what is read.
_STALE = {"_Encoding", "coordinates", "bounds", "_ARRAY_DIMENSIONS", "dtype", "_ChunkSizes"}
_STALE |= {"least_significant_digit"}


class UnreadableError(Exception):
    """The argument says why a file cannot be read, and what to do about it."""


class Lost(NamedTuple):
    """A `box` of an array whose values are gone, and `where` they should be."""

    box: Key
    where: str


class FileVariable(ABC):
    """An array in an open file. Axes with no name are ``dim_0``, ``dim_1`` and so on."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None = None
    cut_records = 0  # that the header promises, beyond the end of the file
    is_series = False  # each snapshot is a costly read of its own, and needs no open file
    is_netcdf = False  # so the netCDF guide's default fill values apply
    names_its_files = True  # `files` lists all others that its values may come from
    usual_selection: Mapping[str, str] = {}  # by dimension, unless the user selects another
    usual_time: str | None = None  # the dimension to take for time, if a lone file has no other
    blank: float | None = None  # what the container gives where nothing was written

    @property
    @abstractmethod
    def dims(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def attrs(self) -> dict[str, Any]: ...

    @abstractmethod
    def raw(self, key: Key) -> np.ndarray:
        """The stored values, for a slice with a positive step along each axis."""

    def public_dims(self) -> tuple[str, ...]:
        """`dims` as the user knows them."""
        return self.dims

    def unlimited(self) -> list[int]:
        """The axes that can grow."""
        return []

    def scales(self) -> "dict[int, list[FileVariable]]":
        """The vectors that are attached to each axis."""
        return {}

    def stored_chunks(self) -> np.ndarray | None:
        """Which chunks were written, if that is known."""
        return None

    def mesh(self) -> Mesh | None:
        """The mesh that its dimension ``cell`` or ``point`` runs over."""
        return None

    def files(self) -> list[str]:
        """The other files that its values come from."""
        return []

    def lost(self) -> list[Lost]:
        return []

    @property
    def plain_attrs(self) -> dict[str, Any]:
        return {k: v for k, v in self.attrs.items() if k not in _STALE and not describes_storage(k)}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def whole(self) -> Key:
        return (slice(None),) * len(self.shape)

    @property
    def is_number(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def label_shape(self) -> tuple[int, ...]:
        """`shape`, less the axis along which characters make up text."""
        return self.shape[:-1] if self.dtype == "S1" else self.shape

    @cached_property
    def decoding(self) -> Decoding:
        return decoding_of(self.name, self.attrs, self.dtype)

    def read(self, key: Key, also: Missing | None = None) -> np.ndarray:
        """Unpacked floating-point values, with NaN for those that are missing."""
        return self.decoding(self.raw(key), also)

    def labels(self, key: Key | None = None) -> np.ndarray:
        """The values as coordinates: whole numbers stay whole, and characters become text."""
        stored = np.asarray(self.raw(key or self.whole))
        if self.is_number:
            # Ranges of coordinates are often wrong, such as −180 to 180 on 0 to 360.
            decoding = replace(self.decoding, missing=Missing(self.decoding.missing.marks))
            values = decoding(stored.copy())
            if self.dtype.kind in "iu" and not decoding.is_packed and not np.isnan(values).any():
                return decoding.typed(stored).astype(decoding.stored.newbyteorder("="))
            return values
        if stored.dtype.kind in "mM":
            return stored
        if self.dtype == "S1" and stored.ndim:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        return np.array([decoded_text(item).strip() for item in stored.flat]).reshape(stored.shape)


def decoded_text(item: object) -> str:
    """Text in UTF-8, or failing that in Latin-1, as old writers have it."""
    data = item if isinstance(item, bytes) else str(item).encode(errors="surrogateescape")
    try:
        return data.decode().rstrip("\0")
    except UnicodeDecodeError:
        return data.decode("latin-1").rstrip("\0")


class Members(Mapping[str, T]):
    """A group's members, each opened when first asked for. `get_one` gives None for a bad name."""

    def __init__(
        self, names: Callable[[], Iterable[str]], get_one: Callable[[str], T | None]
    ) -> None:
        self._names, self._get_one = cache(lambda: list(names())), cache(get_one)

    def __getitem__(self, name: str) -> T:
        if not name or (member := self._get_one(name)) is None:
            raise KeyError(name)
        return member

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._names() if self._get_one(name) is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)


@dataclass(frozen=True)
class Node:
    """A group of an open file. `broken` gives the members that cannot be opened, and why.

    `length_of` gives that of a netCDF dimension, which no variable need have.
    """

    groups: "Mapping[str, Node]"
    variables: Mapping[str, FileVariable]
    attrs: Callable[[], dict[str, Any]]
    broken: Callable[[], dict[str, str]] = dict
    length_of: Callable[[str], int | None] = dict[str, int]().get


class Format(Protocol):
    """A kind of file or store. `FORMATS` lists them."""

    def guess_can_open(self, source: Source) -> bool:
        """Whether `source` looks like this format."""

    def open(self, source: Source) -> AbstractContextManager[Node]:
        """Its root group."""


class InMemoryCoordinate(FileVariable):
    """A coordinate that is in memory."""

    def __init__(
        self, name: str, values: ArrayLike, attrs: Mapping[str, Any] | None = None
    ) -> None:
        self.name, self._values, self._attrs = name, np.asarray(values), dict(attrs or {})
        self.shape, self.dtype = self._values.shape, self._values.dtype

    @property
    def dims(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def attrs(self) -> dict[str, Any]:
        return self._attrs

    def raw(self, key: Key) -> np.ndarray:
        return self._values[key]
