"""Write a fitted model to its store. The workers write the modes, a chunk each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.config
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import box_shape
from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.points import Points
from ftr_dask.field.survey import Survey
from ftr_dask.fitting.fitted import Fitted, Outcome
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.modes import Modes
from ftr_dask.sources.access.credentials import public_name
from ftr_dask.store.model_writing import Content, Skeleton, VariableContent, create
from ftr_dask.store.zarr_writing import Files, write_chunk

# The film travels with the tasks. It may just pass the 10 MB at which dask warns of a graph.
_WITH_A_FILM = {"distributed.admin.large-graph-warning-threshold": "64MB"}


@dataclass(frozen=True)
class Findings:
    """Further `attrs` and `diagnostics` of one variable, and its `film` for the report."""

    attrs: dict[str, object]
    diagnostics: xr.Dataset
    film: list[xr.Dataset]


def publish(fitted: Fitted, snapshots: Snapshots, findings: list[Findings]) -> None:
    """Store `fitted` with its settings and each variable's `findings`."""
    work, data, job = snapshots.work, snapshots.survey, snapshots.work.job
    q, source = data.field.array, data.field.array.encoding.get("source")
    attrs = job.attrs(work.plan) | {
        "rank": fitted.rank,
        **_how_it_was_made(fitted, snapshots),
        "time_dim": data.field.time_dim,
        "shape": q.shape,
        "source": source and public_name(str(source)),
        "masked_points": q.size // len(q) - data.points,
    }
    if fitted.modes_by_rank:
        attrs["modes_by_rank"] = fitted.modes_by_rank
    parts = zip(snapshots.variables, fitted.outcomes, findings)
    variables = [_variable(survey, outcome, found, fitted) for (survey, _), outcome, found in parts]
    level_set = None if fitted.level_set is None else fitted.level_set.errors()
    content = Content(q, fitted.factors.coefficients, level_set, variables, job.names, attrs)
    skeleton = create(work.draft, content, fitted.factors.dtype)
    part = partial(_write_part, fitted.factors, snapshots.q, skeleton)
    with dask.config.set(_WITH_A_FILM):
        groups = run("Writing the model", part, len(skeleton.groups) + len(skeleton.regions))
    skeleton.finish({name: text for files in groups for name, text in files.items()})


def _write_part(factors: Modes, mask: Points, skeleton: Skeleton, part: int) -> list[Files]:
    if part < len(skeleton.groups):
        return [skeleton.groups[part]()]
    _chunk(factors, mask, skeleton, part - len(skeleton.groups))
    return []


def _how_it_was_made(fitted: Fitted, snapshots: Snapshots) -> dict[str, object]:
    recipe, start = fitted.recipe, "level_set" if snapshots.own_level_set else "distance"
    if fitted.stated:
        return {}
    attrs = {
        "start": start if recipe and not recipe.from_pod else "pod",
        "sweep_errors": fitted.history,
    }
    if recipe and recipe.prior:
        return attrs | {"prior": recipe.prior._asdict(), "stopped_at": str(fitted.stop)}
    return dict(attrs)


def _variable(
    data: Survey, outcome: Outcome, findings: Findings, fitted: Fitted
) -> VariableContent:
    pod, q = outcome.pod.measured(), data.field.array
    diagnostics = findings.diagnostics.assign(
        singular_q=("index", outcome.pod.spectrum.values),
        squares_q=("time", pod.sizes),
        squares_pod=("time", pod.in_time[:, -1]),
    )
    if fitted.level_set is not None:
        diagnostics["singular_level_set"] = ("index", fitted.level_set.spectrum.values)
        diagnostics["squares_ftr"] = ("time", outcome.in_time[:, -1])
    attrs = findings.attrs | {
        "variable": q.name,
        "variable_attrs": q.attrs,
        "variable_dtype": data.tiles.dtype.name,
        "data_range": data.bounds,
        "error_reference": data.reference,
        "pod_range": pod.range,
    }
    return VariableContent(
        outcome.form, outcome.errors, pod.errors, attrs, diagnostics, findings.film
    )


def _chunk(factors: Modes, mask: Points, skeleton: Skeleton, region: int) -> None:
    (start, stop), box, edges = (
        skeleton.regions.span(region),
        skeleton.regions.box(region),
        mask.layout.edges,
    )

    def gathered(read: Callable[[int], Any]) -> np.ndarray:
        parts = [
            mask.spread(np.atleast_2d(read(slab)), slab)[
                :, max(start - edges[slab], 0) : stop - edges[slab]
            ]
            for slab in mask.layout.slabs_in(start, stop)
        ]
        return np.concatenate(parts, 1).reshape(-1, *box_shape(box))

    write_chunk(skeleton.modes, (slice(None), *box), gathered(factors.read))
    if skeleton.weights:
        write_chunk(skeleton.weights, box, gathered(mask.weights)[0])
