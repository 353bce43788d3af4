"""What to try when a model disappoints. The texts have no figures, so variables can share them."""

from collections.abc import Mapping
from typing import Any

from ftr_dask.messages import listing, number_text
from ftr_dask.model.verdict import Verdict

_GOOD = 0.01  # an error below which nobody need act, whatever the baselines have
_LITTLE_GAIN = 2  # times
_CLEARLY = 1.25  # times; the cross-validated errors are from a sample, and no surer than this
_MOSTLY = 0.6  # of an error, which one cause must make up to be named
_WORTH_MORE = 3  # with a smaller gain over POD, another form is worth a try
Facts = Mapping[str, Any]


def advice(facts: Facts) -> list[str]:
    """For one variable, from the `facts` of its summary."""
    verdict = Verdict(facts)
    if verdict.error < _GOOD:
        return []
    if on_noise := _on_noise(facts):  # no other remedy helps against that
        return [on_noise]
    texts = [_on_the_method(facts), _on_the_spline(verdict)]
    if verdict.calls_for_action and not any(texts):
        texts.append(_on_the_cause(verdict))
    return [text for text in texts if text]


def next_values(family: Facts) -> list[str]:
    """Each parameter of the run to make next, as ``name=value``."""
    spans = {name: max(values) - min(values) for name, values in family["parameters"].items()}
    return [f"{name}={number_text(value, spans[name])}" for name, value in family["next"].items()]


def _on_noise(facts: Facts) -> str | None:
    noise, error = (
        facts.get("cross_validation", {}).get("noise"),
        facts.get("cross_validated_error"),
    )
    if not (noise and error) or noise < _MOSTLY * error:
        return None
    return (
        "Most of the error is noise in the data, or change that is too quick for the snapshots. "
        "More modes would only follow that, so keep this --rank or lower it."
    )


def _on_the_method(facts: Facts) -> str | None:
    """Of a method that the user chose. Δf is what two constant states leave."""
    if "kind" in facts:
        return None
    gains_little = _LITTLE_GAIN * facts["error"] > facts["pod_error"]
    if gains_little and facts["method"] == "distance":
        return "The distance method gains little over POD here. Try the default method."
    ours, pod = (facts.get(f"cross_validated_{key}error") for key in ("", "pod_"))
    is_ahead = ours and pod and _WORTH_MORE * ours < pod and facts.get("through") != "transport"
    if gains_little or (pod and facts.get("front_error", 0) >= pod and not is_ahead):
        return (
            "One front between constant states does not describe this field well. Leave out "
            "--method, so that the states may vary."
        )
    return None


def _needs_modes(verdict: Verdict) -> bool:
    """Whether the error to expect is mostly that of the fit itself."""
    return verdict.facts["error"] >= _MOSTLY * verdict.error


def _on_the_spline(verdict: Verdict) -> str | None:
    unseen = verdict.unseen
    if not unseen or unseen.spline is None or unseen.error < _CLEARLY * unseen.spline:
        return None
    data = "runs" if "parameters" in verdict.facts else "snapshots"
    remedy = "Try a higher --rank, or" if _needs_modes(verdict) else "If you can keep the data,"
    return (
        f"A spline through the {data} predicts better than this model. "
        f"{remedy} interpolate the {data} themselves."
    )


def _on_the_cause(verdict: Verdict) -> str:
    facts = verdict.facts
    if _needs_modes(verdict):
        return "The modes cannot hold the snapshots. Try a higher --rank."
    if "parameters" in facts:
        values = listing(next_values(facts))
        return f"The runs lie too far apart. Simulate {values}, and add it with `ftr update`."
    return (
        "The snapshots lie too far apart, and more modes will not mend that. Save them more often."
    )
