"""Where a variable's worst value lies in the film."""

from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field import clock
from ftr_dask.model.plots import fields
from ftr_dask.model.plots.labels import axis_of
from ftr_dask.report.packing import Json
from ftr_dask.rom.model import ReducedModel, Variable

_IN_THE_PLANE = 1e-3  # of a coordinate's size, as a cut is named by four digits


def worst_point(model: ReducedModel, variable: Variable, rows: np.ndarray) -> Json | None:
    """Its frame among those of the `rows`, and any plane that holds it, with its place there."""
    worst = variable.scores.get("worst", {})
    if not len(frames := np.flatnonzero(rows == worst.get("snapshot"))):
        return None
    found: Json = {"frame": int(frames[0])}
    for k, film in enumerate(fields.film_of(model.lead)):
        if place := (_on_a_mesh if model.labels.mesh else _on_a_grid)(model, film, worst["at"]):
            return found | {"plane": k} | _as_shares(model, film, place)
    return found


def _on_a_grid(model: ReducedModel, film: xr.Dataset, at: dict[str, Any]) -> list[float]:
    """Along each axis of the picture; or nothing, if that cuts the grid elsewhere."""
    modes, place = model.mode_array, []
    for axis, dim in enumerate(model.labels.space):
        values, nodes = modes[dim].values, film[f"nodes_{axis}"].values
        is_number = values.dtype.kind in "iuf"
        index = (
            abs(values - at[dim]).argmin()
            if is_number
            else [*map(clock.text, values)].index(at[dim])
        )
        if len(nodes) > 1:
            place.append(float(axis_of(modes, dim)[0][index]))
        elif nodes[0] != index:
            return []
    return place


def _on_a_mesh(model: ReducedModel, film: xr.Dataset, at: dict[str, Any]) -> list[float]:
    if cut := film.attrs.get("cut"):
        name, height = cut.split(" = ")
        if not np.isclose(at[name], float(height), _IN_THE_PLANE, 1e-12):
            return []
    return [at[name] for name in fields.space_of(model, film)[0]]


def _as_shares(model: ReducedModel, film: xr.Dataset, place: list[float]) -> Json:
    """Of the picture's width and height. Pixels reach half a cell beyond their nodes."""
    shares, axes = [], [x for x, _ in fields.space_of(model, film)[0].values()]
    for x, value in zip(axes, place):
        margin = np.ptp(x) / (2 * len(x)) if len(axes) > 1 and "corners" not in film else 0
        shares.append(float((value - x.min() + margin) / (np.ptp(x) + 2 * margin)))
    if len(axes) == 1:
        return {"across": shares[0], "x": place[0]}
    across, up = shares if fields.plane_of(model, film).swapped else shares[::-1]
    return {"across": across, "up": up}
