"""Write a fitted model to its store. The workers write the modes, a chunk each."""

from functools import partial

import numpy as np
import xarray as xr

from ftr_dask.engine.layout import Regions, box_shape
from ftr_dask.engine.tasks import run
from ftr_dask.field.points import Points
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.fitted import Fitted
from ftr_dask.fitting.lowrank.modes import Factors
from ftr_dask.fitting.measure import Findings
from ftr_dask.store.model_store import create
from ftr_dask.store.zarr_writing import write_chunk


def publish(fitted: Fitted, snapshots: Snapshots, findings: Findings) -> None:
    """Store `fitted` with its settings and `findings`."""
    work, data = snapshots.work, snapshots.survey
    pod, ranks = fitted.pod.measured(), np.arange(1, fitted.rank + 1)
    small = {
        "coefficients": xr.Variable(("time", "mode"), fitted.factors.coefficients),
        "mode": xr.Variable("mode", ranks),
        "rank": xr.Variable("rank", ranks),
        "errors_pod": xr.Variable("rank", pod.errors),
    }
    diagnostics = findings.pictures.assign(
        singular_q=("index", fitted.pod.spectrum.values),
        squares_q=("time", pod.sizes),
        squares_pod=("time", pod.in_time),
    )
    if fitted.front is not None and fitted.level_set is not None:
        small |= {
            "phi": xr.Variable("phi", fitted.front.support),
            "front": xr.Variable("phi", fitted.front.values),
            "errors_ftr": xr.Variable("rank", fitted.errors),
            "errors_level_set": xr.Variable("rank", fitted.level_set.errors()),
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
        "pod_range": pod.range,
        "masked_points": q.size // len(q) - data.points,
    }
    attrs = work.job.attrs(work.plan) | findings.attrs | found
    array, regions = create(work.draft, q, fitted.factors.dtype, small, attrs, diagnostics)
    run(
        "Writing the model",
        partial(_chunk, fitted.factors, snapshots.q, array, regions),
        len(regions),
    )


def _chunk(factors: Factors, mask: Points, array: str, regions: Regions, region: int) -> None:
    (start, stop), box, edges = regions.span(region), regions.box(region), mask.layout.edges
    parts = [
        mask.spread(factors.read(slab), slab)[:, max(start - edges[slab], 0) : stop - edges[slab]]
        for slab in mask.layout.slabs_in(start, stop)
    ]
    values = np.concatenate(parts, 1).reshape(-1, *box_shape(box))
    write_chunk(array, (slice(None), *box), values)
