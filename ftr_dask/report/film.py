"""The film of the report, as the data that player.js reads."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.messages import percent, range_text
from ftr_dask.model.plots import fields
from ftr_dask.model.plots.labels import axis_of, unescaped
from ftr_dask.report.packing import Json, moments, packed, since
from ftr_dask.report.sliders import sliders_and_predictions
from ftr_dask.report.worst import worst_point
from ftr_dask.rom import tables
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.scoring.splitters import spread
from ftr_dask.settings import RUN

_PICTURES = ("data", "ftr_error", "pod_error")
_FEW_FRAMES = 8  # below these, the later variables are dropped first


def film_within(model: ReducedModel, room: int) -> Json | None:
    """The film, thinned until its JSON takes at most `room` bytes; or None if it never does."""
    variables = sorted(model.variables, key=lambda variable: variable is not model.lead)
    films = [*map(fields.film_of, variables)]
    shown = films[0][0]["shown"].values
    run, sampled = model.run_numbers[shown], model.runs.parameters if model.runs else {}
    runs = [np.flatnonzero(run == k) for k in np.unique(run)]
    fixed: Json = {
        "colours": {"field": _colours(fields.FIELD), "signed": _colours(fields.SIGNED)},
        "all_runs": [*zip(*sampled.values())],
        "planes": [_plane(model, plane) for plane in films[0]],
    }
    fixed |= sliders_and_predictions(model, np.unique(run), films[0], room // 2)
    worst = [v.scores.get("worst", {}).get("snapshot", -1) for v in variables]
    for frames, count in _cuts(max(map(len, runs)), len(variables)):
        is_worst = np.isin(shown, worst[:count])
        kept = [np.union1d(spread(rows, frames), rows[is_worst[rows]]) for rows in runs]
        chosen = np.concatenate(kept)
        film = fixed | {
            "runs": [_run(model, shown[rows]) for rows in kept],
            "variables": [
                _variable(model, *pair, shown, chosen) for pair in zip(variables[:count], films)
            ],
        }
        if len(json.dumps(film)) <= room:
            return film
    return None


def _cuts(frames: int, variables: int) -> Iterator[tuple[int, int]]:
    """Ever fewer frames of a run, and variables."""
    while frames:
        yield frames, variables
        if frames > _FEW_FRAMES or variables == 1:
            frames = frames * 2 // 3
        else:
            variables //= 2


def _colours(colours: Any) -> Json:
    """256 colours from low to high, and then those for below and above."""
    return packed(colours(np.append(np.linspace(0, 1, 256), [-1, 2]), bytes=True), "uint8")


def _plane(model: ReducedModel, film: xr.Dataset) -> Json:
    spanned, where = fields.space_of(model, film)
    shape: Json
    if len(spanned) == 1:
        axes, shape = [*spanned.values()], {"aspect": 0.7}
    else:
        plane = fields.plane_of(model, film)
        axes, shape = [plane.across, plane.up], {"aspect": plane.aspect, "swapped": plane.swapped}
        shape["distortion"] = plane.distortion
    extent = [
        f"{label} from {range_text(x.min(), x.max())} runs {way}"
        for (x, label), way in zip(axes, ("across", "up"))
    ]
    polygons = [name for name in ("corners", "corner_pixels", "corner_counts") if name in film]
    return shape | {
        "name": unescaped(where.removeprefix(", ")),
        "extent": unescaped(", and ".join(extent)),
        "across": unescaped(axes[0][1]),
        "size": film["data"][0].size,
        "axes": [packed(x, "float64") for x, _ in axes],
        **{name: packed(film[name], film[name].dtype.name) for name in polygons},
    }


def _run(model: ReducedModel, rows: np.ndarray) -> Json:
    known = model.coefficient_array
    if not model.runs:
        return moments(known, axis_of(known, known.dims[0])[0][rows], rows)
    number = int(known[RUN][rows[0]])
    values = [column[number] for column in model.runs.parameters.values()]
    return moments(known, since(known, known)[rows], rows) | {
        "number": number + 1,
        "values": values,
    }


def _variable(
    model: ReducedModel,
    variable: Variable,
    film: list[xr.Dataset],
    shown: np.ndarray,
    chosen: np.ndarray,
) -> Json:
    """With the `chosen` frames of its `film`, whose snapshots are those `shown`."""
    found, rows = variable.diagnostics.arrays, shown[chosen]
    size = float(variable.squared_norms.mean()) or 1
    errors = {key: np.sqrt(found[f"squares_{key}"].values[rows] / size) for key in ("ftr", "pod")}
    own: dict[str, Any] = {"variable": model.variables.index(variable), "missing_dims": "ignore"}
    front = tables.fronts(model).isel(**own)
    return {
        "key": f"of {variable.name}",
        "worst": worst_point(model, variable, rows),
        "monotony": variable.monotony,
        "range": variable.bounds,
        "pod_range": variable.scores["pod_range"],
        "errors": {key: [*map(percent, series)] for key, series in errors.items()},
        "phi": packed(front["phi"], "float64"),
        "front": packed(front, "float64"),
        "roles": tables.roles(model).isel(**own).values.tolist(),
        "offsets": {name: block.offset for name, block in variable.form.blocks.items()},
        "limits": variable.form.value_range,
        "planes": [
            {
                name: {
                    "span": plane[name].attrs["span"],
                    "levels": packed(plane[name][chosen], "uint8"),
                }
                for name in _PICTURES
            }
            for plane in film
        ],
    }
