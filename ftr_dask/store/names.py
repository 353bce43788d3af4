"""The names that each format can hold."""

import re
from collections.abc import Hashable, Iterable

import xarray as xr

from ftr_dask.messages import InputError, warn

NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_CONTROL = r"[\x00-\x1f\x7f\ud800-\udfff]"
_NETCDF = rf"{_CONTROL}|/|^[^\w\x80-\U0010ffff]|\s$|^$"
# A zarr name is also a folder's. VTK's readers drop a name with white space around it.
_ILLEGAL = {".zarr": rf"{_CONTROL}|[/\\]|^\.|^_(?=_)|^$|(?<=^zarr)\.(?=json$)"}
_ILLEGAL |= dict.fromkeys((".pvd", ".xdmf", ".xmf"), rf"{_CONTROL}|/|^\s|\s$|^$")
_LONGEST = 200  # bytes; netCDF and most file systems allow about 255


def _legal(name: Hashable, suffix: str) -> str:
    short = str(name).encode(errors="replace")[:_LONGEST].decode(errors="ignore")
    legal = re.sub(_ILLEGAL.get(suffix.lower(), _NETCDF), "_", short)
    return re.sub("^__+", "_", legal) if suffix.lower() == ".zarr" else legal


def check_names(names: Iterable[Hashable], suffix: str) -> None:
    """Refuse the names of dimensions or coordinates that a file with this `suffix` cannot hold."""
    for name in names:
        if _legal(name, suffix) != str(name):
            raise InputError(
                f"The name {str(name)!r} cannot be stored in {suffix}. Rename it, as with "
                f"q.rename({{{name!r}: {_legal(name, suffix)!r}}})."
            )


def with_legal_names(data: xr.Dataset, suffix: str) -> xr.Dataset:
    """A variable that is renamed keeps its name as the attribute ``original_name``."""
    if suffix.lower() not in (".pvd", ".xdmf", ".xmf"):  # which name no dimensions
        check_names(data.dims, suffix)
    for name in [name for name in data.variables if name not in data.dims]:
        if (new := _legal(name, suffix)) == name:
            continue
        while new in data.variables or new in data.dims:
            new += "_"
        warn(f"{suffix} cannot hold the name {str(name)!r}, so it is written as '{new}'.")
        data = data.rename_vars({name: new})
        data[new] = data[new].assign_attrs(original_name=str(name))
    return data
