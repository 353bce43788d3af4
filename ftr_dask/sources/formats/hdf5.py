"""HDF5, and what is built on it: netCDF 4 and MATLAB 7.3."""

import gc
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property, partial
from typing import IO, Any

import h5py
import numpy as np

from ftr_dask.engine.hdf5_lock import hdf5_lock
from ftr_dask.messages import listing
from ftr_dask.sources.access.source import HDF5_SIGNATURE, Source
from ftr_dask.sources.formats import hdf5_axes as axes
from ftr_dask.sources.formats.hdf5_virtual import lost_sources
from ftr_dask.sources.formats.protocol import (
    CUT_SHORT,
    FileVariable,
    Key,
    Lost,
    Members,
    Node,
    UnreadableError,
    decoded_text,
)

_BOOKKEEPING = re.compile(
    r"CLASS|NAME|DIMENSION_(LIST|LABELS)|REFERENCE_LIST|_Netcdf4\w+|_NCProperties|_nc3_strict"
    r"|MATLAB_\w+"
)


class Hdf5:
    def guess_can_open(self, source: Source) -> bool:
        if HDF5_SIGNATURE in (source.head[:8], source.head[512:]):
            return True
        with source.open() as file:  # behind a header of the writer's own
            for power in range(10, 21):
                file.seek(2**power)
                if file.read(8) == HDF5_SIGNATURE:
                    return True
        return False

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        with hdf5_file(source) as file:
            yield _node(file, "_NCProperties" in file.attrs)


@contextmanager
def hdf5_file(source: Source) -> Iterator[h5py.File]:
    """For reading, by one thread at a time."""
    with ExitStack() as stack:
        stack.enter_context(hdf5_lock())
        if not source.is_local and gc.isenabled():
            # h5py keeps its lock while it waits for fsspec's thread. Were that thread to
            # collect an object of h5py's, each would wait for the other.
            gc.disable()
            stack.callback(gc.enable)
        target = source.path if source.is_local else stack.enter_context(source.open())
        yield stack.enter_context(_opened(target, source.head))


def _opened(target: str | IO[bytes], head: bytes) -> h5py.File:
    """Without a lock, which would stop a solver that still writes the file, or be stopped by it."""
    if isinstance(target, str) and (held := _open_in_this_process(target)):
        return h5py.File(held.reopen())  # HDF5 would refuse it with other flags
    # The superblock's version, and its flag for a writer that allows readers (SWMR).
    is_swmr = len(head) > 11 and head[:9] == HDF5_SIGNATURE + b"\3" and bool(head[11] & 4)
    try:
        return h5py.File(target, "r", locking=False, swmr=is_swmr)
    except (OSError, ValueError) as error:
        cause = f"its HDF5 structure is damaged, or not yet written out ({error})"
        if "truncated file" in str(error) or len(head) < 128:
            cause = f"{CUT_SHORT}, or it is still being written"
        elif "open for write" in str(error):
            cause = (
                "another program is writing it, or did not close it. Wait for that to end, or "
                "clear the mark with `h5clear -s`"
            )
        raise UnreadableError(cause) from None


def _open_in_this_process(path: str) -> Any:
    for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(OSError, ValueError, NotImplementedError):  # it may be no plain file
            if os.path.samestat(os.fstat(file.get_vfd_handle()), os.stat(path)):
                return file
    return None


def _node(group: h5py.Group, is_netcdf: bool) -> Node:
    @cache
    def member(name: str) -> Any:
        with suppress(KeyError, OSError, RuntimeError, ValueError):
            return None if name.startswith("#") else group[name]  # MATLAB's own groups

    def child(name: str) -> Node | None:
        found = member(name)
        return _node(found, is_netcdf) if isinstance(found, h5py.Group) else None

    def variable(name: str) -> FileVariable | None:
        stem, _, part = name.rpartition(".")
        found = member(axes.NOT_A_COORDINATE + name) if is_netcdf else None
        found = member(name) if found is None else found
        if isinstance(found, h5py.Dataset) and found.shape is not None:
            return None if axes.is_bare_dimension(found) else _Dataset(name, found, is_netcdf)
        if stem and part in _parts(member(stem)):
            return _Dataset(name, member(stem), is_netcdf, part)
        return None

    def names() -> Iterator[str]:
        for name in group:
            yield from [f"{name}.{part}" for part in _parts(member(name))] or [name]

    def broken() -> dict[str, str]:
        lost = [name for name in group if member(name) is None and not name.startswith("#")]
        links = {name: group.get(name, getlink=True) for name in lost}
        ends = {k: getattr(v, "filename", getattr(v, "path", "")) for k, v in links.items()}
        return {
            k: f"links to {end}, which is missing" if end else "is damaged"
            for k, end in ends.items()
        }

    def plain_names() -> Iterable[str]:
        return dict.fromkeys(name.removeprefix(axes.NOT_A_COORDINATE) for name in names())

    def length_of(name: str) -> int | None:
        return len(found) if getattr(found := member(name), "ndim", 0) == 1 else None

    attrs = cache(partial(_attrs, group))
    groups, variables = Members(group.keys, child), Members(plain_names, variable)
    return Node(groups, variables, attrs, broken, length_of)


def _parts(item: Any) -> tuple[str, ...]:
    """The members of a compound type, each of which is a variable."""
    with suppress(TypeError, ValueError):
        return (item.dtype.names or ()) if isinstance(item, h5py.Dataset) else ()
    return ()


def _attrs(item: h5py.HLObject) -> dict[str, Any]:
    """Those attributes that are numbers or text."""
    attrs: dict[str, Any] = {}
    for name in map(decoded_text, item.attrs):
        with suppress(OSError, TypeError, ValueError, KeyError):  # a type that NumPy lacks
            value = np.asarray(None if _BOOKKEEPING.fullmatch(name) else item.attrs[name])
            if value.dtype.kind in "biufc":
                attrs[name] = value.flat[0] if value.size == 1 else value
            elif value.size and all(isinstance(text, str | bytes) for text in value.flat):
                texts = [*map(decoded_text, value.flat)]
                attrs[name] = texts[0] if len(texts) == 1 else texts
    return attrs


class _Dataset(FileVariable):
    def __init__(self, name: str, data: h5py.Dataset, is_netcdf: bool, part: str = "") -> None:
        self.name, self._data, self._part, self.is_netcdf = name, data, part, is_netcdf
        self.shape, self.chunks = data.shape, data.chunks
        self.names_its_files = not data.external
        try:
            self.dtype = data.dtype[part] if part else data.dtype
        except (TypeError, ValueError):
            self.dtype = np.dtype("V1")
        if self.dtype == "u2" and decoded_text(data.attrs.get("MATLAB_class")) == "char":
            self.dtype = np.dtype("V2")
        if self.is_number and not (is_netcdf or part):
            with suppress(OSError, RuntimeError):  # it may be undefined
                self.blank = data.fillvalue.item()

    @cached_property
    def dims(self) -> tuple[str, ...]:
        return axes.names(self._data, self._attached, self.is_netcdf)

    @cached_property
    def attrs(self) -> dict[str, Any]:
        return _attrs(self._data)

    @cached_property
    def _attached(self) -> list[list[h5py.Dataset]]:
        return axes.attached(self._data)

    def public_dims(self) -> tuple[str, ...]:
        return axes.numbered(self._data, self.dims)

    def unlimited(self) -> list[int]:
        return [axis for axis, at_most in enumerate(self._data.maxshape) if at_most is None]

    def scales(self) -> dict[int, list[FileVariable]]:
        return {
            axis: [
                _Dataset(axes.leaf_name(scale), scale, self.is_netcdf)
                for scale in scales
                if scale.ndim == 1 and not axes.is_bare_dimension(scale)
            ]
            for axis, scales in enumerate(self._attached)
        }

    def raw(self, key: Key) -> np.ndarray:
        self._check_filters()
        try:
            return np.asarray((self._data.fields(self._part) if self._part else self._data)[key])
        except OSError as error:
            files = [name for name, *_ in self._data.external or ()]
            if files:
                raise UnreadableError(f"'{self.name}' lies in {listing(files)} ({error})") from None
            if "filter returned failure" in str(error):
                raise UnreadableError(f"a chunk of '{self.name}' is damaged") from None
            raise

    def _check_filters(self) -> None:
        plist = self._data.id.get_create_plist()
        if plist.get_nfilters() or self._data.is_virtual:
            codes = [plist.get_filter(k)[0] for k in range(plist.get_nfilters())]
            if self._data.is_virtual or any(code >= 256 for code in codes):
                import hdf5plugin  # noqa: F401  (it registers its filters, and is slow to import)
            for k, code in enumerate(codes):
                if not h5py.h5z.filter_avail(code):
                    raise UnreadableError(
                        f"'{self.name}' is compressed with the HDF5 filter {code} "
                        f"{decoded_text(plist.get_filter(k)[3])!r}, which is not installed. Put "
                        "its plugin in HDF5_PLUGIN_PATH, or repack the file"
                    )

    def stored_chunks(self) -> np.ndarray | None:
        if not self.chunks or not hasattr(self._data.id, "chunk_iter"):
            return None
        found = np.zeros([-(-n // step) for n, step in zip(self.shape, self.chunks)], bool)
        places: list[tuple[int, ...]] = []
        self._data.id.chunk_iter(lambda chunk: places.append(chunk.chunk_offset))
        if places:
            inside = np.array([at for at in places if np.less(at, self.shape).all()]) // self.chunks
            found[tuple(inside.T)] = True
        return found

    def files(self) -> list[str]:
        names = [self._data.file.filename]  # another one, if it is reached by an external link
        if self._data.is_virtual:
            plist = self._data.id.get_create_plist()
            sources = {*map(plist.get_virtual_filename, range(plist.get_virtual_count()))}
            names += [os.path.join(os.path.dirname(names[0]), name) for name in sorted(sources)]
        return [*filter(os.path.isfile, names)]

    def lost(self) -> list[Lost]:
        return lost_sources(self._data) if self._data.is_virtual else []
