"""A law's figures: a run that was left out, the map of the speed, and the error by horizon."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftr_dask.model.plots.curves import DATA, FTR, panel
from ftr_dask.model.plots.fields import hatch
from ftr_dask.model.plots.labels import literal
from ftr_dask.model.stored_law import StoredLaw


def figures(law: StoredLaw) -> dict[str, Figure]:
    found = law.rom.lead.diagnostics.arrays
    return {"snapshots": _snapshots(law, found), "map": _map(law, found), "time": _errors(law)}


def _snapshots(law: StoredLaw, found: xr.Dataset) -> Figure:
    horizons, (low, high) = found["horizon"].values, law.rom.lead.bounds
    rows = {"data": found["data"], "law": found["predicted"]}
    figure = Figure(figsize=(5.2, 1 + 2 * len(horizons)), layout="constrained")
    panels = figure.subplots(len(horizons), 2, sharex=True, sharey=True, squeeze=False)
    for row, (name, values) in zip(panels.T, rows.items()):
        for axes, horizon, snapshot in zip(row, horizons, values):
            drawn = _field(axes, law, snapshot, vmin=low, vmax=high)
            axes.set_title(f"{name}, after {horizon:.3g}", fontsize=10)
            axes.label_outer()
    if drawn:
        figure.colorbar(drawn, ax=panels, label=literal(law.rom.lead.label), shrink=0.5)
    return figure


def _map(law: StoredLaw, found: xr.Dataset) -> Figure:
    shown = {"m(x)": found["map"]} if law.speed.map else {}
    shown["ground that no front has crossed"] = found["novelty"]
    figure = Figure(figsize=(5.2, 4 * len(shown)), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(len(shown), squeeze=False).flat, shown.items()):
        if drawn := _field(axes, law, values, cmap="cividis"):
            figure.colorbar(drawn, ax=axes)
        axes.set_title(name, fontsize=10)
    return figure


def _field(axes: Axes, law: StoredLaw, values: xr.DataArray, **style: object) -> Any:
    """A curve, or else a picture, which it returns."""
    *up, across = (values[dim].values for dim in values.dims)
    names = [*map(literal, law.entries["axes"])]
    axes.set_xlabel(names[-1])
    if not up:
        axes.plot(across, values, color=FTR)
        return None
    axes.set(ylabel=names[-2], aspect="equal")
    hatch(axes)
    return axes.pcolormesh(across, up[0], values, **style)  # type: ignore[arg-type]


def _errors(law: StoredLaw) -> Figure:
    found, lead = law.expectation, law.rom.lead_index
    figure, axes = panel("time since the start", "relative error")
    axes.plot(found.horizons, found.errors[:, lead], "o-", ms=4, color=FTR, label="the law")
    if law.speed.map:
        axes.plot(found.horizons, found.unmapped[:, lead], color=DATA, label="with no map")
    axes.set(xlim=0, ylim=(0, 1.1 * np.max([found.errors, found.unmapped], (0, 1))[lead] or 1))
    axes.legend(frameon=False)
    return figure
