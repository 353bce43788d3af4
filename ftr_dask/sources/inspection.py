"""What a fit would read from a source, and each decision taken on the way."""

from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field import clock
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import Field, Values, as_field
from ftr_dask.field.vectors import in_components
from ftr_dask.kernels.threshold import midway
from ftr_dask.messages import range_text, size_text
from ftr_dask.settings import SourceSettings
from ftr_dask.sources.snapshots import read
from ftr_dask.sources.timeline import Decisions

_MAX_VALUES, _SNAPSHOTS = 2**23, 8  # so that inspecting takes seconds, whatever the data's size


def inspect_source(entry: SourceSettings) -> tuple[dict[str, Any], dict[str, str]]:
    """The findings as plain values, and as labelled lines. Large data is only sampled."""
    data, decisions = read(entry.path, entry)
    data = in_components(data)
    if isinstance(data, xr.DataArray):
        return _inspect(data, entry, decisions)
    each = {str(name): _inspect(q, entry, decisions) for name, q in data.data_vars.items()}
    facts, lines = next(iter(each.values()))
    by_variable = ("size", "range", "missing", "infinite")
    lines = {key: text for key, text in lines.items() if key not in by_variable}
    lines |= {
        f"{key} of {name}": found[key]
        for name, (_, found) in each.items()
        for key in by_variable
        if key in found
    }
    return facts | {"variables": {name: found for name, (found, _) in each.items()}}, lines


def _inspect(
    q: xr.DataArray, entry: SourceSettings, decisions: Decisions
) -> tuple[dict[str, Any], dict[str, str]]:
    field = as_field(q, None)
    sample = _sample(field)
    known = sample[np.isfinite(sample)]
    facts: dict[str, Any] = {"variable": field.name, "time_dim": field.time_dim, "dims": q.dims}
    facts |= {"shape": q.shape, "dtype": q.dtype.name, "bytes": q.nbytes, "decisions": decisions}
    lines = decisions | {"snapshots": _extent(field, field.time_dim)}
    lines |= {f"axis {dim}": _extent(field, dim) for dim in field.dims}
    lines["distances"] = facts["distances"] = domain_of(field, entry).metric.description
    lines["size"] = f"{' × '.join(map(str, q.shape))} {q.dtype.name}, {size_text(q.nbytes)}"
    facts["sampled"] = sample.size < q.size
    basis = f" (in a sample of {len(sample)} snapshots)" if facts["sampled"] else ""
    if known.size:
        low, high = facts["range"] = float(known.min()), float(known.max())
        facts["threshold"] = midway(known, low, high)
        lines["range"] = f"{range_text(low, high, 6)} {q.attrs.get('units', '')}".strip() + basis
        lines["threshold"] = f"{facts['threshold']:.6g} by default{basis}"
    missing = np.isnan(sample)
    if missing.any():
        kind = "a fixed mask" if (missing == missing[0]).all() else "changing in time; see --fill"
        lines["missing"] = f"{missing.mean():.1%} of the values, {kind}{basis}"
    if np.isinf(sample).any():
        lines["infinite"] = f"{np.isinf(sample).sum()} values, which a fit refuses{basis}"
    return facts, lines


def _extent(field: Field, dim: str) -> str:
    q = field.array
    if dim not in q.coords:
        return f"{q.sizes[dim]}, with no coordinate"
    first, last = map(clock.text, q[dim].values[[0, -1]])
    return f"{q.sizes[dim]}, from {first} to {last} {q[dim].attrs.get('units', '')}".strip()


def _sample(field: Field) -> np.ndarray:
    origin = field.origin or Values(field.array.variable, field.missing)
    if field.array.size <= _MAX_VALUES:
        return origin[(slice(None),)]
    rows = np.unique(np.linspace(0, field.times - 1, _SNAPSHOTS).astype(int))
    # Whole lines of the first axis are read quickly from any file.
    lines = max(1, _MAX_VALUES * field.shape[0] // (len(rows) * int(np.prod(field.shape))))
    step = -(-field.shape[0] // lines)
    part = field.only(rows)
    return (part.origin or Values(part.array.variable, part.missing))[:, step // 2 :: step]
