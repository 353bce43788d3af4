"""The report as one self-contained page."""

import base64
import io
import os
import re
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from markupsafe import Markup, escape

from ftr_dask import __version__, progress
from ftr_dask.engine.location import Location
from ftr_dask.messages import InputError
from ftr_dask.model import law_summary, summary
from ftr_dask.model.law import Law
from ftr_dask.model.model import Model, rom_of
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.report.fronts import quantities_by_run
from ftr_dask.report.verdict import verdicts
from ftr_dask.rom import tables
from ftr_dask.rom.model import LevelSetKind, ReducedModel
from ftr_dask.sources.ftr_outputs import REPORT_MARK
from ftr_dask.store.outputs import Output, local_location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The page stays under 5 MB, which mail takes, and the film keeps most of that.
_MAX_BYTES, _MAX_IMAGE_BYTES = 4_900_000, 2_000_000
_SETTINGS = ["source", "variable", "time_dim", "method", "rank", "tol", "threshold", "distances"]
_SETTINGS += ["own_level_set", "own_front", "sweeps", "svd", "norm", "seed", "validate"]
_SETTINGS += ["weights"]


def figures(model: Model | Law) -> "dict[str, Figure]":
    """The report's matplotlib figures. They need the model alone, and not its modes or source.

    Returns
    -------
    dict
        Under ``errors``, ``snapshots``, ``time``, ``range``, ``front``, ``singular_values``,
        ``modes`` and ``coefficients``. With several variables those show the lead, and each other
        has ``NAME/errors``, ``NAME/snapshots`` and ``NAME/front``. A family also has
        ``prediction``. A law has ``snapshots``, ``map`` and ``time``.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> from ftr_dask.report import figures
    >>> figures(ftr.fit(q, rank=3, method="distance"))["front"].savefig("front.png")
    """
    rom = rom_of(model)
    if rom.law:
        from ftr_dask.model.plots import laws  # matplotlib is slow to import

        return laws.figures(StoredLaw(rom))
    return _lead_figures(rom) | {
        key: figure for name in _others(rom) for key, figure in _figures_of(rom, name).items()
    }


def _others(model: ReducedModel) -> list[str]:
    return [variable.label for variable in model.variables if variable is not model.lead]


def _lead_figures(model: ReducedModel) -> "dict[str, Figure]":
    from ftr_dask.model.plots import curves, fields  # matplotlib is slow to import

    if model.is_pod:
        raise InputError("A report compares FTR with POD, and this is a POD model. Use `fit`.")
    lead = model.lead
    further = {"front": curves.front(lead)} if lead.form.fronts else {}
    found = lead.diagnostics.arrays
    if shown := [str(name) for name in found.data_vars if str(name).startswith("left_out_")]:
        predicted = found.assign(
            {name.removeprefix("left_out_"): found[name].rename(left_out="row") for name in shown}
        )
        further["prediction"] = fields.snapshots(model, lead, predicted)
    return {
        "errors": curves.errors(model, lead),
        "snapshots": fields.snapshots(model, lead, found),
        "time": curves.error_in_time(model, found),
        "range": curves.value_range(model),
        "singular_values": curves.singular_values(model),
        "modes": fields.modes(model, found),
        "coefficients": curves.coefficients(model),
    } | further


def _figures_of(model: ReducedModel, name: str) -> "dict[str, Figure]":
    from ftr_dask.model.plots import curves, fields

    other = model.variable(name)
    return {
        f"{name}/errors": curves.errors(model, other),
        f"{name}/snapshots": fields.snapshots(model, other, other.diagnostics.arrays),
    } | ({f"{name}/front": curves.front(other)} if other.form.fronts else {})


def report_output(path: str | os.PathLike, overwrite: bool) -> Output:
    def is_report(location: Location) -> bool:
        return location.is_file() and REPORT_MARK in location.read_bytes(400)

    return Output(local_location(path, "report"), "report", is_report, overwrite)


def write_report(model: Model | Law, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write the report on `model` to `path`: one HTML file under 5 MB, which needs no network.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> from ftr_dask.report import write_report
    >>> write_report(ftr.fit(q, rank=3, method="distance"), "report.html")
    """
    output, rom = report_output(path, overwrite), rom_of(model)
    with (
        output.claimed(),
        output.draft() as draft,
        progress.track("Drawing the report", 2) as advance,
    ):
        from ftr_dask.report.film import film_within

        if isinstance(model, Law):
            page = _template("law.html").render(_of_a_law(model))
            Path(draft).write_text(page, encoding="utf-8", errors="replace")
            return
        render = partial(_template("page.html").render, _contents(rom))
        advance()
        room = _MAX_BYTES - len(render(film=None).encode(errors="replace"))
        Path(draft).write_text(
            render(film=film_within(rom, room)), encoding="utf-8", errors="replace"
        )


def _of_a_law(law: Law) -> dict[str, Any]:
    stored = StoredLaw(rom_of(law))
    return {
        "version": __version__,
        "title": law_summary.title(stored),
        "lines": law_summary.lines(stored),
        "held_out": law_summary.held_out(stored),
        "images": {name: _png(figure) for name, figure in figures(law).items()},
    }


def _template(name: str) -> Any:
    import jinja2

    loader = jinja2.PackageLoader(__package__, "templates")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    pages.filters["whole_numbers"] = _whole_numbers
    return pages.get_template(name)


def _whole_numbers(text: str) -> Markup:
    """As text, with no line broken at the minus sign of an exponent."""
    return Markup(re.sub(r"[\d.]+e-\d+", r'<span class="whole">\g<0></span>', str(escape(text))))


def _add_quantities(rom: ReducedModel, images: dict[str, str]) -> str | None:
    """Or else say why not."""
    from ftr_dask.model.plots import curves

    try:
        images["quantities"] = _png(curves.quantities(quantities_by_run(rom)))
    except InputError as obstacle:
        return str(obstacle)
    return None


def _contents(rom: ReducedModel) -> dict[str, Any]:
    attrs, others = tables.attributes(rom), _others(rom)
    images = {name: _png(figure) for name, figure in _lead_figures(rom).items()}
    for name in others:
        if sum(map(len, images.values())) < _MAX_IMAGE_BYTES:
            images |= {key: _png(figure) for key, figure in _figures_of(rom, name).items()}
    (low, high), (pod_low, pod_high) = attrs["data_range"], attrs["pod_range"]
    unmeasured = _add_quantities(rom, images)
    return {
        "version": __version__,
        "title": summary.title(rom),
        "verdicts": verdicts(rom),
        "unmeasured": unmeasured,
        "lines": summary.lines(rom),
        "left_out": {v.name: v.scores.get("left_out") for v in rom.variables},
        "attrs": attrs,
        "refined": rom.level_set is LevelSetKind.REFINED,
        "is_bounded": rom.lead.form.profile is not None,
        "images": images,
        "overshoot": [max(gap, 0) / (high - low) for gap in (low - pod_low, pod_high - high)],
        "dimensions": _dimensions(rom),
        "others": others,
        "errors": list(
            tables.errors(rom)
            .isel(variable=rom.lead_index, missing_dims="ignore", drop=True)
            .to_dataframe()
            .itertuples()
        ),
        "settings": {key: attrs[key] for key in _SETTINGS if attrs.get(key) is not None},
    }


def _dimensions(rom: ReducedModel) -> int:
    if not rom.labels.mesh:
        return sum(n > 1 for n in rom.shape[1:])
    found = rom.lead.diagnostics.arrays
    return found["data"].ndim - 1 + ("cut" in found.attrs)


def _png(figure: "Figure") -> str:
    """In 256 colours, which keeps the page small."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    figure.set_dpi(130)
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(buffer, "png")
    return base64.b64encode(buffer.getvalue()).decode()
