"""The film of the report, as the data that player.js reads."""

import base64
import itertools
import json
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field.clock import as_numbers
from ftr_dask.messages import FtrWarning, range_text
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.plots import fields
from ftr_dask.model.plots.labels import axis_of, field_label, position, unescaped
from ftr_dask.predict.predictor import Predictor
from ftr_dask.rom import tables
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.rom.motion import Motion
from ftr_dask.scoring.splitters import spread
from ftr_dask.settings import RUN

Json = dict[str, Any]
_PICTURES = ("data", "ftr_error", "pod_error")
# The page holds coefficients for every setting of the sliders, so their product is bounded.
_MAX_PREDICTIONS, _MAX_STOPS, _PREDICTED_FRAMES = 256, 33, 24
_VALUES_A_BYTE = 2  # that frames of one byte a pixel are sure to be packed to, in base 64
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
        "parameters": _parameters(sampled, np.unique(run)),
        "all_runs": [*zip(*sampled.values())],
        "planes": [_plane(model, plane) for plane in films[0]],
    }
    fixed["prediction"] = _prediction(model, fixed["parameters"], films[0], room // 3)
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


def _packed(values: Any, dtype: str) -> Json:
    array = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<"))
    return {"type": dtype, "deflated": base64.b64encode(zlib.compress(array.data)).decode()}


def _colours(colours: Any) -> Json:
    """256 colours from low to high, and then those for below, above and the mask."""
    return _packed(colours(np.append(np.linspace(0, 1, 256), [-1, 2, np.nan]), bytes=True), "uint8")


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
        "axes": [_packed(x, "float64") for x, _ in axes],
        **{name: _packed(film[name], film[name].dtype.name) for name in polygons},
    }


def _moments(coefficients: xr.DataArray, times: np.ndarray, rows: np.ndarray) -> Json:
    labels = [unescaped(position(coefficients, coefficients.dims[0], row)) for row in rows]
    return {"times": times.tolist(), "labels": labels}


def _run(model: ReducedModel, rows: np.ndarray) -> Json:
    known = model.coefficient_array
    if not model.runs:
        return _moments(known, axis_of(known, known.dims[0])[0][rows], rows)
    number = int(known[RUN][rows[0]])
    values = [column[number] for column in model.runs.parameters.values()]
    return _moments(known, _since(known, known)[rows], rows) | {
        "number": number + 1,
        "values": values,
    }


def _since(coefficients: xr.DataArray, first: xr.DataArray) -> np.ndarray:
    return as_numbers(coefficients[first.dims[0]].values, first[first.dims[0]].values[0])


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
    front, worst = tables.fronts(model).isel(**own), variable.scores.get("worst", {})
    return {
        "name": unescaped(field_label(variable)),
        "key": f"of {variable.name}",
        "worst": np.flatnonzero(rows == worst.get("snapshot")).tolist(),
        "range": variable.bounds,
        "pod_range": variable.scores["pod_range"],
        "errors": {key: [f"{error:.2e}" for error in series] for key, series in errors.items()},
        "phi": _packed(front["phi"], "float64"),
        "front": _packed(front, "float64"),
        "roles": tables.roles(model).isel(**own).values.tolist(),
        "offsets": {name: block.offset for name, block in variable.form.blocks.items()},
        "limits": variable.form.value_range,
        "planes": [
            {
                name: {
                    "span": plane[name].attrs["span"],
                    "levels": _packed(plane[name][chosen], "uint8"),
                }
                for name in _PICTURES
            }
            for plane in film
        ],
    }


def _parameters(sampled: dict[str, list[float]], shown: np.ndarray) -> list[Json]:
    """For each slider, the `grid` of predictions: the values that were run, and evenly between.

    Its `stops` also have the values of the runs that are `shown`.
    """
    out = []
    for name, values in sampled.items():
        known = np.unique(values)
        at_most = int(np.clip(_MAX_PREDICTIONS ** (1 / len(sampled)) + 1e-9, 2, _MAX_STOPS))
        parts = (at_most - 1) // max(len(known) - 1, 1)
        places = np.arange((len(known) - 1) * parts + 1) / max(parts, 1)
        grid = np.interp(places, range(len(known)), known) if parts else spread(known, at_most)
        stops = np.union1d(grid, np.take(values, shown))
        out.append({"name": name, "grid": grid.tolist(), "stops": stops.tolist()})
    return out


def _prediction(
    model: ReducedModel, parameters: list[Json], film: list[xr.Dataset], room: int
) -> Json | None:
    """The coefficients at every setting of the sliders, and the modes at the pixels."""
    settings = list(itertools.product(*[slider["grid"] for slider in parameters]))
    if not (model.runs and "pixels" in film[0]) or len(settings) > _MAX_PREDICTIONS:
        return None
    predictor = Predictor(model)
    if predictor.centres is not None:  # the page cannot move the modes
        return None
    pixels = [plane["pixels"].values.ravel().clip(0) for plane in film]
    drawn = len(settings) * sum(map(len, pixels)) * sum(v.is_transported for v in model.variables)
    if not (frames := min(_PREDICTED_FRAMES, _VALUES_A_BYTE * room // max(drawn, 1))):
        return None
    times, names = spread(predictor.shared_times(), frames), list(predictor.parameters)
    with warnings.catch_warnings(action="ignore", category=FtrWarning):  # of each setting
        found = [predictor.prediction(dict(zip(names, at)), times) for at in settings]
    each, order = (
        [own.coefficients[:, : own.mode_count] for own in found],
        [v.name for v in model.variables],
    )
    expected = [[attrs["expected_error"] for attrs in own.variable_attrs or []] for own in found]
    modes = [_modes_at(model, points) for points in pixels]
    steps = abs(np.concatenate(modes)).max(0).clip(1e-30) / 32767
    rows = np.arange(len(times))
    out = _moments(each[0], _since(each[0], model.coefficient_array), rows) | {
        "rank": each[0].shape[1],
        "expected": {
            f"of {name}": _packed(errors, "float32") for name, errors in zip(order, zip(*expected))
        },
        "coefficients": _packed(np.array([a.values for a in each]) * steps, "float32"),
        "modes": [_packed(np.rint(plane / steps), "int16") for plane in modes],
        "drawn": {
            f"of {variable.name}": [_drawn(model, found, k, points) for points in pixels]
            for k, variable in enumerate(model.variables)
            if variable.is_transported
        },
    }
    return out if len(json.dumps(out)) <= room else None


def _drawn(model: ReducedModel, found: list[Expansion], variable: int, points: np.ndarray) -> Json:
    """The frames of a transported variable, which the page cannot work out."""
    motions = [own.evaluators(model)[variable] for own in found]
    values = np.array([motion.at(points) for motion in motions if isinstance(motion, Motion)])
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    levels = np.rint(1 + 254 * (values - low) / (high - low or 1))
    return {"span": [low, high], "levels": _packed(np.nan_to_num(levels), "uint8")}


def _modes_at(model: ReducedModel, points: np.ndarray) -> np.ndarray:
    """(points, n), read a chunk at a time."""
    modes = model.mode_array.data
    places = np.unravel_index(points, modes.shape[1:])
    return np.nan_to_num(modes.vindex[(slice(None), *places)].compute()).astype(float)
