"""Pictures: planes of 2D and 3D data, and space against time for 1D data."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ftr_dask.field.roles import compass
from ftr_dask.model.plots.labels import axis_of, field_label, literal, moment, position
from ftr_dask.model.plots.ticks import set_ticks
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.store.pictures import restored

FIELD = matplotlib.colormaps["cividis"].with_extremes(over="#e0218a", under="#35d6ed")
SIGNED = matplotlib.colormaps["RdBu_r"]
_FLATTEST, _TALLEST = 1 / 20, 8.0  # heights over widths, beyond which nothing could be made out
_FLAT, _TALL = 0.3, 1.6  # beyond these, panels are stacked or narrowed
_PANEL_INCHES = 1.9  # at least, for each of five in a row
_MAX_EDGED = 3000  # cells; the edges of more would hide the field


@dataclass(frozen=True)
class PictureAxes:
    """The positions and labels of a picture's axes; `swapped` if its first axis runs across."""

    across: tuple[np.ndarray, str]
    up: tuple[np.ndarray, str]
    swapped: bool
    is_space: bool
    where: str

    @property
    def _true_aspect(self) -> float:
        up, across = (np.ptp(x) * (1 + (len(x) > 2) / len(x)) for x, _ in (self.up, self.across))
        return float(up / across) if self.is_space else 1.0

    @property
    def aspect(self) -> float:
        return float(np.clip(self._true_aspect, _FLATTEST, _TALLEST))

    @property
    def distortion(self) -> str:
        """What to say if it is not drawn to scale."""
        ratio = self.aspect / self._true_aspect
        way, factor = ("heights", ratio) if ratio > 1 else ("widths", 1 / ratio)
        return f"Not to scale: {way} are stretched {factor:.3g} times" if ratio != 1 else ""

    def draw(
        self,
        axes: Axes,
        values: np.ndarray,
        inches: float,
        level: float | None = None,
        **style: Any,
    ) -> Any:
        """In a panel that is so many `inches` wide."""
        x, y = self.across[0], self.up[0]
        values = (
            values.reshape(len(x), len(y)).T if self.swapped else values.reshape(len(y), len(x))
        )
        hatch(axes)
        mesh = axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
        is_crossed = level is not None and (values < level).any() and (values > level).any()
        if is_crossed and min(values.shape) > 1:
            axes.contour(x, y, values, [level], colors="white", linewidths=0.7, linestyles="solid")
        axes.set(xlabel=self.across[1], ylabel=self.up[1], box_aspect=self.aspect)
        inches *= min(_TALL / self.aspect, 1)
        set_ticks(axes.xaxis, x, inches)
        set_ticks(axes.yaxis, y, inches * self.aspect)
        return mesh


def hatch(axes: Axes) -> None:
    """What shows through a picture has no value, and must look like no colour of a scale."""
    axes.patch.set(hatch="////", facecolor="0.85", edgecolor="0.45")


def space_of(
    model: ReducedModel, found: xr.Dataset
) -> tuple[dict[Any, tuple[np.ndarray, str]], str]:
    """The axes that the pictures span, and where they cut the others."""
    if "positions_0" in found:  # a mesh, drawn on pixels
        axes = [found[name] for name in ("positions_0", "positions_1") if name in found]
        where = f", {literal(found.attrs['cut'])}" if "cut" in found.attrs else ""
        return {x.attrs["name"]: (x.values, literal(x.attrs["name"])) for x in axes}, where
    modes, spanned, cuts = model.mode_array, {}, []
    for axis, dim in enumerate(modes.dims[1:]):
        nodes, (x, label) = found[f"nodes_{axis}"].values, axis_of(modes, dim)
        if len(nodes) > 1:
            spanned[dim] = x[nodes], label
        elif len(x) > 1:
            cuts.append(position(modes, dim, nodes[0]))
    return spanned, "".join(f", {cut}" for cut in cuts)


def plane_of(model: ReducedModel, found: xr.Dataset) -> PictureAxes:
    spanned, where = space_of(model, found)
    if len(spanned) == 1:
        t, label = axis_of(model.coefficient_array, model.labels.time)
        (line,) = spanned.values()
        return PictureAxes(line, (t[found["shown"]], label), False, False, where)
    (name, first), (_, second) = spanned.items()
    swapped = compass(name) == "x" or "positions_0" in found
    return PictureAxes(
        first if swapped else second, second if swapped else first, swapped, True, where
    )


def film_of(variable: Variable) -> list[xr.Dataset]:
    """For each plane. A model that was stored without a film gives its stills."""
    return variable.diagnostics.film or [variable.diagnostics.arrays]


def _cells(model: ReducedModel) -> Path | None:
    """The outlines of a mesh's cells, if they are few."""
    if not model.labels.mesh:
        return None
    film = film_of(model.lead)[0]
    if not 0 < film.sizes.get("polygon", 0) <= _MAX_EDGED:
        return None
    low, high = np.transpose([film["positions_0"], film["positions_1"]])
    corners = low + (high - low) * film["corners"].values / 65535
    rings = np.split(corners, np.cumsum(film["corner_counts"].values)[:-1].astype(int))
    return Path.make_compound_path(*[Path([*ring, ring[0]], closed=True) for ring in rings])


class _Stills(NamedTuple):
    """By name, the pictures (count, …) and their style; and the `times` that they show."""

    pictures: dict[str, np.ndarray]
    styles: dict[str, dict[str, Any]]
    times: list[str]


def _stills(
    model: ReducedModel, variable: Variable, found: xr.Dataset, plane: PictureAxes
) -> _Stills:
    data, ftr, pod = (restored(found[name]).values for name in ("data", "ftr_error", "pod_error"))
    times = [moment(model, row) for row in found["shown"].values]
    if not plane.is_space:
        data, ftr, pod, times = data[None], ftr[None], pod[None], [""]
    low, high = variable.bounds
    slack = (high - low) / 100 or 1  # more than the pictures' rounding
    reach = max(found[name].attrs["span"][1] for name in ("ftr_error", "pod_error")) or 1
    level = model.threshold if variable is model.lead else None
    field = {"cmap": FIELD, "vmin": low - slack, "vmax": high + slack, "level": level}
    error = {"cmap": SIGNED, "vmin": -reach, "vmax": reach}
    pictures = {"data": data, "FTR": data + ftr, "POD": data + pod}
    pictures |= {"FTR − data": ftr, "POD − data": pod}
    return _Stills(pictures, dict(zip(pictures, [field] * 3 + [error] * 2)), times)


def last_snapshot(model: ReducedModel, variable: Variable, found: xr.Dataset) -> Figure:
    """The last of `snapshots`, laid out for a phone."""
    plane = plane_of(model, found)
    pictures, styles, times = _stills(model, variable, found, plane)
    names = ["data", ".", "FTR", "POD", "FTR − data", "POD − data"]
    mosaic: Any = np.reshape(names, (3, 2)) if plane.aspect >= _FLAT else [[k] for k in pictures]
    inches = 3.8 / len(mosaic[0])
    height = 1.9 + len(mosaic) * (inches * min(plane.aspect, _TALL) + 0.35)
    figure, meshes = Figure((4.6, height), layout="constrained"), {}
    panels = figure.subplot_mosaic([[*row] for row in mosaic], sharex=True, sharey=True)
    for name, axes in panels.items():
        meshes[name] = plane.draw(axes, pictures[name][-1], inches, **styles[name])
        axes.set_title(name, fontsize=10)
        axes.label_outer()
    for name, label in (("FTR − data", "error"), ("data", field_label(variable))):
        scale = figure.colorbar(
            meshes[name],
            ax=[*panels.values()],
            label=label,
            location="bottom",
            fraction=0.25 / height,
            pad=0.01,
        )
        set_ticks(scale.ax.xaxis, meshes[name].get_clim(), 3, 9)
    figure.suptitle(
        "\n".join(filter(None, [times[-1] + plane.where, plane.distortion])), fontsize=10
    )
    return figure


def snapshots(
    model: ReducedModel, variable: Variable, found: xr.Dataset, new: Callable[..., Figure] = Figure
) -> Figure:
    plane, cells = plane_of(model, found), _cells(model)
    columns, styles, times = _stills(model, variable, found, plane)
    count, is_flat = len(times), plane.aspect < _FLAT
    rows, across = (5, count) if is_flat else (count, 5)
    inches = _PANEL_INCHES * 5 / across
    height = 1.4 + rows * (1.08 * inches * min(plane.aspect, _TALL) + 0.35)
    figure = new(figsize=(11.5, height), layout="constrained")
    grid = figure.subplots(rows, across, sharex=True, sharey=True, squeeze=False)
    by_kind, meshes = grid if is_flat else grid.T, {}
    for kind, (name, pictures) in enumerate(columns.items()):
        for k, axes in enumerate(by_kind[kind]):
            meshes[kind] = plane.draw(axes, pictures[k], inches, **styles[name])
            if cells:
                edges = PathPatch(cells, fill=False, color="0.5", lw=0.15)
                meshes[kind].set_clip_path(axes.add_artist(edges))
            when = f", {times[k]}{plane.where}" if times[k] and not kind else ""
            axes.set_title(textwrap.fill(name + when, int(16 * inches)), fontsize=9)
            axes.label_outer()
            if axes is not grid[rows // 2, 0]:
                axes.set_ylabel("")
    side = "right" if is_flat else "bottom"
    bar: dict[str, Any] = {
        "location": side,
        "shrink": 0.8,
        "fraction": 0.02 if is_flat else 0.2 / rows,
    }
    for kinds, label, ends in (
        (range(3), field_label(variable), "both"),
        (range(3, 5), "error", "neither"),
    ):
        mesh, length = meshes[kinds[0]], len(kinds) * (height / 8 if is_flat else 1.6)
        scale = figure.colorbar(
            mesh, ax=by_kind[kinds], label=label, extend=ends, aspect=15 * len(kinds), **bar
        )
        set_ticks(scale.ax.yaxis if is_flat else scale.ax.xaxis, mesh.get_clim(), length, 9)
    if plane.distortion:
        figure.suptitle(plane.distortion, fontsize=10)
    return figure


def modes(model: ReducedModel, found: xr.Dataset) -> Figure:
    plane, pictures = plane_of(model, found), restored(found["modes"]).values
    rows = 4 if plane.aspect < _FLAT else 2
    inches, aspect = 1.1 * rows, min(plane.aspect, _TALL) if plane.is_space else 0.7
    figure = Figure((5.2, 0.5 + rows * (0.4 + inches * aspect)), layout="constrained")
    if plane.distortion:
        figure.suptitle(plane.distortion, fontsize=10)
    for k, axes in enumerate(figure.subplots(rows, 4 // rows, sharey=True).flat):
        if k >= len(pictures):
            axes.set_visible(False)
        elif plane.is_space:
            plane.draw(axes, pictures[k], inches, cmap=SIGNED, vmin=-1, vmax=1)
        else:
            axes.plot(plane.across[0], pictures[k].ravel())
            axes.set_xlabel(plane.across[1])
            set_ticks(axes.xaxis, plane.across[0], inches)
        axes.set_title(f"mode {k + 1}{plane.where}", fontsize=9)
        axes.label_outer()
    return figure
