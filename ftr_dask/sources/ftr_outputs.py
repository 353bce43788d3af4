"""Recognise what ftr has written, which often lies beside a run and is no part of it."""

import json
import os
from collections.abc import Mapping
from typing import Any

from ftr_dask.engine.location import is_url
from ftr_dask.messages import InputError, listing, log
from ftr_dask.settings import OUR_MARK
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import anchored, base_name
from ftr_dask.sources.contents.registry import Group, open_file
from ftr_dask.sources.formats.diagnosis import FileError, reading
from ftr_dask.sources.formats.hdf5 import hdf5_file

CSV_MARK = "ftr_row"  # the last column of a table
TABLE_MARK = "ftr_dask_table"  # an attribute of a table in netCDF
REPORT_MARK = b'<meta name="generator" content="ftr_dask'
VTK_FOLDER_MARK = "written-by-ftr"  # a file in the folder of a .pvd
_TEXTS, _XML = (".csv", ".html"), (".pvd", ".xdmf", ".xmf", ".vtu", ".vtr")
_BINARY = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".zip")
_HEADER_BYTES = 2**16


def is_told_by_head(path: str) -> bool:
    """Whether `is_ours` reads no more than the first bytes."""
    return base_name(path).lower().endswith((*_TEXTS, *_XML, "_vtk"))


def is_ours(path: str) -> bool:
    """Whether it is a model, a reconstruction, a table or a report."""
    name = base_name(path).lower()
    if name.endswith("_vtk"):
        return os.path.isfile(os.path.join(path, VTK_FOLDER_MARK))
    try:
        if name.endswith(_TEXTS):
            with reading(path), Source(path).open() as file:
                head = file.read(_HEADER_BYTES)
            return f",{CSV_MARK}\n".encode() in head or REPORT_MARK in head
        if name.endswith(_XML):
            with reading(path):
                return Source(path).is_ours
        if name.endswith(_BINARY) or Source(path).is_zarr:
            with open_file(path) as root:
                return OUR_MARK in root.attrs
    except FileError:  # whoever reads it says why
        pass
    return False


def holds_snapshots(path: str) -> bool:
    """Whether one of our outputs is a field, and no model, table or report."""
    if is_told_by_head(path):
        return base_name(path).lower().endswith(_XML)
    with open_file(path) as root:
        return not (_are_a_models(root.attrs) or TABLE_MARK in root.attrs)


def is_model(path: str) -> bool:
    """Whether a model lies at a path or URL, whatever else lies in its folder."""
    try:
        location = Source(anchored(path) if is_url(path) else path)
        if not location.is_zarr:
            with hdf5_file(location) as file:
                return _are_a_models(file.attrs)
        system, name = location.system, location.key
        return _are_a_models(json.loads(system.cat_file(f"{name}/zarr.json"))["attributes"])
    except Exception:  # each remote file system has errors of its own
        return False


def _are_a_models(attrs: Mapping[str, Any]) -> bool:
    return {OUR_MARK, "format_version", "rank"} <= attrs.keys()


def refuse_models_and_tables(root: Group) -> None:
    """Their arrays would pass for snapshots."""
    if TABLE_MARK in root.attrs:
        raise InputError(f"{root.path} is a table that ftr wrote. Name the run's own files.")
    if _are_a_models(root.attrs):
        raise InputError(
            f"{root.path} is a model, and holds no snapshots. Name the run's own files, or first "
            "write the model's field with `ftr reconstruct` or `ftr predict`."
        )


def log_left_out(ours: list[str]) -> None:
    log.info("Left out, as written by ftr: %s", listing(map(base_name, ours)))
