"""The one error that a model states for what it has not seen."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_BASELINES = ("", "pod_", "spline_")


class UnseenError(NamedTuple):
    """The model's `error`, `pod`'s and a `spline`'s, `where` they are from, and a `label`."""

    error: float
    pod: float
    spline: float | None
    where: str
    label: str = "cross-validated"


def unseen_error(facts: Mapping[str, Any]) -> UnseenError | None:
    """From the strictest check that a variable's scores have, if they have any."""
    ours, pod, spline = (facts.get(f"interpolation_{key}error") for key in _BASELINES)
    if ours is not None and pod is not None:
        return UnseenError(ours, pod, spline, "at times that a second fit never saw", "held out")
    ours, pod, spline = (facts.get(f"cross_validated_{key}error") for key in _BASELINES)
    if ours is not None and pod is not None:
        return UnseenError(
            ours, pod, spline, f"at {'runs' if 'left_out' in facts else 'times'} left out"
        )
    if typical := facts.get("left_out", {}).get("typical"):  # a centred family from before 0.4
        where = "at runs left out" + ", with modes that saw them" * facts["modes_saw_the_run"]
        return UnseenError(typical["error"], typical["pod_error"], None, where)
    return None
