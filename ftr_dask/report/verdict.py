"""The few figures with which the report opens."""

from typing import Any, NamedTuple

import numpy as np

from ftr_dask.messages import listing, number_text, size_text
from ftr_dask.model import summary
from ftr_dask.model.plots.labels import unescaped, units_of
from ftr_dask.model.unseen import unseen_error
from ftr_dask.rom.model import ReducedModel, Variable
from ftr_dask.settings import RUN


class Headline(NamedTuple):
    subject: str
    figure: str
    context: str


class Verdict(NamedTuple):
    """What the report opens with, for one variable. `failure` says how its fit has failed."""

    name: str
    comparison: str
    headlines: list[Headline]
    advice: list[str]
    failure: str | None


def verdicts(model: ReducedModel) -> list[Verdict]:
    """For each variable, the lead first."""
    whole = summary.facts(model)
    sizes = {key: whole[key] for key in ("model_bytes", "data_bytes")}
    variables = sorted(model.variables, key=lambda variable: variable is not model.lead)
    return [_verdict(model, v, summary.variable_facts(model, v) | sizes) for v in variables]


def _verdict(model: ReducedModel, variable: Variable, facts: dict[str, Any]) -> Verdict:
    norm = "Frobenius" if facts["norm"] == "frobenius" else "spectral"
    context = f"POD: {facts['pod_error']:.2e}. Both are relative, in the {norm} norm."
    if reference := facts.get("error_reference"):
        context += f" They are of the change from {reference:g}."
    error = Headline("Error of the fit", f"{facts['error']:.2e}", context)
    headlines = [_prediction(facts), error, _worst(model, variable, facts), _size(facts)]
    failure, is_led = facts.get("unexplained"), variable is not model.lead
    if not failure and is_led and "kind" not in facts and facts["error"] > facts["pod_error"]:
        failure = "its error is above its own POD's"  # older models do not say
    return Verdict(facts["variable"], summary.verdict(facts), headlines, facts["advice"], failure)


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
        f"{100 * error / (high - low or 1):.3g}% of the data's range, at {at}.",
    )


def _coordinate(model: ReducedModel, name: str, value: Any) -> str:
    if name == RUN:
        return f"run {value + 1}"
    known = model.mode_array.coords.get(name, model.coefficient_array.coords.get(name))
    if known is None or known.dtype.kind not in "iuf":
        return f"{name}={value:.8g}" if isinstance(value, float) else f"{name}={value}"
    return f"{name}={number_text(value, np.ptp(known.values))}{unescaped(units_of(known))}"


def _prediction(facts: dict[str, Any]) -> Headline:
    subject = "Error of prediction"
    if unseen := unseen_error(facts):
        context = f"Measured {unseen.where}. POD: {unseen.pod:.2e}."
        if unseen.spline is not None:
            known = "runs" if "left_out" in facts else "snapshots"
            context += f" A spline through the {known}: {unseen.spline:.2e}."
        return Headline(subject, f"{unseen.error:.2e}", context)
    if obstacle := facts.get("cross_validation", {}).get("obstacle"):
        return Headline(subject, "not measured", f"{obstacle[0].upper()}{obstacle[1:]}.")
    if "validation_error" in facts:
        return Headline(subject, "not measured", "The snapshots have no times to predict at.")
    return Headline(subject, "not measured", "To measure it, fit the model again.")


def _size(facts: dict[str, Any]) -> Headline:
    model, data = facts["model_bytes"], facts["data_bytes"]
    if not model:
        return Headline("Size", "not measured", "The model lies on a server.")
    context = f"{model / data:.1%} of the data's {size_text(data)}, uncompressed."
    return Headline("Size", size_text(model), context)
