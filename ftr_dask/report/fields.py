"""The report's pictures: planes of 2D and 3D data, and space against time for 1D data."""

from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftr_dask.field.roles import compass
from ftr_dask.model.model import Model
from ftr_dask.report.labels import axis_of, field_label, literal, position
from ftr_dask.store.pictures import restored

_FIELD = matplotlib.colormaps["cividis"].with_extremes(over="#e0218a", under="#35d6ed", bad="0.75")
_SIGNED = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.75")


@dataclass(frozen=True)
class _Plane:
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
        if level is not None and (values < level).any() and (values > level).any():
            axes.contour(x, y, values, [level], colors="white", linewidths=0.7, linestyles="solid")
        axes.set(xlabel=self.across[1], ylabel=self.up[1], box_aspect=self.aspect)
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=4)
        return mesh


def _space(model: Model, found: xr.Dataset) -> tuple[dict[Any, tuple[np.ndarray, str]], str]:
    """The axes that the pictures span, and where they cut the others."""
    if "positions_0" in found:  # a mesh, drawn on pixels
        axes = [found[name] for name in ("positions_0", "positions_1") if name in found]
        where = f", {literal(found.attrs['cut'])}" if "cut" in found.attrs else ""
        return {x.attrs["name"]: (x.values, literal(x.attrs["name"])) for x in axes}, where
    modes, spanned, cuts = model.modes, {}, []
    for axis, dim in enumerate(modes.dims[1:]):
        nodes, (x, label) = found[f"nodes_{axis}"].values, axis_of(modes, dim)
        if len(nodes) > 1:
            spanned[dim] = x[nodes], label
        elif len(x) > 1:
            cuts.append(position(modes, dim, nodes[0]))
    return spanned, "".join(f", {cut}" for cut in cuts)


def _plane(model: Model, found: xr.Dataset) -> _Plane:
    spanned, where = _space(model, found)
    if len(spanned) == 1:
        t, label = axis_of(model.coefficients, model.attrs["time_dim"])
        (line,) = spanned.values()
        return _Plane(line, (t[found["shown"]], label), False, False, where)
    (name, first), (_, second) = spanned.items()
    swapped = compass(name) == "x" or "positions_0" in found
    return _Plane(first if swapped else second, second if swapped else first, swapped, True, where)


def snapshots(model: Model, found: xr.Dataset) -> Figure:
    plane, attrs = _plane(model, found), model.attrs
    data, ftr, pod = (restored(found[name]).values for name in ("data", "ftr_error", "pod_error"))
    times = [position(model.coefficients, attrs["time_dim"], row) for row in found["shown"].values]
    if not plane.to_scale:
        data, ftr, pod, times = data[None], ftr[None], pod[None], [""]
    low, high = attrs["data_range"]
    slack = (high - low) / 100 or 1  # more than the pictures' rounding
    reach = max(found[name].attrs["span"][1] for name in ("ftr_error", "pod_error")) or 1
    fields = {
        "cmap": _FIELD,
        "vmin": low - slack,
        "vmax": high + slack,
        "level": attrs["threshold"] if attrs.get("lead") in (None, attrs["variable"]) else None,
    }
    errors = {"cmap": _SIGNED, "vmin": -reach, "vmax": reach}
    columns = {
        "data": data,
        "FTR": data + ftr,
        "POD": data + pod,
        "FTR − data": ftr,
        "POD − data": pod,
    }

    figure = Figure((11.5, 1.3 + len(data) * (2.05 * plane.aspect + 0.3)), layout="constrained")
    grid = figure.subplots(len(data), 5, sharex=True, sharey=True, squeeze=False)
    meshes = {}
    for column, (name, pictures) in enumerate(columns.items()):
        for row, axes in enumerate(grid[:, column]):
            meshes[column] = plane.draw(axes, pictures[row], **(fields if column < 3 else errors))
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


def modes(model: Model, found: xr.Dataset) -> Figure:
    plane, pictures = _plane(model, found), restored(found["modes"]).values
    figure = Figure((11.5, 0.9 + 2.4 * plane.aspect), layout="constrained")
    grid = figure.subplots(1, 4, sharey=True)
    for k, axes in enumerate(grid):
        if k >= len(pictures):
            axes.set_visible(False)
        elif plane.to_scale:
            plane.draw(axes, pictures[k], cmap=_SIGNED, vmin=-1, vmax=1)
        else:
            axes.plot(plane.across[0], pictures[k].ravel())
            axes.set_xlabel(plane.across[1])
        axes.set_title(f"mode {k + 1}{plane.where}", fontsize=9)
        axes.label_outer()
    return figure
