"""Pictures: planes of 2D and 3D data, and space against time for 1D data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ftr_dask.field.roles import compass
from ftr_dask.model.plots.labels import axis_of, field_label, literal, moment, position
from ftr_dask.store.model_store import Stored
from ftr_dask.store.pictures import restored

FIELD = matplotlib.colormaps["cividis"].with_extremes(over="#e0218a", under="#35d6ed", bad="0.75")
SIGNED = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.75")
_MOST_EDGED = 3000  # cells; the edges of more would hide the field


@dataclass(frozen=True)
class Plane:
    """The positions and labels of a picture's axes; `swapped` if its first axis runs across."""

    across: tuple[np.ndarray, str]
    up: tuple[np.ndarray, str]
    swapped: bool
    to_scale: bool
    where: str

    @property
    def aspect(self) -> float:
        ratio = np.ptp(self.up[0]) / np.ptp(self.across[0]) if self.to_scale else 1
        return float(np.clip(ratio, 0.4, 1.6))

    def draw(self, axes: Axes, values: np.ndarray, level: float | None = None, **style: Any) -> Any:
        x, y = self.across[0], self.up[0]
        values = (
            values.reshape(len(x), len(y)).T if self.swapped else values.reshape(len(y), len(x))
        )
        mesh = axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
        is_crossed = level is not None and (values < level).any() and (values > level).any()
        if is_crossed and min(values.shape) > 1:
            axes.contour(x, y, values, [level], colors="white", linewidths=0.7, linestyles="solid")
        axes.set(xlabel=self.across[1], ylabel=self.up[1], box_aspect=self.aspect)
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=4)
        return mesh


def space_of(model: Stored, found: xr.Dataset) -> tuple[dict[Any, tuple[np.ndarray, str]], str]:
    """The axes that the pictures span, and where they cut the others."""
    if "positions_0" in found:  # a mesh, drawn on pixels
        axes = [found[name] for name in ("positions_0", "positions_1") if name in found]
        where = f", {literal(found.attrs['cut'])}" if "cut" in found.attrs else ""
        return {x.attrs["name"]: (x.values, literal(x.attrs["name"])) for x in axes}, where
    modes, spanned, cuts = model["modes"], {}, []
    for axis, dim in enumerate(modes.dims[1:]):
        nodes, (x, label) = found[f"nodes_{axis}"].values, axis_of(modes, dim)
        if len(nodes) > 1:
            spanned[dim] = x[nodes], label
        elif len(x) > 1:
            cuts.append(position(modes, dim, nodes[0]))
    return spanned, "".join(f", {cut}" for cut in cuts)


def plane_of(model: Stored, found: xr.Dataset) -> Plane:
    spanned, where = space_of(model, found)
    if len(spanned) == 1:
        t, label = axis_of(model["coefficients"], model.attrs["time_dim"])
        (line,) = spanned.values()
        return Plane(line, (t[found["shown"]], label), False, False, where)
    (name, first), (_, second) = spanned.items()
    swapped = compass(name) == "x" or "positions_0" in found
    return Plane(first if swapped else second, second if swapped else first, swapped, True, where)


def _cells(model: Stored) -> Path | None:
    """The outlines of a mesh's cells, if they are few."""
    if "mesh_location" not in model.attrs:
        return None
    film = model.film()[0]
    if not 0 < film.sizes.get("polygon", 0) <= _MOST_EDGED:
        return None
    low, high = np.transpose([film["positions_0"], film["positions_1"]])
    corners = low + (high - low) * film["corners"].values / 65535
    rings = np.split(corners, np.cumsum(film["corner_counts"].values)[:-1].astype(int))
    return Path.make_compound_path(*[Path([*ring, ring[0]], closed=True) for ring in rings])


def snapshots(model: Stored, found: xr.Dataset, new: Callable[..., Figure] = Figure) -> Figure:
    plane, attrs, cells = plane_of(model, found), model.attrs, _cells(model)
    data, ftr, pod = (restored(found[name]).values for name in ("data", "ftr_error", "pod_error"))
    times = [moment(model, row) for row in found["shown"].values]
    if not plane.to_scale:
        data, ftr, pod, times = data[None], ftr[None], pod[None], [""]
    low, high = attrs["data_range"]
    slack = (high - low) / 100 or 1  # more than the pictures' rounding
    reach = max(found[name].attrs["span"][1] for name in ("ftr_error", "pod_error")) or 1
    fields = {
        "cmap": FIELD,
        "vmin": low - slack,
        "vmax": high + slack,
        "level": attrs["threshold"] if attrs.get("lead") in (None, attrs["variable"]) else None,
    }
    errors = {"cmap": SIGNED, "vmin": -reach, "vmax": reach}
    columns = {
        "data": data,
        "FTR": data + ftr,
        "POD": data + pod,
        "FTR − data": ftr,
        "POD − data": pod,
    }

    figure = new(
        figsize=(11.5, 1.3 + len(data) * (2.05 * plane.aspect + 0.3)), layout="constrained"
    )
    grid = figure.subplots(len(data), 5, sharex=True, sharey=True, squeeze=False)
    meshes = {}
    for column, (name, pictures) in enumerate(columns.items()):
        for row, axes in enumerate(grid[:, column]):
            meshes[column] = plane.draw(axes, pictures[row], **(fields if column < 3 else errors))
            if cells:
                edges = PathPatch(cells, fill=False, color="0.5", lw=0.15)
                meshes[column].set_clip_path(axes.add_artist(edges))
            when = f", {times[row]}{plane.where}" if times[row] and not column else ""
            axes.set_title(name + when, fontsize=9)
            axes.label_outer()
            if row != len(data) // 2:
                axes.set_ylabel("")
    bar: dict[str, Any] = {"location": "bottom", "shrink": 0.8, "fraction": 0.2 / len(data)}
    figure.colorbar(
        meshes[0], ax=grid[:, :3], label=field_label(model), extend="both", aspect=45, **bar
    )
    figure.colorbar(meshes[3], ax=grid[:, 3:], label="error", aspect=30, **bar)
    return figure


def modes(model: Stored, found: xr.Dataset) -> Figure:
    plane, pictures = plane_of(model, found), restored(found["modes"]).values
    figure = Figure((11.5, 0.9 + 2.4 * plane.aspect), layout="constrained")
    grid = figure.subplots(1, 4, sharey=True)
    for k, axes in enumerate(grid):
        if k >= len(pictures):
            axes.set_visible(False)
        elif plane.to_scale:
            plane.draw(axes, pictures[k], cmap=SIGNED, vmin=-1, vmax=1)
        else:
            axes.plot(plane.across[0], pictures[k].ravel())
            axes.set_xlabel(plane.across[1])
        axes.set_title(f"mode {k + 1}{plane.where}", fontsize=9)
        axes.label_outer()
    return figure
