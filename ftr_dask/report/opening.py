"""The few figures with which the report opens."""

from typing import Any, NamedTuple

import numpy as np

from ftr_dask.messages import listing, number_text, percent, size_text
from ftr_dask.model import summary
from ftr_dask.model.plots.labels import unescaped, units_of
from ftr_dask.model.verdict import Verdict
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.settings import RUN


class Headline(NamedTuple):
    subject: str
    figure: str
    context: str


class Opening(NamedTuple):
    """What the report says first of one variable. `failure` says how its fit has failed."""

    name: str
    verdict: Verdict
    headlines: list[Headline]
    failure: str | None


def openings(model: ReducedModel) -> list[Opening]:
    """For each variable, the lead first."""
    whole = summary.facts(model)
    sizes = {key: whole[key] for key in ("model_bytes", "data_bytes")}
    variables = sorted(model.variables, key=lambda variable: variable is not model.lead)
    return [_opening(model, v, summary.variable_facts(model, v) | sizes) for v in variables]


def _opening(model: ReducedModel, variable: Variable, facts: dict[str, Any]) -> Opening:
    verdict, norm = Verdict(facts), ", in the spectral norm" * (facts["norm"] == "spectral")
    context = f"POD has {percent(facts['pod_error'])} there{norm}."
    fitted = Headline("Error on the fitted snapshots", percent(facts["error"]), context)
    headlines = [_expected(verdict), fitted, _worst(model, variable, facts), _size(facts)]
    return Opening(variable.label, verdict, headlines, facts.get("unexplained"))


def _worst(model: ReducedModel, variable: Variable, facts: dict[str, Any]) -> Headline:
    if "worst" not in facts:
        return Headline("Worst point", "not measured", "To measure it, fit the model again.")
    error, (low, high) = facts["worst"]["error"], facts["data_range"]
    units = variable.attrs.get("units")
    at = listing(_coordinate(model, name, value) for name, value in facts["worst"]["at"].items())
    figure = f"{error:.3g}" + (f" {units}" if units not in (None, "", "1") else "")
    return Headline(
        "Worst point",
        figure,
        f"That is {percent(error / (high - low or 1))} of the data's range, at {at}.",
    )


def _coordinate(model: ReducedModel, name: str, value: Any) -> str:
    if name == RUN:
        return f"run {value + 1}"
    known = model.mode_array.coords.get(name, model.coefficient_array.coords.get(name))
    if known is None or known.dtype.kind not in "iuf":
        return f"{name}={value:.8g}" if isinstance(value, float) else f"{name}={value}"
    return f"{name}={number_text(value, np.ptp(known.values))}{unescaped(units_of(known))}"


def _expected(verdict: Verdict) -> Headline:
    subject = f"Error to expect {verdict.where}"
    if not verdict.unseen:
        return Headline(subject, "not tested", "It may be far above the fitted error.")
    return Headline(subject, percent(verdict.error), verdict.baselines(explained=False))


def _size(facts: dict[str, Any]) -> Headline:
    model, data = facts["model_bytes"], facts["data_bytes"]
    if not model:
        return Headline("Size", "not measured", "The model is not in a file here.")
    context = f"That is {percent(model / data)} of the data's {size_text(data)}, uncompressed."
    return Headline("Size", size_text(model), context)
