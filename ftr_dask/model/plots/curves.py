"""Line plots."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ftr_dask.messages import range_text
from ftr_dask.model.plots.labels import axis_of, field_label, labelled
from ftr_dask.model.plots.ticks import set_ticks
from ftr_dask.rom.model import LevelSetKind, ReducedModel, Variable

FTR, POD, DATA = "#0b63b6", "#d9690f", "#56606a"
_AXIS_INCHES = 3.6  # at least, across a panel


def panel(xlabel: str, ylabel: str, new: Callable[..., Figure] = Figure) -> tuple[Figure, Axes]:
    figure = new(figsize=(5.2, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return figure, axes


def _legend(figure: Figure, columns: int = 3) -> None:
    """Above the panel, where it covers nothing."""
    place: Any = "outside upper center"
    figure.legend(loc=place, ncols=columns, frameon=False, columnspacing=1, fontsize=9)


def _visible(values: object) -> np.ndarray:
    """An exact zero has no place on a logarithmic axis."""
    return np.maximum(np.asarray(values, float), 1e-17)


def errors(model: ReducedModel, variable: Variable, new: Callable[..., Figure] = Figure) -> Figure:
    attrs, ranks, norm = variable.scores, np.arange(1, model.rank + 1), model.provenance["norm"]
    figure, axes = panel("modes", f"relative error ({norm.capitalize()} norm)", new)
    name = "FTR, truncated" if model.level_set is LevelSetKind.REFINED else "FTR"
    if not model.is_pod:
        axes.semilogy(ranks, _visible(variable.errors), "o-", ms=4, color=FTR, label=name)
    axes.semilogy(ranks, _visible(variable.pod_errors), "s-", ms=4, color=POD, label="POD")
    if "front_error" in attrs:
        axes.axhline(float(_visible(attrs["front_error"])), color=DATA, ls="--", label="Δf")
    if "validation_error" in attrs:
        for key, colour, method in (("error", FTR, "FTR"), ("pod_error", POD, "POD")):
            unseen = _visible(attrs[f"validation_{key}"])
            axes.plot(
                model.rank,
                unseen,
                "x",
                ms=9,
                mew=2,
                color=colour,
                label=f"{method}, projected",
            )
    is_strict = attrs.get("interpolation_error") is not None
    kind, how = ("interpolation", "unseen times") if is_strict else ("cross_validated", "left out")
    if attrs.get(f"{kind}_error") is not None:
        peers = [("pod_", POD, "POD"), ("spline_", DATA, "spline")]
        for key, colour, method in [("", FTR, "FTR")] * (not model.is_pod) + peers:
            error = _visible(attrs[f"{kind}_{key}error"])
            axes.plot(model.rank, error, "*", ms=10, color=colour, label=f"{method}, {how}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _legend(figure)
    return figure


def singular_values(model: ReducedModel) -> Figure:
    figure, axes = panel("index", "singular value / the first")
    for key, colour, label in (("level_set", FTR, "starting level set"), ("q", POD, "field")):
        values = model.lead.diagnostics.arrays[f"singular_{key}"].values[: max(60, 2 * model.rank)]
        shown = np.where(values > 0, values / (values[0] or 1), np.nan)
        axes.semilogy(np.arange(1, len(values) + 1), shown, ".-", color=colour, label=label)
    axes.axvline(model.rank, color=DATA, ls=":", label="this model's rank")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure)
    return figure


def error_in_time(model: ReducedModel, found: xr.Dataset) -> Figure:
    t, label = axis_of(model.coefficient_array, model.labels.time)
    figure, axes = panel(label, "relative error")
    for name, colour in (("FTR", FTR), ("POD", POD)):
        share = found[f"squares_{name.lower()}"] / found["squares_q"].mean()
        axes.semilogy(t, _visible(np.sqrt(share)), color=colour, label=name)
    set_ticks(axes.xaxis, t, _AXIS_INCHES, 10)
    _legend(figure)
    return figure


def value_range(variable: Variable) -> Figure:
    figure, axes = panel(field_label(variable), "")
    shape = variable.form.profile
    ours = np.array(shape.values if shape else variable.scores["ftr_range"])
    spans = {
        "POD": (variable.scores["pod_range"], POD),
        "FTR (range of f)" if shape else "FTR": ([ours.min(), ours.max()], FTR),
        "data": (variable.bounds, DATA),
    }
    for row, ((low, high), colour) in enumerate(spans.values()):
        axes.plot([low, high], [row, row], color=colour, lw=18, solid_capstyle="butt")
        axes.text((low + high) / 2, row + 0.2, range_text(low, high), ha="center")
    for edge in variable.bounds:
        axes.axvline(edge, color=DATA, ls="--", lw=1)
    axes.set(yticks=range(3), yticklabels=list(spans), ylim=(-0.5, 2.6))
    set_ticks(axes.xaxis, axes.get_xlim(), _AXIS_INCHES, 10)
    axes.grid(False)
    return figure


def front(variable: Variable) -> Figure:
    found, shape = variable.diagnostics.arrays, variable.form.profile
    if not shape:  # the samples would need the states at each
        figure, axes = panel("level set φ", "f: the share of the way from L to R")
        for share in variable.form.fronts.values():
            changes = np.flatnonzero(np.diff(share.values))
            shown = slice(changes[0], changes[-1] + 2) if len(changes) else slice(None)
            axes.plot(share.support[shown], share.values[shown], color=FTR)
        return figure
    figure, axes = panel("level set φ", field_label(variable))
    axes.plot(
        found["sample_phi"], found["sample_q"], ".", ms=3, alpha=0.35, color=DATA, label="samples"
    )
    ends = np.concatenate([shape.support, found["sample_phi"]])
    phi = np.concatenate([[ends.min()], shape.support, [ends.max()]])
    axes.plot(phi, shape(phi), color=FTR, label="f")
    set_ticks(axes.yaxis, axes.get_ylim(), 2, 10)
    set_ticks(axes.xaxis, axes.get_xlim(), _AXIS_INCHES, 10)
    _legend(figure)
    return figure


def coefficients(model: ReducedModel, new: Callable[..., Figure] = Figure) -> Figure:
    t, label = axis_of(model.coefficient_array, model.labels.time)
    figure, axes = panel(label, "coefficient / its largest", new)
    for k, values in enumerate(model.coefficients.T[:4], 1):
        axes.plot(t, values / (abs(values).max() or 1), label=f"mode {k}")
    set_ticks(axes.xaxis, t, _AXIS_INCHES, 10)
    _legend(figure, 4)
    return figure


def quantities(runs: dict[str, xr.Dataset]) -> Figure:
    """The `front_quantities` over time, of each of some runs by its name."""
    figure = Figure((5.2, 4.8), layout="constrained")
    dimensions = next(iter(runs.values())).attrs["space_dimensions"]
    sizes = [("length", "points"), ("area", "length"), ("volume", "area")][dimensions - 1]
    names = {"volume": f"{sizes[0]} above the threshold", "area": f"the front's {sizes[1]}"}
    names |= {"speed": "its mean normal speed", "pieces": "its pieces"}
    for axes, (key, name) in zip(figure.subplots(2, 2).flat, names.items()):
        for run, found in runs.items():
            t, label = axis_of(found[key], found[key].dims[0])
            axes.plot(t, found[key], ".-", label=run if key == "volume" else None)
        axes.set(xlabel=label, ylabel=textwrap.fill(labelled(name, found[key].attrs), 24))
        axes.grid(alpha=0.25)
        set_ticks(axes.xaxis, axes.get_xlim(), 1.7, 9)
        set_ticks(axes.yaxis, axes.get_ylim(), 2, 9)
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter("{x:.0f}")
    if len(runs) > 1:
        _legend(figure, 4)
    return figure
