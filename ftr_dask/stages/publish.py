"""Write a fitted model to its store. The workers write the modes, a chunk each."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.io import store
from ftr_dask.io.layout import Regions, box_shape
from ftr_dask.io.scratch import Arrays
from ftr_dask.io.tiles import Tiles
from ftr_dask.stages.candidates import Fitted
from ftr_dask.stages.ingest import Data
from ftr_dask.stages.modes import Factors
from ftr_dask.stages.tasks import run


def publish(
    path: Path, data: Data, fitted: Fitted, attrs: dict[str, Any], drawn: xr.Dataset
) -> None:
    """Store `fitted` with the settings and findings `attrs`, and the pictures `drawn`."""
    pod, ranks = fitted.pod.measured(), np.arange(1, fitted.rank + 1)
    small = {
        "coefficients": (("time", "mode"), fitted.factors.coefficients),
        "mode": (("mode",), ranks),
        "rank": (("rank",), ranks),
        "errors_pod": (("rank",), pod["errors"]),
    }
    diagnostics = drawn.assign(
        singular_q=("index", fitted.pod.spectrum.values),
        squares_q=("time", pod["sizes"]),
        squares_pod=("time", pod["in_time"]),
    )
    if fitted.front is not None and fitted.level_set is not None:
        small |= {
            "phi": (("phi",), fitted.front.support),
            "front": (("phi",), fitted.front.values),
            "errors_ftr": (("rank",), fitted.errors),
            "errors_level_set": (("rank",), fitted.level_set.errors()),
        }
        diagnostics["singular_level_set"] = ("index", fitted.level_set.spectrum.values)
        diagnostics["squares_ftr"] = ("time", fitted.in_time[:, -1])
    q = data.field.array
    found = {
        "rank": fitted.rank,
        "start": fitted.start,
        "sweep_errors": fitted.history,
        "variable": q.name,
        "variable_attrs": q.attrs,
        "variable_dtype": data.tiles.dtype.name,
        "time_dim": data.field.time_dim,
        "shape": q.shape,
        "source": q.encoding.get("source"),
        "data_range": data.bounds,
        "pod_range": pod["range"],
        "masked_points": q.size // len(q) - data.points,
    }
    array, regions = store.create(path, q, fitted.factors.dtype, small, attrs | found, diagnostics)
    run(
        "Writing the model",
        partial(_chunk, fitted.factors, data.tiles, array, regions),
        len(regions),
    )


def _chunk(factors: Factors, mask: Tiles, array: str, regions: Regions, region: int) -> Arrays:
    (start, stop), box, edges = regions.span(region), regions.box(region), mask.layout.edges
    parts = [
        mask.spread(factors.read(slab), slab)[:, max(start - edges[slab], 0) : stop - edges[slab]]
        for slab in mask.layout.slabs_in(start, stop)
    ]
    values = np.concatenate(parts, 1).reshape(-1, *box_shape(box))
    store.write_chunk(array, (slice(None), *box), values)
    return {}
