"""The report as one self-contained page."""

import base64
import io
import os
import warnings
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from ftr_dask import __version__
from ftr_dask.messages import InputError
from ftr_dask.model import summary
from ftr_dask.model.model import Model
from ftr_dask.store.model_store import Stored
from ftr_dask.store.outputs import Output, local_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARK = b'<meta name="generator" content="ftr_dask'
_SETTINGS = ["source", "variable", "time_dim", "method", "rank", "tol", "threshold", "distances"]
_SETTINGS += ["own_level_set", "own_front", "sweeps", "svd", "norm", "seed", "validate"]
_SETTINGS += ["weights"]


def figures(model: Model) -> "dict[str, Figure]":
    """The report's matplotlib figures. They need the model alone, and not its modes or source.

    Returns
    -------
    dict
        Under ``errors``, ``snapshots``, ``time``, ``range``, ``front``, ``singular_values``,
        ``modes`` and ``coefficients``. With several variables those show the lead, and each other
        has ``NAME/errors``, ``NAME/snapshots`` and ``NAME/front``. A family also has
        ``prediction``.
    """
    from ftr_dask.report import curves, fields  # matplotlib is slow to import

    if model.front is None:
        raise InputError("A report compares FTR with POD, and this is a POD model. Use `fit`.")
    views, further = model._stored.variables(), {}
    for name in (name for name in views if name != model.attrs["variable"]):
        other, found = Model(views[name]), views[name].diagnostics()
        further[f"{name}/errors"] = curves.errors(other)
        further[f"{name}/snapshots"] = fields.snapshots(other, found)
        further[f"{name}/front"] = curves.front(other, found)
    model = Model(model._stored.lead())
    found = model._stored.diagnostics()
    if shown := [str(name) for name in found.data_vars if str(name).startswith("left_out_")]:
        predicted = found.assign(
            {name.removeprefix("left_out_"): found[name].rename(left_out="row") for name in shown}
        )
        further["prediction"] = fields.snapshots(model, predicted)
    return {
        "errors": curves.errors(model),
        "snapshots": fields.snapshots(model, found),
        "time": curves.error_in_time(model, found),
        "range": curves.value_range(model),
        "front": curves.front(model, found),
        "singular_values": curves.singular_values(model),
        "modes": fields.modes(model, found),
        "coefficients": curves.coefficients(model),
    } | further


def report_output(path: str | os.PathLike, overwrite: bool) -> Output:
    def is_report(path: Path) -> bool:
        if not path.is_file():
            return False
        with open(path, "rb") as file:
            return _MARK in file.read(400)

    return Output(local_path(path, "report"), "report", is_report, overwrite)


def write_report(model: Model, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write the report on `model` to `path`, as HTML that needs no other file and no network."""
    import jinja2

    output = report_output(path, overwrite)
    with output.claimed(), output.draft() as draft:
        attrs, stored = model.attrs, model._stored
        images = {name: _png(figure) for name, figure in figures(model).items()}
        (low, high), (least, most) = attrs["data_range"], attrs["pod_range"]
        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
            source
        )
        text = page.render(
            version=__version__,
            title=summary.title(stored),
            lines=summary.lines(stored),
            lead=summary.lines(stored.lead()),
            left_out={
                view.root.attrs["variable"]: view.root.attrs.get("left_out")
                for view in stored.each()
            },
            attrs=attrs,
            images=images,
            overshoot=[max(gap, 0) / (high - low) for gap in (low - least, most - high)],
            dimensions=_dimensions(stored),
            others=[name for name in stored.variables() if name != attrs["variable"]],
            errors=Model(stored.lead()).errors.to_dataframe().itertuples(),
            settings={key: attrs[key] for key in _SETTINGS if attrs.get(key) is not None},
        )
        draft.write_text(text, encoding="utf-8", errors="replace")


def _dimensions(stored: Stored) -> int:
    if "mesh_location" not in stored.root.attrs:
        return sum(n > 1 for n in stored.root.attrs["shape"][1:])
    found = stored.diagnostics()
    return found["data"].ndim - 1 + ("cut" in found.attrs)


def _png(figure: "Figure") -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
