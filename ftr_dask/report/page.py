"""The report as one self-contained page."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ftr_dask import __version__, progress
from ftr_dask.engine.location import Location
from ftr_dask.messages import InputError, percent
from ftr_dask.model import law_summary, summary
from ftr_dask.model.law import Law
from ftr_dask.model.model import Model, rom_of
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.model.verdict import RELIABLE
from ftr_dask.report.fronts import quantities_by_run
from ftr_dask.report.opening import openings
from ftr_dask.rom import tables
from ftr_dask.rom.model import LevelSetKind, ReducedModel, Variable
from ftr_dask.sources.ftr_outputs import REPORT_MARK
from ftr_dask.store.outputs import Output, local_location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The page stays under 5 MB, which mail takes, and the film keeps most of that.
_MAX_BYTES, _MAX_IMAGE_BYTES = 4_900_000, 1_800_000
_SETTINGS = ["source", "variable", "time_dim", "method", "rank", "tol", "threshold", "distances"]
_SETTINGS += ["own_level_set", "own_front", "sweeps", "svd", "norm", "seed", "validate"]
_SETTINGS += ["weights"]


def figures(model: Model | Law) -> "dict[str, Figure]":
    """The report's matplotlib figures. They need the model alone, and not its modes or source.

    Returns
    -------
    dict
        Under ``errors``, ``snapshots``, ``time``, ``range``, ``front``, ``singular_values``,
        ``modes`` and ``coefficients``. A family also has ``prediction``. With several variables
        those show the lead, and each other has its own, such as ``NAME/errors``. A law has
        ``snapshots``, ``map`` and ``time``.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> from ftr_dask.report import figures
    >>> figures(ftr.fit(q, rank=3, method="distance"))["front"].savefig("front.png")
    """
    from ftr_dask.model.plots import laws  # matplotlib is slow to import
    from ftr_dask.report import charts

    if (rom := rom_of(model)).law:
        return laws.figures(StoredLaw(rom))
    _refuse_pod(rom)
    return charts.of_the_model(rom) | {
        f"{variable.label}/" * (variable is not rom.lead) + name: figure
        for variable in rom.variables
        for name, figure in charts.of_a_variable(rom, variable).items()
    }


def _refuse_pod(model: ReducedModel) -> None:
    if model.is_pod:
        raise InputError("A report compares FTR with POD, and this is a POD model. Use `fit`.")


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
    from ftr_dask.report.charts import png

    stored = StoredLaw(rom_of(law))
    return {
        "version": __version__,
        "title": law_summary.title(stored),
        "lines": law_summary.lines(stored),
        "is_reliable": stored.beats_holding and max(stored.expectation.unseen) < RELIABLE,
        "held_out": law_summary.held_out(stored),
        "images": {name: png(figure) for name, figure in figures(law).items()},
    }


def _template(name: str) -> Any:
    import jinja2

    loader = jinja2.PackageLoader(__package__, "templates")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    pages.filters["percent"] = percent
    return pages.get_template(name)


class _Section(NamedTuple):
    """The charts of one `variable` as `images`. If its front is `unmeasured`, that says why."""

    variable: Variable
    images: dict[str, str]
    unmeasured: str | None

    @property
    def overshoots(self) -> list[float]:
        """How far POD goes below and above the data's range, as shares of that."""
        (low, high), (below, above) = self.variable.bounds, self.variable.scores["pod_range"]
        return [max(gap, 0) / (high - low or 1) for gap in (low - below, above - high)]


def _section(rom: ReducedModel, variable: Variable) -> _Section:
    from ftr_dask.model.plots import curves  # matplotlib is slow to import
    from ftr_dask.report import charts

    drawn, unmeasured = charts.of_a_variable(rom, variable, with_twins=True), None
    try:
        drawn["quantities"] = curves.quantities(quantities_by_run(rom, variable))
    except InputError as obstacle:
        unmeasured = str(obstacle)
    return _Section(variable, {name: charts.png(own) for name, own in drawn.items()}, unmeasured)


def _contents(rom: ReducedModel) -> dict[str, Any]:
    from ftr_dask.report import charts

    _refuse_pod(rom)
    attrs, sections, size = tables.attributes(rom), [], 0
    for variable in sorted(rom.variables, key=lambda variable: variable is not rom.lead):
        sections.append(
            _section(rom, variable) if size < _MAX_IMAGE_BYTES else _Section(variable, {}, None)
        )
        size += sum(map(len, sections[-1].images.values()))
    each = openings(rom)
    return {
        "version": __version__,
        "title": summary.title(rom),
        "openings": each,
        "verdict_lines": summary.verdict_lines(rom),
        "advice": summary.shared_advice({own.name: own.verdict.facts for own in each}),
        "details": summary.details(rom),
        "sections": sections,
        "attrs": attrs,
        "refined": rom.level_set is LevelSetKind.REFINED,
        "images": {name: charts.png(own) for name, own in charts.of_the_model(rom).items()},
        "dimensions": _dimensions(rom),
        "settings": {key: attrs[key] for key in _SETTINGS if attrs.get(key) is not None},
    }


def _dimensions(rom: ReducedModel) -> int:
    if not rom.labels.mesh:
        return sum(n > 1 for n in rom.shape[1:])
    found = rom.lead.diagnostics.arrays
    return found["data"].ndim - 1 + ("cut" in found.attrs)
