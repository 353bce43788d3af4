"""A family's sliders, and its prediction at every combination of their stops.

Where a value rests on its own point's modes, the page gets those and the coefficients, and works
the field out. For transport, and for runs at a common centre, it gets finished pictures.
"""

import itertools
import json
import math
import warnings

import dask.config
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import computed
from ftr_dask.messages import FtrWarning, number_text
from ftr_dask.model.probing import Probes
from ftr_dask.predict.predictor import Predictor
from ftr_dask.predict.sampling import Sampler
from ftr_dask.predict.space import LOG
from ftr_dask.report.packing import Json, moments, packed, since
from ftr_dask.rom.model import ReducedModel
from ftr_dask.scoring.splitters import spread

_MAX_SETTINGS, _MAX_STOPS, _MAX_FRAMES, _FEW_FRAMES = 4096, 33, 32, 8
_MAX_MOVED = 3e6  # pixels times runs times pictures' settings, which take about ten seconds
_EXACT_SETS = 100  # at a time; for more, a `Sampler` would interpolate the moved modes
_BYTES_A_COEFFICIENT, _BYTES_A_PIXEL = 5.0, 0.25  # once packed, as a first guess
_MARGIN = 0.05  # of the range, by which a picture may leave it


def sliders_and_predictions(
    model: ReducedModel, shown: np.ndarray, film: list[xr.Dataset], room: int
) -> Json:
    """The `shown` runs lie on the sliders' stops, if there is `room` for so many settings."""
    if not model.runs or "pixels" not in film[0]:
        return {"parameters": _sliders(model, shown, math.inf), "prediction": None}
    # A cluster may not see the model, or may be waiting for this very report.
    with (
        dask.config.set(scheduler="sync"),
        warnings.catch_warnings(action="ignore", category=FtrWarning),
    ):
        predictor = Predictor(model)
        pixels, drawn = sum(plane["pixels"].size for plane in film), _drawn_variables(predictor)
        size = _BYTES_A_PIXEL * pixels * len(drawn) + _BYTES_A_COEFFICIENT * model.modes.height
        frames = min(len(predictor.shared_times()), _MAX_FRAMES)
        count = min(room / size / min(frames, 2 * _FEW_FRAMES), _MAX_SETTINGS)
        if drawn:
            cost = pixels * len(predictor.runs) * (_FEW_FRAMES if model.has_transport else 1)
            count = min(count, _MAX_MOVED / cost)
        sliders = _sliders(model, shown, count)
        count = math.prod(len(slider["stops"]) for slider in sliders)
        frames = int(np.clip(room / size / count, 1, frames))
        while frames:
            found = _predictions(predictor, sliders, spread(predictor.shared_times(), frames), film)
            if (needed := len(json.dumps(found))) <= room:
                return {"parameters": sliders, "prediction": found}
            frames = min(frames * room // needed, frames - 1)
    return {"parameters": sliders, "prediction": None}


def _sliders(model: ReducedModel, shown: np.ndarray, settings: float) -> list[Json]:
    """With at most so many `settings` in all, but for the two ends of each."""
    sampled = model.runs.parameters if model.runs else {}
    at_most = int(np.clip(settings ** (1 / max(len(sampled), 1)) + 1e-9, 2, _MAX_STOPS))
    logarithmic = (
        [k for k, scale in model.runs.scales.items() if scale == LOG] if model.runs else []
    )
    out = []
    for name, values in sampled.items():
        known = np.unique(values)
        if len(known) > at_most:
            known = np.union1d(known[[0, -1]], np.take(values, shown))
        if len(known) > at_most:
            known = known[[0, -1]]
        parts = (at_most - 1) // max(len(known) - 1, 1)
        stops = np.interp(np.arange((len(known) - 1) * parts + 1) / parts, range(len(known)), known)
        # A slider shows four digits, and the prediction is for just that value.
        rounded = [float(number_text(stop, np.ptp(known))) for stop in stops]
        stops = np.unique(np.where(np.isin(stops, known), stops, rounded))
        out.append({"name": name, "stops": stops.tolist(), "log": name in logarithmic})
    return out


def _drawn_variables(predictor: Predictor) -> list[int]:
    is_centred = predictor.plan.scheme.is_centred
    return [k for k, v in enumerate(predictor.rom.variables) if is_centred or v.is_transported]


def _predictions(
    predictor: Predictor, sliders: list[Json], times: np.ndarray, film: list[xr.Dataset]
) -> Json:
    model, wanted = predictor.rom, predictor.times(times)
    settings = np.array([*itertools.product(*[slider["stops"] for slider in sliders])])
    places, known = predictor.plan.space.place_of(settings), model.coefficient_array
    keys, rows = (
        [f"of {v.name}" for v in model.variables],
        wanted.labelled(np.zeros((len(times), 1)), known),
    )
    pixels = [plane["pixels"].values.ravel().clip(0) for plane in film]
    modes = [_modes_at(model, points) for points in pixels]
    out = moments(rows, since(rows, known), np.arange(len(times)))
    out["expected"] = {
        k: packed(u.at(places), "float32") for k, u in zip(keys, predictor.uncertainties)
    }
    out["drawn"] = {keys[k]: [] for k in _drawn_variables(predictor)}
    for points, own in zip(pixels, modes) if out["drawn"] else ():
        for k, pictures in _pictures(
            predictor, places, wanted.numbers, points, ~np.isnan(own[:, 0])
        ).items():
            out["drawn"][keys[k]].append(pictures)
    if len(out["drawn"]) == len(keys):
        return out
    steps = np.nanmax(abs(np.concatenate(modes)), 0).clip(1e-30) / 32767
    batches = np.array_split(places, len(places) // _EXACT_SETS + 1)
    a = np.concatenate([predictor.coefficients(own, wanted.numbers) for own in batches])
    return out | {
        "rank": len(steps),
        "coefficients": packed(a * steps, "float32"),
        "modes": [packed(np.rint(np.nan_to_num(own) / steps), "int16") for own in modes],
    }


def _pictures(
    predictor: Predictor,
    places: np.ndarray,
    times: np.ndarray,
    points: np.ndarray,
    has_value: np.ndarray,
) -> dict[int, Json]:
    """By variable, at a byte for each setting, time and pixel."""
    model, drawn = predictor.rom, _drawn_variables(predictor)
    distinct, pixels = np.unique(points[has_value], return_inverse=True)
    positions = model.locator.positions(distinct)
    sampler = Sampler(
        predictor,
        Probes(dict(zip(model.locator.names, positions.T)), positions, model.locator),
        times,
    )
    bounds = np.array([model.variables[k].bounds for k in drawn], float)
    spans = bounds + _MARGIN * np.diff(bounds) * [-1, 1]
    low, size = spans[:, :1, None, None], np.diff(spans)[..., None, None].clip(1e-300)
    levels, done = np.zeros((len(drawn), len(places), len(times), len(points)), np.uint8), 0
    for some in np.array_split(places, len(places) // _EXACT_SETS + 1):
        for batch in sampler.batches(some):
            shares = ((batch[drawn] - low) / size).clip(0, 1)[..., pixels]
            levels[:, done : done + batch.shape[1], :, has_value] = np.rint(1 + 254 * shares)
            done += batch.shape[1]
    return {
        k: {"span": span.tolist(), "levels": packed(own, "uint8")}
        for k, span, own in zip(drawn, spans, levels)
    }


def _modes_at(model: ReducedModel, points: np.ndarray) -> np.ndarray:
    """(points, n), read a chunk at a time."""
    modes = model.mode_array.data
    return computed(modes.vindex[(slice(None), *np.unravel_index(points, modes.shape[1:]))]).astype(
        float
    )
