"""The few figures with which the report opens."""

from typing import Any, NamedTuple

from ftr_dask.messages import listing, size_text
from ftr_dask.settings import RUN


class Headline(NamedTuple):
    subject: str
    figure: str
    context: str


def headlines(facts: dict[str, Any], units: object) -> list[Headline]:
    """From the `facts` of a summary."""
    norm = "Frobenius" if facts["norm"] == "frobenius" else "spectral"
    context = f"POD: {facts['pod_error']:.2e}. Both are relative, in the {norm} norm."
    error = Headline("Error of the fit", f"{facts['error']:.2e}", context)
    return [_prediction(facts), error, _worst(facts, units), _size(facts)]


def _worst(facts: dict[str, Any], units: object) -> Headline:
    if "worst" not in facts:
        return Headline("Worst point", "not measured", "To measure it, fit the model again.")
    error, (low, high) = facts["worst"]["error"], facts["data_range"]
    at = listing(_coordinate(name, value) for name, value in facts["worst"]["at"].items())
    figure = f"{error:.3g}" + (f" {units}" if units not in (None, "", "1") else "")
    return Headline(
        "Worst point", figure, f"{100 * error / (high - low):.3g}% of the data's range, at {at}."
    )


def _coordinate(name: str, value: Any) -> str:
    if name == RUN:
        return f"run {value + 1}"
    return (
        f"{name}={value:.{4 if abs(value) < 100 else 8}g}"
        if isinstance(value, float)
        else f"{name}={value}"
    )


def _prediction(facts: dict[str, Any]) -> Headline:
    subject = "Error of prediction"
    if typical := facts.get("left_out", {}).get("typical"):
        seen = ", with modes that saw it" * facts["modes_saw_the_run"]
        context = f"POD: {typical['pod_error']:.2e}. For a run that is left out{seen}."
        return Headline(subject, f"{typical['error']:.2e}", context)
    if facts.get("interpolation_error") is None and facts.get("cross_validated_error") is None:
        if obstacle := facts.get("cross_validation", {}).get("obstacle"):
            return Headline(subject, "not measured", f"{obstacle[0].upper()}{obstacle[1:]}.")
        remedy = (
            "The snapshots have no times to predict at."
            if "validation_error" in facts
            else "To measure it, fit with --validate."
        )
        return Headline(subject, "not measured", remedy)
    kind, how = "interpolation", "At unseen times"
    if facts.get("interpolation_error") is None:
        kind, how = "cross_validated", "Cross-validated at times left out"
    ours, pod, spline = (facts[f"{kind}_{key}error"] for key in ("", "pod_", "spline_"))
    context = f"{how}. POD: {pod:.2e}. A spline through the snapshots: {spline:.2e}."
    return Headline(subject, f"{ours:.2e}", context)


def _size(facts: dict[str, Any]) -> Headline:
    model, data = facts["model_bytes"], facts["data_bytes"]
    if not model:
        return Headline("Size", "not measured", "The model lies on a server.")
    context = f"{model / data:.1%} of the data's {size_text(data)}, uncompressed."
    return Headline("Size", size_text(model), context)
