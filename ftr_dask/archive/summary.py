"""What to tell a user about a compressed file."""

import math
from typing import Any

import numpy as np

from ftr_dask.archive.header import Coded
from ftr_dask.archive.reading import Archive
from ftr_dask.archive.window import Kind
from ftr_dask.messages import listing, size_text

_CODINGS = {
    Kind.FRONT: "as a front",
    Kind.SZ3: "by SZ3 alone",
    Kind.CONSTANT: "as a constant",
    Kind.EXACT: "without loss",
}


def title(archive: Archive) -> str:
    return f"Compressed run of {listing(archive.header.variables)}"


def facts(archive: Archive) -> dict[str, Any]:
    """The headline figures, as plain values. Those of several variables are the worst one's."""
    header = archive.header
    each = {
        name: {"shape": entry.shape, "error": entry.error, "worst": entry.worst, "rank": entry.rank}
        | {"windows": {kind.name.lower(): entry.kinds[kind] for kind in Kind}}
        for name, entry in header.variables.items()
    }
    entries = header.variables.values()
    data_bytes = sum(math.prod(e.shape) * np.dtype(e.dtype).itemsize for e in entries)
    return {
        "tol": header.tol,
        "max_error": header.max_error,
        "error": max(entry.error for entry in entries),
        "worst": max(entry.worst for entry in entries),
        "file_bytes": archive.file_bytes,
        "data_bytes": data_bytes,
        "variables": each,
    }


def lines(archive: Archive) -> dict[str, str]:
    """The summary, as labelled lines."""
    header, found = archive.header, facts(archive)
    limit = f"tol {header.tol:g}" if header.tol else f"max_error {header.max_error:g}"
    out = {"limit": limit}
    for name, entry in header.variables.items():
        whose = f" of {name}" * (len(header.variables) > 1)
        out[f"data{whose}"] = " × ".join(f"{dim} {n}" for dim, n in zip(entry.dims, entry.shape))
        out[f"error{whose}"] = (
            f"{entry.error:.2e} relative, and at most {entry.worst:.3g} at a point"
        )
        out[f"windows{whose}"] = _codings(entry)
    ratio = found["data_bytes"] / archive.file_bytes
    times = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.2g}"
    out["size"] = (
        f"{size_text(archive.file_bytes)}; the input is {times} times that, "
        f"{size_text(found['data_bytes'])} (uncompressed)"
    )
    return out


def _codings(entry: Coded) -> str:
    rank = {Kind.FRONT: f" of rank {entry.rank} at most"}
    return ", ".join(
        f"{entry.kinds[kind]} {coding}{rank.get(kind, '')}"
        for kind, coding in _CODINGS.items()
        if entry.kinds[kind]
    )
