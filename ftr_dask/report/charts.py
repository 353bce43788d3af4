"""The report's still figures, and their images."""

import base64
import io
import warnings

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ftr_dask.model.plots import curves, fields
from ftr_dask.rom.model import ReducedModel, Variable

Figures = dict[str, Figure]
ON_A_PHONE = ", narrow"  # ends the name of a wide figure's twin


def of_the_model(model: ReducedModel) -> Figures:
    return {
        "singular_values": curves.singular_values(model),
        "modes": fields.modes(model, model.lead.diagnostics.arrays),
        "coefficients": curves.coefficients(model),
    }


def of_a_variable(model: ReducedModel, variable: Variable, with_twins: bool = False) -> Figures:
    found = variable.diagnostics.arrays
    figures = {
        "errors": curves.errors(model, variable),
        "time": curves.error_in_time(model, found),
        "range": curves.value_range(variable),
    }
    if variable.form.fronts:
        figures["front"] = curves.front(variable)
    stills = {"snapshots": found}
    if shown := [str(name) for name in found.data_vars if str(name).startswith("left_out_")]:
        renamed = {
            name.removeprefix("left_out_"): found[name].rename(left_out="row") for name in shown
        }
        stills["prediction"] = found.assign(renamed)
    for name, own in stills.items():
        figures[name] = fields.snapshots(model, variable, own)
        if with_twins:
            figures[name + ON_A_PHONE] = fields.last_snapshot(model, variable, own)
    return figures


def png(figure: Figure) -> str:
    """In base 64, and in 256 colours, which keeps the page small."""
    figure.set_dpi(130)
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(buffer, "png")
    return base64.b64encode(buffer.getvalue()).decode()
