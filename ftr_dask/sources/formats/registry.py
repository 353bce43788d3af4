"""Open a group of a file, in whichever format it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ftr_dask.messages import InputError, suggestion
from ftr_dask.sources.formats.hdf5 import RemoteHdf5
from ftr_dask.sources.formats.netcdf import Netcdf
from ftr_dask.sources.formats.protocol import Format, Node, Variable, unreadable
from ftr_dask.sources.formats.zarr_store import Zarr

FORMATS: list[Format] = [Zarr(), RemoteHdf5(), Netcdf()]


@dataclass(frozen=True)
class Group:
    """An open group. `inherited` holds the variables of the groups above it."""

    variables: dict[str, Variable]
    inherited: dict[str, Variable]
    attrs: dict[str, Any]
    subgroups: list[str]
    unlimited: set[str]


@contextmanager
def open_group(path: str, group: str | None) -> Iterator[Group]:
    """Open a group of a file or store. Any failure to read it becomes an `InputError`."""
    try:
        with next(kind for kind in FORMATS if kind.guess_can_open(path)).open(path) as root:
            chain = [root]
            for name in filter(None, (group or "").split("/")):
                if name not in chain[-1].children():
                    valid = suggestion(group, _walk(root))
                    raise InputError(f"{path} has no group '{group}'. {valid}")
                chain.append(chain[-1].children()[name])
            *above, node = chain
            inherited = {name: v for outer in above for name, v in outer.variables().items()}
            unlimited = {dim for part in chain for dim in part.unlimited()}
            yield Group(node.variables(), inherited, node.attrs(), _walk(node), unlimited)
    except InputError:
        raise
    except (OSError, RuntimeError, EOFError, ValueError, IndexError, KeyError) as error:
        raise unreadable(path, getattr(error, "strerror", None) or error) from error


def _walk(node: Node) -> list[str]:
    return [
        path
        for name, child in node.children().items()
        for path in (name, *[f"{name}/{inner}" for inner in _walk(child)])
    ]
