"""What to say in plain words when a model disappoints, and what to try."""

from typing import Any

from ftr_dask.form.method import Method
from ftr_dask.messages import listing

_LITTLE_GAIN, _FAR_WORSE = 2, 5  # times
_GOOD_ANYWAY = 1e-5  # an error near which ratios say little


def advice(facts: dict[str, Any]) -> list[str]:
    """For one variable, from the `facts` of its summary."""
    if not Method(facts["method"]).has_level_set:
        return []
    return [text for text in (_on_the_fit(facts), _on_times(facts), _on_runs(facts)) if text]


def _on_the_fit(facts: dict[str, Any]) -> str | None:
    if _LITTLE_GAIN * facts["error"] <= facts["pod_error"]:
        return None
    gain = "gains little" if facts["error"] < facts["pod_error"] else "gains nothing"
    if facts["pod_error"] < _GOOD_ANYWAY:
        return f"FTR {gain} over POD, which is already close to exact here. Try a lower --rank."
    if not Method(facts["method"]).refines:
        return f"The distance method {gain} over POD here. Try the default, --method refined."
    return (
        f"FTR {gain} over POD here; it needs a thin front that moves many widths. Try a "
        "--threshold or a --variable that marks such a front, or a higher --rank."
    )


def _on_times(facts: dict[str, Any]) -> str | None:
    unseen = facts.get("interpolation_error") or facts.get("validation_error")
    if not (ratio := _worsening(unseen, facts["error"])):
        return None
    return (
        f"Unseen snapshots come out {ratio} times worse than the fitted ones, so trust the larger "
        "error between snapshots. Try saving snapshots more often, or a lower --rank; if the front "
        "jumps several widths, reconstruct with --through distances."
    )


def _on_runs(facts: dict[str, Any]) -> str | None:
    typical = facts.get("left_out", {}).get("typical")
    if not (ratio := _worsening(typical and typical["error"], facts["error"])):
        return None
    values = listing(f"{name}={value:.4g}" for name, value in facts["next"].items())
    return (
        f"A run that is left out is predicted {ratio} times worse than the runs are fitted, so "
        f"trust the larger error. Try adding runs, first at {values}."
    )


def _worsening(unseen: float | None, fitted: float) -> str | None:
    if not unseen or unseen < max(_FAR_WORSE * fitted, _GOOD_ANYWAY):
        return None
    return "over 1000" if unseen > 1000 * fitted else f"{unseen / fitted:.0f}"
